"""Completing the missing runs of a store, on whichever machines were asked for."""

import contextlib
import dataclasses
import json
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from powers_jax import files
from powers_jax.batching.hardware import local_hardware
from powers_jax.batching.tracing import Traces
from powers_jax.errors import notice
from powers_jax.store import states
from powers_jax.store.chunks import Index
from powers_jax.store.results import Results
from powers_jax.sweeps import dividing
from powers_jax.sweeps.batch_loop import compute
from powers_jax.sweeps.engines.base import Engine, OutOfMemory, device_in
from powers_jax.sweeps.engines.dask import DaskEngine
from powers_jax.sweeps.engines.local import LocalEngine
from powers_jax.sweeps.engines.slurm import Slurm
from powers_jax.sweeps.faults import Faults
from powers_jax.sweeps.planning import Plan
from powers_jax.sweeps.progress import Progress
from powers_jax.sweeps.resources import Resources
from powers_jax.sweeps.results import conclude, results_of
from powers_jax.sweeps.submitting import on_slurm
from powers_jax.sweeps.writer import Writer


def complete(
    plan: Plan, resources: Resources, wanted: np.ndarray | None = None, title: str | None = None
) -> None:
    """Do the runs `wanted` [settings, seeds] that the store lacks. `title` names the progress."""
    index, store, faults = Index(plan.manifest), plan.store, Faults(plan)
    plan = plan._replace(sweep=plan.sweep._replace(name=title or plan.sweep.name))
    asked = np.ones(index.shape, bool) if wanted is None else wanted

    def missing() -> np.ndarray:
        """Whoever removes the runs of a failed program does them again, be they its own or not."""
        faults.look()
        return (asked | index.marked(faults.removed)) & ~index.done(store)

    if store.folder is not None:
        files.remove_leftovers(store.folder)
    if resources.scheduler is None:
        faults.recall()
    if not (left := missing()).any():
        plan.claim()
    elif isinstance(resources.scheduler, Slurm):
        on_slurm(plan, resources, left, missing, complete_share)
    else:
        _on_engine(plan, resources, left, missing, faults)
    if store.folder is not None and any((store.folder / states.UNFINISHED).glob("*.state")):
        done = index.done(store)
        states.tidy(store.folder / states.UNFINISHED, lambda *run: any(done[index.places(*run)]))


def complete_share(plan: Plan, resources: Resources, wanted: np.ndarray) -> Results:
    """For one of several processes that no driver waits for. The last one writes the summary."""
    complete(plan, resources, wanted)
    results, stored = results_of(plan), plan.store.manifest() or plan.manifest
    keys = [[setting["key"] for setting in one["settings"]] for one in (stored, plan.manifest)]
    return conclude(plan) if results.done.all() and keys[0] == keys[1] else results


@dataclasses.dataclass
class _Narrowing:
    """What has been learnt from batches that ran out of memory, which is only ever estimated."""

    widest: dict[Traces, int] = dataclasses.field(default_factory=dict)
    sharing: bool = False  # whether several batches are in one memory at once
    one_at_a_time: bool = False

    def __call__(self, job: dividing.Job, lack: OutOfMemory) -> None:
        width, traces = job.batch.layout.width, job.runner.traces
        kind = job.runner.recipe.learner.kind
        if width == 1 and not self.sharing:
            raise lack.refusal(job.runner)
        if width == 1:
            self.one_at_a_time = True
        elif self.widest.get(traces, width) >= width:
            self.widest[traces] = max(1, min(width // 2, len(job.keys)))
            notice(
                f"a batch of {width:,} runs of {kind} ran out of memory, so it goes on in batches "
                f"of {self.widest[traces]:,}"
            )


def _on_engine(
    plan: Plan,
    resources: Resources,
    left: np.ndarray,
    missing: Callable[[], np.ndarray],
    faults: Faults,
) -> None:
    engine: Engine
    sweep, store = plan.sweep, plan.store
    with contextlib.ExitStack() as stack:
        folder, width = store.folder, resources.batch_size
        if resources.scheduler is None:
            engine = LocalEngine(local_hardware(resources.workers, resources.memory_gb))
        else:
            engine = DaskEngine(resources.scheduler, resources.memory_gb)
            # Batches go on from saved state when workers come or go.
            folder = folder or Path(stack.enter_context(tempfile.TemporaryDirectory()))
        stack.callback(engine.close)
        dividing.checked(plan.groups, left, engine.hardware(), width)
        plan.claim()
        known, narrow = len(faults.notes), _Narrowing()
        faults.computing_in(engine.environment)
        while left.any():
            places, hardware = states.folders(folder), engine.hardware()
            saved = [one for place in places for one in states.saved_in(place)]
            how = width, resources.tuning, narrow.widest
            cohorts = dividing.cohorts_of(plan, left, saved, hardware, *how)
            jobs, fits = dividing.jobs(cohorts, plan), dividing.batches_at_once(cohorts, hardware)
            fits = 1 if narrow.one_at_a_time else fits
            narrow.sharing = fits > 1 and hardware.platform == "cpu" and not resources.scheduler
            writer = Writer(store, places[0] if places else None, engine.environment)
            sizes = plan.episodes(left), resources.progress, int(left.sum())
            with contextlib.closing(Progress(sweep.name, *sizes, store.folder)) as progress:
                progress.name_device(device_in(json.loads(engine.environment)), engine.unused)
                finished = compute(jobs, engine, fits, writer, progress, faults, narrow)
            faults.look()
            if finished and len(faults.notes) == known:
                return
            left, known = missing(), len(faults.notes)
