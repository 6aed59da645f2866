"""Batches on this machine's devices."""

import concurrent.futures
import itertools
import threading
from collections.abc import Collection
from typing import Any

import jax

from powers_jax.batching.hardware import Hardware
from powers_jax.batching.runner import Segment
from powers_jax.sweeps.dividing import Job
from powers_jax.sweeps.engines.base import Outcome, advanced, local_environment

_SLICE_SECONDS = 1.0


class LocalEngine:
    """One thread for each device or core. XLA lets go of the interpreter while it runs."""

    def __init__(self, hardware: Hardware) -> None:
        self._hardware, self.environment = hardware, local_environment()
        devices, self._mine = itertools.cycle(jax.local_devices()), threading.local()
        self._pool = concurrent.futures.ThreadPoolExecutor(
            hardware.workers, initializer=lambda: setattr(self._mine, "device", next(devices))
        )

    def hardware(self) -> Hardware:
        return self._hardware

    def capacity(self, fits: int) -> int:
        return fits

    def submit(self, job: Job, segment: Segment | None, fetch: bool) -> Any:
        runner = job.runner
        return self._pool.submit(
            lambda: advanced(runner, job.batch, segment, _SLICE_SECONDS, self._mine.device)
        )

    def wait(self, futures: Collection[Any]) -> dict[Any, Outcome]:
        done = concurrent.futures.wait(futures, 1.0, concurrent.futures.FIRST_COMPLETED).done
        return {future: future.result() for future in done}

    def forget(self) -> None:
        """It holds no state of its own."""

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
