"""One row for each lane, copied out of or into a large table by a loop over the lanes.

On a CPU a gather works out its whole index again for every number, and a scatter cannot be part of
one kernel. All arrays end in the lanes, and an index out of range gives the nearest row.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from powers_jax.compiler.fusion import in_memory


def _row_numbers(table: Array, indices: Sequence[Array]) -> Array:
    """[tables, lanes]: each lane's place among the rows of all the tables under `vmap`."""
    *leading, lanes = indices[0].shape
    rows = jnp.arange(math.prod(leading), dtype=jnp.uint32)[:, None]
    for index, length in zip(indices, table.shape[len(leading) :], strict=False):
        rows = rows * length + index.reshape(-1, lanes).clip(0, length - 1).astype(jnp.uint32)
    return in_memory(rows)


def _copy(source: Array, target: Array, rows: Array, reading: bool) -> Array:
    """Between two arrays [rows, numbers, lanes], of which `rows` indexes the longer."""
    zero, lanes = jnp.uint32(0), jnp.uint32(rows.shape[1])

    def one_row(turn: Array, target: Array) -> Array:
        which, lane = lax.div(turn, lanes), lax.rem(turn, lanes)
        row = lax.dynamic_slice(rows, (which, lane), (1, 1))[0, 0]
        origin, place = (row, which) if reading else (which, row)
        numbers = lax.dynamic_slice(source, (origin, zero, lane), (1, source.shape[1], 1))
        return lax.dynamic_update_slice(target, numbers, (place, zero, lane))

    return lax.fori_loop(zero, jnp.uint32(rows.size), one_row, target)


def _suits(table: Array, index: Array) -> bool:
    """Rows are counted in 32 bits, and a narrower index could not hold a table's length."""
    numeric = jnp.issubdtype(table.dtype, jnp.number)
    return numeric and 0 < table.size < 2**31 and index.dtype.itemsize >= 4


def _picks_one_row(table: Array, index: Array, numbers: Any, sizes: Sequence[int]) -> bool:
    """Whether this is `table[i]`, perhaps under `vmap` over leading axes."""
    axis = index.ndim - 2
    return (
        axis in numbers.start_index_map
        and tuple(sizes) == (1,) * (axis + 1) + table.shape[axis + 1 : -1]
        and numbers.operand_batching_dims == tuple(range(axis))
        and numbers.start_indices_batching_dims == tuple(range(axis))
        and all(place >= axis for place in numbers.offset_dims)
    )


def _picked_shape(table: Array, index: Array, numbers: Any, sizes: Sequence[int]) -> list[int]:
    """Of such a row, for a table that ends in the lanes."""
    axis = index.ndim - 2
    dropped = (*range(axis), *numbers.collapsed_slice_dims)
    kept = [size for place, size in enumerate(sizes) if place not in dropped]
    return [*table.shape[:axis], *kept, table.shape[-1]]


def reads_many(table: Array, index: Array, numbers: Any, sizes: Sequence[int]) -> bool:
    """Whether this is `table[i]` under `vmap`. For one table, or one number, a gather is faster."""
    many = math.prod(index.shape[:-2]) > 1 and math.prod(sizes) > 1
    return many and _suits(table, index) and _picks_one_row(table, index, numbers, sizes)


def read(table: Array, index: Array, numbers: Any, sizes: Sequence[int]) -> Array:
    axis, lanes = index.ndim - 2, table.shape[-1]
    rows = _row_numbers(table, [index[..., numbers.start_index_map.index(axis), :]])
    flat = table.reshape(-1, math.prod(sizes), lanes)
    found = _copy(flat, jnp.zeros_like(flat, shape=(len(rows), *flat.shape[1:])), rows, True)
    return found.reshape(_picked_shape(table, index, numbers, sizes))


def writes_one(table: Array, index: Array, update: Array, numbers: Any) -> bool:
    """Whether this is `table.at[i, j, ...].set(row)`, perhaps under `vmap` over leading axes."""
    axis, count = index.ndim - 2, index.shape[-2]
    leading, indexed = tuple(range(axis)), tuple(range(axis, axis + count))
    return (
        count > 0
        and _suits(table, index)
        and numbers.operand_batching_dims == numbers.scatter_indices_batching_dims == leading
        and numbers.scatter_dims_to_operand_dims == numbers.inserted_window_dims == indexed
        and numbers.update_window_dims == tuple(range(axis, update.ndim - 1))
        and update.shape[axis:] == table.shape[axis + count :]
    )


def write(table: Array, index: Array, update: Array) -> Array:
    rows = _row_numbers(table, jnp.unstack(index, axis=-2))
    new = in_memory(update.reshape(len(rows), -1, table.shape[-1]))
    return _copy(new, table.reshape(-1, *new.shape[1:]), rows, False).reshape(table.shape)
