"""What a sweep may use: which machines, and how much of them."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any

from powers_jax.arguments import Count, Positive, check_value
from powers_jax.batching.hardware import off_the_accelerators
from powers_jax.errors import hearing_interrupts


@dataclasses.dataclass(frozen=True)
class Resources:
    """How to run. None of it changes a result, but `batch_size` and `plain` may round it."""

    scheduler: Any = None
    workers: Count | None = None
    memory_gb: Positive | None = None
    batch_size: Count | None = None
    progress: bool = True
    same_code: bool = False
    plain: bool = False
    tuning: bool = False

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            vars(self)[name] = check_value(Resources, name, value)


@contextlib.contextmanager
def driving(scheduler: Any) -> Iterator[None]:
    """Around a whole sweep: hear Ctrl-C, and leave the GPUs to the workers if there are any."""
    remote = contextlib.nullcontext() if scheduler is None else off_the_accelerators()
    with hearing_interrupts(), remote:
        yield
