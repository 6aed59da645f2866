"""Completing a store by SLURM jobs: dividing it among them, and submitting again what is left."""

import contextlib
import dataclasses
import functools
import time
from collections.abc import Callable

import numpy as np

from powers_jax import limits
from powers_jax.batching.hardware import Hardware
from powers_jax.batching.layouts import batch_bytes, state_bytes
from powers_jax.errors import Detached, InputError, JobsFailed, notice
from powers_jax.store.chunks import FolderStore, Index
from powers_jax.sweeps import dividing
from powers_jax.sweeps.engines import slurm
from powers_jax.sweeps.engines.shipping import pack
from powers_jax.sweeps.engines.slurm_queue import ACCIDENTS, ENDED, Queue
from powers_jax.sweeps.planning import Group, Plan
from powers_jax.sweeps.progress import Progress
from powers_jax.sweeps.resources import Resources

_SUBMISSIONS = 10  # In one command, after accidents such as preemption.
_Work = Callable[[Plan, Resources, np.ndarray], object]


def _marked(shape: tuple[int, ...], runs: np.ndarray) -> np.ndarray:
    wanted = np.zeros(shape, bool)
    wanted.flat[runs] = True
    return wanted


def _share(work: _Work, plan: Plan, resources: Resources, runs: np.ndarray) -> None:
    work(plan, resources, _marked(Index(plan.manifest).shape, runs))


def _host_gb(groups: list[Group], runs: int, resources: Resources) -> float:
    """What a job asks for: JAX itself, a batch's inputs, and copies of its state on the way out."""
    saved = max(min(runs * state_bytes(g.runner.traces), limits.GB) for g in groups)
    least = max(batch_bytes(group.runner.traces, 1) for group in groups)
    return 4 + max((3 * saved + 2 * least) / limits.GB, resources.memory_gb or 0)


def on_slurm(
    plan: Plan,
    resources: Resources,
    left: np.ndarray,
    missing: Callable[[], np.ndarray],
    work: _Work,
) -> None:
    """Each job does `work` on its share of the runs `left`. `missing` finds them afresh."""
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
    share = functools.partial(_share, work, Plan(*plan[:3], store.resolved()), on_node)
    packed = pack(share, [*parts.values(), *(metric for _, metric in sweep.metrics)])
    index, seen, told = Index(plan.manifest), set[str](), set[str]()
    progress = Progress(sweep.name, plan.episodes(left), resources.progress and not cluster.detach)

    def tell() -> None:
        for news in slurm.news_of(queue):
            if news not in told:
                told.add(news)
                notice(news)

    def poll() -> None:
        tell()
        progress.name_device(" and ".join(sorted(queue.devices()[0])))
        fresh = [name for name in store.names() if name not in seen]
        seen.update(fresh)
        finished = left & index.done(store, fresh)
        left[finished] = False
        progress.add(plan.episodes(finished))

    with contextlib.closing(progress):
        if alive := [job for job, state in queue.states().items() if state not in ENDED]:
            news = f"{len(alive)} jobs of {store.folder} are still alive, so none was submitted"
            if cluster.detach:
                tell()
                raise Detached(news)
            notice(f"{news}; waiting for them")
            slurm.wait(queue, poll)
        left[:] = missing()
        for attempt in range(_SUBMISSIONS * bool(left.any())):
            shares = dividing.shares(plan, left, cluster.jobs)
            sizes = [plan.episodes(_marked(left.shape, runs)) for runs in shares]
            memory = _host_gb(groups, max(map(len, shares)), resources)
            jobs = slurm.submit(cluster, queue, packed, shares, sizes, memory)
            if cluster.detach:
                with contextlib.suppress(JobsFailed):
                    queue.states()
                tell()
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
