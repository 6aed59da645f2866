"""One run on a CPU, with a wide regression for each state and action: most are never visited.

Their factors L are still the identity, and reading them takes most of an episode. So the program
notes beside the state which factors may differ from it, and multiplies by those alone. The notes
are taken from the factors themselves and follow every write, so they hold for any learner's code.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Literal

from powers_jax.arrays import FUSED, folded_product
from powers_jax.compiler import jaxprs
from powers_jax.compiler.fusion import in_one_kernel

_VIEWS = frozenset(["broadcast_in_dim", "reshape", "slice", "squeeze"])
_at = functools.partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
_put = functools.partial(lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False)


class _Factors(NamedTuple):
    """Neighbouring factors in a table of the state. An operation without a rule gets `array`."""

    array: Array  # [..., d, d]; XLA leaves it out unless something reads it
    leaf: int  # which of the state's arrays the table comes from
    changed: Array  # [n]  False only where the table has the identity
    part_of: tuple[Array, Array] | None = None  # the table, and where in it `array` starts


def _plain(value: Any) -> Any:
    return value.array if isinstance(value, _Factors) else value


def _is_whole(value: Any) -> bool:
    return isinstance(value, _Factors) and value.part_of is None


def _notes(value: Any) -> Array:
    """Of a table. After a write that was not followed, any factor may have changed."""
    return value.changed if _is_whole(value) else jnp.ones(_plain(value).shape[:-2], bool).ravel()


def changed_factors(table: Array) -> Array:
    distances = jnp.abs(table - jnp.eye(table.shape[-1], dtype=table.dtype))
    # As a product, this takes a quarter of the time that `any` does.
    return folded_product(distances, jnp.ones_like(table[..., 0])).sum(-1) != 0


@in_one_kernel
def _changed_products(table: Array, changed: Array, first: Array, vectors: Array) -> Array:
    def listed(j: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        count, order = found
        return count + _at(changed, first + j), _put(order, j, count)

    zero, length = jnp.int32(0), len(vectors)
    count, order = lax.fori_loop(zero, length, listed, (zero, jnp.zeros(length, jnp.int32)))

    def multiplied(i: Array, products: Array) -> Array:
        j = _at(order, i)
        return _put(products, folded_product(_at(table, first + j), _at(vectors, j)), j)

    return lax.fori_loop(zero, count, multiplied, vectors)


def _is_product(equation: Any) -> bool:
    """Whether this multiplies each of some factors by a vector of its own."""
    shapes = [var.aval.shape for var in equation.invars]
    return jaxprs.is_call_of(folded_product, equation) and shapes[0][:-1] == shapes[1]


def _product(factors: _Factors, vectors: Array) -> Array:
    dim, (table, first) = vectors.shape[-1], factors.part_of or (factors.array, jnp.int32(0))
    flat = table.reshape(-1, dim, dim), factors.changed, first, vectors.reshape(-1, dim)
    return _changed_products(*flat).reshape(vectors.shape)


def _followed(equation: Any, result: Array, old: _Factors, *others: Any) -> Any:
    """The result of an operation on factors, with their notes if it is known what they become."""
    name, params, shape = equation.primitive.name, equation.params, old.array.shape
    if name in _VIEWS and result.size == old.array.size and result.shape[-2:] == shape[-2:]:
        transposes = name == "reshape" and params["dimensions"] is not None
        return result if transposes else old._replace(array=result)
    if old.part_of or len(shape) < 3:
        return result
    if name == "dynamic_slice" and result.shape == (1, *shape[1:]) and result.ndim > 3:
        row = jnp.clip(others[0], 0, shape[0] - 1).astype(jnp.int32)
        return old._replace(array=result, part_of=(old.array, row * math.prod(shape[1:-2])))
    if name == "scatter":  # Whatever is written, the factors at its indices may have changed.
        (index, update), numbers = others, params["dimension_numbers"]
        leading = {*numbers.inserted_window_dims, *numbers.operand_batching_dims}
        if (
            leading == set(range(len(shape) - 2))
            and leading.issuperset(numbers.scatter_dims_to_operand_dims)
            and numbers.update_window_dims == (update.ndim - 2, update.ndim - 1)
        ):
            notes, written = old.changed.reshape(shape[:-2]), jnp.ones(update.shape[:-2], bool)
            numbers = numbers._replace(update_window_dims=())
            notes = lax.scatter(notes, index, written, numbers, mode=params["mode"])
            return _Factors(result, old.leaf, notes.ravel())
    return result


class _Replay:
    def __init__(self) -> None:
        self.multiplied: set[int] = set()

    def call(self, closed: Any, arguments: Sequence[Any]) -> list[Any]:
        jaxpr, constants = jaxprs.opened(closed)
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

        def read(var: Any) -> Any:
            return var.val if isinstance(var, Literal) else known[var]

        for equation in jaxprs.live_equations(jaxpr):
            results = self.apply(equation, list(map(read, equation.invars)))
            known.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def apply(self, equation: Any, inputs: list[Any]) -> list[Any]:
        primitive, arrays = equation.primitive, list(map(_plain, inputs))
        noted = [isinstance(value, _Factors) for value in inputs]
        if any(noted[:1]) and _is_product(equation):
            self.multiplied.add(inputs[0].leaf)
            return [_product(inputs[0], arrays[1])]
        if (callee := jaxprs.callee(equation)) is not None:
            return self.call(callee, inputs)
        if primitive.name == "scan" and jaxprs.is_known_loop(equation) and any(noted):
            return self.scan(equation, inputs)
        result = primitive.bind(*arrays, **equation.params)
        if primitive.multiple_results:
            return list(result)
        return [_followed(equation, result, inputs[0], *arrays[1:]) if any(noted[:1]) else result]

    def scan(self, equation: Any, inputs: list[Any]) -> list[Any]:
        constants, carried = jaxprs.scan_layout(equation)
        start, params = inputs[constants : constants + carried], equation.params

        def packed(values: Sequence[Any]) -> list[Any]:
            pairs = zip(values, start, strict=True)
            return [(_plain(x), _notes(x) if _is_whole(first) else None) for x, first in pairs]

        def unpacked(carry: list[Any]) -> list[Any]:
            pairs = zip(carry, start, strict=True)
            return [
                x if notes is None else _Factors(x, first.leaf, notes)
                for (x, notes), first in pairs
            ]

        def step(carry: list[Any], rows: list[Any]) -> tuple[list[Any], list[Any]]:
            results = self.call(params["jaxpr"], [*inputs[:constants], *unpacked(carry), *rows])
            return packed(results[:carried]), list(map(_plain, results[carried:]))

        options = {key: params[key] for key in ("length", "reverse", "unroll")}
        rows = list(map(_plain, inputs[constants + carried :]))
        carry, stacked = lax.scan(step, packed(start), rows, **options)
        return [*unpacked(carry), *stacked]


def with_notes(play: Any, state: range) -> tuple[Any, list[int]]:
    """The trace that skips identities, and the places in the state of the tables that it notes.

    `state` gives the arguments that the results replace. `changed_factors` of each table follows
    the other arguments, and the other results.
    """
    avals = [var.aval for var in jaxprs.opened(play)[0].invars]
    shapes = [avals[place].shape for place in state]

    def noting(tables: list[int]) -> tuple[Any, list[int]]:
        replay = _Replay()

        def step(arguments: list[Any], notes: list[Array]) -> list[Any]:
            for leaf, changed in zip(tables, notes, strict=True):
                arguments[state[leaf]] = _Factors(arguments[state[leaf]], leaf, changed.ravel())
            results = replay.call(play, arguments)
            after = [_notes(results[leaf]).reshape(shapes[leaf][:-2]) for leaf in tables]
            return [*map(_plain, results), *after]

        notes = [jax.ShapeDtypeStruct(shapes[leaf][:-2], bool) for leaf in tables]
        return jax.make_jaxpr(step)(avals, notes), sorted(replay.multiplied)

    if not any(map(_is_product, jaxprs.equations(play))):
        return play, []
    # A table of one is left out: XLA aborts on an index that it can simplify away.
    square = [i for i, s in enumerate(shapes) if math.prod(s[:-2]) > 1 and s[-1] == s[-2] > FUSED]
    multiplied = noting(square)[1]
    return (noting(multiplied)[0] if multiplied else play), multiplied
