"""`less_earlier_rows` in lanes on a CPU: only what lies below the diagonal is touched."""

from typing import Any

import jax
from jax import Array, lax

from powers_jax.arrays import less_earlier_rows
from powers_jax.batching.fusion import in_memory


def is_update(equation: Any) -> bool:
    """Whether this calls `less_earlier_rows`, under `vmap` over leading axes if over any."""
    if equation.params.get("name") != "less_earlier_rows":
        return False
    given = [var.aval for var in equation.invars]
    if len(given) != 3 or not given[0].shape[:-1] == given[1].shape == given[2].shape:
        return False
    # Shapes alone cannot tell which axes were mapped, as when H = d.
    expected: Any = less_earlier_rows
    for _ in given[0].shape[:-2]:
        expected = jax.vmap(expected)
    call = jax.make_jaxpr(expected)(*given).eqns[-1]
    return str(call.params["jaxpr"]) == str(equation.params["jaxpr"])


def row_by_row(lower: Array, gains: Array, weights: Array) -> Array:
    """All three end in the lanes. Computed whole, the result would need a copy of L."""
    # Times L's leading 1, each product is rounded before it is added, as in the whole sum.
    new, one = lower, lower[..., 0, :1, :]
    for j in reversed(range(1, lower.shape[-2])):
        earlier = sum(weights[..., i, None, :] * lower[..., i, :j, :] * one for i in range(j))
        row = in_memory(lower[..., j, :j, :] + -gains[..., j, None, :] * earlier)
        new = lax.dynamic_update_slice(new, row[..., None, :, :], (*[0] * (new.ndim - 3), j, 0, 0))
    return new
