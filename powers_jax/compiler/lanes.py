"""`vmap` with the runs on the last axis of every array: one run per vector lane.

This is the package's one layout trick. `jax.vmap` moves the batch axis to the front, which leaves
a CPU vectorising over axes of length 2 or 5. Here the function is traced once and replayed with the
batch axis kept last, and short sums are written out as multiply-adds, which XLA fuses well. Any
primitive without a rule below goes through `jax.vmap`, so every JAX function works.
"""

import functools
import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal

from powers_jax.compiler import few_lanes, jaxprs, lookups, products, rows, triangles
from powers_jax.compiler.fusion import in_memory
from powers_jax.compiler.hashing import bits_as_hash, threefry

_FUSED_TERMS = 8  # In a longer sum, computing the terms too gains nothing.

# A value that costs more operations than this is stored before it is read twice.
CHEAP = 3
MOVES = frozenset(["broadcast_in_dim", "reshape", "slice", "squeeze", "transpose"])
ELEMENTWISE = frozenset(
    """abs add add_any and ceil clamp convert_element_type copy cos div eq erf erf_inv exp exp2
    expm1 floor ge gt integer_pow is_finite le log log1p logistic lt max min mul ne neg not or pow
    rem round rsqrt select_n shift_left shift_right_arithmetic shift_right_logical sign sin sqrt
    square stop_gradient sub tan tanh xor""".split()
)
_REDUCERS: dict[str, Callable[[Any, Any], Any]] = {
    "reduce_sum": lax.add,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}


class _Value(NamedTuple):
    array: Any
    varies: bool  # whether it has the extra last axis
    work: int = 0  # operations that each element has cost since it was last held in memory


def run_in_lanes(
    jaxpr: Any,
    arguments: Sequence[Any],
    varying: Sequence[bool],
    wanted: Sequence[bool],
    width: int,
    gpu: bool = False,
) -> list[Any]:
    """Evaluate `jaxpr`. Arguments marked `varying` and results marked `wanted` end in the runs."""
    lanes = _Lanes(width, gpu)
    results = lanes.call(jaxpr, list(map(_Value, arguments, varying)))
    return lanes.arrays(results, wanted)


class _Lanes:
    def __init__(self, width: int, gpu: bool) -> None:
        self.width, self.gpu, self.updates = width, gpu, triangles.Updates()
        self.few = not gpu and width < few_lanes.BELOW

    def stored(self, array: Any) -> Any:
        """A GPU's compiler weighs that choice well by itself."""
        return array if self.gpu else in_memory(array)

    def hold(self, value: _Value) -> _Value:
        """Compute a costly value once. XLA would repeat it wherever it is used or broadcast."""
        return _Value(self.stored(value.array), True) if value.work > CHEAP else value

    def spread(self, value: _Value, shape: tuple[int, ...] | None = None) -> Any:
        """The array with a lane axis, broadcast to `shape` for each run."""
        own = np.shape(value.array)[: -1 if value.varies else None]
        shape = own if shape is None else shape
        if value.varies and own == shape:
            return value.array
        axes = [*range(len(own)), *([len(shape)] if value.varies else [])]
        return lax.broadcast_in_dim(value.array, (*shape, self.width), axes)

    def arrays(self, values: Sequence[_Value], wanted: Sequence[bool]) -> list[Any]:
        pairs = zip(values, wanted, strict=True)
        return self.updates.put_last([self.spread(v) if w else v.array for v, w in pairs])

    def call(self, closed: Any, arguments: Sequence[_Value]) -> list[_Value]:
        jaxpr, constants = jaxprs.opened(closed)
        known = {var: _Value(c, False) for var, c in zip(jaxpr.constvars, constants, strict=True)}
        equations = jaxprs.live_equations(jaxpr)
        readers = [jaxpr.outvars, *(equation.invars for equation in equations)]
        uses = Counter(var for read in readers for var in read if not isinstance(var, Literal))

        def write(variables: Any, values: Sequence[_Value]) -> None:
            for var, value in zip(variables, values, strict=True):
                known[var] = self.hold(value) if uses[var] > 1 else value

        def read(var: Any) -> _Value:
            return _Value(var.val, False) if isinstance(var, Literal) else known[var]

        write(jaxpr.invars, arguments)
        repeated = jaxprs.repeated_gathers(equations)  # XLA cannot merge the loops made of them.
        for equation in equations:
            if equation.outvars and (earlier := repeated.get(equation.outvars[0])):
                write(equation.outvars, [known[var] for var in earlier])
            else:
                write(equation.outvars, self.apply(equation, list(map(read, equation.invars))))
        return [read(var) for var in jaxpr.outvars]

    def apply(self, equation: Any, inputs: list[_Value]) -> list[_Value]:
        primitive, name = equation.primitive, equation.primitive.name
        if not self.gpu and triangles.is_update(equation) and any(v.varies for v in inputs):
            held = (self.spread(self.hold(value)) for value in inputs)
            return [_Value(self.updates.apply(*held), True)]
        if (callee := jaxprs.callee(equation)) is not None:
            return self.call(callee, inputs)

        def bind(*arrays: Any) -> list[Any]:
            result = primitive.bind(*arrays, **equation.params)
            return list(result) if primitive.multiple_results else [result]

        shared = not any(value.varies for value in inputs)
        # Even a product that all runs share would keep the episode from being one kernel.
        if shared and not self.gpu and products.are_short_in(equation):
            if name in jaxprs.LOOPS:
                return getattr(self, f"loop_{name}")(equation, inputs)
            if name == "dot_general" and (found := self.product(equation, inputs)) is not None:
                return [_Value(found, False)]
        if shared:
            return [_Value(array, False) for array in bind(*(value.array for value in inputs))]
        if name in jaxprs.LOOPS:
            return getattr(self, f"loop_{name}")(equation, inputs)
        if name == "random_bits" and (hashing := bits_as_hash(equation)):
            words = jax.random.key_data(inputs[0].array).T
            return self.call(hashing, [_Value(self.stored(words), True)])
        shape = equation.outvars[0].aval.shape
        sizes = [math.prod(var.aval.shape) for var in equation.invars]
        terms = -(-max(sizes) // max(1, math.prod(shape))) if name in _REDUCERS else 1
        # An operand is read repeatedly if it is broadcast, or sliced for a written-out sum.
        summed = terms > 2 or name == "dot_general"
        if (
            self.few
            and name == "reduce_sum"
            and 2 < terms <= _FUSED_TERMS
            and inputs[0].work > CHEAP
        ):
            inputs = [_Value(few_lanes.as_if_stored(inputs[0].array), True)]
        inputs = [
            self.hold(value) if summed or size < math.prod(shape) else value
            for value, size in zip(inputs, sizes, strict=True)
        ]
        work = sum(value.work for value in inputs) + (name not in MOVES) + summed * CHEAP
        if name == "dot_general" and jaxprs.summed_length(equation) <= 2:
            work -= 1  # Two products and their sum.
        results = None
        if name == "threefry2x32":
            results, work = (
                threefry(*(self.spread(value, shape) for value in inputs)),
                work + CHEAP,
            )
        elif self.few and name == "exp" and not inputs[0].work:
            results = [few_lanes.exp(inputs[0].array)]
        elif name in ELEMENTWISE:
            results = bind(*(self.operand(value, shape, name) for value in inputs))
        elif name in _REDUCERS:
            results = [self.reduce(_REDUCERS[name], inputs[0].array, equation.params["axes"])]
        elif name == "dot_general":
            results = [self.product(equation, inputs)]
        elif rule := getattr(self, f"rule_{name}", None):
            results = [rule(*inputs, **equation.params)]
        if results is None or results[0] is None:
            axes = [-1 if value.varies else None for value in inputs]
            results = jax.vmap(bind, axes, -1)(*(value.array for value in inputs))
            work += CHEAP
        return [_Value(array, True, work) for array in results]

    def operand(self, value: _Value, shape: tuple[int, ...], primitive: str) -> Any:
        scalar = not value.varies and np.ndim(value.array) == 0
        broadcasts = primitive != "select_n"
        return value.array if scalar and broadcasts else self.spread(value, shape)

    def loop_scan(self, equation: Any, inputs: list[_Value]) -> list[_Value]:
        body, params = equation.params["jaxpr"], equation.params
        constants, carried = jaxprs.scan_layout(equation)
        flags = [value.varies for value in inputs]
        varies = jaxprs.equation_varies(equation, flags)
        split = constants + carried

        def step(carry: list[Any], rows: list[Any]) -> tuple[list[Any], list[Any]]:
            arguments = [*map(_Value, carry, varies), *map(_Value, rows, flags[split:])]
            results = self.arrays(self.call(body, inputs[:constants] + arguments), varies)
            own = zip(results[carried:], varies[carried:], strict=True)
            return results[:carried], [few_lanes.flat(y) if self.few and v else y for y, v in own]

        carry, stacked = lax.scan(
            step,
            self.arrays(inputs[constants:split], varies[:carried]),
            [value.array for value in inputs[split:]],
            **{key: params[key] for key in ("length", "reverse", "unroll")},
        )
        own = zip(stacked, equation.outvars[carried:], varies[carried:], strict=True)
        stacked = [y.reshape(*var.aval.shape, self.width) if v else y for y, var, v in own]
        return list(map(_Value, carry + stacked, varies))

    def loop_while(self, equation: Any, inputs: list[_Value]) -> list[_Value]:
        params = equation.params
        first, split = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        varies = jaxprs.equation_varies(equation, [value.varies for value in inputs])

        def going(carry: list[Any]) -> _Value:
            arguments = [*inputs[:first], *map(_Value, carry, varies)]
            return self.call(params["cond_jaxpr"], arguments)[0]

        def step(carry: list[Any]) -> list[Any]:
            arguments = [*inputs[first:split], *map(_Value, carry, varies)]
            new = self.arrays(self.call(params["body_jaxpr"], arguments), varies)
            if not (active := going(carry)).varies:
                return new
            return [
                lax.select(jnp.broadcast_to(active.array, after.shape), after, before)
                for after, before in zip(new, carry, strict=True)
            ]

        start = self.arrays(inputs[split:], varies)
        carry = lax.while_loop(lambda carry: jnp.any(going(carry).array), step, start)
        return list(map(_Value, carry, varies))

    def reduce(self, combine: Callable[[Any, Any], Any], array: Any, axes: Sequence[int]) -> Any:
        if not 0 < math.prod(array.shape[axis] for axis in axes) <= products.UNROLL:
            return None
        for axis in sorted(axes, reverse=True):
            array = functools.reduce(combine, products.slices(array, axis))
        return array

    def product(self, equation: Any, inputs: list[_Value]) -> Any:
        arrays, varying = [v.array for v in inputs], [v.varies for v in inputs]
        return products.written_out(equation, arrays, varying, self.width)

    def rule_broadcast_in_dim(
        self, value: _Value, *, shape: Any, broadcast_dimensions: Any, **_: Any
    ) -> Any:
        axes = (*broadcast_dimensions, len(shape))
        return lax.broadcast_in_dim(value.array, (*shape, self.width), axes)

    def rule_reshape(self, value: _Value, *, new_sizes: Any, dimensions: Any, **_: Any) -> Any:
        return None if dimensions else lax.reshape(value.array, (*new_sizes, self.width))

    def rule_bitcast_convert_type(self, value: _Value, *, new_dtype: Any) -> Any:
        same_size = np.dtype(new_dtype).itemsize == value.array.dtype.itemsize
        return lax.bitcast_convert_type(value.array, new_dtype) if same_size else None

    def rule_squeeze(self, value: _Value, *, dimensions: Any) -> Any:
        return lax.squeeze(value.array, dimensions)

    def rule_transpose(self, value: _Value, *, permutation: Any) -> Any:
        return lax.transpose(value.array, (*permutation, len(permutation)))

    def rule_slice(
        self, value: _Value, *, start_indices: Any, limit_indices: Any, strides: Any
    ) -> Any:
        steps = strides and (*strides, 1)
        return lax.slice(value.array, (*start_indices, 0), (*limit_indices, self.width), steps)

    def rule_concatenate(self, *values: _Value, dimension: int) -> Any:
        return lax.concatenate([self.spread(value) for value in values], dimension)

    def rule_stack(self, *values: _Value, axis: int) -> Any:
        return jnp.stack([self.spread(value) for value in values], axis)

    def rule_dynamic_slice(self, value: _Value, *index: _Value, slice_sizes: Any) -> Any:
        if (start := _shared_start(index)) is None:
            if not index or (self.gpu and not value.varies):
                return None
            axes = tuple(range(len(index)))
            places = _Value(jnp.stack([self.spread(one) for one in index]), True)
            numbers = lax.GatherDimensionNumbers(axes, (), axes)
            options = {"dimension_numbers": numbers, "slice_sizes": slice_sizes, "mode": "clip"}
            return self.rule_gather(value, places, **options)
        sizes = (*slice_sizes, self.width)
        return lax.dynamic_slice(value.array, start, sizes, allow_negative_indices=False)

    def rule_dynamic_update_slice(self, value: _Value, update: _Value, *index: _Value) -> Any:
        if (start := _shared_start(index)) is None:
            return None
        old, new = self.spread(value), self.spread(update)
        return lax.dynamic_update_slice(old, new, start, allow_negative_indices=False)

    def rule_gather(
        self,
        value: _Value,
        index: _Value,
        *,
        dimension_numbers: Any,
        slice_sizes: Any,
        **params: Any,
    ) -> Any:
        numbers = dimension_numbers
        if index.varies and not self.gpu and params["mode"] != lax.GatherScatterMode.FILL_OR_DROP:
            asked = (value.array, index.array, numbers, slice_sizes)
            if value.varies and lookups.picks_among_few(*asked):
                return lookups.by_selects(*asked)
            if value.varies and rows.reads_many(*asked):
                return rows.read(*asked)
            if not value.varies and lookups.picks_short_rows(*asked):
                return lookups.by_rows(*asked)
        if index.varies and value.varies:
            # `vmap` would copy the whole table, to bring the lanes to the front.
            lane = (value.array.ndim - 1,)
            numbers = numbers._replace(
                collapsed_slice_dims=numbers.collapsed_slice_dims + lane,
                start_index_map=numbers.start_index_map + lane,
            )
            params |= {"indices_are_sorted": False}
            places = self.stored(self.with_lane(index))
            return self.stored(
                lax.gather(value.array, places, numbers, (*slice_sizes, 1), **params)
            )
        if index.varies:
            # Fused with its neighbours, a gather redoes its index arithmetic for every element.
            def gather(places: Any) -> Any:
                return lax.gather(value.array, places, numbers, slice_sizes, **params)

            found = jax.vmap(gather)(self.stored(jnp.moveaxis(index.array, -1, 0)))
            return jnp.moveaxis(self.stored(found), 0, -1)
        rank = len(numbers.offset_dims) + np.ndim(index.array) - 1
        numbers = numbers._replace(offset_dims=(*numbers.offset_dims, rank))
        return lax.gather(value.array, index.array, numbers, (*slice_sizes, self.width), **params)

    def with_lane(self, index: _Value) -> Any:
        """Index vectors [..., n] as [..., lanes, n + 1], each ending in its own lane."""
        places = jnp.swapaxes(self.spread(index), -1, -2)
        lane = lax.broadcasted_iota(places.dtype, (*places.shape[:-1], 1), places.ndim - 2)
        return jnp.concatenate([places, lane], -1)

    def rule_scatter(
        self, value: _Value, index: _Value, update: _Value, *, dimension_numbers: Any, **params: Any
    ) -> Any:
        table, numbers = self.spread(value), dimension_numbers
        asked = (table, self.spread(index), self.spread(update))
        in_range = params["mode"] != lax.GatherScatterMode.FILL_OR_DROP
        if in_range and not self.gpu and rows.writes_one(*asked, numbers):
            return rows.write(*asked)
        lane = (table.ndim - 1,)
        numbers = numbers._replace(
            inserted_window_dims=numbers.inserted_window_dims + lane,
            scatter_dims_to_operand_dims=numbers.scatter_dims_to_operand_dims + lane,
        )
        options = {name: params[name] for name in ("unique_indices", "mode")}
        return lax.scatter(table, self.with_lane(index), asked[2], numbers, **options)


def _shared_start(index: Sequence[_Value]) -> list[Any] | None:
    if not index or any(value.varies for value in index):
        return None
    starts = [jnp.asarray(value.array) for value in index]
    return [*starts, jnp.zeros((), starts[0].dtype)]
