"""Batches on this machine's devices."""

import concurrent.futures
from collections import Counter
from collections.abc import Collection
from typing import Any

import jax

from powers_jax.batching.hardware import Hardware, unused_accelerator
from powers_jax.batching.runner import Segment
from powers_jax.errors import notice
from powers_jax.sweeps.dividing import Job
from powers_jax.sweeps.engines.base import Outcome, advanced, goes_on, local_environment

_SLICE_SECONDS = 1.0


class LocalEngine:
    """One thread for each device or core. XLA lets go of the interpreter while it runs."""

    def __init__(self, hardware: Hardware) -> None:
        self._hardware, self.environment = hardware, local_environment()
        self._devices = jax.local_devices()[: hardware.workers]
        self._pool = concurrent.futures.ThreadPoolExecutor(hardware.workers)
        # A batch stays on one device, which has its state and its compiled program.
        self._homes: dict[int, Any] = {}
        self._jobs: dict[Any, Job] = {}
        self.unused = list(filter(None, [unused_accelerator()]))
        for unused in self.unused:
            notice(unused)

    def hardware(self) -> Hardware:
        return self._hardware

    def capacity(self, fits: int) -> int:
        return fits

    def submit(self, job: Job, segment: Segment | None, fetch: bool) -> Any:
        if id(job) not in self._homes:
            busy = Counter(self._homes.values())
            self._homes[id(job)] = min(self._devices, key=busy.__getitem__)
        work = job.runner, job.batch, segment, _SLICE_SECONDS, self._homes[id(job)]
        self._jobs[future := self._pool.submit(advanced, *work)] = job
        return future

    def wait(self, futures: Collection[Any]) -> dict[Any, Outcome]:
        done = concurrent.futures.wait(futures, 1.0, concurrent.futures.FIRST_COMPLETED).done
        outcomes = {future: future.result() for future in done}
        for future, outcome in outcomes.items():
            if not goes_on(job := self._jobs.pop(future), outcome):
                del self._homes[id(job)]
        return outcomes

    def ask_for(self, workers: int) -> None:
        """This machine has what it has."""

    def forget(self) -> None:
        self._homes.clear()

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
