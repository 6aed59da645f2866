"""Completing the missing runs of a store, on whichever machines were asked for."""

import contextlib
import dataclasses
import functools
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from powers_jax import limits
from powers_jax.arguments import Count, Positive, check_value
from powers_jax.batching.hardware import Hardware, local_hardware, off_the_accelerators
from powers_jax.batching.layouts import batch_bytes, state_bytes
from powers_jax.errors import Detached, InputError, hearing_interrupts, notice
from powers_jax.experiments.experiment import Sweep
from powers_jax.store import states
from powers_jax.store.chunks import FolderStore, Index
from powers_jax.sweeps import dividing
from powers_jax.sweeps.batch_loop import compute
from powers_jax.sweeps.engines import slurm
from powers_jax.sweeps.engines.base import Engine
from powers_jax.sweeps.engines.dask import DaskEngine
from powers_jax.sweeps.engines.local import LocalEngine
from powers_jax.sweeps.engines.shipping import pack
from powers_jax.sweeps.engines.slurm_queue import ACCIDENTS, ENDED, Queue
from powers_jax.sweeps.faults import Faults
from powers_jax.sweeps.planning import Group, Plan
from powers_jax.sweeps.progress import Progress
from powers_jax.sweeps.results import conclude
from powers_jax.sweeps.writer import Writer

_SUBMISSIONS = 10  # In one command, after accidents such as preemption.


@dataclasses.dataclass(frozen=True)
class Resources:
    """How to run. None of it changes a result, but `batch_size` and `plain` may round it."""

    scheduler: Any = None
    workers: Count | None = None
    memory_gb: Positive | None = None
    batch_size: Count | None = None
    progress: bool = True
    same_code: bool = False
    plain: bool = False
    tuning: bool = False

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            vars(self)[name] = check_value(Resources, name, value)


@contextlib.contextmanager
def driving(scheduler: Any) -> Iterator[None]:
    """Around a whole sweep: hear Ctrl-C, and leave the GPUs to the workers if there are any."""
    remote = contextlib.nullcontext() if scheduler is None else off_the_accelerators()
    with hearing_interrupts(), remote:
        yield


def _episodes(sweep: Sweep, runs: np.ndarray) -> int:
    counts = zip(sweep.settings, runs.sum(1).tolist(), strict=True)
    return sum(setting.problem.episodes * count for setting, count in counts)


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

    if not (left := missing()).any():
        plan.claim()
    elif isinstance(resources.scheduler, slurm.Slurm):
        _on_slurm(plan, resources, left, missing)
    else:
        _on_engine(plan, resources, left, missing, faults)
    if store.folder is not None and any((store.folder / states.UNFINISHED).glob("*.state")):
        done = index.done(store)
        states.tidy(store.folder / states.UNFINISHED, lambda *run: any(done[index.places(*run)]))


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
        faults.computing_in(engine.environment)
        while left.any():
            places, hardware = states.folders(folder), engine.hardware()
            saved = [one for place in places for one in states.saved_in(place)]
            cohorts = dividing.cohorts_of(plan, left, saved, hardware, width, resources.tuning)
            jobs, fits = dividing.jobs(cohorts, plan), dividing.batches_at_once(cohorts, hardware)
            writer = Writer(store, places[0] if places else None, engine.environment)
            sizes = _episodes(sweep, left), resources.progress, int(left.sum())
            known = len(faults.notes)
            with contextlib.closing(Progress(sweep.name, *sizes, store.folder)) as progress:
                finished = compute(jobs, engine, fits, writer, progress, faults)
            faults.look()
            if finished and len(faults.notes) == known:
                return
            left = missing()


def _marked(shape: tuple[int, ...], runs: np.ndarray) -> np.ndarray:
    wanted = np.zeros(shape, bool)
    wanted.flat[runs] = True
    return wanted


def _share(plan: Plan, resources: Resources, runs: np.ndarray) -> None:
    index = Index(plan.manifest)
    complete(plan, resources, _marked(index.shape, runs))
    # With no driver left, the last job writes the summary.
    if plan.store.manifest() == plan.manifest and index.done(plan.store).all():
        conclude(plan)


def _host_gb(groups: list[Group], runs: int, resources: Resources) -> float:
    """What a job asks for: JAX itself, a batch's inputs, and copies of its state on the way out."""
    saved = max(min(runs * state_bytes(g.runner.traces), limits.GB) for g in groups)
    least = max(batch_bytes(group.runner.traces, 1) for group in groups)
    return 4 + max((3 * saved + 2 * least) / limits.GB, resources.memory_gb or 0)


def _on_slurm(
    plan: Plan, resources: Resources, left: np.ndarray, missing: Callable[[], np.ndarray]
) -> None:
    sweep, store = plan.sweep, plan.store
    if not isinstance(store, FolderStore):
        raise InputError("SLURM jobs need `out`, a folder that all nodes can reach")
    # The nodes' memory is unknown here, so only the input is checked.
    anywhere = Hardware("cpu", 1, (resources.memory_gb or 1e6) * limits.GB)
    groups = dividing.checked(plan.groups, left, anywhere, resources.batch_size)
    cluster, queue = resources.scheduler, Queue(store.folder)
    plan.claim()
    on_node = dataclasses.replace(resources, scheduler=None, progress=True)
    parts = {id(part): part for setting in sweep.settings for part in setting[:2]}
    work = functools.partial(_share, Plan(*plan[:3], store.resolved()), on_node)
    packed = pack(work, [*parts.values(), *(metric for _, metric in sweep.metrics)])
    index, seen = Index(plan.manifest), set[str]()
    progress = Progress(
        sweep.name, _episodes(sweep, left), resources.progress and not cluster.detach
    )

    def poll() -> None:
        fresh = [name for name in store.names() if name not in seen]
        seen.update(fresh)
        finished = left & index.done(store, fresh)
        left[finished] = False
        progress.add(_episodes(sweep, finished))

    with contextlib.closing(progress):
        if alive := [job for job, state in queue.states().items() if state not in ENDED]:
            news = f"{len(alive)} jobs of {store.folder} are still alive, so none was submitted"
            if cluster.detach:
                raise Detached(news)
            notice(f"{news}; waiting for them")
            slurm.wait(queue, poll)
            left[:] = missing()
        poll()
        for attempt in range(_SUBMISSIONS * bool(left.any())):
            shares = dividing.shares(plan, left, cluster.jobs)
            sizes = [_episodes(sweep, _marked(left.shape, runs)) for runs in shares]
            memory = _host_gb(groups, max(map(len, shares)), resources)
            jobs = slurm.submit(cluster, queue, packed, shares, sizes, memory)
            if cluster.detach:
                raise Detached(f"{len(jobs)} jobs were submitted, the first as {jobs[0].job_id}")
            ended = slurm.wait(queue, poll)
            for _ in range(60 * (set(ended.values()) == {"COMPLETED"})):
                if left.any():  # NFS may list new files up to a minute late.
                    time.sleep(1)
                    poll()
            left[:] = missing()  # A job that found a fault has removed runs.
            if not left.any():
                return
            troubles = set(ended.values()) - {"COMPLETED"}
            if not troubles or troubles - ACCIDENTS or attempt == _SUBMISSIONS - 1:
                raise slurm.failure(queue, ended)
