"""Sweeps as SLURM job arrays, through submitit. The jobs write to the results folder themselves."""

import contextlib
import dataclasses
import json
import os
import pickle
import re
import subprocess
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Literal

import numpy as np

from powers_jax import files
from powers_jax.arguments import Count, check_value
from powers_jax.batching.hardware import unused_accelerator
from powers_jax.errors import InputError, JobsFailed, import_extra, notice
from powers_jax.helptext import Documented, readable
from powers_jax.sweeps.engines.base import device_in, local_environment
from powers_jax.sweeps.engines.slurm_options import asks_for_a_gpu, parameters
from powers_jax.sweeps.engines.slurm_queue import ENDED, Queue

_REQUEUES = 100
_SILENT_SECONDS = 600  # How long squeue may fail before the driver gives up waiting.
# Variables that a user or a site sets. The other SLURM_ ones describe the job that we are in.
_SETTINGS = frozenset(
    f"SLURM_{name}"
    for name in "ACCOUNT CLUSTERS CONF CONF_SERVER HINT JWT MPI_TYPE TIME_FORMAT UMASK".split()
)
_GPUS = ("CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES", "GPU_DEVICE_ORDINAL", "ZE_AFFINITY_MASK")
# Reasons to wait that pass by themselves, and those that last until someone acts.
_USUAL = ("Priority", "Resources", "BeginTime", "JobArrayTaskLimit", "Prolog", "Cleaning")
_LASTING = (
    r"Partition(Time|Node)Limit|PartitionConfig|BadConstraints|Invalid|NotAllowed|NeverSatisfied"
    r"|Max.*Per(Job|Node)|QOSMin"
)


@readable
@dataclasses.dataclass(frozen=True)
class Slurm(metaclass=Documented):
    """A job array with one process and one GPU for each job, to give as `scheduler`.

    Args:
        jobs: The most jobs to divide the work among.
        options: For submitit's `update_parameters`, such as {"slurm_partition": "gpu"}.
        executor: "local" runs the same jobs as processes of this machine, as a trial.
        detach: Submit the jobs and return. The same call later attaches to those still alive.

    Example:
        >>> cluster = pj.Slurm(16, {"slurm_partition": "gpu", "slurm_time": "04:00:00"})
    """

    jobs: Count
    options: dict[str, Any] = dataclasses.field(default_factory=dict)
    executor: Literal["slurm", "local"] = "slurm"
    detach: bool = False

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            check_value(Slurm, name, value)


@dataclasses.dataclass(frozen=True)
class _Share:
    """What one job does. Its progress is in the folder, so a requeued job just starts again."""

    work: bytes
    results: Path

    def __call__(self, runs: np.ndarray) -> None:
        queue, job = (
            Queue(self.results),
            import_extra("submitit", "cluster").JobEnvironment().job_id,
        )
        try:
            queue.mark_device(job, device_in(json.loads(local_environment())), unused_accelerator())
            pickle.loads(self.work)(runs)
        except subprocess.CalledProcessError as error:
            if error.cmd[:2] == ["scontrol", "requeue"]:  # The site or the user forbids it.
                queue.mark_stopped(job)
            raise
        queue.mark_done(job)

    def checkpoint(self, runs: np.ndarray) -> Any:
        return import_extra("submitit", "cluster").helpers.DelayedSubmission(self, runs)


@contextlib.contextmanager
def _outside_any_allocation(submitit: Any) -> Iterator[None]:
    """sbatch hands on our variables, and srun takes those of another allocation for its options."""
    inside = "SLURM_JOB_ID" in os.environ
    kept = {
        name: value
        for name, value in os.environ.items()
        if name in _SETTINGS
        or (name, value) == ("SLURM_EXPORT_ENV", "ALL")
        or (name.startswith(("SBATCH_", "SRUN_")) and not inside)
        or (name.startswith("SBATCH_") and not name.startswith("SBATCH_MEM_BIND"))
    }
    with submitit.helpers.clean_env(_GPUS if inside else ()):
        os.environ.update(kept)
        yield


def _warn_of_the_cpu(options: dict[str, Any]) -> None:
    inherited = os.environ.get("JAX_PLATFORMS", "").startswith("cpu")
    if inherited and asks_for_a_gpu(options) and "JAX_PLATFORMS" not in str(options):
        notice(
            "the jobs ask for a GPU, but inherit JAX_PLATFORMS=cpu and so will not use it. Unset "
            "that, or give the option gpus_per_node=0"
        )


def submit(
    slurm: Slurm,
    queue: Queue,
    work: bytes,
    shares: list[np.ndarray],
    sizes: list[int],
    memory_gb: float,
) -> list[Any]:
    """A job for each share of the runs, which `work` takes; `sizes` are their episodes."""
    submitit, local = import_extra("submitit", "cluster"), slurm.executor == "local"
    options = parameters(slurm.options, memory_gb, local)
    own = {"slurm_max_num_timeout": _REQUEUES, "slurm_python": options.pop("slurm_python", None)}
    _warn_of_the_cpu(options)
    queue.clear_marks()
    earlier = {path for path in queue.unsubmitted() if not files.is_abandoned(path)}
    try:
        apart = contextlib.nullcontext() if local else _outside_any_allocation(submitit)
        with apart, warnings.catch_warnings():
            warnings.filterwarnings("ignore", '"cpus_per_gpu" requires')  # SLURM takes any request.
            executor = submitit.AutoExecutor(queue.folder, slurm.executor, **own)
            executor.update_parameters(**options)
            jobs: list[Any] = executor.map_array(_Share(work, queue.folder.parent), shares)
    except (RuntimeError, NameError, ValueError, TypeError, AssertionError) as error:
        raise InputError(f"the jobs could not be submitted: {str(error).strip()[:400]}") from error
    finally:
        for path in queue.unsubmitted() - earlier:
            path.unlink(missing_ok=True)
    loads = ({"runs": len(runs), "episodes": n} for runs, n in zip(shares, sizes, strict=True))
    queue.record({job.job_id: load for job, load in zip(jobs, loads, strict=True)}, local)
    return jobs


def news_of(queue: Queue) -> list[str]:
    """What a user should hear of the jobs, after `queue.states`."""
    news = sorted(queue.devices()[1])
    for reason in sorted({*queue.reasons.values()} - {*_USUAL}):
        if re.search(_LASTING, reason):
            gloss = ": they ask for more than the partition allows" * reason.startswith("Partition")
            news.append(
                f"SLURM will not start the jobs as they are, and gives the reason {reason}{gloss}. "
                "Cancel them, and submit them with other options"
            )
        else:
            news.append(f"jobs are waiting, and SLURM gives the reason {reason}")
    return news


def wait(queue: Queue, poll: Callable[[], None]) -> dict[str, str]:
    """Until no job is alive, calling `poll`. Returns how each ended. Ctrl-C cancels them."""
    began = answered = time.monotonic()
    states: dict[str, str] = dict.fromkeys(queue.recorded()["jobs"], "PENDING")
    try:
        while True:
            try:
                # squeue soon forgets an ended job, so how it ended is remembered here.
                fresh = queue.states().items()
                states = {
                    j: states[j] if s == "GONE" and states.get(j) in ENDED else s for j, s in fresh
                }
                answered = time.monotonic()
            except JobsFailed:
                if time.monotonic() - answered > _SILENT_SECONDS:
                    raise
            poll()
            if answered > began and ENDED.issuperset(states.values()):
                return states
            time.sleep(min(30.0, 1 + (time.monotonic() - began) / 50))
    except KeyboardInterrupt:
        queue.cancel([job for job, state in states.items() if state not in ENDED])
        raise


def failure(queue: Queue, states: dict[str, str]) -> JobsFailed:
    failed = {job: state for job, state in states.items() if state != "COMPLETED"}
    if not failed:
        return JobsFailed(f"the jobs ended, but runs are missing; see {queue.folder}")
    kinds = ", ".join(f"{n} {state.lower()}" for state, n in Counter(failed.values()).items())
    log = queue.folder / f"{next(iter(failed))}_0_log.err"
    return JobsFailed(f"{len(failed)} of {len(states)} jobs failed ({kinds}); see {log}")
