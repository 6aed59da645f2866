"""Many runs at once: the compiled programs that start a batch and advance it."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.extend
import numpy as np
from jax import Array, lax

from powers_jax.errors import InputError
from powers_jax.simulation import jaxprs
from powers_jax.simulation.episodes import Progress, Run, begin, measure, play
from powers_jax.simulation.lanes import run_in_lanes


@dataclasses.dataclass(frozen=True)
class Signature:
    """All that a compiled program depends on."""

    structure: Any  # of one `Run`
    leaves: tuple[jax.ShapeDtypeStruct, ...]  # of one `Run`
    varying: tuple[bool, ...]  # which leaves differ between the runs of a batch
    diagnose: bool
    x64: bool


class Traces:
    """The functions of one run, traced once, and which parts of its progress differ by run."""

    def __init__(self, signature: Signature) -> None:
        self.signature = signature
        run = jax.tree.unflatten(signature.structure, signature.leaves)
        trace = functools.partial(jax.make_jaxpr, return_shape=True)
        self.begin, progress = trace(lambda run: begin(run, signature.diagnose))(run)
        index = jax.ShapeDtypeStruct((), np.int32)
        self.play, after = trace(play)(run, progress, index)
        _check_stable(progress, after)
        self.measure, metrics = trace(measure)(run, progress, index)
        self.metrics: list[str] = sorted(metrics)
        self.progress: Progress = progress
        given = list(signature.varying)
        self.carried = jaxprs.settle(
            lambda flags: jaxprs.varies(self.play, [*given, *flags, False]),
            jaxprs.varies(self.begin, given),
        )


def _check_stable(before: Progress, after: Progress) -> None:
    for part in ("learner", "adversary"):
        old, new = (
            jax.tree.map(lambda leaf: f"{leaf.dtype}{list(leaf.shape)}", getattr(progress, part))
            for progress in (before, after)
        )
        if old != new:
            raise InputError(f"the {part}'s update turns a state of {old} into one of {new}")


@dataclasses.dataclass(frozen=True)
class Layout:
    width: int  # runs in a batch
    lanes: bool  # whether they lie on the last axis of each array, or on the first

    @property
    def axis(self) -> int:
        return -1 if self.lanes else 0


class Program:
    """`start` and `advance`, on flat lists of arrays laid out as `layout` says."""

    def __init__(self, traces: Traces, layout: Layout) -> None:
        self.traces, self.layout = traces, layout

    def _batched(self, jaxpr: Any, varying: Sequence[bool], wanted: Sequence[bool]) -> Callable[..., list[Any]]:
        width = self.layout.width
        if self.layout.lanes:
            return lambda *arrays: run_in_lanes(jaxpr, arrays, varying, wanted, width)
        inputs, outputs = ([0 if flag else None for flag in flags] for flags in (varying, wanted))
        return jax.vmap(jax.extend.core.jaxpr_as_fun(jaxpr), inputs, outputs, axis_size=width)

    def start(self, runs: list[Array]) -> list[Array]:
        traces = self.traces
        return self._batched(traces.begin, traces.signature.varying, traces.carried)(*runs)

    def advance(
        self, runs: list[Array], progress: list[Array], first: Array, last: Array
    ) -> tuple[list[Array], Array]:
        """Play episodes first ≤ k < last, and return the metrics [metric, run] after them.

        The bounds are traced, so one compilation serves every K and every segment.
        """
        traces = self.traces
        varying = [*traces.signature.varying, *traces.carried, False]
        step = self._batched(traces.play, varying, traces.carried)
        progress = lax.fori_loop(first, last, lambda k, carry: step(*runs, *carry, k), progress)
        read = self._batched(traces.measure, varying, [True] * len(traces.metrics))
        return progress, jax.numpy.stack(read(*runs, *progress, last))
