"""One row for each lane, copied out of or into a table.

On a CPU a gather works out its whole index again for every number, and a scatter cannot be part of
one kernel. So a lane's own rows are copied by a loop over the lanes. All arrays but a shared table
end in the lanes, and an index out of range gives the nearest row.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from powers_jax.compiler.fusion import flat, in_memory

_SHORT = 16  # Numbers in a row. A longer one is copied in whole vectors.
_SPARSEST = 32  # Numbers in a table, for each one that is read.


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
    source = table.reshape(-1, math.prod(sizes), lanes)
    found = _copy(source, jnp.zeros_like(source, shape=(len(rows), *source.shape[1:])), rows, True)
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


def reads_short(table: Array, index: Array, numbers: Any, sizes: Sequence[int]) -> bool:
    """Whether this takes short rows of a small table that all lanes share."""
    axis = next((place + 1 for place, size in enumerate(sizes) if size != 1), len(sizes))
    in_one_piece = tuple(sizes[axis:]) == table.shape[axis:] and not numbers.operand_batching_dims
    read = math.prod(sizes) * math.prod(index.shape[:-2]) * index.shape[-1]
    # The table may first have to be computed, which a gather would do for its own numbers only.
    small = math.prod(sizes) <= _SHORT and table.size <= _SPARSEST * read
    return in_one_piece and small and _suits(table, index)


def read_short(table: Array, index: Array, numbers: Any, sizes: Sequence[int]) -> Array:
    """Each number goes straight to its lane, where whole rows would have to be transposed."""
    starts = jnp.zeros((*index.shape[:-2], index.shape[-1]), jnp.uint32)
    for place, axis in enumerate(numbers.start_index_map):
        start = index[..., place, :].clip(0, table.shape[axis] - sizes[axis]).astype(jnp.uint32)
        starts += start * np.uint32(math.prod(table.shape[axis + 1 :]))
    along = lax.GatherDimensionNumbers((0,), (), (0,))
    found = lax.gather(flat(table), flat(starts)[:, None], along, (math.prod(sizes),), mode="clip")
    row = [size for axis, size in enumerate(sizes) if axis not in numbers.collapsed_slice_dims]
    found = in_memory(found).reshape(*row, *starts.shape)
    return jnp.moveaxis(found, range(len(row)), numbers.offset_dims)
