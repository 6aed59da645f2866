"""What the driver asks of whoever computes its batches."""

import json
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple, Protocol

import jax

from powers_jax.batching.checking import Unsound
from powers_jax.batching.hardware import Hardware
from powers_jax.batching.runner import Batch, Runner, Segment
from powers_jax.errors import InputError
from powers_jax.store.manifest import versions
from powers_jax.sweeps.dividing import Job

_NO_MEMORY = ("resource_exhausted", "out of memory")


class OutOfMemory(NamedTuple):
    reason: str

    def refusal(self, runner: Runner) -> InputError:
        """For when the batch is a single run."""
        return InputError(
            f"one run of {runner.recipe.learner.kind} does not fit in the device's memory "
            f"({self.reason}). Another program may be using it; if not, this needs a larger device"
        )


# How a slice ends. It is None if the batch's state was lost.
Outcome = Segment | Unsound | OutOfMemory | None


class Engine(Protocol):
    environment: str  # JSON: the device and the versions
    unused: list[str]  # the notices that it has given of idle accelerators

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

    def ask_for(self, workers: int) -> None:
        """Let a cluster that grows on demand know how many devices could be kept busy."""

    def forget(self) -> None:
        """Drop the state of every batch in progress."""

    def close(self) -> None: ...


def advanced(
    runner: Runner, batch: Batch, segment: Segment | None, seconds: float, device: Any
) -> Segment | Unsound | OutOfMemory:
    """An error that the loop has to act on is returned, so that it knows whose it is."""
    try:
        return runner.advance(batch, segment, seconds, device)
    except Unsound as error:
        return error
    except (MemoryError, RuntimeError, ValueError) as error:  # JAX has raised each of them for it.
        text = str(error).strip().partition("\n")[0]
        if isinstance(error, MemoryError) or any(sign in text.lower() for sign in _NO_MEMORY):
            return OutOfMemory(text[:200] or "no memory")
        raise


def goes_on(job: Job, outcome: Outcome) -> bool:
    return isinstance(outcome, Segment) and outcome.episodes < job.runner.recipe.problem.episodes


def local_environment() -> str:
    device = jax.local_devices()[0]
    return json.dumps({"platform": device.platform, "device": device.device_kind, **versions()})


def device_in(environment: Mapping[str, str]) -> str:
    """Such as "cpu" or "gpu (NVIDIA A100)"."""
    platform, kind = environment["platform"], environment["device"]
    return platform if kind == platform else f"{platform} ({kind})"
