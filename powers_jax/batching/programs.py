"""Many runs at once: the compiled programs that start a batch and advance it."""

import functools
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun

from powers_jax.batching.layouts import MOST_LEGS, Layout
from powers_jax.batching.tracing import Traces
from powers_jax.compiler import cache, lapack
from powers_jax.compiler.executables import executable
from powers_jax.compiler.fusion import cpu_options, gpu_options
from powers_jax.compiler.identities import changed_factors, with_notes
from powers_jax.compiler.jaxprs import unrolled
from powers_jax.compiler.lanes import run_in_lanes
from powers_jax.compiler.single import for_one_run
from powers_jax.compiler.stages import in_place
from powers_jax.compiler.switches import is_on, switched_off
from powers_jax.mdp.features import TabularFeatures

_State = tuple[list[Array], list[Array]]  # The progress, and the notes on its tables.

_CACHE_LOCK = threading.Lock()
_UNROLLED = 4000  # Operations in one loop, which keeps compilation under a minute.


def bounds_of(stops: Sequence[int]) -> tuple[np.ndarray, np.int32]:
    """The arguments of `advance` that lead through these episode counts."""
    padded = np.zeros(MOST_LEGS + 1, np.int32)
    padded[: len(stops)] = stops
    return padded, np.int32(len(stops) - 1)


def compiled_once(
    traces: Traces, name: Any, device: Any, compile: Callable[[], tuple[Any, ...]]
) -> tuple[Any, ...]:
    """What `compile` makes of these traces, from disk if it is there, and safe to call."""
    if any(map(lapack.is_used, traces.all)):
        lapack.set_up()
    with jax.threefry_partitionable(traces.signature.partitionable):
        programs = cache.remembered(traces.name and (traces.name, name), device, compile)
    risky = any(lapack.can_deadlock(one, device) for one in traces.all)
    return tuple(map(lapack.taking_turns, programs)) if risky else programs


class Program:
    """`start` and `advance`, on flat lists of arrays laid out as `layout` says.

    A `plain` one is `jit` and `vmap` alone. Any other is rewritten, and compiled with hints.
    """

    def __init__(self, traces: Traces, layout: Layout, plain: bool = False) -> None:
        self.traces, self.layout, self.plain = traces, layout, plain
        self.name = layout, plain, sorted(switched_off())
        self._in_lanes = layout.lanes and not plain and is_on("lanes")
        self._compiled: dict[Any, tuple[Any, Any]] = {}
        self._locks: dict[Any, threading.Lock] = {}  # A device that is ready waits for no other.

    def _batched(
        self, jaxpr: Any, varying: Sequence[bool], wanted: Sequence[bool]
    ) -> Callable[..., list[Any]]:
        width, gpu = self.layout.width, self.layout.gpu
        if self._in_lanes:
            return lambda *arrays: run_in_lanes(jaxpr, arrays, varying, wanted, width, gpu)
        if width == 1:
            return jaxpr_as_fun(jaxpr)
        inputs, outputs = ([0 if flag else None for flag in flags] for flags in (varying, wanted))
        return jax.vmap(jaxpr_as_fun(jaxpr), inputs, outputs, axis_size=width)

    def _entered(self, arrays: Sequence[Array], varying: Sequence[bool]) -> list[Array]:
        """As `_batched` takes them. One run has no axis: inside a loop, XLA can get that wrong."""

        def entered(array: Array) -> Array:
            if self.layout.width == 1:
                return jnp.squeeze(array, self.layout.axis)
            return jnp.moveaxis(array, self.layout.axis, 0)

        pairs = zip(arrays, varying, strict=True)
        return [entered(x) if flag and not self._in_lanes else x for x, flag in pairs]

    def _left(self, progress: Sequence[Array]) -> list[Array]:
        def left(array: Array) -> Array:
            return jnp.moveaxis(
                jnp.asarray(array)[None] if self.layout.width == 1 else array, 0, self.layout.axis
            )

        pairs = zip(progress, self.traces.carried, strict=True)
        return [left(x) if flag and not self._in_lanes else x for x, flag in pairs]

    def start(self, runs: list[Array]) -> list[Array]:
        varying = self.traces.signature.varying
        begin = self._batched(self.traces.begin, varying, self.traces.carried)
        return self._left(begin(*self._entered(runs, varying)))

    @functools.cached_property
    def _episode(self) -> tuple[Any, list[int]]:
        """The trace of `play` for this layout, and the tables whose identities it skips."""
        traces, play = self.traces, self.traces.play
        if self.layout.gpu and not self.plain:
            # Each turn of a loop launches its kernels anew, and none fuse across turns.
            # A loop with matrix products keeps two turns: XLA fails on a product with a constant V.
            wholly = self.layout.lanes and not traces.has_matrix_products
            return unrolled(play, _UNROLLED, wholly), []
        first, tables = len(traces.signature.leaves), list[int]()
        if self._in_lanes and is_on("stages"):
            return in_place(play, {i: first + i for i in range(len(traces.carried))}), []
        if self.plain or self.layout != Layout(1, lanes=False):
            return play, []
        if isinstance(traces.run.world.task.features, TabularFeatures) and is_on("identities"):
            play, tables = with_notes(play, range(first, first + len(traces.carried)))
        return for_one_run(play), tables

    def advance(
        self, runs: list[Array], progress: list[Array], bounds: Array, legs: Array
    ) -> tuple[list[Array], Array]:
        """For each i < `legs`, play the episodes bounds[i] ≤ k < bounds[i + 1] and read metrics.

        These come back as [leg, metric, run]. The bounds are traced, so one compilation serves
        every K and every segment. Compiled, it overwrites `progress`.
        """
        traces, (play, tables) = self.traces, self._episode
        varying = [*traces.signature.varying, *traces.carried, False]
        runs = self._entered(runs, traces.signature.varying)
        progress = self._entered(progress, traces.carried)
        noted = [traces.carried[place] for place in tables]
        step = self._batched(play, varying + noted, traces.carried + noted)
        read = self._batched(traces.measure, varying, [True] * len(traces.metrics))
        empty = jnp.zeros((len(bounds) - 1, len(traces.metrics), self.layout.width))

        def episode(k: Array, old: _State) -> _State:
            new = step(*runs, *old[0], k, *old[1])
            return new[: len(progress)], new[len(progress) :]

        def leg(number: Array, carry: tuple[_State, Array]) -> tuple[_State, Array]:
            (state, metrics), first, last = carry, bounds[number], bounds[number + 1]
            state = lax.fori_loop(first, last, episode, state)
            found = jnp.stack(read(*runs, *state[0], last)).reshape(empty.shape[1:])
            return state, lax.dynamic_update_index_in_dim(metrics, found, number, 0)

        notes = [changed_factors(progress[place]) for place in tables]
        (after, _), metrics = lax.fori_loop(jnp.int32(0), legs, leg, ((progress, notes), empty))
        return self._left(after), metrics

    def compiled(self, runs: list[Array], device: Any) -> tuple[Any, Any]:
        """`start` and `advance` for the device that `runs` are on."""
        with self._locks.setdefault(device, threading.Lock()):
            if device not in self._compiled:
                compile = functools.partial(self._compile, runs, device)
                start, advance = compiled_once(self.traces, self.name, device, compile)
                self._compiled[device] = start, lambda *given: advance(*given)[:2]
            return self._compiled[device]

    def _compile(self, runs: list[Array], device: Any) -> tuple[Any, Any]:
        start = executable(self.start, (runs,), device)
        bounds, legs = jax.device_put(bounds_of([0]), device)
        with ThreadPoolExecutor(1) as pool:  # Each compilation fills only one core.
            starting = pool.submit(start)
            advance = self._compile_advance(device, runs, self._shapes(legs.sharding), bounds, legs)
        return starting.result(), advance

    def _shapes(self, place: Any) -> list[jax.ShapeDtypeStruct]:
        """Of a batch's progress."""
        axis, shapes = (self.layout.width,), []
        for leaf, own in zip(
            jax.tree.leaves(self.traces.progress), self.traces.carried, strict=True
        ):
            shape = leaf.shape + axis * own if self.layout.lanes else axis * own + leaf.shape
            shapes.append(jax.ShapeDtypeStruct(shape, leaf.dtype, sharding=place))
        return shapes

    def _compile_advance(self, device: Any, *arguments: Any) -> Any:
        on_cpu, options = device.platform == "cpu" and not self.plain, None
        # The options would keep a network from the library that suits it.
        by_library = self.traces.is_mostly_matrices and self.layout.width > 1
        if on_cpu and is_on("options") and not by_library:
            short_loops = (self._in_lanes and self.layout.width > 1) or bool(self._episode[1])
            options = cpu_options(short_loops)
        elif device.platform == "gpu" and not self.plain:
            options = gpu_options()
        whole = on_cpu and self._in_lanes and is_on("one_kernel")
        hints: dict[str, Any] = {"one_kernel": whole, "options": options}
        return executable(self.advance, arguments, device, overwritten=(1,), **hints)()


@functools.lru_cache(maxsize=128)
def _cached_program(traces: Traces, layout: Layout, plain: bool, _: frozenset[str]) -> Program:
    return Program(traces, layout, plain)


def program_for(traces: Traces, layout: Layout, plain: bool = False) -> Program:
    with _CACHE_LOCK:
        return _cached_program(traces, layout, plain, switched_off())
