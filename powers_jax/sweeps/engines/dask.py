"""Batches on the workers of a Dask cluster. Only the driver touches the disk.

A batch stays on one worker, and so does its state, on that worker's device. It crosses the network
only to be saved, or to be taken up again after a worker is lost.
"""

import contextlib
import dataclasses
import functools
import logging
import pickle
import threading
import uuid
import warnings
from collections import Counter
from collections.abc import Collection, Iterator
from concurrent.futures import CancelledError
from typing import Any

import jax

from powers_jax._version import VERSION
from powers_jax.batching.hardware import Hardware, local_hardware, unused_accelerator
from powers_jax.batching.runner import Batch, Runner, Segment, on_host
from powers_jax.errors import InputError, JobsFailed, import_extra, notice
from powers_jax.sweeps.dividing import Job
from powers_jax.sweeps.engines.base import Outcome, advanced, goes_on, local_environment
from powers_jax.sweeps.engines.shipping import pack

_SLICE_SECONDS = 10.0
_CONNECT_SECONDS = 10
_MOST_LOSSES = 4  # Of workers, by one batch in a row.
_LOST = "the connection to the Dask scheduler was lost, or it dropped the work"
_TASK = "powers-slice"  # Dask expects tasks whose keys start alike to take equally long.
_LOCK = threading.Lock()
_held: dict[str, Segment] = {}  # On a worker: the batches in progress there.


def _survey(memory_gb: float | None, dask_worker: Any) -> tuple[str, Hardware, str, str | None]:
    hardware = local_hardware(1, memory_gb, dask_worker.memory_manager.memory_limit)
    if not memory_gb:  # Its threads share the memory.
        hardware = dataclasses.replace(
            hardware, memory=hardware.memory / dask_worker.state.nthreads
        )
    unused, count = unused_accelerator(), jax.local_device_count()
    if hardware.platform != "cpu" and count > 1:
        unused = f"it sees {count} devices and uses only the first; start a worker for each one"
    return VERSION, hardware, local_environment(), unused


@functools.lru_cache(maxsize=32)
def _runner(recipe: bytes) -> Runner:
    return Runner(pickle.loads(recipe))


def _advance(
    recipe: bytes, name: str, work: tuple[Batch, Segment | None], seconds: float, fetch: bool
) -> Outcome:
    with _LOCK:
        runner = _runner(recipe)
    batch, segment = work
    if segment is not None and not segment.state and (segment := _held.pop(name, None)) is None:
        return None
    outcome = advanced(runner, batch, segment, seconds, jax.local_devices()[0])
    if not isinstance(outcome, Segment):
        return outcome
    segment = outcome
    if segment.episodes < runner.recipe.problem.episodes:
        _held[name] = segment
    return on_host(segment) if fetch else segment._replace(state=[])


def _key() -> str:
    return f"{_TASK}-{uuid.uuid4().hex}"


def _release(session: str) -> None:
    for name in [name for name in list(_held) if name.startswith(session)]:
        _held.pop(name, None)


class DaskEngine:
    def __init__(self, scheduler: Any, memory_gb: float | None) -> None:
        self._distributed = distributed = import_extra("distributed", "cluster")
        self._own = isinstance(scheduler, str)
        if not self._own and not isinstance(scheduler, distributed.Client):
            raise InputError(f"scheduler = {scheduler!r:.60}: expected an address, Client or Slurm")
        try:
            connect = functools.partial(
                distributed.Client, timeout=_CONNECT_SECONDS, set_as_default=False
            )
            self._client = connect(scheduler) if self._own else scheduler
        except (OSError, ValueError) as error:
            raise InputError(f"no Dask scheduler answers at {scheduler}: {error}") from None
        self._session, self._recipes = uuid.uuid4().hex, dict[Runner, Any]()
        self._homes: dict[str, str] = {}  # The worker of each batch in progress.
        self._names: dict[Any, tuple[str, Job]] = {}  # Each future's batch.
        self._memory_gb, self._surveyed, self.unused = memory_gb, set[str](), list[str]()
        self._wishes: list[Any] = []
        self._losses = Counter[str]()
        # The client logs its tracebacks as it loses the scheduler, and we say so in one line.
        self._logger = logging.getLogger("distributed.client")
        self._logger.addFilter(self._is_news)
        try:
            self._look_around()
        except BaseException:
            self.close()
            raise

    def _is_news(self, record: logging.LogRecord) -> bool:
        return self._client.status == "running" and not record.exc_info

    def _look_around(self) -> None:
        found: list[tuple[Hardware, str]] = []
        with self._connected():
            if not self._client.nthreads():
                notice("the Dask scheduler has no workers yet; waiting for one")
            while not found:  # An adaptive cluster may let an idle worker go at once.
                self._client.submit(int, pure=False).result()
                found = self._survey(None)
        self._hardware, self.environment = min(found, key=lambda one: one[0].memory)

    def _survey(self, workers: list[str] | None) -> list[tuple[Hardware, str]]:
        found = self._client.run(_survey, self._memory_gb, workers=workers)
        self._surveyed.update(found)
        if others := {version for version, *_ in found.values()} - {VERSION}:
            raise InputError(f"the workers have powers-jax {min(others)}, and this is {VERSION}")
        for *_, unused in found.values():
            if unused and (news := f"on a Dask worker, {unused}") not in self.unused:
                self.unused.append(news)
                notice(news)
        return [(hardware, environment) for _, hardware, environment, _ in found.values()]

    @contextlib.contextmanager
    def _connected(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            closed = self._client.status != "running"
            if closed or isinstance(error, CancelledError | self._distributed.comm.CommClosedError):
                raise JobsFailed(_LOST) from None
            raise

    def _workers(self) -> dict[str, int]:
        with self._connected():
            return dict(self._client.nthreads())

    def hardware(self) -> Hardware:
        return dataclasses.replace(self._hardware, workers=max(1, len(self._workers())))

    def capacity(self, fits: int) -> int:
        # An accelerator's batch is long and large, so none waits behind it.
        return (1 + (self._hardware.platform == "cpu")) * max(1, sum(self._workers().values()))

    def ask_for(self, workers: int) -> None:
        """An adaptive cluster counts the tasks that it sees, and we give it one for each device.

        So a task that no worker can take stands for each further device that would be of use.
        """
        count = max(0, workers - len(self._names))
        with self._connected():
            for wish in self._wishes[count:]:
                wish.release()
            self._wishes = self._wishes[:count] + [
                self._client.submit(int, key=_key(), resources={"another-device": 1})
                for _ in range(count - len(self._wishes))
            ]

    def _home(self, name: str) -> str:
        """Where the batch is, or else the least busy worker."""
        while name not in self._homes:
            workers, busy = self._workers(), Counter(self._homes.values())
            if workers:
                self._homes[name] = min(workers, key=lambda one: busy[one] / workers[one])
            else:
                with self._connected():
                    self._client.submit(int, pure=False).result()
        return self._homes[name]

    def submit(self, job: Job, segment: Segment | None, fetch: bool) -> Any:
        name, recipe = f"{self._session}-{id(job)}", job.runner.recipe
        if segment is not None and name in self._homes:
            segment = segment._replace(values=segment.values[:0], state=[])
        home = self._home(name)
        with self._connected():
            if home not in self._surveyed:
                with contextlib.suppress(OSError):  # If it has gone already, `wait` will see that.
                    self._survey([home])
            if job.runner not in self._recipes:
                # A task, unlike scattered data, is made again if the worker that holds it dies.
                parts = [recipe.problem, recipe.learner, *(f for _, f in recipe.metrics)]
                self._recipes[job.runner] = self._client.submit(
                    bytes, pack(recipe, parts), pure=False
                )
            work = self._recipes[job.runner], name, (job.batch, segment), _SLICE_SECONDS, fetch
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")  # Saved state, once.
                future = self._client.submit(_advance, *work, key=_key(), workers=[home])
        self._names[future] = name, job
        return future

    def wait(self, futures: Collection[Any]) -> dict[Any, Outcome]:
        with self._connected(), contextlib.suppress(TimeoutError), self._client.as_current():
            self._distributed.wait(list(futures), 1.0, return_when="FIRST_COMPLETED")
        workers = self._workers()
        gone = [f for f in futures if f.done() or self._homes[self._names[f][0]] not in workers]
        return {future: self._outcome(future, workers) for future in gone}

    def _outcome(self, future: Any, workers: Collection[str]) -> Outcome:
        (name, job), segment = self._names.pop(future), None
        with self._connected(), contextlib.suppress(self._distributed.KilledWorker):
            # A result that goes down with its worker would be waited for without end.
            while segment is None and self._homes[name] in workers:
                try:
                    segment = future.result(timeout=600 if future.done() else 5)
                    break
                except TimeoutError:
                    workers = self._workers()
        if segment is None:
            future.cancel()
            self._losses[name] += 1
            if self._losses[name] >= _MOST_LOSSES:
                raise JobsFailed("a batch killed several Dask workers; try a lower --memory-gb")
        else:
            self._losses.pop(name, None)
        if not goes_on(job, segment):
            del self._homes[name]
        return segment

    def forget(self) -> None:
        self._homes.clear()
        with contextlib.suppress(Exception):  # Nothing is lost if the cluster has gone.
            if self._client.status == "running":
                self._client.run(_release, self._session, on_error="ignore")

    def close(self) -> None:
        self.forget()
        self._recipes, self._wishes = {}, []
        if self._own:
            self._client.close(timeout=2)
        self._logger.removeFilter(self._is_news)
