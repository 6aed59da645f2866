"""Arrays that end in the lanes, and the contract of a rule that rewrites an operation on them."""

import functools
import inspect
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from powers_jax.compiler import few_lanes, triangles
from powers_jax.compiler.fusion import in_memory
from powers_jax.compiler.switches import is_on

# A value that costs more operations than this is stored before it is read twice.
CHEAP = 3
# JAX computes on narrower floats in float32 and rounds once, which no rule here imitates.
NUMBERS = frozenset(
    "bool int8 int16 int32 int64 uint8 uint16 uint32 uint64 float32 float64".split()
)


class Value(NamedTuple):
    array: Any
    varies: bool  # whether it has the extra last axis
    work: int = 0  # operations that each element has cost since it was last stored on purpose
    ready: bool = False  # whether it lies in memory all the same, as a loop's constant does


class Lanes:
    """The batch that a function is being rewritten for."""

    def __init__(self, width: int, gpu: bool) -> None:
        self.width, self.gpu, self.updates = width, gpu, triangles.Updates()
        self.few = not gpu and width < few_lanes.BELOW and is_on("few_lanes")
        # XLA would drop a zero that it can see. With one for all, it still merges equal sums.
        self._zero = 0 if gpu else in_memory(lax.optimization_barrier(np.float32(0)))

    def on_cpu(self, rewrite: str) -> bool:
        return not self.gpu and is_on(rewrite)

    def stored(self, array: Any) -> Any:
        """A GPU's compiler weighs that choice well by itself."""
        return in_memory(array) if self.on_cpu("stored") else array

    def hold(self, value: Value) -> Value:
        """Compute a costly value once. XLA would repeat it wherever it is used or broadcast."""
        return self.store(value) if value.work > CHEAP else value

    def store(self, value: Value) -> Value:
        return Value(value.array if value.ready else self.stored(value.array), True)

    def rounded(self, array: Any) -> Any:
        """As if it were stored: a product is not fused with the sum that it goes into."""
        floating = jnp.issubdtype(array.dtype, jnp.floating)
        return array + jnp.asarray(self._zero, array.dtype) if floating else array

    def spread(self, value: Value, shape: tuple[int, ...] | None = None) -> Any:
        """The array with a lane axis, broadcast to `shape` for each run."""
        own = np.shape(value.array)[: -1 if value.varies else None]
        shape = own if shape is None else shape
        if value.varies and own == shape:
            return value.array
        axes = [*range(len(own)), *([len(shape)] if value.varies else [])]
        return lax.broadcast_in_dim(value.array, (*shape, self.width), axes)

    def arrays(self, values: Sequence[Value], wanted: Sequence[bool]) -> list[Any]:
        pairs = zip(values, wanted, strict=True)
        return self.updates.put_last([self.spread(v) if w else v.array for v, w in pairs])


def names_all(equation: Any, named: Collection[str], types: Collection[str] = NUMBERS) -> bool:
    """Whether each parameter that is set is among those named, and each array of a named type."""
    unnamed = (value for key, value in equation.params.items() if key not in named)
    arrays = (var.aval for var in (*equation.invars, *equation.outvars))
    unset = all(value is None or (isinstance(value, tuple) and not value) for value in unnamed)
    return unset and all(str(getattr(aval, "dtype", None)) in types for aval in arrays)


Rule = Callable[[Lanes, Any, Sequence[Value]], Any]
"""Gives the operation's result, ending in the lanes, or None to leave it to `vmap`."""


class Rules(dict[str, Rule]):
    """By primitive. A rule is never applied to a parameter or a type that it does not name."""

    def add(self, primitives: str, *, also: str = "") -> Callable[[Callable[..., Any]], Any]:
        """For a function (lanes, equation, *operands, parameters by keyword).

        `also` names the parameters that it passes on as they are, or that cannot change a result.
        """

        def register(function: Callable[..., Any]) -> Callable[..., Any]:
            declared = inspect.signature(function).parameters.values()
            taken = [one.name for one in declared if one.kind is one.KEYWORD_ONLY]
            guarded = functools.partial(_guarded, function, taken, {*taken, *also.split()})
            self.update(dict.fromkeys(primitives.split(), guarded))
            return function

        return register


def _guarded(
    function: Callable[..., Any],
    taken: list[str],
    named: set[str],
    lanes: Lanes,
    equation: Any,
    inputs: Sequence[Value],
) -> Any:
    if not names_all(equation, named) or not set(taken) <= equation.params.keys():
        return None
    return function(lanes, equation, *inputs, **{key: equation.params[key] for key in taken})
