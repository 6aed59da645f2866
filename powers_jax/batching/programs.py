"""Many runs at once: the compiled programs that start a batch and advance it."""

import contextlib
import dataclasses
import functools
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from powers_jax.batching.layouts import MOST_LEGS, Layout
from powers_jax.batching.tracing import Traces
from powers_jax.compiler.cache import remembered
from powers_jax.compiler.fusion import as_one_kernel, cpu_options, fits_one_kernel, gpu_options
from powers_jax.compiler.identities import changed_factors, with_notes
from powers_jax.compiler.jaxprs import primitives, unrolled
from powers_jax.compiler.lanes import run_in_lanes
from powers_jax.compiler.products import has_matrix_products
from powers_jax.compiler.single import for_one_run
from powers_jax.mdp.features import TabularFeatures

_State = tuple[list[Array], list[Array]]  # The progress, and the notes on its tables.

_CACHE_LOCK, _LAPACK_LOCK = threading.Lock(), threading.Lock()
_LAPACK = frozenset(
    """cholesky custom_linear_solve eig eigh geqp3 geqrf hessenberg householder_product lu qr schur
    svd triangular_solve tridiagonal tridiagonal_solve""".split()
)
_UNROLLED = 4000  # Operations in one loop, which keeps compilation under a minute.


def bounds_of(stops: Sequence[int]) -> tuple[np.ndarray, np.int32]:
    """The arguments of `advance` that lead through these episode counts."""
    padded = np.pad(np.array(stops, np.int32), (0, MOST_LEGS + 1 - len(stops)))
    return padded, np.int32(len(stops) - 1)


def _one_at_a_time(program: Callable[..., Any]) -> Callable[..., Any]:
    """Batched LAPACK calls wait on XLA's thread pool from inside it, so two can deadlock."""

    def locked(*arguments: Any) -> Any:
        with _LAPACK_LOCK:
            return jax.block_until_ready(program(*arguments))

    return locked


class Program:
    """`start` and `advance`, on flat lists of arrays laid out as `layout` says."""

    def __init__(self, traces: Traces, layout: Layout, plain: bool = False) -> None:
        self.traces, self.layout, self._plain = traces, layout, plain
        self._compiled: dict[Any, tuple[Any, Any]] = {}
        self._lock = threading.Lock()

    def _batched(
        self, jaxpr: Any, varying: Sequence[bool], wanted: Sequence[bool]
    ) -> Callable[..., list[Any]]:
        width = self.layout.width
        if self.layout.lanes:
            return lambda *arrays: run_in_lanes(
                jaxpr, arrays, varying, wanted, width, self.layout.gpu
            )
        if width == 1:  # An axis of length 1 would make XLA copy the operands of its products.

            def alone(*arrays: Any) -> list[Any]:
                own = (x[0] if flag else x for x, flag in zip(arrays, varying, strict=True))
                results = jax.extend.core.jaxpr_as_fun(jaxpr)(*own)
                return [x[None] if flag else x for x, flag in zip(results, wanted, strict=True)]

            return alone
        inputs, outputs = ([0 if flag else None for flag in flags] for flags in (varying, wanted))
        return jax.vmap(jax.extend.core.jaxpr_as_fun(jaxpr), inputs, outputs, axis_size=width)

    def start(self, runs: list[Array]) -> list[Array]:
        traces = self.traces
        return self._batched(traces.begin, traces.signature.varying, traces.carried)(*runs)

    @functools.cached_property
    def _episode(self) -> tuple[Any, list[int]]:
        """The trace of `play` for this layout, and the tables whose identities it skips."""
        traces, play = self.traces, self.traces.play
        if self.layout.gpu:
            # Each turn of a loop launches its kernels anew, and none fuse across turns.
            # A loop with matrix products keeps two turns: XLA fails on a product with a constant V.
            wholly = self.layout.lanes and not has_matrix_products(play)
            return unrolled(play, _UNROLLED, wholly), []
        if self._plain or self.layout != Layout(1, lanes=False):
            return play, []
        features, first = traces.run.world.task.features, len(traces.signature.leaves)
        tables: list[int] = []
        if isinstance(features, TabularFeatures):
            play, tables = with_notes(play, range(first, first + len(traces.carried)))
        return for_one_run(play), tables

    def advance(
        self, runs: list[Array], progress: list[Array], bounds: Array, legs: Array
    ) -> tuple[list[Array], Array]:
        """For each i < `legs`, play the episodes bounds[i] ≤ k < bounds[i + 1] and read metrics.

        These come back as [leg, metric, run]. The bounds are traced, so one compilation serves
        every K and every segment. Compiled, it overwrites `progress`.
        """
        traces = self.traces
        varying = [*traces.signature.varying, *traces.carried, False]
        play, tables = self._episode
        noted = [traces.carried[place] for place in tables]
        step = self._batched(play, varying + noted, traces.carried + noted)
        read = self._batched(traces.measure, varying, [True] * len(traces.metrics))

        def episode(k: Array, old: _State) -> _State:
            new = step(*runs, *old[0], k, *old[1])
            return new[: len(progress)], new[len(progress) :]

        def leg(number: Array, carry: tuple[_State, Array]) -> tuple[_State, Array]:
            (state, metrics), first, last = carry, bounds[number], bounds[number + 1]
            state = lax.fori_loop(first, last, episode, state)
            found = jnp.stack(read(*runs, *state[0], last))
            return state, lax.dynamic_update_index_in_dim(metrics, found, number, 0)

        notes = [changed_factors(progress[place]) for place in tables]
        empty = jnp.zeros((len(bounds) - 1, len(traces.metrics), self.layout.width))
        (progress, _), metrics = lax.fori_loop(jnp.int32(0), legs, leg, ((progress, notes), empty))
        return progress, metrics

    def compiled(self, runs: list[Array], device: Any) -> tuple[Any, Any]:
        """`start` and `advance` for the device that `runs` are on."""
        with self._lock:
            if device not in self._compiled:
                used = {*primitives(self.traces.begin), *primitives(self.traces.play)}
                guard = (
                    _one_at_a_time if device.platform == "cpu" and used & _LAPACK else lambda f: f
                )
                name = self.traces.name and (self.traces.name, self.layout)
                with jax.threefry_partitionable(self.traces.signature.partitionable):
                    start, advance = remembered(name, device, lambda: self._compile(runs, device))
                self._compiled[device] = guard(start), guard(lambda *given: advance(*given)[:2])
            return self._compiled[device]

    def _compile(self, runs: list[Array], device: Any) -> tuple[Any, Any]:
        start = jax.jit(self.start, keep_unused=True).lower(runs)
        bounds, legs = jax.device_put(bounds_of([0]), device)
        with ThreadPoolExecutor(1) as pool:  # Each compilation fills only one core.
            starting = pool.submit(start.compile)
            advance = self._compile_advance(device, runs, start.out_info, bounds, legs)
        return starting.result(), advance

    def _compile_advance(self, device: Any, *arguments: Any) -> Any:
        layout, options = self.layout, None
        if on_cpu := device.platform == "cpu":
            options = cpu_options((layout.lanes and layout.width > 1) or bool(self._episode[1]))
        if on_cpu or layout.gpu:
            traced = jax.jit(self.advance, donate_argnums=1).trace(*arguments)
            if on_cpu and layout.lanes and fits_one_kernel(traced.jaxpr):
                hinted = as_one_kernel(jax.extend.core.jaxpr_as_fun(traced.jaxpr))
                traced = jax.jit(hinted, donate_argnums=1).trace(*arguments)
            # The hints are not a stable interface of XLA; without them only speed is lost.
            with contextlib.suppress(jax.errors.JaxRuntimeError):
                return traced.lower().compile(options if on_cpu else gpu_options())
        plain = Program(self.traces, dataclasses.replace(layout, gpu=False), plain=True)
        return jax.jit(plain.advance, donate_argnums=1).lower(*arguments).compile(options)


_cached_program = functools.lru_cache(maxsize=128)(Program)


def program_for(traces: Traces, layout: Layout) -> Program:
    with _CACHE_LOCK:
        return _cached_program(traces, layout)
