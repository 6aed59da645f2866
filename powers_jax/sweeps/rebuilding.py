"""Finding the experiment behind stored runs again. It runs no code that the caller did not give."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from powers_jax.arguments import parameters_of
from powers_jax.errors import InputError
from powers_jax.experiments import kinds
from powers_jax.experiments.experiment import Experiment, Options, Sweep, sweep_of
from powers_jax.experiments.grids import with_numbers
from powers_jax.experiments.toml_file import experiment_in
from powers_jax.simulation.feedback import Feedback
from powers_jax.store.joining import twins, upgraded
from powers_jax.store.manifest import Manifest, parts_of
from powers_jax.sweeps.planning import Plan, plan_of


def _from_kinds(manifest: Manifest, setting: dict[str, Any]) -> Experiment:
    made = []
    tables = (kinds.MDPS, kinds.ADVERSARIES, kinds.LEARNERS)
    for part, known in zip(parts_of(manifest, setting).values(), tables, strict=True):
        target = known[part["kind"]]
        given = part["parameters"] | {"episodes": setting["episodes"]}
        made.append(target(**{key: given[key] for key in parameters_of(target) if key in given}))
    feedback = Feedback(kind=setting.get("feedback", "full"), **setting.get("feedback_options", {}))
    how = {"episodes": setting["episodes"], "feedback": feedback}
    return Experiment(made[0], made[2], adversary=made[1], metrics=manifest.get("metrics"), **how)


def _candidates(
    manifest: Manifest, setting: dict[str, Any], given: Sweep | None
) -> Iterator[Sweep]:
    if given is not None:
        yield given
    with contextlib.suppress(InputError, KeyError):
        yield sweep_of(_from_kinds(manifest, setting))
    source, path = manifest["source"], Path(manifest.get("file") or "experiment.toml")
    # A reference to code has a colon in quotes, or an escape that could stand for one.
    if source and not re.search(r"[\"'][^\n]*(:|\\[uUx])|\"\"\"|'''", source):
        with contextlib.suppress(InputError):
            yield sweep_of(experiment_in(source, path, {"episodes": setting["episodes"]}))


def _with_drawn(sweep: Sweep, setting: dict[str, Any]) -> Sweep:
    """With the numbers that a search drew for this setting, in each learner that takes them."""
    drawn = []
    for one in sweep.settings:
        if "drawn" in setting and one.label == setting["label"]:
            with contextlib.suppress(InputError):
                drawn.append(one._replace(learner=with_numbers(one.learner, setting["drawn"])))
    return sweep._replace(settings=[*sweep.settings, *drawn])


def rebuilt(manifest: Manifest, row: int, given: Sweep | None, plain: bool) -> tuple[Plan, int]:
    """A plan, and the place in it of this row's setting, which a replay has yet to confirm."""
    setting, aliases = manifest["settings"][row], manifest.get("same_code", {})
    for candidate in _candidates(manifest, setting, given):
        sweep = _with_drawn(candidate, setting)._replace(options=Options(**manifest["options"]))
        plan = plan_of(sweep, plain=plain)
        keys = [aliases.get(one["key"], one["key"]) for one in plan.manifest["settings"]]
        if upgraded(manifest, plan.manifest):
            for place, stored in twins(manifest, plan.manifest).items():
                keys[place] = stored["key"]
        if setting["key"] in keys:
            return plan, keys.index(setting["key"])
    if given is not None:
        raise InputError(
            f"setting {row} is not in this experiment, or its code or data has changed"
        )
    raise InputError(
        f"setting {row} needs your own code or data, so give the `experiment` that made it"
    )
