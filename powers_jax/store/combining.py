"""Several folders of results, seen as one store."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from powers_jax.store.chunks import Chunk, FolderStore, Store
from powers_jax.store.digests import digest
from powers_jax.store.faults import Note
from powers_jax.store.manifest import PARTS, Manifest, parts_of, ranges_of, seeds_in
from powers_jax.store.names import problem_key


class CombinedStore(Store):
    def __init__(self, stores: list[FolderStore]) -> None:
        super().__init__()
        self._stores = stores

    def tuning(self) -> Store:
        tuned = [one for one in self._stores if (one.manifest() or {}).get("tuning")]
        found = [(FolderStore(one.folder / "tuning", writing=False), one.folder) for one in tuned]
        kept = [(store, own, folder) for store, folder in found if (own := store.manifest())]
        whole = CombinedStore([store for store, _, _ in kept])
        if kept:
            whole.set_manifest(combined([one[1] for one in kept], [one[2] for one in kept]))
        return whole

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


def _apart(manifests: list[Manifest], folders: list[Path]) -> list[Manifest]:
    """Where two searches chose differently for a label, the later one's gets its folder's name."""
    chosen: dict[str, str] = {}
    found, distinct = [], len({folder.name for folder in folders}) == len(folders)
    for manifest, folder in zip(manifests, folders, strict=True):
        tuning, names = manifest["tuning"], {}
        for one in manifest["settings"] if tuning else ():
            mdp, rewards, learner = (part["digest"] for part in parts_of(manifest, one).values())
            contest = digest(one["label"], mdp, rewards, problem_key(one)[2:])
            if chosen.setdefault(contest, learner) != learner:
                names[one["label"]] = f"{one['label']} ({folder.name if distinct else folder})"
        if names:
            tuned = {names.get(label, label): own for label, own in tuning["tuned"].items()}
            settings = [
                s | {"label": names.get(s["label"], s["label"])} for s in manifest["settings"]
            ]
            manifest = manifest | {"tuning": tuning | {"tuned": tuned}, "settings": settings}
        found.append(manifest)
    return found


def combined(manifests: list[Manifest], folders: list[Path]) -> Manifest:
    """Each setting once, on the seeds of every folder that has it."""
    lists: dict[str, dict[str, Any]] = {name: {} for name in PARTS.values()}
    settings: dict[tuple[Any, ...], dict[str, Any]] = {}
    seeds: dict[tuple[Any, ...], set[int]] = {}
    seen: dict[str, tuple[str, Path]] = {}
    manifests = _apart(manifests, folders)
    for manifest, folder in zip(manifests, folders, strict=True):
        own_seeds = seeds_in(manifest).tolist()
        for given in manifest["settings"]:
            setting, parts = given | {"folder": str(folder)}, parts_of(manifest, given)
            for part, name in PARTS.items():
                key = digest([parts[part][field] for field in ("kind", "parameters", "digest")])
                setting[part] = lists[name].setdefault(key, (len(lists[name]), parts[part]))[0]
            # Other code or options under the same name must not pass for one learner's grid.
            how = [setting["label"], problem_key(setting)]
            key, where = seen.setdefault(
                digest(how, parts["learner"]["parameters"]), (setting["key"], folder)
            )
            if key != setting["key"] and where != folder:
                setting["label"] += f" ({folder.name})"
            named = setting.get("names", {}).values()
            settings.setdefault(name_of := (setting["key"], setting["label"], *named), setting)
            seeds.setdefault(name_of, set()).update(own_seeds)
    tunings = [
        manifest["tuning"] | {"folder": str(folder)}
        for manifest, folder in zip(manifests, folders, strict=True)
        if manifest["tuning"]
    ]
    return manifests[0] | {
        "name": " and ".join(dict.fromkeys(manifest["name"] for manifest in manifests)),
        "seeds": ranges_of(np.array(sorted(set().union(*seeds.values())))),
        "metrics": list(dict.fromkeys(m for one in manifests for m in one.get("metrics", ()))),
        "inputs": {path: sha for one in manifests for path, sha in one["inputs"].items()},
        "source": "\n".join(dict.fromkeys(one["source"] for one in manifests if one["source"])),
        "tuning": None,
        "tunings": tunings,
        "settings": [one | {"runs": len(seeds[name])} for name, one in settings.items()],
        **{name: [entry for _, entry in found.values()] for name, found in lists.items()},
    }
