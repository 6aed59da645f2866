"""Running an experiment."""

import os
import re
from typing import Any

from powers_jax import files
from powers_jax.errors import Detached, InputError, notice
from powers_jax.experiments.experiment import Experiment, sweep_of
from powers_jax.store.chunks import open_store
from powers_jax.store.joining import continuing
from powers_jax.store.results import Results
from powers_jax.sweeps.dispatch import complete, complete_share
from powers_jax.sweeps.dividing import parts_of_runs
from powers_jax.sweeps.resources import Resources, driving
from powers_jax.sweeps.results import conclude, results_of
from powers_jax.sweeps.resuming import join

# What tells the tasks of a job array apart, in SLURM, PBS, Torque, LSF, Grid Engine, Kubernetes,
# the batch services of AWS and Google, and on a TPU pod.
_ARRAY_INDICES = (
    *("SLURM_ARRAY_TASK_ID", "PBS_ARRAY_INDEX", "PBS_ARRAYID", "LSB_JOBINDEX", "SGE_TASK_ID"),
    *("JOB_COMPLETION_INDEX", "AWS_BATCH_JOB_ARRAY_INDEX", "BATCH_TASK_INDEX", "TPU_WORKER_ID"),
)


def _part(given: Any) -> tuple[int, int]:
    text = "/".join(map(str, given)) if isinstance(given, tuple | list) else str(given)
    found = re.fullmatch(r"\s*(\d+)\s*/\s*(\d+)\s*", text)
    if not found or not int(found[1]) < int(found[2]):
        raise InputError(
            f"part {text:.60} should be I/N, with I from 0 to N - 1, as in 0/2 and 1/2"
        )
    return int(found[1]), int(found[2])


def _notice_any_array() -> None:
    for name in _ARRAY_INDICES:
        value = os.environ.get(name, "")
        alone = (name, value) == ("LSB_JOBINDEX", "0")  # As LSF says of a job in no array.
        alone |= name == "TPU_WORKER_ID" and "," not in os.environ.get("TPU_WORKER_HOSTNAMES", ",")
        if value.isdigit() and not alone:
            return notice(
                f"{name} is set, and this process computes every run. If the array's other tasks "
                "run the same experiment, give each --part I/N (part=(I, N)), with I from 0"
            )


def run(
    experiment: Experiment,
    out: files.PathLike | None = None,
    *,
    scheduler: Any = None,
    workers: int | None = None,
    memory_gb: float | None = None,
    batch_size: int | None = None,
    progress: bool = True,
    same_code: bool = False,
    keep_states: bool = False,
    plain: bool = False,
    part: tuple[int, int] | str | None = None,
) -> Results:
    """Run every setting for every seed. The same call resumes from what `out` holds.

    Args:
        experiment: What to run.
        out: A folder for the results. Without one they stay in memory.
        scheduler: The address of a Dask scheduler, a Dask client, or a `Slurm`.
        workers: Batches in progress at once; by default one for each core or accelerator.
        memory_gb: The memory that one device may use; by default half of it.
        batch_size: Runs in a batch, in place of the width chosen for the device.
        progress: Whether to show progress on standard error.
        same_code: Keep the stored runs of your own code, though it cannot be shown to be the same.
        keep_states: Store each run's final state, so that a later call with more episodes goes on
            from it if the learner does not depend on K.
        plain: Compute with `jit` and `vmap` alone, with no rewriting and no hints. It is slower,
            and gives the same runs up to rounding, so it shares a folder with them.
        part: (I, N) or "I/N" does only share I, from 0, of N even shares of the runs. It is for N
            processes with the same `out`, of which the last to finish writes the summary.

    Example:
        >>> experiment = pj.Experiment(pj.river_swim(), pj.Random(), episodes=50, seeds=3)
        >>> results = pj.run(experiment, "results/first")
    """
    sweep, store = sweep_of(experiment), open_store(out)
    resources = Resources(scheduler, workers, memory_gb, batch_size, progress, same_code, plain)
    if store.tuning().manifest() is not None:
        raise InputError(f"{out} holds the results of tuning; choose another folder")
    if keep_states and out is None:
        raise InputError("keep_states needs `out`, a folder to keep them in")
    share = None if part is None else _part(part)
    if share and out is None:
        raise InputError("part needs `out`, a folder that all the parts can reach")
    if not share and out is not None and scheduler is None:
        _notice_any_array()
    with driving(scheduler):
        sweep = continuing(store, sweep) if keep_states else sweep
        plan = join(store, sweep, resources, keep_states=keep_states)
        try:
            if share:
                index, plan.manifest["parts"] = share
                own = parts_of_runs(plan.manifest, share[1]) == index
                return complete_share(plan, resources, own)
            complete(plan, resources)
        except Detached as news:
            notice(f"{news}. `powers status {out}` follows them.")
            return results_of(plan)
        return conclude(plan)
