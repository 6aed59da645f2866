"""The record of which experiment a store holds, and the key that names each setting's runs."""

import dataclasses
import functools
import importlib.metadata
import platform
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from powers_jax._version import VERSION
from powers_jax.components import is_builtin
from powers_jax.experiments.experiment import Sweep
from powers_jax.mdp.factored_mdp import FactoredMDP
from powers_jax.simulation.problem import PerSeed
from powers_jax.store.describing import (
    describe_component,
    describe_feedback,
    describe_mdp,
    mdp_digest,
)
from powers_jax.store.digests import content, digest

FORMAT = 1
Manifest = dict[str, Any]
PARTS = {"mdp": "mdps", "rewards": "rewards", "learner": "learners"}


_version_of = functools.cache(importlib.metadata.version)


def versions() -> dict[str, str]:
    found = {name: _version_of(name) for name in ("jax", "jaxlib", "optax", "numpy")}
    return {"powers-jax": VERSION, "python": platform.python_version(), **found}


def ranges_of(seeds: np.ndarray) -> list[list[int]]:
    parts = np.split(seeds, np.flatnonzero(np.diff(seeds) != 1) + 1)
    return [[int(part[0]), int(part[-1]) + 1] for part in parts]


def seeds_in(manifest: Manifest) -> np.ndarray:
    return np.concatenate([np.arange(*span, dtype=np.int64) for span in manifest["seeds"]])


class Traced(NamedTuple):
    """Settings that share a program with a user's code in it."""

    rows: list[int]
    fingerprint: str
    opaque: bool  # whether it calls back into Python, which hides what it does
    hosted: Any  # what the user's code gave on the host, before the trace
    adversary: Any


def _programs(sweep: Sweep, traced: Sequence[Traced]) -> Iterator[tuple[int, dict[str, Any]]]:
    """For each setting that runs a user's code: its row, its program and its other inputs."""
    for rows, fingerprint, opaque, hosted, adversary in traced:
        program = fingerprint + "/" + digest(content(jax.tree.leaves(hosted), set()))
        shared = content(jax.tree.leaves(adversary), set())
        mdp = mdp_digest(sweep.settings[rows[0]].problem.example, with_code=False)
        for row in rows:
            leaves = content(jax.tree.leaves(sweep.settings[row].learner), set())
            found = {"program": program, "inputs": digest(mdp, shared, leaves)}
            yield row, found | ({"opaque": True} if opaque else {})


def _own_code_in(source: Any, seeds: np.ndarray) -> dict[str, Any]:
    """A user's function may change the MDP of any one seed, so each is recorded."""
    if isinstance(source, FactoredMDP):
        return {"code": True}
    if not isinstance(source, PerSeed) or is_builtin(getattr(source.make, "target", source.make)):
        return {}
    return {"instances": {str(s): mdp_digest(source(s), False)[:12] for s in seeds.tolist()}}


def manifest_of(sweep: Sweep, traced: Sequence[Traced], keep_states: bool = False) -> Manifest:
    """Each setting points into the lists of MDPs, rewards and learners. docs/sweeps.md has more."""
    lists: dict[str, list[Any]] = {name: [] for name in PARTS.values()}
    places: dict[int, int] = {}
    by_value: dict[str, int] = {}
    code: dict[type, Any] = {}
    inputs, options, settings = dict(sweep.inputs), sweep.options, []
    shared, feedbacks = {}, {}
    names = {name: f.__name__ if is_builtin(f) else None for name, f in sweep.metrics}
    whatever_k = options.precision, options.diagnostics, names
    for problem, learner, label in sweep.settings:
        setting: dict[str, Any] = {"label": label, "episodes": problem.episodes}
        setting |= {"names": problem.names} if problem.names else {}
        things: tuple[Any, ...] = (problem.mdp, problem.adversary, learner)
        for (part, name), thing in zip(PARTS.items(), things, strict=True):
            if id(thing) not in places:
                found = describe_mdp(thing) if part == "mdp" else describe_component(thing, code)
                place = by_value.setdefault(digest(part, found), len(lists[name]))
                if place == len(lists[name]):
                    lists[name].append(found._asdict() | _own_code_in(thing, sweep.seeds))
                places[id(thing)] = place
                inputs |= problem.example.inputs
            setting[part] = places[id(thing)]
        if problem not in feedbacks:
            feedbacks[problem] = describe_feedback(problem)
        entries, feedback = feedbacks[problem]
        if (how := (problem.episodes, feedback)) not in shared:
            # Only what differs from the defaults is added, so that older stores keep their keys.
            extras = [feedback] * (feedback != "full") + [names] * bool(names)
            recorded = options.recorded(problem.episodes)
            shared[how] = digest(recorded, options.precision, options.diagnostics, *extras)
        setting |= entries
        digests = [lists[name][setting[part]]["digest"] for part, name in PARTS.items()]
        if not isinstance(problem.feedback, str) and not is_builtin(cls := type(problem.feedback)):
            digests.append(code.get(cls) or code.setdefault(cls, digest(content(cls, set()))))
        if problem.adversary.terminal_pays is False:  # An MDP's digest leaves these states out.
            digests.append(content(getattr(problem.example, "ended", None), set()))
        settings.append(setting | {"key": digest(shared[how], digests)})
        if keep_states:
            settings[-1]["lineage"] = digest(whatever_k, feedback, digests)
    for row, own in _programs(sweep, traced):
        program, rest = own["program"], own["inputs"]
        setting, problem = settings[row], sweep.settings[row].problem
        feedback = feedbacks[problem][1]
        kinds = [problem.adversary.kind, sweep.settings[row].learner.kind]
        if isinstance(problem.mdp, PerSeed):
            kinds.append(mdp_digest(problem.mdp(1), with_code=False))
        key = digest(shared[problem.episodes, feedback], kinds, program, rest)
        setting |= {"key": key, "source_key": setting["key"], **own}
        if keep_states:
            setting["lineage"] = digest(whatever_k, feedback, kinds, program, rest)
    return {
        "format": FORMAT,
        "name": sweep.name,
        "options": dataclasses.asdict(options),
        "seeds": ranges_of(sweep.seeds),
        "metrics": list(names),
        "source": sweep.source,
        "file": sweep.file,
        "inputs": inputs,
        "versions": versions(),
        "tuning": None,
        **lists,
        "settings": settings,
    }


def parts_of(manifest: Manifest, setting: dict[str, Any]) -> dict[str, dict[str, Any]]:
    return {part: manifest[name][setting[part]] for part, name in PARTS.items()}
