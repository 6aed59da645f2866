"""When a batch's program is compared with plain JAX, and what is remembered of that."""

import contextlib
import functools
import platform
import random
import threading
import time
import weakref
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jaxlib
import numpy as np

from powers_jax.batching.forms import Batched
from powers_jax.batching.layouts import Layout
from powers_jax.batching.lockstep import Lockstep, Stretch, snapshot
from powers_jax.batching.programs import Program
from powers_jax.batching.tracing import Traces
from powers_jax.compiler import cache
from powers_jax.errors import InputError

# Every shipped learner has passed the check with these, on an x86-64 CPU.
TESTED_JAX = ("0.7.2", "0.10.2", "0.12.1")
_FIRST_SECONDS = 0.25  # For comparisons, when a program is new. It is slight beside compiling.
_SHARE = 0.01  # Of the time after that.
_LONGEST, _STRETCH_SECONDS = 64, 0.02


class Fault(NamedTuple):
    """A form of a program that did not give what plain JAX gives."""

    form: str
    message: str


class Unsound(InputError):
    """No form of a program passed its check."""

    def __init__(self, message: str, faults: tuple[Fault, ...] = ()) -> None:
        super().__init__(message)
        self.faults = faults


def is_tested(device: Any) -> bool:
    """Whether the package's own tests vouch for its own code here."""
    versions = jax.__version__ in TESTED_JAX and jaxlib.__version__ == jax.__version__
    return versions and device.platform == "cpu" and platform.machine() in ("x86_64", "AMD64")


@functools.lru_cache(maxsize=128)
def known_faults(traces: Traces, device: Any) -> dict[str, str]:
    """For each form of these traces that has ever failed here, in any layout, what was wrong."""
    return cache.recalled(traces.name and (traces.name, "faults"), device) or {}


def remember_fault(traces: Traces, device: Any, form: str, what: str) -> None:
    (known := known_faults(traces, device))[form] = what
    cache.keep(traces.name and (traces.name, "faults"), device, lambda: dict(known))


class Verdict:
    """What one compiled program has passed. It is kept on disk beside the program."""

    def __init__(self, program: Program, device: Any) -> None:
        traces, self._device = program.traces, device
        self._name = traces.name and (traces.name, program.name, "verdict")
        # For each milestone that it has passed, the most runs that the batch then had.
        self.passed: dict[int, int] = cache.recalled(self._name, device) or {}
        self.credit = 0.0 if self.passed else _FIRST_SECONDS  # Seconds left for comparisons.
        self.pace = _STRETCH_SECONDS  # Seconds for each episode that is compared.

    def keep(self) -> None:
        cache.keep(self._name, self._device, lambda: dict(self.passed))


_VERDICTS = weakref.WeakKeyDictionary[Program, dict[Any, Verdict]]()
_LOCK = threading.Lock()


def verdict_on(program: Program, device: Any) -> Verdict:
    with _LOCK:
        if device not in (known := _VERDICTS.setdefault(program, {})):
            known[device] = Verdict(program, device)
        return known[device]


class Timed:
    """A batch as a runner plays it, with nothing compared."""

    def __init__(self, batched: Batched) -> None:
        self._batched, self.device = batched, batched.device
        self.seconds = 0.0  # that the batch's own program took in the last call

    def start(self) -> list[Any]:
        return self._batched.start()

    def stop_before(self, done: int, stop: int) -> int:
        """Where a call that could go from `done` to `stop` has to end."""
        return stop

    def advance(self, state: list[Any], stops: Sequence[int]) -> tuple[list[Any], np.ndarray]:
        began = time.monotonic()
        reached = self._batched.advance(state, stops)
        self.seconds = time.monotonic() - began
        return reached


class Watched(Timed):
    """A batch whose episodes are compared now and then. A difference raises `Mismatch`.

    The milestones are the episodes 0, 1, 2, 4, 8, … and the last, in the first, middle and last
    run. Beyond those it compares stretches of any one run, as far as its share of the time allows.
    The runs `newcomers` have hyperparameters that are new, and their last episode is compared even
    if the program has passed there before.
    """

    def __init__(
        self,
        batched: Batched,
        layout: Layout,
        inputs: list[np.ndarray],
        count: int,
        episodes: int,
        newcomers: Sequence[int],
    ) -> None:
        super().__init__(batched)
        self._count = count
        self._verdict = verdict = verdict_on(batched.program, batched.device)
        self._given, self._made = (batched, layout, inputs), list[Lockstep]()
        marks = {0, episodes - 1, *(1 << n for n in range((episodes - 1).bit_length()))}
        lanes = {0, count // 2, count - 1}
        # The runs to compare at each milestone that is due.
        self._marks = {mark: lanes for mark in marks if verdict.passed.get(mark, 0) < count}
        if newcomers:
            self._marks[episodes - 1] = {*newcomers, *self._marks.get(episodes - 1, ())}
        self._next: int | None = None  # Where the next stretch is to begin.
        self._random = random.Random()

    @contextlib.contextmanager
    def _comparing(self) -> Iterator[Lockstep]:
        if not self._made:  # It may compile, which is no part of the share.
            self._made.append(Lockstep(*self._given))
        began = time.monotonic()
        yield self._made[0]
        self._verdict.credit -= time.monotonic() - began

    def start(self) -> list[Any]:
        state = super().start()
        for lane in sorted(self._marks.get(0, ())):
            with self._comparing() as lockstep:
                lockstep.check_start(snapshot(state), lane)
        return state

    def stop_before(self, done: int, stop: int) -> int:
        verdict = self._verdict
        if done in self._marks:
            return done + 1
        if verdict.credit <= 0:
            self._next = None
        elif self._next is None or self._next < done:
            self._next = self._random.randrange(done, stop)
        if self._next == done:
            stop = min(stop, done + min(_LONGEST, max(1, int(_STRETCH_SECONDS / verdict.pace))))
        return min(k for k in (stop, self._next or stop, *self._marks) if k > done)

    def advance(self, state: list[Any], stops: Sequence[int]) -> tuple[list[Any], np.ndarray]:
        first, last, verdict = stops[0], stops[-1], self._verdict
        if first not in self._marks and first != self._next:
            state, metrics = super().advance(state, stops)
            verdict.credit += _SHARE * self.seconds
            return state, metrics
        with self._comparing():
            before = snapshot(state)
        state, metrics = super().advance(state, stops)
        lanes = sorted(self._marks.get(first, [self._random.randrange(self._count)]))
        with self._comparing() as lockstep:
            stretch = Stretch(first, last, before, snapshot(state), metrics[..., -1])
            began = time.monotonic()
            for lane in lanes:
                lockstep.check(stretch, lane)
            verdict.pace = (time.monotonic() - began) / (len(lanes) * (last - first))
        self._next = last
        if first in self._marks:
            verdict.passed[first] = max(self._count, verdict.passed.get(first, 0))
            if first == max(self._marks):
                verdict.keep()
        return state, metrics
