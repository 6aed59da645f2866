"""Where finished runs are kept.

Every file is written whole under a name that follows from its contents, so any number of processes
may share a folder, and any of them may die at any moment.
"""

import contextlib
import io
import json
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from powers_jax import files
from powers_jax.errors import InputError, notice
from powers_jax.store.digests import digest
from powers_jax.store.faults import FAULT, Note, voided
from powers_jax.store.manifest import FORMAT, Manifest, seeds_in


class Chunk(NamedTuple):
    keys: np.ndarray  # [n]  the settings that it has runs of
    setting: np.ndarray  # [runs]  indices into `keys`
    seed: np.ndarray  # [runs]
    metrics: np.ndarray  # [metrics]  their names
    episodes: np.ndarray  # [records]
    values: np.ndarray  # [runs, metrics, records]
    environment: np.ndarray  # []  JSON: the device and the versions that computed it
    form: np.ndarray = np.array("")  # []  of the program; earlier versions did not say
    seconds: np.ndarray = np.array(np.nan)  # [n]  that a step took, or one NaN if none was timed

    @property
    def name(self) -> str:
        # Runs that are done again in another form must not take the name of those being removed.
        form = [str(self.form)] * bool(str(self.form))
        return digest(self.keys.tolist(), self.setting.tolist(), self.seed.tolist(), *form)

    @property
    def runs(self) -> list[tuple[str, int]]:
        return list(zip(self.keys[self.setting].tolist(), self.seed.tolist(), strict=True))

    def run(self, place: int) -> dict[str, np.ndarray]:
        """One run's curves, by metric."""
        return dict(zip(self.metrics.tolist(), self.values[place], strict=True))

    def without(self, faults: list[Note]) -> "Chunk":
        """Itself, if these faults void none of its runs."""
        if not faults:
            return self
        void = voided(faults, self.keys.tolist(), str(self.form), str(self.environment))
        if (kept := ~void[self.setting]).all():
            return self
        return self._replace(
            setting=self.setting[kept], seed=self.seed[kept], values=self.values[kept]
        )


class Store:
    """Keeps everything in memory, for a sweep with no folder."""

    folder: Path | None = None

    def __init__(self, root: "Store | None" = None) -> None:
        self.root = root or self  # The outermost store, which keeps the faults of all.
        self._manifest: Manifest | None = None
        self._chunks: dict[str, Chunk] = {}
        self._inner: dict[str, Store] = {}
        self._notes: dict[str, list[Note]] = {}

    def inner(self, name: str) -> "Store":
        return self._inner.setdefault(name, Store(self.root))

    def tuning(self) -> "Store":
        """The store of the runs on tuning seeds."""
        return self.inner("tuning")

    def family(self) -> list["Store"]:
        """It, and every store that may lie within it."""
        return [one for store in (self, self.tuning()) for one in (store, store.inner("replay"))]

    def manifest(self) -> Manifest | None:
        return self._manifest

    def set_manifest(self, manifest: Manifest) -> None:
        self._manifest = manifest

    def notes(self, kind: str) -> list[Note]:
        """What has been learnt about the stored runs. Notes are only ever added."""
        return list(self._notes.get(kind, ()))

    def add_note(self, kind: str, note: Note) -> None:
        self._notes.setdefault(kind, []).append(note)

    def names(self) -> list[str]:
        return list(self._chunks)

    def _read(self, name: str) -> Chunk | None:
        return self._chunks.get(name)

    def add(self, chunk: Chunk) -> None:
        self._chunks[chunk.name] = chunk

    def _remove(self, name: str) -> None:
        del self._chunks[name]

    def delete(self) -> None:
        self._chunks.clear()

    def remove_summary(self) -> None:
        if self.folder is not None:
            with contextlib.suppress(OSError):
                (self.folder / "summary.csv").unlink()

    def chunks(self, names: list[str] | None = None) -> Iterator[tuple[str, Chunk]]:
        """With their names, and without the runs of a program that failed its check."""
        faults = self.root.notes(FAULT)
        for name in self.names() if names is None else names:
            if (chunk := self._read(name)) and len((chunk := chunk.without(faults)).seed):
                yield name, chunk

    def remove_voided(self) -> set[tuple[str, int]]:
        """Delete the runs that `chunks` leaves out, and return them."""
        faults, removed = self.root.notes(FAULT), set[tuple[str, int]]()
        for name in self.names():
            if (chunk := self._read(name)) and (rest := chunk.without(faults)) is not chunk:
                if len(rest.seed):
                    self.add(rest)
                self._remove(name)
                removed |= set(chunk.runs) - set(rest.runs)
        return removed


def _manifest_in(data: bytes) -> Manifest:
    manifest: Manifest = json.loads(data)
    if manifest["format"] == FORMAT and not (manifest["settings"] and manifest["seeds"]):
        raise KeyError
    return manifest


class FolderStore(Store):
    folder: Path

    def __init__(self, folder: files.PathLike, *, writing: bool, root: Store | None = None) -> None:
        self.folder, self._writing, self.root = Path(folder), writing, root or self
        blocked = [path for path in (self.folder, *self.folder.parents) if path.exists()][:1]
        if blocked and not blocked[0].is_dir():
            raise InputError(f"{blocked[0]} is a file, not a folder")

    def inner(self, name: str) -> Store:
        return FolderStore(self.folder / name, writing=self._writing, root=self.root)

    def resolved(self) -> "FolderStore":
        """For a process with another working folder."""
        assert isinstance(self.root, FolderStore)
        root = None if self.root is self else self.root.resolved()
        return FolderStore(self.folder.resolve(), writing=self._writing, root=root)

    def manifest(self) -> Manifest | None:
        path, summary = self.folder / "store.json", self.folder / "summary.csv"
        foreign = summary.exists() and not (self.folder / "chunks").exists()
        if not path.exists():
            if self._writing and foreign:
                raise InputError(f"{summary} is not from a sweep, and would be overwritten")
            return None
        try:
            manifest = files.read_steadily(path, _manifest_in)
        except files.Damaged:
            raise InputError(
                f"{path} is damaged. Delete it and run again; finished runs are kept."
            ) from None
        files.check_format(path, manifest["format"], FORMAT)
        return manifest

    def set_manifest(self, manifest: Manifest) -> None:
        files.write_whole(self.folder / "store.json", json.dumps(manifest).encode())

    def notes(self, kind: str) -> list[Note]:
        found = []
        for path in sorted((self.folder / "notes").glob(f"{kind}-*.json")):
            with contextlib.suppress(FileNotFoundError, files.Damaged):
                note = files.read_steadily(path, json.loads)
                files.check_format(path, note.pop("format", None), FORMAT)
                found.append(note)
        return found

    def add_note(self, kind: str, note: Note) -> None:
        path = self.folder / "notes" / f"{kind}-{digest(note)}.json"
        if not path.exists():
            files.write_whole(path, json.dumps({"format": FORMAT, **note}).encode())

    def names(self) -> list[str]:
        return sorted(path.stem for path in (self.folder / "chunks").glob("[!.]*.npz"))

    def _read(self, name: str) -> Chunk | None:
        path = self.folder / "chunks" / f"{name}.npz"

        def parse(data: bytes) -> tuple[Any, Chunk | None]:
            arrays = Chunk._field_defaults | files.arrays_in(io.BytesIO(data), path)
            version = arrays["format"].tolist()
            return version, Chunk(
                *(arrays[f] for f in Chunk._fields)
            ) if version == FORMAT else None

        try:
            version, chunk = files.read_steadily(path, parse)
        except FileNotFoundError:  # Another process has set it aside.
            return None
        except files.Damaged:
            notice(f"{path} is damaged, so its runs count as not done")
            if self._writing:
                with contextlib.suppress(OSError):
                    path.replace(path.with_suffix(".damaged"))
            return None
        files.check_format(path, version, FORMAT)
        return chunk

    def add(self, chunk: Chunk) -> None:
        path = self.folder / "chunks" / f"{chunk.name}.npz"
        files.write_arrays(path, {"format": FORMAT, **chunk._asdict()})

    def _remove(self, name: str) -> None:
        self.remove_summary()  # Its means include these runs.
        (self.folder / "chunks" / f"{name}.npz").unlink(missing_ok=True)

    def delete(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)


def open_store(folder: files.PathLike | None) -> Store:
    return Store() if folder is None else FolderStore(folder, writing=True)


class Found(NamedTuple):
    """The runs of a chunk that a manifest asks for."""

    name: str
    chunk: Chunk
    runs: np.ndarray  # places in the chunk
    rows: np.ndarray  # their settings
    columns: np.ndarray  # their seeds' places


class Index:
    """Finds a manifest's runs in chunks, which may overlap and may hold other runs too."""

    def __init__(self, manifest: Manifest) -> None:
        self.seeds = seeds_in(manifest)
        self.shape = (len(manifest["settings"]), len(self.seeds))
        self._order = np.argsort(self.seeds)
        self._sorted = self.seeds[self._order]
        self._rows: dict[str, list[int]] = {}
        for row, setting in enumerate(manifest["settings"]):
            self._rows.setdefault(setting["key"], []).append(row)

    def places(self, key: str, seed: int) -> tuple[list[int], list[int]]:
        """The rows and columns of a run, which are empty if the manifest does not ask for it."""
        place = min(int(np.searchsorted(self._sorted, seed)), len(self.seeds) - 1)
        rows = self._rows.get(key, []) if self._sorted[place] == seed else []
        return rows, [int(self._order[place])] * len(rows)

    def marked(self, runs: Iterable[tuple[str, int]]) -> np.ndarray:
        """[settings, seeds]."""
        marks = np.zeros(self.shape, bool)
        for run in runs:
            marks[self.places(*run)] = True
        return marks

    def find(self, name: str, chunk: Chunk) -> Found | None:
        rows = [self._rows.get(key, []) for key in chunk.keys.tolist()]
        place = np.searchsorted(self._sorted, chunk.seed).clip(max=len(self.seeds) - 1)
        asked = np.flatnonzero(self._sorted[place] == chunk.seed)
        if not (pairs := [(run, row) for run in asked for row in rows[chunk.setting[run]]]):
            return None
        runs, settings = np.array(pairs).T
        return Found(name, chunk, runs, settings, self._order[place[runs]])

    def scan(self, store: Store, names: list[str] | None = None) -> Iterator[Found]:
        return filter(None, (self.find(*named) for named in store.chunks(names)))

    def done(self, store: Store, names: list[str] | None = None) -> np.ndarray:
        """[settings, seeds]."""
        done = np.zeros(self.shape, bool)
        for found in self.scan(store, names):
            done[found.rows, found.columns] = True
        return done
