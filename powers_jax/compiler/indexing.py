"""The rules, in lanes, for reading and writing at an index."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from powers_jax.compiler import rows
from powers_jax.compiler.values import Lanes, Rules, Value

RULES = Rules()
_IN_RANGE = (lax.GatherScatterMode.CLIP, lax.GatherScatterMode.PROMISE_IN_BOUNDS)


def _numbers_lanes(index: Value) -> bool:
    """Whether its type can also hold a lane's number."""
    return bool(np.dtype(index.array.dtype).itemsize >= 4)


def _shared_start(index: Sequence[Value]) -> list[Any] | None:
    if not index or any(value.varies for value in index):
        return None
    starts = [jnp.asarray(value.array) for value in index]
    return [*starts, jnp.zeros((), starts[0].dtype)]


def _with_lane(lanes: Lanes, index: Value) -> Any:
    """Index vectors [..., n] as [..., lanes, n + 1], each ending in its own lane."""
    places = jnp.swapaxes(lanes.spread(index), -1, -2)
    lane = lax.broadcasted_iota(places.dtype, (*places.shape[:-1], 1), places.ndim - 2)
    return jnp.concatenate([places, lane], -1)


@RULES.add("dynamic_slice")
def _dynamic_slice(
    lanes: Lanes, equation: Any, table: Value, *index: Value, slice_sizes: Any
) -> Any:
    if (start := _shared_start(index)) is not None:
        sizes = (*slice_sizes, lanes.width)
        return lax.dynamic_slice(table.array, start, sizes, allow_negative_indices=False)
    if not index or (lanes.gpu and not table.varies):
        return None
    axes = tuple(range(len(index)))
    places = Value(jnp.stack([lanes.spread(one) for one in index]), True)
    numbers = lax.GatherDimensionNumbers(axes, (), axes)
    return _read(lanes, table, places, numbers, slice_sizes, mode=lax.GatherScatterMode.CLIP)


@RULES.add("dynamic_update_slice")
def _dynamic_update(lanes: Lanes, equation: Any, table: Value, new: Value, *index: Value) -> Any:
    if (start := _shared_start(index)) is None:
        return None
    arrays = lanes.spread(table), lanes.spread(new)
    return lax.dynamic_update_slice(*arrays, start, allow_negative_indices=False)


@RULES.add("gather", also="indices_are_sorted")
def _gather(
    lanes: Lanes,
    equation: Any,
    table: Value,
    index: Value,
    *,
    dimension_numbers: Any,
    slice_sizes: Any,
    unique_indices: bool,
    mode: Any,
    fill_value: Any,
) -> Any:
    options = {"unique_indices": unique_indices, "mode": mode, "fill_value": fill_value}
    return _read(lanes, table, index, dimension_numbers, slice_sizes, **options)


def _read(
    lanes: Lanes, table: Value, index: Value, numbers: Any, sizes: Any, **options: Any
) -> Any:
    if not index.varies:
        rank = len(numbers.offset_dims) + np.ndim(index.array) - 1
        numbers = numbers._replace(offset_dims=(*numbers.offset_dims, rank))
        return lax.gather(table.array, index.array, numbers, (*sizes, lanes.width), **options)
    if not _numbers_lanes(index):
        return None
    asked, in_range = (table.array, index.array, numbers, sizes), options["mode"] in _IN_RANGE
    if table.varies and in_range and lanes.on_cpu("rows") and rows.reads_many(*asked):
        return rows.read(*asked)
    if table.varies:  # `vmap` would copy the whole table, to bring the lanes to the front.
        lane = (table.array.ndim - 1,)
        numbers = numbers._replace(
            collapsed_slice_dims=numbers.collapsed_slice_dims + lane,
            start_index_map=numbers.start_index_map + lane,
        )
        places = lanes.stored(_with_lane(lanes, index))
        return lanes.stored(lax.gather(table.array, places, numbers, (*sizes, 1), **options))
    if in_range and lanes.on_cpu("rows") and rows.reads_short(*asked):
        return rows.read_short(*asked)

    # Fused with its neighbours, a gather redoes its index arithmetic for every element.
    def gather(places: Any) -> Any:
        return lax.gather(table.array, places, numbers, sizes, **options)

    found = jax.vmap(gather)(lanes.stored(jnp.moveaxis(index.array, -1, 0)))
    return jnp.moveaxis(lanes.stored(found), 0, -1)


@RULES.add(
    "scatter scatter-add scatter-sub scatter-mul scatter-min scatter-max",
    also="indices_are_sorted unique_indices",
)
def _scatter(
    lanes: Lanes,
    equation: Any,
    table: Value,
    index: Value,
    update: Value,
    *,
    dimension_numbers: Any,
    update_jaxpr: Any,
    mode: Any,
) -> Any:
    """The same primitive, and so the same way to combine old and new, with one more axis."""
    old, new, numbers = lanes.spread(table), lanes.spread(update), dimension_numbers
    replaces = equation.primitive.name == "scatter" and update_jaxpr is None
    if replaces and mode in _IN_RANGE and lanes.on_cpu("rows"):
        asked = (old, lanes.spread(index), new)
        if rows.writes_one(*asked, numbers):
            return rows.write(*asked)
    if not index.varies:
        places = index.array
        numbers = numbers._replace(update_window_dims=(*numbers.update_window_dims, new.ndim - 1))
    elif _numbers_lanes(index):
        places, lane = _with_lane(lanes, index), (old.ndim - 1,)
        numbers = numbers._replace(
            inserted_window_dims=numbers.inserted_window_dims + lane,
            scatter_dims_to_operand_dims=numbers.scatter_dims_to_operand_dims + lane,
        )
    else:
        return None
    changed = {"dimension_numbers": numbers, "indices_are_sorted": False}
    return equation.primitive.bind(old, places, new, **equation.params | changed)
