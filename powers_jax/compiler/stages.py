"""A table that is made row by row from a scan's results is written in place, inside that scan.

Otherwise the scan clears a table of its own and fills it, and each later operation makes one more
pass over it, by which time it has left the cache.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal, jaxpr_as_fun

from powers_jax.compiler import jaxprs
from powers_jax.compiler.arithmetic import ELEMENTWISE, REDUCERS

_LEAST_ROW = 8  # Numbers. A shorter row would hardly pay for the loops over it.


def in_place(closed: Any, replaces: dict[int, int]) -> Any:
    """The same function. `replaces` gives, for a result's place, the argument that it replaces."""
    jaxpr, _ = jaxprs.opened(closed)
    if any(one.effects for one in jaxpr.eqns):  # These must stay in their order.
        return closed
    old = {
        jaxpr.outvars[result]: jaxpr.invars[argument]
        for result, argument in replaces.items()
        if _is_table(jaxpr.outvars[result], jaxpr.invars[argument])
    }
    equations = [_in_call(one, old) for one in jaxprs.live_equations(jaxpr)]
    for table, before in old.items():
        equations = _merged(equations, table, before)
    return jaxprs.with_equations(closed, equations)


def _is_table(new: Any, old: Any) -> bool:
    if isinstance(new, Literal) or new.aval != old.aval:
        return False
    return (
        jnp.issubdtype(new.aval.dtype, jnp.floating) and math.prod(new.aval.shape[1:]) >= _LEAST_ROW
    )


def _in_call(equation: Any, old: dict[Any, Any]) -> Any:
    if equation.primitive.name != "jit":
        return equation
    given = {var: i for i, var in enumerate(equation.invars) if not isinstance(var, Literal)}
    replaces = {i: given[old[v]] for i, v in enumerate(equation.outvars) if old.get(v) in given}
    return jaxprs.with_bodies(equation, lambda f: in_place(f, replaces)) if replaces else equation


def _merged(equations: list[Any], table: Any, before: Any) -> list[Any]:
    """With `table` as one more result of the last scan, if it comes from that scan by rows."""
    needed, loop = {table}, None
    for equation in reversed(equations):
        if needed.intersection(equation.outvars):
            if equation.primitive.name == "scan":
                loop = equation
                break
            needed.update(jaxprs.read_by(equation))
    # If the loop still reads the old table, XLA would first copy it.
    if loop is None or not jaxprs.is_known_loop(loop) or before in jaxprs.read_by(loop):
        return equations

    early, late, waiting = [], [], set(loop.outvars)
    for equation in equations:
        if waiting.intersection(jaxprs.read_by(equation)):
            late.append(equation)
            waiting.update(equation.outvars)
        elif equation is not loop:
            early.append(equation)
    tail = [one for one in late if needed.intersection(one.outvars)]
    carries = loop.outvars[: jaxprs.scan_layout(loop)[1]]
    if not 1 < table.aval.shape[0] == loop.params["length"] or needed.intersection(carries):
        return equations
    if not all(map(_is_by_rows, tail)):
        return equations

    others = [var for one in tail for var in jaxprs.read_by(one) if var not in waiting]
    arguments = [*loop.invars, *dict.fromkeys([before, *others])]
    merged = jax.jit(_loop_with(loop, tail, table, arguments[len(loop.invars) :]))
    call = jax.make_jaxpr(merged)(*(var.aval for var in arguments)).eqns[-1]
    results = [var for var in loop.outvars if var is not table]
    call = call.replace(invars=arguments, outvars=[*results, table])
    return [*early, call, *(one for one in late if table not in one.outvars)]


def _is_by_rows(equation: Any) -> bool:
    """Whether each row of its result comes from the same row of each operand, or from a scalar."""
    name, params = equation.primitive.name, equation.params
    if any(isinstance(var, Literal) and np.ndim(var.val) for var in equation.invars):
        return False
    if name == "jit" and len(equation.outvars) == 1:
        inner, constants = jaxprs.opened(jaxprs.callee(equation))
        return not constants and all(map(_is_by_rows, jaxprs.live_equations(inner)))
    if name == "broadcast_in_dim":
        return tuple(params["broadcast_dimensions"][:1]) in ((), (0,))
    return name in ELEMENTWISE or (name in REDUCERS and 0 not in params["axes"])


def _on_one_row(equations: Sequence[Any], known: dict[Any, Any], result: Any) -> Any:
    """Every array keeps its first axis, with a length of 1."""

    def read(var: Any) -> Any:
        dtype = var.aval.dtype
        return np.asarray(var.val, dtype) if isinstance(var, Literal) else known[var]

    for equation in equations:
        given, params = list(map(read, equation.invars)), equation.params
        if equation.primitive.name == "jit":
            inner, _ = jaxprs.opened(jaxprs.callee(equation))
            names = dict(zip(inner.invars, given, strict=True))
            known[equation.outvars[0]] = _on_one_row(
                jaxprs.live_equations(inner), names, *inner.outvars
            )
            continue
        if params.get("shape"):
            params = params | {"shape": (1, *params["shape"][1:])}
        known[equation.outvars[0]] = equation.primitive.bind(*given, **params)
    return read(result)


def _loop_with(loop: Any, tail: list[Any], table: Any, others: list[Any]) -> Callable[..., Any]:
    """It takes the loop's arguments and then `others`, the first of which it overwrites."""
    constants, carried = jaxprs.scan_layout(loop)
    split, count, stacked = constants + carried, len(loop.invars), loop.outvars[carried:]

    def row(array: Any, turn: Any) -> Any:
        if np.shape(array)[:1] in ((), (1,)):
            return array
        return lax.dynamic_slice_in_dim(array, turn, 1, allow_negative_indices=False)

    def with_tail(*given: Any) -> list[Any]:
        def step(state: Any, inputs: Any) -> Any:
            (carry, written), (rows, turn) = state, inputs
            found = jaxpr_as_fun(loop.params["jaxpr"])(*given[:constants], *carry, *rows)
            own = dict(zip(stacked, found[carried:], strict=True))
            known = {var: array[None] for var, array in own.items()}
            arrays = written, *given[count + 1 :]
            known |= {var: row(array, turn) for var, array in zip(others, arrays, strict=True)}
            new = _on_one_row(tail, known, table)
            written = lax.dynamic_update_slice_in_dim(
                written, new, turn, 0, allow_negative_indices=False
            )
            return (found[:carried], written), [own[var] for var in stacked if var is not table]

        turns = np.arange(loop.params["length"], dtype=np.int32)
        options = {key: loop.params[key] for key in ("reverse", "unroll")}
        first = list(given[constants:split]), given[count]
        (carry, written), rest = lax.scan(step, first, (given[split:count], turns), **options)
        return [*carry, *rest, written]

    return with_tail
