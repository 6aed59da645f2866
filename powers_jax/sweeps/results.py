"""Handing out results. The store only reads them, so playing a run again is added here."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from powers_jax import files
from powers_jax.batching.hardware import local_hardware
from powers_jax.batching.layouts import choose_layout
from powers_jax.batching.runner import Batch, numbers_of
from powers_jax.errors import InputError, notice
from powers_jax.experiments.experiment import Experiment, Sweep, sweep_of
from powers_jax.parts.policies import Policy
from powers_jax.store.caveats import caveats, listed
from powers_jax.store.chunks import FolderStore
from powers_jax.store.combining import CombinedStore, combined
from powers_jax.store.csv_text import csv_bytes
from powers_jax.store.results import Results, summary_rows
from powers_jax.store.seeds import with_all_seeds
from powers_jax.sweeps.planning import Plan
from powers_jax.sweeps.rebuilding import rebuilt

FIRST_TUNING_SEED = 2**31


def agreement(replayed: dict[str, np.ndarray], stored: dict[str, np.ndarray]) -> np.ndarray:
    """[records]: where every metric of a run is the same up to rounding."""
    returns = np.nan_to_num(stored["return"], posinf=0, neginf=0)
    share = 1e-4 if returns.dtype == np.float32 else 1e-7
    same = np.ones(len(returns), bool)
    for name in replayed.keys() & stored.keys():
        own = np.nan_to_num(stored[name], posinf=0, neginf=0)
        # Regret is a difference of returns, so it rounds on their scale.
        sizes = [own, returns] if name.endswith("regret") or name in ("i1", "i2") else [own]
        slack = share / 100 * np.abs(sizes).max(initial=0.1)
        same &= np.isclose(replayed[name], stored[name], share, slack, equal_nan=True)
    return same


def _final_policy(
    known: Sweep | None,
    plain: bool,
    results: Results,
    row: int,
    seed: int,
    experiment: Experiment | None,
) -> Policy:
    manifest, own = results.metadata, results.metadata["settings"][row]
    if "folder" in own:  # Only its own folder knows how it was made.
        manifest = FolderStore(own["folder"], writing=False).manifest() or manifest
    place = [one["key"] for one in manifest["settings"]].index(own["key"])
    given = known if experiment is None else sweep_of(experiment)
    plan, place = rebuilt(manifest, place, given, plain)
    learner = plan.sweep.settings[place].learner
    runner = next(group for group in plan.groups if place in group.rows).runner
    layout = choose_layout(runner.traces, local_hardware(1), 1, None)
    batch = Batch(np.array([seed]), np.array([numbers_of(learner)], float), layout)
    segment = runner.finish(batch)
    again = dict(zip(runner.traces.metrics, segment.values[0], strict=True))
    stored = {
        name: results.curves(row, name)[seed].to_numpy(segment.values.dtype)
        for name in ("regret", "return")
    }
    if not agreement(again, stored).all():
        raise InputError(
            f"the run of setting {row} with seed {seed} does not come out the same here. Its code "
            "has changed, or another device, version or batch size rounds differently; ask where "
            "it ran"
        )
    return runner.policy(segment, batch, learner)


def results_of(plan: Plan) -> Results:
    replay = functools.partial(_final_policy, plan.sweep, plan.groups[0].recipe.plain)
    return Results(plan.store, plan.manifest, replay)


def _write_summary(plan: Plan, results: Results, own: bytes) -> None:
    """It is of the folder, as `load_results` is, so it has other commands' seeds too."""
    folder = plan.store.folder
    assert folder is not None
    if (whole := with_all_seeds(plan.store, plan.manifest)) is not plan.manifest:
        results = results_of(plan._replace(manifest=whole))
        own = csv_bytes(*summary_rows(results))
        notice(
            f"{folder} also holds other commands' seeds, so summary.csv and load_results have the "
            f"seeds {listed(whole['seeds'])}"
        )
    files.write_for_reading(folder / "summary.csv", own)
    for caveat in caveats(results.metadata) if plan.store.root is plan.store else ():
        notice(caveat)


def conclude(plan: Plan) -> Results:
    """The results, with summary.csv written and failed runs named."""
    results = results_of(plan)
    columns, rows = summary_rows(results)
    if plan.store.folder is not None:
        _write_summary(plan, results, csv_bytes(columns, rows))
    if failed := [(number, row) for number, row in enumerate(rows) if row["failed"]]:
        named = (
            f"setting {n} ({row['label']}), seeds {row['failed_seeds'].replace(' ', ', ')}"
            for n, row in failed[:3]
        )
        notice(
            f"{results.failed.sum():,} of {results.done.sum():,} runs turned NaN, or a projection "
            f"in them did not converge, so their settings have no mean: {'; '.join(named)}. "
            + _first_failure(plan, results)
        )
    return results


def _first_failure(plan: Plan, results: Results) -> str:
    """What went wrong in one failed run, and how to see it happen."""
    row, column = np.argwhere(results.failed)[0].tolist()
    (problem, learner, _), seed = plan.sweep.settings[row], int(results.seeds[column])
    runner = next(group for group in plan.groups if row in group.rows).runner
    cause = runner.first_fault(learner, seed) or "nothing fails when it is played alone"
    if cause.startswith("the learner's state"):
        cause += " (from its arithmetic, or because a projection did not converge)"
    given = {"episodes": problem.episodes, "seed": seed}
    given |= {"precision": "float64"} if plan.sweep.options.precision == "float64" else {}
    numbers = ", ".join(f"{name}={value!r}" for name, value in given.items())
    return (
        f"In setting {row} with seed {seed}, {cause}. To replay it, loop over "
        f"`pj.simulate(mdp, learner, {numbers})`, with that setting's adversary and feedback"
    )


def opened(folder: Any, *more: files.PathLike) -> Results:
    """`load_results`, for a caller that gives the caveats itself."""
    folders = [*(folder if isinstance(folder, list | tuple) else [folder]), *more]
    stores, manifests = [FolderStore(one, writing=False) for one in folders], []
    for store in stores:
        if (manifest := store.manifest()) is None:
            raise InputError(f"{store.folder} holds no results: it has no store.json")
        manifests.append(with_all_seeds(store, manifest))
    if not stores:
        raise InputError("the list of folders is empty")
    replay = functools.partial(_final_policy, None, False)
    if len(stores) == 1:
        return Results(stores[0], manifests[0], replay)
    whole = combined(manifests, [store.folder for store in stores])
    return Results(CombinedStore(stores), whole, replay)


def warnings_of(results: Results) -> Iterator[str]:
    asked = sum(setting.get("runs", len(results.seeds)) for setting in results.metadata["settings"])
    if (done := results.done.sum()) < asked:
        yield (
            "These are the candidates of a search, which does not run every one on every seed"
            if results.seeds.min() >= FIRST_TUNING_SEED
            else f"Only {done:,} of {asked:,} runs have been done"
        )
    yield from caveats(results.metadata)


def load_results(folder: Any, *more: files.PathLike) -> Results:
    """The results stored in one folder or in several, whether or not their sweeps have finished.

    Args:
        folder: A folder, or a list of them.
        more: Further folders. Their settings follow on, and one that is in several counts once.

    Example:
        >>> experiment = pj.Experiment(pj.river_swim(), pj.Random(), episodes=50, seeds=3)
        >>> results = pj.load_results(pj.run(experiment, "results/first").folder)
    """
    results = opened(folder, *more)
    for caveat in warnings_of(results):
        notice(caveat)
    return results
