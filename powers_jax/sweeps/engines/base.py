"""What the driver asks of whoever computes its batches."""

import json
from collections.abc import Collection
from typing import Any, Protocol

import jax

from powers_jax.batching.checking import Unsound
from powers_jax.batching.hardware import Hardware
from powers_jax.batching.runner import Batch, Runner, Segment
from powers_jax.store.manifest import versions
from powers_jax.sweeps.dividing import Job

# How a slice ends. It is None if the batch's state was lost.
Outcome = Segment | Unsound | None


class Engine(Protocol):
    environment: str  # JSON: the device and the versions

    def hardware(self) -> Hardware:
        """As it is now, since workers come and go."""

    def capacity(self, fits: int) -> int:
        """How many slices to keep submitted, if memory allows `fits` on one machine."""

    def submit(self, job: Job, segment: Segment | None, fetch: bool) -> Any:
        """A future for the segment that one more slice of time leads to.

        Without `fetch` the state may stay where it was computed, and the segment's is then empty.
        """

    def wait(self, futures: Collection[Any]) -> dict[Any, Outcome]:
        """Those that are done, soon after one is."""

    def forget(self) -> None:
        """Drop the state of every batch in progress."""

    def close(self) -> None: ...


def advanced(
    runner: Runner, batch: Batch, segment: Segment | None, seconds: float, device: Any
) -> Segment | Unsound:
    """An error that the loop has to act on is returned, so that it knows whose it is."""
    try:
        return runner.advance(batch, segment, seconds, device)
    except Unsound as error:
        return error


def local_environment() -> str:
    device = jax.local_devices()[0]
    return json.dumps({"platform": device.platform, "device": device.device_kind, **versions()})
