"""Short matrix products written out as multiply-adds, which XLA can fuse into one kernel."""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from powers_jax.compiler import jaxprs
from powers_jax.compiler.values import Lanes

# The longest sum that is written out. Products with a shared matrix soon do better as one matmul.
UNROLL, _UNROLL_SHARED = 32, 16
_IN_ORDER = 8  # XLA adds fewer terms than this one by one, whichever way it compiles them.


def is_written_out(product: Any) -> bool:
    """Whether a `dot_general` is short enough to become multiply-adds, whatever varies in it."""
    (summed, _), (paired, _) = product.params["dimension_numbers"]
    return len(summed) <= 1 and jaxprs.summed_length(product) <= (
        UNROLL if paired else _UNROLL_SHARED
    )


def has_matrix_products(jaxpr: Any) -> bool:
    """Whether some sum is left to a library, whose order of adding may depend on the width."""
    return not all(map(is_written_out, jaxprs.products(jaxpr)))


def are_short_in(equation: Any) -> bool:
    """Whether it is or holds a product, and no sum so long that its order could change."""
    inner = [equation, *jaxprs.inner_equations(equation)]
    products = [jaxprs.summed_length(one) for one in inner if one.primitive.name == "dot_general"]
    sums = [
        math.prod(one.invars[0].aval.shape[axis] for axis in one.params["axes"])
        for one in inner
        if one.primitive.name == "reduce_sum"
    ]
    return bool(products) and max(products + sums) < _IN_ORDER


def written_out(lanes: Lanes, product: Any, operands: list[Any], varying: list[bool]) -> Any:
    """The `dot_general`, or None if it does not suit. Operands that vary end in the lanes."""
    summed, paired = product.params["dimension_numbers"]
    dtype = product.outvars[0].aval.dtype
    longest = UNROLL if all(varying) or paired[0] else _UNROLL_SHARED
    short = len(summed[0]) == 1 and 0 < jaxprs.summed_length(product) <= longest
    # JAX would multiply in the operands' type where that is wider than the result's.
    fits = all(np.can_cast(var.aval.dtype, dtype, "same_kind") for var in product.invars)
    fits &= all(var.aval.dtype.itemsize <= dtype.itemsize for var in product.invars)
    if not (short and fits and jnp.issubdtype(dtype, jnp.number)):
        return None
    free = [
        [axis for axis in range(var.aval.ndim) if axis not in (*summed[side], *paired[side])]
        for side, var in enumerate(product.invars)
    ]
    shape = (*product.outvars[0].aval.shape, *[lanes.width] * any(varying))

    def factors(side: int) -> list[Any]:
        offset = len(paired[0]) + side * len(free[0])
        places = {axis: i for i, axis in enumerate(paired[side])}
        places |= {axis: offset + i for i, axis in enumerate(free[side])}
        axes = [places[axis] for axis in sorted(places)] + [len(shape) - 1] * varying[side]
        order = np.argsort(axes).tolist()
        return [
            lax.broadcast_in_dim(lax.transpose(part, order), shape, sorted(axes))
            for part in slices(jnp.asarray(operands[side], dtype), summed[side][0])
        ]

    first, *rest = map(lax.mul, factors(0), factors(1))
    # A shared product keeps the library's bits: that rounds the first term, and fuses the others.
    return functools.reduce(lax.add, rest, first if any(varying) else lanes.rounded(first))


def slices(array: Any, axis: int) -> list[Any]:
    return [lax.index_in_dim(array, i, axis, keepdims=False) for i in range(array.shape[axis])]
