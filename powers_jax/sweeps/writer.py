"""Gathering finished batches into chunks, and saving the state of long ones now and then."""

import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

from powers_jax import files
from powers_jax.batching.runner import Segment, on_host
from powers_jax.store import states
from powers_jax.store.chunks import Chunk, Store
from powers_jax.sweeps.dividing import Job, shapes_of, suiting

_CHUNK_BYTES = 2**24
_LONGEST_WAIT = 60.0
# Drive uploads each version of a file, and may keep it in its trash. So state is saved there at
# most every five minutes, and at this many bytes a second.
_DRIVE_WAIT, _DRIVE_RATE = 300.0, 10**5


def _lane_axes(job: Job) -> list[int | None]:
    """Where each leaf of a batch's state has its runs. A key's words follow the lanes."""
    traces = job.runner.traces
    leaves = zip(jax.tree.leaves(traces.progress), traces.carried, strict=True)
    return [leaf.ndim * job.batch.layout.lanes if own else None for leaf, own in leaves]


def _loaded(path: Path, keys: list[str], job: Job) -> Segment | None:
    runs, axes = list(zip(keys, job.batch.seeds.tolist(), strict=True)), _lane_axes(job)
    padded = runs + runs[-1:] * (job.batch.layout.width - len(runs))
    if (found := states.load(path, padded, [axis is not None for axis in axes])) is None:
        return None
    episodes, form, values, leaves = found
    state = [x if n is None else np.moveaxis(x, 0, n) for x, n in zip(leaves, axes, strict=True)]
    return Segment(episodes, values[: len(runs)], state, form)


def is_void(job: Job, segment: Segment) -> bool:
    """Whether it comes from a form of the program that has failed its check."""
    return segment.form in job.cohort.group.recipe.avoid


class Writer:
    """`unfinished` is the folder for the state of runs in progress, if it is to be saved."""

    def __init__(self, store: Store, unfinished: Path | None, environment: str) -> None:
        self._store, self._folder, self._environment = store, unfinished, environment
        self._finished: list[tuple[Job, Segment]] = []
        self._unsaved: dict[int, tuple[Job, Segment]] = {}
        self._began = self._written = self._saved = time.monotonic()
        self._cost, self.saves_state = 0.0, unfinished is not None
        self._on_drive = unfinished is not None and files.on_google_drive(unfinished)

    def take(self, job: Job, segment: Segment, finished: bool) -> None:
        if finished:
            if job.lineages and self._store.folder is not None:
                self._save(self._store.folder / states.KEPT, job.lineages, job, segment)
            self._finished.append((job, segment._replace(state=[])))
            self._unsaved.pop(id(job), None)
        elif segment.state and self._folder is not None:
            self._unsaved[id(job)] = job, segment

    def _save(self, folder: Path, keys: list[str], job: Job, segment: Segment) -> None:
        seeds, runner = job.batch.seeds, job.runner
        records = runner.recipe.records[: segment.values.shape[2]]
        how = segment.episodes, records, shapes_of(runner), segment.form, self._environment
        leaves = [
            leaf if axis is None else np.moveaxis(leaf, axis, 0)[: len(seeds)]
            for leaf, axis in zip(on_host(segment).state, _lane_axes(job), strict=True)
        ]
        header = states.Saved(states.path_for(folder, keys, seeds), keys, seeds.tolist(), *how)
        states.save(header, segment.values, leaves)

    def saved(self, job: Job) -> Segment | None:
        """Where a job goes on from: its own last state, or that of the batch it was part of."""
        if id(job) in self._unsaved and not is_void(*self._unsaved[id(job)]):
            return self._unsaved[id(job)][1]
        seeds, start, sources = job.batch.seeds, job.cohort.saved, []
        if self._folder is not None:
            sources += [(states.path_for(self._folder, job.keys, seeds), job.keys)]
        if start is not None:
            sources += [(start.path, job.keys if job.keys[0] in start.keys else job.lineages)]
        known = {one.path for one in suiting(states.headers(p for p, _ in sources), job.runner)}
        for path, keys in sources:
            if path in known and (found := _loaded(path, keys, job)):
                return found
        return None

    def _state_is_due(self, now: float) -> bool:
        size = sum(leaf.nbytes for _, one in self._unsaved.values() for leaf in one.state)
        return not self._on_drive or now - self._saved >= max(_DRIVE_WAIT, size / _DRIVE_RATE)

    def write_if_due(self) -> None:
        """Every second at first, and then so that a kill costs at most 2% of the time spent."""
        now = time.monotonic()
        wait = min(max(1.0, (now - self._began) / 50), _LONGEST_WAIT)
        # A slow disk must not set the pace.
        due = now - self._written >= max(wait, 10 * self._cost)
        full = sum(one.values.nbytes for _, one in self._finished) > _CHUNK_BYTES
        if (due or full) and (self._finished or self._unsaved):
            self.write(self._state_is_due(now))
            self._cost = self._written - now

    def write(self, with_state: bool = True) -> None:
        alike: dict[Any, list[tuple[Job, Segment]]] = {}
        for job, segment in self._finished:
            if not is_void(job, segment):
                kind = job.runner.recipe.records, segment.form, *job.runner.traces.metrics
                alike.setdefault(kind, []).append((job, segment))
        for (records, form, *metrics), entries in alike.items():
            keys = [key for job, _ in entries for key in job.keys]
            distinct, setting = np.unique(keys, return_inverse=True)
            seeds = np.concatenate([job.batch.seeds for job, _ in entries])
            values = np.concatenate([segment.values for _, segment in entries])
            names, episodes, *how = map(np.array, (metrics, records, self._environment, form))
            step = {
                key: segment.timing.seconds / job.runner.recipe.problem.example.horizon
                for job, segment in entries
                for key in job.keys
            }
            how.append(np.array([step[key] for key in distinct.tolist()]))
            self._store.add(Chunk(distinct, setting, seeds, names, episodes, values, *how))
        for job, _ in self._finished if self._folder else ():
            assert self._folder is not None
            states.path_for(self._folder, job.keys, job.batch.seeds).unlink(missing_ok=True)
        self._finished.clear()
        while with_state and self._folder and self._unsaved:
            _, (job, segment) = self._unsaved.popitem()
            if not is_void(job, segment):
                self._save(self._folder, job.keys, job, segment)
            self._saved = time.monotonic()
        self._written = time.monotonic()
