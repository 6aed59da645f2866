"""The record of which experiment a store holds, and whether another may join it."""

import dataclasses
import importlib.metadata
import platform
from typing import Any

import numpy as np

from powers_jax._version import VERSION
from powers_jax.errors import InputError
from powers_jax.sweeps.describing import describe_component, describe_mdp, digest
from powers_jax.sweeps.experiment import Sweep

FORMAT = 1
Manifest = dict[str, Any]
_PARTS = {"mdp": "mdps", "rewards": "rewards", "learner": "learners"}


def versions() -> dict[str, str]:
    found = {name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "optax", "numpy")}
    return {"powers-jax": VERSION, "python": platform.python_version(), **found}


def _ranges(seeds: np.ndarray) -> list[list[int]]:
    parts = np.split(seeds, np.flatnonzero(np.diff(seeds) != 1) + 1)
    return [[int(part[0]), int(part[-1]) + 1] for part in parts]


def seeds_in(manifest: Manifest) -> np.ndarray:
    return np.concatenate([np.arange(*span, dtype=np.int64) for span in manifest["seeds"]])


def manifest_of(sweep: Sweep) -> Manifest:
    """Each setting points into the lists of MDPs, rewards and learners. docs/sweeps.md has more."""
    lists: dict[str, list[Any]] = {name: [] for name in _PARTS.values()}
    places: dict[int, int] = {}
    by_value: dict[str, int] = {}
    code: dict[type, Any] = {}
    inputs, options, settings = dict(sweep.inputs), sweep.options, []
    shared = {}
    for problem, learner, label in sweep.settings:
        setting: dict[str, Any] = {"label": label, "episodes": problem.episodes}
        things: tuple[Any, ...] = (problem.mdp, problem.adversary, learner)
        for (part, name), thing in zip(_PARTS.items(), things, strict=True):
            if id(thing) not in places:
                found = describe_mdp(thing) if part == "mdp" else describe_component(thing, code)
                place = by_value.setdefault(digest(part, found), len(lists[name]))
                if place == len(lists[name]):
                    lists[name].append(found._asdict())
                places[id(thing)] = place
                inputs |= problem.example.inputs
            setting[part] = places[id(thing)]
        if (count := problem.episodes) not in shared:
            shared[count] = digest(options.recorded(count), options.precision, options.diagnostics)
        digests = [lists[name][setting[part]]["digest"] for part, name in _PARTS.items()]
        settings.append(setting | {"key": digest(shared[count], digests)})
    return {
        "format": FORMAT,
        "name": sweep.name,
        "options": dataclasses.asdict(options),
        "seeds": _ranges(sweep.seeds),
        "source": sweep.source,
        "inputs": inputs,
        "versions": versions(),
        "tuning": None,
        **lists,
        "settings": settings,
    }


def parts_of(manifest: Manifest, setting: dict[str, Any]) -> dict[str, dict[str, Any]]:
    return {part: manifest[name][setting[part]] for part, name in _PARTS.items()}


def _differences(
    old: Manifest, stored: dict[str, Any], new: Manifest, given: dict[str, Any]
) -> list[str]:
    def changed(prefix: str, before: dict[str, Any], after: dict[str, Any]) -> list[str]:
        return [
            f"{prefix}{key} was {before.get(key)!r} and is now {after.get(key)!r}"
            for key in before | after
            if before.get(key) != after.get(key)
        ]

    found = changed("", *({"episodes": setting["episodes"]} for setting in (stored, given)))
    found += changed("", old["options"], {key: new["options"][key] for key in old["options"]})
    for (part, before), after in zip(
        parts_of(old, stored).items(), parts_of(new, given).values(), strict=True
    ):
        if before["digest"] == after["digest"]:
            continue
        if before["kind"] != after["kind"]:
            found += [f"the {part} was {before['kind']} and is now {after['kind']}"] * 8
            continue
        edited = [path for path, sha in new["inputs"].items() if sha not in old["inputs"].values()]
        what = ", ".join(edited) or ("its arrays" if part == "mdp" else "its code")
        named = changed(f"{part} ", before["parameters"], after["parameters"])
        if edited and part == "rewards":
            named = [f"{difference} ({what})" for difference in named]
        found += named or [f"the {part} {after['kind']} has changed: {what}"]
    return found


def check_joinable(old: Manifest, new: Manifest, folder: object) -> None:
    """Settings may be added or dropped, but not swapped for others."""
    before, after = ({setting["key"]: setting for setting in m["settings"]} for m in (old, new))
    lost = [setting for key, setting in before.items() if key not in after]
    added = [setting for key, setting in after.items() if key not in before]
    if lost and added:
        # A change of kind counts many times over, so the nearest setting is of the same learner.
        nearest = min((_differences(old, lost[0], new, one) for one in added[:2000]), key=len)
        raise InputError(
            f"{folder} holds a different experiment: {'; '.join(dict.fromkeys(nearest))}. "
            "Choose another folder, or keep the stored settings and add to them."
        )
