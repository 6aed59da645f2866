"""The loop that hands out batches and stores what comes back."""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from powers_jax.batching.checking import Unsound
from powers_jax.batching.runner import Segment
from powers_jax.sweeps.dividing import Job
from powers_jax.sweeps.engines.base import Engine, OutOfMemory
from powers_jax.sweeps.faults import Faults
from powers_jax.sweeps.progress import Progress
from powers_jax.sweeps.writer import Writer, is_void

# Remote state is fetched after a fifth of the time spent so far, within these bounds in seconds.
_FETCH_SECONDS = (60.0, 900.0)
# A cluster that grows on demand is asked for a device for this many runs, up to a limit.
_RUNS_FOR_A_DEVICE, _MOST_ASKED_FOR = 4, 64


class _Slice(NamedTuple):
    job: Job
    episodes: int  # played before it
    avoided: tuple[str, ...]  # the forms that it was told not to use
    fetched: float  # when the job's state was last in the driver's hands


def compute(
    jobs: Iterator[Job],
    engine: Engine,
    fits: int,
    writer: Writer,
    progress: Progress,
    faults: Faults,
    narrow: Callable[[Job, OutOfMemory], None],
) -> bool:
    """Whether all jobs were finished.

    It saves all and stops, for the runs to be divided again, if new accelerators would idle or a
    batch does not fit in memory.
    """
    pending: dict[Any, _Slice] = {}
    began, planned, regrouping = time.monotonic(), engine.hardware(), False

    def submit(job: Job, segment: Segment | None, fetched: float | None = None) -> None:
        now = time.monotonic()
        wait = min(max(_FETCH_SECONDS[0], (now - began) / 5), _FETCH_SECONDS[1])
        fetch = regrouping or bool(job.lineages) or now - (fetched or now) >= wait
        episodes = segment.episodes if segment else 0
        avoided = job.runner.recipe.avoid
        pending[engine.submit(job, segment, fetch)] = _Slice(job, episodes, avoided, fetched or now)

    def start(job: Job, counted: int = 0) -> None:
        saved = writer.saved(job)
        progress.add(((saved.episodes if saved else 0) - counted) * len(job.keys), resumed=True)
        submit(job, saved)

    def fill() -> None:
        room = 0 if regrouping else engine.capacity(fits)
        while len(pending) < room and (job := next(jobs, None)):
            start(job)
        progress.running = sum(len(one.job.keys) for one in pending.values())
        if planned.platform != "cpu":
            engine.ask_for(min(progress.runs // _RUNS_FOR_A_DEVICE, _MOST_ASKED_FOR))

    try:
        fill()
        while pending:
            for future, segment in engine.wait(pending).items():
                job, before, avoided, fetched = pending.pop(future)
                if isinstance(segment, OutOfMemory):
                    narrow(job, segment)
                    regrouping = True
                    continue
                if segment is not None:
                    faults.found(job.cohort.group, segment.faults)
                if isinstance(segment, Unsound):
                    raise segment
                assert segment is None or segment.form not in avoided
                if segment is None or is_void(job, segment):
                    start(job, before)
                    continue
                finished = segment.episodes == job.runner.recipe.problem.episodes
                writer.take(job, segment, finished)
                if not finished and not (regrouping and segment.state and writer.saves_state):
                    submit(job, segment, None if segment.state else fetched)
                progress.add((segment.episodes - before) * len(job.keys), finished * len(job.keys))
            faults.look_if_due()
            fill()
            writer.write_if_due()
            progress.beat()
            if planned.platform != "cpu" and pending:
                regrouping |= engine.hardware().workers > max(planned.workers, len(pending))
    except BaseException:
        for future in pending:
            with contextlib.suppress(Exception):  # The first error is the one to report.
                future.cancel()
        with contextlib.suppress(OSError):
            writer.write()
        raise
    writer.write()
    engine.forget()
    return not regrouping
