"""Comparing a stretch of a batch's episodes with the same episodes in plain JAX."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from powers_jax.arrays import Sum
from powers_jax.batching import agreement
from powers_jax.batching.agreement import Arrays
from powers_jax.batching.forms import Batched, copied, lane_of
from powers_jax.batching.layouts import Layout
from powers_jax.batching.reference import reference_for
from powers_jax.batching.tracing import Traces
from powers_jax.compiler import jaxprs
from powers_jax.parts.regression import Ridge
from powers_jax.simulation.failures import named_leaves

_RETRIALS = 2


class Stretch(NamedTuple):
    """A batch's state on the host, before and after the episodes first ≤ k < last."""

    first: int
    last: int
    before: Arrays
    after: Arrays
    metrics: np.ndarray  # [run, metric], after


class Mismatch(Exception):
    """Its text says which part of a run differs, and how. `stretch` is None for the first state."""

    def __init__(self, text: str, lane: int, stretch: Stretch | None) -> None:
        super().__init__(text)
        self.lane, self.stretch = lane, stretch


def snapshot(state: Sequence[Any]) -> list[np.ndarray]:
    """A copy, which outlives the program's overwriting the state."""
    return [np.array(leaf) for leaf in state]


def _rounding_errors(progress: Any) -> list[bool]:
    """Which arrays are a compensated sum's excess. Any fault there shows in the sum itself."""

    def compensated(node: Any) -> bool:
        return isinstance(node, Sum | Ridge)

    def marked(node: Any) -> Any:
        if not compensated(node):
            return False
        plain = jax.tree.map(lambda _: False, node)
        return plain._replace(excess=jax.tree.map(lambda _: True, node.excess))

    return jax.tree.leaves(jax.tree.map(marked, progress, is_leaf=compensated))


@functools.lru_cache(maxsize=128)
def _tolerance(traces: Traces) -> float:
    """Wider if the code uses 16-bit floats, which XLA rounds at places of its own choosing."""
    results = (var for one in traces.all for eq in jaxprs.equations(one) for var in eq.outvars)
    types = {var.aval.dtype for var in jaxprs.holding(jnp.floating, list(results))}
    return max([agreement.TOLERANCE, *(4 * float(jnp.finfo(dtype).eps) for dtype in types)])


class Lockstep:
    """It raises `Mismatch`. `inputs` are those of the batch."""

    def __init__(self, batched: Batched, layout: Layout, inputs: list[np.ndarray]) -> None:
        self._batched, self._layout, self._inputs = batched, layout, inputs
        self._traces = traces = batched.program.traces
        self._reference, self._tolerance = reference_for(traces), _tolerance(traces)
        self._names = [name for name, _ in named_leaves(traces.progress)]
        self._names += [f"the metric {name!r}" for name in traces.metrics]
        self._skipped = _rounding_errors(traces.progress) + [False] * len(traces.metrics)
        self._random = np.random.default_rng(0)
        pairs = zip(inputs, traces.signature.varying, strict=True)
        self._placed = [x if own else self._reference.placed(x) for x, own in pairs]

    def _run(self, inputs: Sequence[Any], lane: int) -> list[Any]:
        return lane_of(inputs, self._traces.signature.varying, self._layout, lane)

    def _state(self, state: Arrays, lane: int) -> list[Any]:
        return lane_of(state, self._traces.carried, self._layout, lane)

    def _played(self, batched: Batched, before: Arrays, first: int, last: int) -> Stretch:
        after, metrics = batched.advance(copied(list(before), batched.device), [first, last])
        return Stretch(first, last, before, snapshot(after), metrics[..., 0])

    def _difference(
        self, found: Arrays, expected: Arrays, before: Arrays, noise: Arrays | None = None
    ) -> str | None:
        """The first part that differs by more than rounding, in words."""
        for place, (ours, theirs, old) in enumerate(zip(found, expected, before, strict=True)):
            if self._skipped[place] or np.array_equal(ours, theirs):
                continue
            allowed = agreement.allowance(theirs, old, self._tolerance)
            gaps = agreement.distance(ours, theirs)
            # How far a NaN spreads depends on the form: one multiplies it by 0, another skips that.
            if np.isinf(gaps).any() and self._has_nan(found) and self._has_nan(expected):
                gaps = np.where((ours != ours) | (theirs != theirs), 0, gaps)
            if (wrong := gaps > allowed + (noise[place] if noise else 0)).any():
                at = np.unravel_index(np.where(wrong, gaps, 0).argmax(), np.shape(gaps))
                where = f" at {list(map(int, at))}" * bool(at)
                values = f"{ours[at].item():.6g}, where plain JAX gives {theirs[at].item():.6g}"
                return f"{self._names[place]}{where} is {values}"
        return None

    def _has_nan(self, results: Arrays) -> bool:
        return any((leaf != leaf).any() for leaf in results[: len(self._traces.carried)])

    def check_start(self, state: Arrays, lane: int) -> None:
        found, run = self._state(state, lane), self._run(self._inputs, lane)
        expected = self._reference.begin(run)
        if self._difference(found, expected, expected):
            noise = agreement.sensitivity(self._reference.begin, run, self._random)  # type: ignore[arg-type]
            if wrong := self._difference(found, expected, expected, noise):
                raise Mismatch(wrong, lane, None)

    def _compared(
        self, stretch: Stretch, inputs: Sequence[Any], lane: int, noise: Arrays | None = None
    ) -> str | None:
        run = self._reference.placed(self._run(inputs, lane))
        before, after = self._state(stretch.before, lane), self._state(stretch.after, lane)
        metrics = self._reference.measure(run, after, stretch.last)
        expected = self._reference.play(run, before, stretch.first, stretch.last) + metrics
        # A metric is taken to be all change.
        start = before + [np.zeros_like(one) for one in metrics]
        return self._difference([*after, *stretch.metrics[lane]], expected, start, noise)

    def check(self, stretch: Stretch, lane: int) -> None:
        """Rounding builds up over many episodes, so a difference is narrowed down to one."""
        if not self._compared(stretch, self._placed, lane) or self._had_failed(stretch, lane):
            return
        first, last, before, *_ = stretch
        if last - first > 1:
            early = self._played(self._batched, before, first, (first + last) // 2)
            self.check(early, lane)
            self.check(self._played(self._batched, early.after, early.last, last), lane)
        else:
            self._explain(stretch, lane)

    def check_where(self, other: Mismatch) -> None:
        """At the very step in which another form of the program went wrong."""
        if other.stretch is None:
            return self.check_start(snapshot(self._batched.start()), other.lane)
        first, last, before, *_ = other.stretch
        return self.check(self._played(self._batched, before, first, last), other.lane)

    def _had_failed(self, stretch: Stretch, lane: int) -> bool:
        """Nothing more is read from a run that has turned NaN, and its NaNs spread at random."""
        run, before = self._run(self._placed, lane), self._state(stretch.before, lane)
        metrics = self._reference.measure(run, before, stretch.first)
        return not np.isfinite(metrics[self._traces.metrics.index("regret")])

    def _explain(self, stretch: Stretch, lane: int) -> None:
        """A fault survives a change of the last digits, and an honest difference does not."""
        noise = self._noise(stretch, lane)
        if not (wrong := self._compared(stretch, self._placed, lane, noise)):
            return
        for _ in range(_RETRIALS):
            inputs, before = (
                agreement.jiggled(arrays, self._random, ties=False, whole=True)
                for arrays in (self._inputs, stretch.before)
            )
            again = self._played(self._batched.given(inputs), before, stretch.first, stretch.last)
            if not self._compared(again, inputs, lane, noise):
                return
        raise Mismatch(wrong, lane, stretch)

    def _noise(self, stretch: Stretch, lane: int) -> list[np.ndarray]:
        run, reference = self._run(self._inputs, lane), self._reference

        def noise(job: Callable[..., Arrays], state: Arrays, *when: int) -> list[np.ndarray]:
            def step(given: Arrays) -> Arrays:
                return job(list(given[: len(run)]), list(given[len(run) :]), *when)

            return agreement.sensitivity(step, run + self._state(state, lane), self._random)

        of_state = noise(reference.play, stretch.before, stretch.first, stretch.last)
        return of_state + noise(reference.measure, stretch.after, stretch.last)
