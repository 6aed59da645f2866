"""Several folders of results, seen as one store."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from powers_jax.store.chunks import Chunk, FolderStore, Store
from powers_jax.store.digests import digest
from powers_jax.store.faults import Note
from powers_jax.store.manifest import PARTS, Manifest, parts_of, ranges_of, seeds_in


class CombinedStore(Store):
    def __init__(self, stores: list[FolderStore]) -> None:
        super().__init__()
        self._stores = stores

    def names(self) -> list[str]:
        return [f"{n}/{name}" for n, store in enumerate(self._stores) for name in store.names()]

    def chunks(self, names: list[str] | None = None) -> Iterator[tuple[str, Chunk]]:
        for number, store in enumerate(self._stores):
            given = self.names() if names is None else names
            own = [name.partition("/")[2] for name in given if name.startswith(f"{number}/")]
            yield from ((f"{number}/{name}", chunk) for name, chunk in store.chunks(own))

    def notes(self, kind: str) -> list[Note]:
        return [
            note | {"chunks": [f"{number}/{name}" for name in note.get("chunks", ())]}
            for number, store in enumerate(self._stores)
            for note in store.notes(kind)
        ]


def combined(manifests: list[Manifest], folders: list[Path]) -> Manifest:
    """Each setting once, on the seeds of every folder that has it."""
    lists: dict[str, dict[str, Any]] = {name: {} for name in PARTS.values()}
    settings: dict[tuple[str, str], dict[str, Any]] = {}
    seeds: dict[tuple[str, str], set[int]] = {}
    seen: dict[str, tuple[str, Path]] = {}
    for manifest, folder in zip(manifests, folders, strict=True):
        own_seeds = seeds_in(manifest).tolist()
        for given in manifest["settings"]:
            setting, parts = given | {"folder": str(folder)}, parts_of(manifest, given)
            for part, name in PARTS.items():
                key = digest([parts[part][field] for field in ("kind", "parameters", "digest")])
                setting[part] = lists[name].setdefault(key, (len(lists[name]), parts[part]))[0]
            # Other code or options under the same name must not pass for one learner's grid.
            how = [setting.get(key) for key in ("label", "mdp", "rewards", "episodes", "feedback")]
            key, where = seen.setdefault(
                digest(how, parts["learner"]["parameters"]), (setting["key"], folder)
            )
            if key != setting["key"] and where != folder:
                setting["label"] += f" ({folder.name})"
            settings.setdefault(name_of := (setting["key"], setting["label"]), setting)
            seeds.setdefault(name_of, set()).update(own_seeds)
    tunings = [manifest["tuning"] for manifest in manifests if manifest["tuning"]]
    return manifests[0] | {
        "name": " and ".join(dict.fromkeys(manifest["name"] for manifest in manifests)),
        "seeds": ranges_of(np.array(sorted(set().union(*seeds.values())))),
        "metrics": list(dict.fromkeys(m for one in manifests for m in one.get("metrics", ()))),
        "inputs": {path: sha for one in manifests for path, sha in one["inputs"].items()},
        "source": "\n".join(dict.fromkeys(one["source"] for one in manifests if one["source"])),
        "tuning": None,
        "tuned": {label: keys for tuning in tunings for label, keys in tuning["tuned"].items()},
        "settings": [one | {"runs": len(seeds[name])} for name, one in settings.items()],
        **{name: [entry for _, entry in found.values()] for name, found in lists.items()},
    }
