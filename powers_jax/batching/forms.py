"""The forms in which a batch can be computed, from the fastest to the plainest."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from powers_jax.batching.layouts import Layout
from powers_jax.batching.programs import Program, bounds_of, program_for
from powers_jax.batching.tracing import Traces

FORMS = ("fast", "plain", "single")  # Rewritten; `jit` and `vmap` alone; one run at a time.


def forms_for(traces: Traces, plain: bool) -> list[str]:
    """Those that can be right. A callback must fire once for each run, and never for padding."""
    if traces.calls_back or traces.mixes_runs:
        return ["single"]
    return list(FORMS[plain or traces.has_effects :])


def lane_of(arrays: Sequence[Any], varying: Sequence[bool], layout: Layout, lane: int) -> list[Any]:
    """One run's arrays, out of a batch's NumPy arrays."""
    index = (..., lane) if layout.lanes else (lane, ...)
    return [x[index] if flag else x for x, flag in zip(arrays, varying, strict=True)]


class Together(NamedTuple):
    """A batch's program, compiled for a device and holding its inputs."""

    program: Program
    device: Any
    runs: list[Any]

    def given(self, inputs: list[np.ndarray]) -> "Together":
        return self._replace(runs=jax.device_put(inputs, self.device))

    def start(self) -> list[Any]:
        return list(self.program.compiled(self.runs, self.device)[0](self.runs))

    def advance(self, state: list[Any], stops: Sequence[int]) -> tuple[list[Any], np.ndarray]:
        """Through these episode counts. It overwrites `state`, and gives [run, metric, leg]."""
        advance = self.program.compiled(self.runs, self.device)[1]
        state, metrics = advance(self.runs, state, *bounds_of(stops))
        return state, np.asarray(metrics).T[..., : len(stops) - 1]


class OneByOne(NamedTuple):
    """The same, from the program of a single run. The padding repeats the last run's results."""

    program: Program
    device: Any
    layout: Layout
    count: int  # type: ignore[assignment]
    each: list[Together]

    def given(self, inputs: list[np.ndarray]) -> "OneByOne":
        varying = self.program.traces.signature.varying
        pairs = zip(inputs, varying, strict=True)
        placed = [x if flag else jax.device_put(x, self.device) for x, flag in pairs]
        one = Together(self.program, self.device, [])
        return self._replace(each=[one.given(own) for own in self._split(placed, varying)])

    def _split(self, arrays: list[Any], varying: Sequence[bool]) -> list[list[Any]]:
        lanes = (lane_of(arrays, varying, self.layout, lane) for lane in range(self.count))
        return [[x[None] if f else x for x, f in zip(own, varying, strict=True)] for own in lanes]

    def _joined(self, states: Sequence[list[Any]]) -> list[Any]:
        padded = [*states, *[states[-1]] * (self.layout.width - self.count)]
        return [
            np.moveaxis(np.concatenate(leaves), 0, self.layout.axis) if own else leaves[0]
            for *leaves, own in zip(*padded, self.program.traces.carried, strict=True)
        ]

    def start(self) -> list[Any]:
        return self._joined([jax.device_get(one.start()) for one in self.each])

    def advance(self, state: list[Any], stops: Sequence[int]) -> tuple[list[Any], np.ndarray]:
        parts = self._split(jax.device_get(state), self.program.traces.carried)
        results = [
            jax.device_get(one.advance(copied(part, self.device), stops))
            for one, part in zip(self.each, parts, strict=True)
        ]
        states, metrics = zip(*results, strict=True)
        return self._joined(states), np.concatenate(metrics)


Batched = Together | OneByOne


def copied(state: list[Any], device: Any) -> list[Any]:
    """For a program to overwrite."""
    own = [x if isinstance(x, jax.Array) else np.array(x) for x in state]
    return list(jax.device_put(own, device, may_alias=False))


def batched(
    form: str, traces: Traces, layout: Layout, inputs: list[np.ndarray], count: int, device: Any
) -> Batched:
    """The first `count` runs of `inputs` in this form, compiled."""
    if form == "single":
        program = program_for(traces, Layout(1, lanes=False), plain=True)
        each = OneByOne(program, device, layout, count, []).given(inputs)
        program.compiled(each.each[0].runs, device)
        return each
    together = Together(program_for(traces, layout, form == "plain"), device, []).given(inputs)
    together.program.compiled(together.runs, device)
    return together
