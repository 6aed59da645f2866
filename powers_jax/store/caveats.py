"""What a reader of stored results has to be told: runs that were never checked."""

import json
import re
from collections.abc import Iterator
from typing import Any

from powers_jax.experiments import kinds
from powers_jax.store.chunks import Chunk, Store
from powers_jax.store.manifest import Manifest, parts_of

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


def caveats(metadata: dict[str, Any]) -> Iterator[str]:
    """From the `metadata` of results."""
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
