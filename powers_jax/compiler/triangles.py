"""`less_earlier_rows` in lanes on a CPU: only what lies below the diagonal is touched."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from powers_jax.arrays import less_earlier_rows
from powers_jax.compiler import jaxprs
from powers_jax.compiler.fusion import in_memory


def is_update(equation: Any) -> bool:
    """Whether this calls `less_earlier_rows`, under `vmap` over leading axes if over any."""
    shapes = [var.aval.shape for var in equation.invars]
    if len(shapes) != 3 or not shapes[0][:-1] == shapes[1] == shapes[2]:
        return False
    return jaxprs.is_call_of(less_earlier_rows, equation, len(shapes[0][:-2]))


def _changed_rows(lower: Array, gains: Array, weights: Array) -> list[Array]:
    """What lies left of the diagonal, in each row but the first."""
    # Times L's leading 1, each product is rounded before it is added, as in the whole sum.
    one = lower[..., 0, :1, :]

    def row(j: int) -> Array:
        earlier = sum(weights[..., i, None, :] * lower[..., i, :j, :] * one for i in range(j))
        return lower[..., j, :j, :] + -gains[..., j, None, :] * earlier

    return [in_memory(row(j)) for j in range(1, lower.shape[-2])]


def _with_rows(lower: Array, rows: list[Array]) -> Array:
    for j, row in enumerate(rows, 1):
        start = (*[0] * (lower.ndim - 3), j, 0, 0)
        lower = lax.dynamic_update_slice(lower, row[..., None, :, :], start)
    return lower


class Updates:
    """Those of one traced function. Computed whole, each would need a copy of its L."""

    def __init__(self) -> None:
        self._made: list[tuple[Array, Array, list[Array]]] = []

    def apply(self, lower: Array, gains: Array, weights: Array) -> Array:
        """All three end in the lanes."""
        rows = _changed_rows(lower, gains, weights)
        self._made.append((new := _with_rows(lower, rows), lower, rows))
        return new

    def put_last(self, results: list[Any]) -> list[Any]:
        """The same results, with each L among them written once the others are known.

        XLA copies an array rather than write into it, unless the write depends on all its readers.
        """
        made = {i: one for one in self._made for i, x in enumerate(results) if x is one[0]}
        if not made:
            return results
        awaited = {i: x for i, x in enumerate(results) if _is_float(x)}
        known = in_memory(awaited | {i: rows for i, (_, _, rows) in made.items()})
        known |= {i: _with_rows(lower, known[i]) for i, (_, lower, _) in made.items()}
        return [known.get(i, x) for i, x in enumerate(results)]


def _is_float(array: Any) -> bool:
    return isinstance(array, Array) and jnp.issubdtype(array.dtype, jnp.floating)
