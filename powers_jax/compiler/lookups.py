"""`table[i]` with an index for each lane, in the forms that a CPU runs faster than any gather.

Indices end in the lanes. `numbers` and `sizes` describe the gather of one run, in which an index
out of range gives the nearest row.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from powers_jax.compiler.fusion import in_memory

_FEW = 16
_SHORT = 128  # Numbers in a row. Longer ones are best left where the gather puts them.


def picks_one_row(table: Array, index: Array, numbers: Any, sizes: Sequence[int]) -> bool:
    """Whether this is `table[i]`, perhaps under `vmap` over leading axes."""
    axis = index.ndim - 2
    return (
        axis in numbers.start_index_map
        and tuple(sizes) == (1,) * (axis + 1) + table.shape[axis + 1 : -1]
        and numbers.operand_batching_dims == tuple(range(axis))
        and numbers.start_indices_batching_dims == tuple(range(axis))
        and all(place >= axis for place in numbers.offset_dims)
    )


def picked_shape(table: Array, index: Array, numbers: Any, sizes: Sequence[int]) -> list[int]:
    """Of such a row, for a table that ends in the lanes."""
    axis = index.ndim - 2
    dropped = (*range(axis), *numbers.collapsed_slice_dims)
    kept = [size for place, size in enumerate(sizes) if place not in dropped]
    return [*table.shape[:axis], *kept, table.shape[-1]]


def picks_among_few(table: Array, index: Array, numbers: Any, sizes: Sequence[int]) -> bool:
    return picks_one_row(table, index, numbers, sizes) and table.shape[index.ndim - 2] <= _FEW


def by_selects(table: Array, index: Array, numbers: Any, sizes: Sequence[int]) -> Array:
    """For a table that ends in the lanes. Selects vectorise over those, and a gather does not."""
    axis = index.ndim - 2
    wanted = in_memory(index[..., numbers.start_index_map.index(axis), :])
    wanted = jnp.expand_dims(wanted, range(axis, table.ndim - 2))
    chosen = lax.index_in_dim(table, 0, axis, keepdims=False)
    for row in range(1, table.shape[axis]):
        chosen = jnp.where(wanted >= row, lax.index_in_dim(table, row, axis, False), chosen)
    return in_memory(chosen).reshape(picked_shape(table, index, numbers, sizes))


def picks_short_rows(table: Array, index: Array, numbers: Any, sizes: Sequence[int]) -> bool:
    """Whether this is `table[i]` for any array of indices, and a table with short rows."""
    axis = index.ndim - 2
    return (
        0 in numbers.start_index_map
        and 0 < math.prod(table.shape[1:]) <= _SHORT
        and tuple(sizes) == (1, *table.shape[1:])
        and not numbers.operand_batching_dims
        and all(place >= axis for place in numbers.offset_dims)
    )


def by_rows(table: Array, index: Array, numbers: Any, sizes: Sequence[int]) -> Array:
    """For a table that the lanes share: each row is copied in one piece, and turned once."""
    *leading, _, lanes = index.shape
    wanted = in_memory(index[..., numbers.start_index_map.index(0), :].reshape(-1, 1))
    flat = jnp.reshape(table, (len(table), -1))
    whole = lax.GatherDimensionNumbers((1, 2), (), (0,))
    rows = in_memory(lax.gather(flat, wanted, whole, (1, flat.shape[1]), mode="clip"))
    turned = in_memory(rows.reshape(-1, lanes, flat.shape[1]).swapaxes(1, 2))
    kept = [size for place, size in enumerate(sizes) if place not in numbers.collapsed_slice_dims]
    return turned.reshape(*leading, *kept, lanes)
