"""What a reader of stored results has to be told: runs never checked, and runs left out."""

import json
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from powers_jax.experiments import kinds
from powers_jax.store.chunks import Chunk, Found, Store
from powers_jax.store.manifest import Manifest, parts_of, ranges_of
from powers_jax.store.names import Key, problem_key, problem_parts

REPLAY = "replay"  # A note that names chunks and keys, and says whether their runs came out again.
_UNCHECKED_VERSIONS = ("0.1.", "0.2.")


def _version(chunk: Chunk) -> str:
    return str(json.loads(str(chunk.environment)).get("powers-jax"))


def _looks_own(manifest: Manifest, setting: dict[str, Any]) -> bool:
    """Version 0.1 recorded no programs, so its kinds and parameters have to tell."""
    mdp, rewards, learner = parts_of(manifest, setting).values()
    values = [*rewards["parameters"].values(), *learner["parameters"].values()]
    functions = any(re.match(r"(?!array\[|list |tuple |dict ).* #\w{12}$", str(v)) for v in values)
    shipped = learner["kind"] in kinds.LEARNERS and rewards["kind"] in kinds.ADVERSARIES
    return functions or not shipped or mdp["kind"] == "factored"


class Verdicts:
    """Whether stored runs can be trusted. Each chunk names the version that computed it."""

    def __init__(self, store: Store, manifest: Manifest) -> None:
        self._manifest, self._settings = manifest, {s["key"]: s for s in manifest["settings"]}
        notes = sorted(store.notes(REPLAY), key=lambda note: not note["agrees"])
        self._notes = [(set(n["chunks"]), set(n["keys"]), n["agrees"]) for n in notes]

    def of(self, name: str, chunk: Chunk) -> list[str]:
        """For each of a chunk's keys: "checked", "unchecked", or "differing" if a replay did."""
        version = _version(chunk)

        def verdict(key: str) -> str:
            if not version.startswith(_UNCHECKED_VERSIONS) or key not in self._settings:
                return "checked"
            for chunks, keys, agrees in self._notes:
                if name in chunks and key in keys:
                    return "checked" if agrees else "differing"
            own = "program" in (setting := self._settings[key])
            own = own or (version.startswith("0.1.") and _looks_own(self._manifest, setting))
            return "unchecked" if own else "checked"

        return list(map(verdict, chunk.keys.tolist()))


class LeftOut:
    """Gathers the stored runs that a manifest does not ask for."""

    def __init__(self, manifest: Manifest) -> None:
        settings = manifest["settings"]
        self._keys = {setting["key"] for setting in settings}
        self._tuned = bool(manifest["tuning"] or manifest.get("tuned"))
        kept = [setting["episodes"] for setting in settings if "lineage" in setting]
        self._least = min(kept, default=0)
        self._seeds, self._settings = set[int](), set[str]()

    def add(self, chunk: Chunk, found: Found | None) -> None:
        others = np.ones(len(chunk.seed), bool)
        others[found.runs if found else []] = False
        known = np.array([key in self._keys for key in chunk.keys.tolist()])[chunk.setting]
        self._seeds.update(chunk.seed[others & known].tolist())
        # Neither an earlier search's choice nor a run that has since been extended is missed.
        if not self._tuned and chunk.episodes[-1] >= self._least:
            self._settings.update(chunk.keys[chunk.setting[~known]].tolist())

    def record(self) -> dict[str, Any]:
        seeds = ranges_of(np.array(sorted(self._seeds))) if self._seeds else []
        return {"seeds": seeds, "settings": len(self._settings)}


def listed(ranges: list[list[int]]) -> str:
    spans = [f"{a} to {b - 1}" if b - a > 1 else str(a) for a, b in ranges[:6]]
    return ", ".join(spans + ["..."] * (len(ranges) > 6))


def _renamed(manifest: Manifest) -> Iterator[str]:
    """Equal MDPs that folders describe differently. A name that the user gave is meant."""
    found: dict[str, dict[str, dict[int, Key]]] = defaultdict(lambda: defaultdict(dict))
    for one in manifest["settings"]:
        if "folder" in one and "mdp" not in one.get("names", {}):
            same = found[parts_of(manifest, one)["mdp"]["digest"]]
            same[one["folder"]][one["mdp"]] = problem_key(one)
    for folders in found.values():
        if len(set(map(frozenset, folders.values()))) > 1:
            parts = problem_parts(manifest)
            names = (
                f"{parts[k]['mdp']} in {f}" for f, own in folders.items() for k in own.values()
            )
            yield (
                f"The MDPs {' and '.join(names)} are equal, but count as different problems, so "
                "their learners are not compared. To compare them, make the MDP in the same way "
                "in each experiment"
            )


def caveats(metadata: dict[str, Any]) -> Iterator[str]:
    """From the `metadata` of results."""
    yield from _renamed(metadata)
    counts = metadata["doubtful_runs"]
    if count := counts["unchecked"]:
        yield (
            f"{count:,} runs of your own code have never been checked against plain JAX. They are "
            "from powers-jax 0.2.1 or earlier, which could compute such code wrongly. To check "
            "them, run their experiment into the same folder again"
        )
    if count := counts["differing"]:
        yield (
            f"{count:,} runs of your own code are from powers-jax 0.2.1 or earlier and may be "
            "wrong: they did not all come out again when checked, and were kept with --same-code"
        )
    seeds, settings = (metadata["left_out"][name] for name in ("seeds", "settings"))
    others = [f"on other seeds ({listed(seeds)})"] * bool(seeds)
    others += [f"of {settings:,} other setting{'s' * (settings > 1)}"] * bool(settings)
    if others:
        yield (
            f"The folder also holds runs {' and '.join(others)}, which its last command did not "
            "ask for and which are left out here. An experiment that names them brings them back, "
            "without computing them again"
        )
