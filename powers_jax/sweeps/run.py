"""Running an experiment."""

from typing import Any

from powers_jax import files
from powers_jax.errors import Detached, InputError, notice
from powers_jax.experiments.experiment import Experiment, sweep_of
from powers_jax.store.chunks import open_store
from powers_jax.store.joining import continuing
from powers_jax.store.results import Results
from powers_jax.sweeps.dispatch import Resources, complete, driving
from powers_jax.sweeps.results import conclude, results_of
from powers_jax.sweeps.resuming import join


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
    with driving(scheduler):
        sweep = continuing(store, sweep) if keep_states else sweep
        plan = join(store, sweep, resources, keep_states=keep_states)
        try:
            complete(plan, resources)
        except Detached as news:
            notice(f"{news}. `powers status {out}` follows them.")
            return results_of(plan)
    return conclude(plan)
