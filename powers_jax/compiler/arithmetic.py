"""The rules, in lanes, for arithmetic and for changes of shape."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from powers_jax.compiler import extremes, few_lanes, products
from powers_jax.compiler.hashing import in_one_loop, threefry
from powers_jax.compiler.switches import is_on
from powers_jax.compiler.values import Lanes, Rules, Value

RULES = Rules()
MOST_FUSED = 15  # XLA computes no more terms than this in the loop that adds them up.
MOVES = frozenset(["broadcast_in_dim", "reshape", "slice", "squeeze", "transpose"])
ELEMENTWISE = frozenset(
    """abs add add_any and ceil clamp convert_element_type copy cos div eq erf erf_inv exp exp2
    expm1 floor ge gt integer_pow is_finite le log log1p logistic lt max min mul ne neg not or pow
    rem round rsqrt select_n shift_left shift_right_arithmetic shift_right_logical sign sin sqrt
    square stop_gradient sub tan tanh xor""".split()
)
REDUCERS: dict[str, Callable[[Any, Any], Any]] = {
    "reduce_sum": lax.add,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}


def _by_selects(lanes: Lanes, equation: Any) -> bool:
    floating = jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating)
    return equation.primitive.name in extremes.BEATS and floating and lanes.on_cpu("extremes")


@RULES.add(" ".join(ELEMENTWISE), also="new_dtype weak_type rounding_method y")
def _elementwise(lanes: Lanes, equation: Any, *values: Value) -> Any:
    if lanes.few and equation.primitive.name == "exp" and not values[0].work:
        return few_lanes.exp(values[0].array)
    shape = equation.outvars[0].aval.shape
    if _by_selects(lanes, equation) and not all(value.varies for value in values):
        bound, own = (lanes.spread(v, shape) for v in sorted(values, key=lambda v: v.varies))
        return extremes.bounded(lanes, equation.primitive.name, own, bound)
    return equation.primitive.bind(*(lanes.spread(v, shape) for v in values), **equation.params)


@RULES.add(" ".join(REDUCERS))
def _reduce(lanes: Lanes, equation: Any, value: Value, *, axes: Any) -> Any:
    array, name = value.array, equation.primitive.name
    if not is_on("sums") or not 0 < math.prod(array.shape[a] for a in axes) <= products.UNROLL:
        return None
    fold: Any = functools.partial(functools.reduce, REDUCERS[name])
    if _by_selects(lanes, equation):
        fold = functools.partial(extremes.best_of, name)
    for axis in sorted(axes, reverse=True):
        parts = products.slices(array, axis)
        while value.work and len(parts) > MOST_FUSED:
            parts = [lanes.stored(fold(parts[:8])), *parts[8:]]
        array = fold(parts)
    return array


# Multiply-adds are as precise as any setting of `precision` asks.
@RULES.add("dot_general", also="dimension_numbers precision preferred_element_type")
def _product(lanes: Lanes, equation: Any, *values: Value) -> Any:
    if not is_on("products") or not isinstance(equation.params["precision"], tuple | None):
        return None
    arrays, varying = [v.array for v in values], [v.varies for v in values]
    return products.written_out(lanes, equation, arrays, varying)


@RULES.add("threefry2x32")
def _hash(lanes: Lanes, equation: Any, *words: Value) -> Any:
    if not is_on("hashing"):
        return None
    hashed = threefry(*(lanes.spread(word, equation.outvars[0].aval.shape) for word in words))
    return hashed if lanes.gpu or lanes.few else in_one_loop(hashed)


@RULES.add("bitcast_convert_type")
def _bitcast(lanes: Lanes, equation: Any, value: Value, *, new_dtype: Any) -> Any:
    same_size = np.dtype(new_dtype).itemsize == value.array.dtype.itemsize
    return lax.bitcast_convert_type(value.array, new_dtype) if same_size else None


@RULES.add("broadcast_in_dim")
def _broadcast(
    lanes: Lanes, equation: Any, value: Value, *, shape: Any, broadcast_dimensions: Any
) -> Any:
    axes = (*broadcast_dimensions, len(shape))
    return lax.broadcast_in_dim(value.array, (*shape, lanes.width), axes)


@RULES.add("reshape")
def _reshape(lanes: Lanes, equation: Any, value: Value, *, new_sizes: Any) -> Any:
    return lax.reshape(value.array, (*new_sizes, lanes.width))


@RULES.add("squeeze")
def _squeeze(lanes: Lanes, equation: Any, value: Value, *, dimensions: Any) -> Any:
    return lax.squeeze(value.array, dimensions)


@RULES.add("transpose")
def _transpose(lanes: Lanes, equation: Any, value: Value, *, permutation: Any) -> Any:
    return lax.transpose(value.array, (*permutation, len(permutation)))


@RULES.add("slice")
def _slice(
    lanes: Lanes,
    equation: Any,
    value: Value,
    *,
    start_indices: Any,
    limit_indices: Any,
    strides: Any,
) -> Any:
    steps = strides and (*strides, 1)
    return lax.slice(value.array, (*start_indices, 0), (*limit_indices, lanes.width), steps)


@RULES.add("concatenate")
def _concatenate(lanes: Lanes, equation: Any, *values: Value, dimension: int) -> Any:
    return lax.concatenate([lanes.spread(value) for value in values], dimension)


@RULES.add("stack")
def _stack(lanes: Lanes, equation: Any, *values: Value, axis: int) -> Any:
    return jnp.stack([lanes.spread(value) for value in values], axis)
