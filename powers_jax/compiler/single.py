"""A batch of one run on a CPU, whose tables are large: two operations in a faster form."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from powers_jax.arrays import FUSED
from powers_jax.compiler import jaxprs
from powers_jax.compiler.fusion import in_memory
from powers_jax.compiler.switches import is_on
from powers_jax.compiler.values import names_all


def _integrate(vectors: Array, values: Array) -> Array:
    """φ_V, as [S, A, d, J] times [J]. XLA turns the table once, before its loops.

    A library adds up each of the table's short rows by itself. Here the sum runs down whole
    vectors, and φ_V comes out in the order that the next product reads it in.
    """
    states, actions, dim, count = vectors.shape
    turned = in_memory(vectors.reshape(-1, dim, count).transpose(1, 2, 0))
    columns = in_memory(sum(turned[:, j] * values[j] for j in range(count)))
    return columns.T.reshape(states, actions, dim)


def _written_out(tables: set[tuple[int, ...]], equation: Any) -> Any:
    """The product of a vector with an argument of one of these shapes, which no loop changes."""
    named = ("dimension_numbers", "precision", "preferred_element_type")
    if equation.primitive.name != "dot_general" or not names_all(equation, named):
        return equation
    left, right = (var.aval for var in equation.invars)
    asked = (left.ndim, right.ndim, equation.params["dimension_numbers"])
    if asked != (4, 1, (((3,), (0,)), ((), ()))) or (1, *left.shape) not in tables:
        return equation
    if right.size > FUSED or not left.dtype == right.dtype == equation.outvars[0].aval.dtype:
        return equation
    return _as_call(_integrate, equation)


def _stored_block(equation: Any) -> Any:
    """A block that XLA reads where it lies makes it copy all the blocks before it writes one."""
    if equation.primitive.name != "dynamic_slice":
        return equation
    table, block = equation.invars[0].aval.shape, equation.outvars[0].aval.shape
    if len(table) != 3 or block != (1, table[1], table[1]):
        return equation
    read = functools.partial(equation.primitive.bind, **equation.params)
    return _as_call(lambda *given: in_memory(read(*given)), equation)


def _as_call(function: Callable[..., Array], equation: Any) -> Any:
    (call,) = jax.make_jaxpr(jax.jit(function))(*(var.aval for var in equation.invars)).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def for_one_run(closed: Any) -> Any:
    if is_on("single_product"):
        tables = {var.aval.shape for var in jaxprs.opened(closed)[0].invars}
        closed = jaxprs.rewritten(closed, functools.partial(_written_out, tables))
    return jaxprs.rewritten(closed, _stored_block) if is_on("single_block") else closed
