"""The saved state of runs, by run, so that any division into batches can take it up again."""

import contextlib
import io
from collections.abc import Callable, Collection, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from powers_jax import files
from powers_jax.errors import InputError, notice
from powers_jax.store.digests import digest
from powers_jax.store.faults import Note, voided
from powers_jax.store.manifest import FORMAT

UNFINISHED, KEPT = "unfinished", "states"


class Saved(NamedTuple):
    """A file of runs that have all played the same number of episodes."""

    path: Path
    keys: list[str]  # of each run's setting
    seeds: list[int]
    episodes: int
    records: tuple[int, ...]  # those passed so far
    shapes: str  # a digest of the version, and of what the state is made of
    form: str = ""  # of the program that computed it
    environment: str = "{}"

    @property
    def runs(self) -> list[tuple[str, int]]:
        return list(zip(self.keys, self.seeds, strict=True))


_HEADER = ("format", *Saved._fields[1:])


def folders(results: Path | None) -> list[Path]:
    return [] if results is None else [results / UNFINISHED, results / KEPT]


def path_for(folder: Path, keys: list[str], seeds: np.ndarray) -> Path:
    return folder / f"{digest(keys, seeds.tolist())}.state"


def save(header: Saved, values: np.ndarray, leaves: list[np.ndarray]) -> None:
    """The runs lie on the first axis of `values`, and of each leaf that they do not share."""
    arrays: dict[str, Any] = dict(zip(_HEADER, (FORMAT, *header[1:]), strict=True), values=values)
    arrays["records"] = np.array(header.records, int)
    files.write_arrays(header.path, arrays | {f"state_{n}": leaf for n, leaf in enumerate(leaves)})


def saved_in(folder: Path) -> list[Saved]:
    return list(headers(sorted(folder.glob("[!.]*.state"))))


def headers(paths: Iterable[Path]) -> Iterator[Saved]:
    """A file that cannot be read now, or that another version wrote, is passed over."""
    for path in filter(Path.exists, paths):
        for _ in range(2):
            with contextlib.suppress(InputError, KeyError, TypeError):
                found = {n: array.tolist() for n, array in files.read_arrays(path, _HEADER).items()}
                if found.pop("format") == FORMAT:
                    found["records"] = tuple(found["records"])
                    yield Saved(path, **found)
                break


def load(
    path: Path, runs: list[tuple[str, int]], own: list[bool]
) -> tuple[int, str, np.ndarray, list[np.ndarray]] | None:
    """The episodes, form, values and leaves of these runs. None if the file is gone or damaged.

    `own` says which leaves differ by run.
    """

    def parse(data: bytes) -> tuple[int, str, np.ndarray, list[np.ndarray]]:
        arrays = files.arrays_in(io.BytesIO(data), path)
        stored = zip(arrays["keys"].tolist(), arrays["seeds"].tolist(), strict=True)
        place_of = {run: place for place, run in enumerate(stored)}
        places = np.array([place_of[run] for run in runs])
        leaves = [arrays[f"state_{n}"][places if flag else ...] for n, flag in enumerate(own)]
        return int(arrays["episodes"]), str(arrays["form"]), arrays["values"][places], leaves

    try:
        return files.read_steadily(path, parse)
    except FileNotFoundError:
        return None
    except files.Damaged:
        notice(f"{path} is damaged, so its runs start again")
        return None


def furthest(saved: Iterable[Saved]) -> dict[tuple[str, int], Saved]:
    """For each run, the file in which it has come furthest."""
    return {run: one for one in sorted(saved, key=lambda one: one.episodes) for run in one.runs}


def tidy(folder: Path, is_done: Callable[[str, int], bool]) -> None:
    """Delete the files of which every run is done, or has come further in another of its kind."""
    saved = saved_in(folder)
    for shapes in {one.shapes for one in saved}:
        best = furthest(alike := [one for one in saved if one.shapes == shapes])
        for one in alike:
            if all(best[run] is not one or is_done(*run) for run in one.runs):
                one.path.unlink(missing_ok=True)


def remove(folder: Path, keys: Collection[str]) -> None:
    for one in saved_in(folder):
        if any(key in keys for key in one.keys):
            one.path.unlink(missing_ok=True)


def remove_voided(folder: Path, faults: list[Note]) -> None:
    for one in saved_in(folder):
        if voided(faults, one.keys, one.form, one.environment).any():
            one.path.unlink(missing_ok=True)
