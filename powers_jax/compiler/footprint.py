"""How much of one run's intermediate results a GPU holds at once, read from its trace.

This imitates the compiler: most operations are fused into those that read them, so that their
operands stay in memory instead of their results.
"""

import dataclasses
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

from jax.extend.core import Literal

from powers_jax.compiler import jaxprs
from powers_jax.compiler.arithmetic import ELEMENTWISE, MOVES
from powers_jax.compiler.products import is_written_out
from powers_jax.compiler.values import CHEAP

_FUSED = (ELEMENTWISE | MOVES).union(
    """bitcast_convert_type concatenate dynamic_slice gather pad rev split stack threefry2x32
    unstack""".split()
)
_SHORT_SUM = 8


@dataclasses.dataclass(eq=False)
class _Array:
    """One that differs between runs. None stands for one that they share."""

    size: int


class _Operation(NamedTuple):
    equation: Any
    inputs: list[_Array | None]
    outputs: list[_Array | None]


def _inlined(closed: Any, arguments: Sequence[Any], found: list[_Operation]) -> list[Any]:
    jaxpr, _ = jaxprs.opened(closed)
    known = dict(zip(jaxpr.invars, arguments, strict=True))

    def read(variables: Any) -> list[Any]:
        return [None if isinstance(var, Literal) else known.get(var) for var in variables]

    for equation in jaxprs.live_equations(jaxpr):
        inputs = read(equation.invars)
        if (callee := jaxprs.callee(equation)) is not None:
            outputs = _inlined(callee, inputs, found)
        else:
            flags = jaxprs.equation_varies(equation, list(map(bool, inputs)))
            pairs = zip(equation.outvars, flags, strict=True)
            outputs = [_Array(var.aval.size) if flag else None for var, flag in pairs]
            found.append(_Operation(equation, inputs, outputs))
        known.update(zip(equation.outvars, outputs, strict=True))
    return read(jaxpr.outvars)


def _needed(closed: Any, varying: Sequence[bool]) -> tuple[list[_Operation], set[Any]]:
    """The operations on which the results depend, with calls inlined; and those results."""
    every, kept = list[_Operation](), []
    results = set(_inlined(closed, [_Array(0) if flag else None for flag in varying], every))
    needed = results - {None}
    for equation, inputs, outputs in reversed(every):
        if needed.intersection(outputs):
            kept.append(_Operation(equation, inputs, [x if x in needed else None for x in outputs]))
            needed.update(filter(None, inputs))
    return kept[::-1], results


def _is_fused(equation: Any, lanes: bool) -> bool:
    name = equation.primitive.name
    if lanes and name.startswith("reduce_"):
        return bool(equation.invars[0].aval.size <= _SHORT_SUM * equation.outvars[0].aval.size)
    return name in _FUSED or (lanes and name == "dot_general" and is_written_out(equation))


def _reads_memory(equation: Any, lanes: bool, unrolled: bool) -> bool:
    """Whether its operands must be stored, since nothing is fused into it."""
    name = equation.primitive.name
    if name == "dot_general":
        return not (is_written_out(equation) if lanes else jaxprs.summed_length(equation) == 1)
    if name == "scan" and unrolled and equation.params["length"] <= jaxprs.MOST_TURNS:
        return not jaxprs.LOOPS.isdisjoint(jaxprs.primitives(equation.params["jaxpr"]))
    return name in ("cond", "cumsum", "scan", "sort", "while") or name.startswith("scatter")


def _working_room(operation: _Operation, lanes: bool) -> int:
    equation, name = operation.equation, operation.equation.primitive.name
    if name not in jaxprs.LOOPS:
        return sum(x.size for x in operation.outputs if x) if name in ("cumsum", "sort") else 0
    body, varying = jaxprs.loop_body(equation, list(map(bool, operation.inputs)))
    return peak_numbers(body, varying, lanes, in_place=False)


def peak_numbers(
    closed: Any, varying: Sequence[bool], lanes: bool, unrolled: bool = False, in_place: bool = True
) -> int:
    """The most that it holds, beside its arguments and any results that overwrite them."""
    operations, results = _needed(closed, varying)
    readers = Counter(x for operation in operations for x in set(operation.inputs))
    stored = results.union(
        *(one.inputs for one in operations if _reads_memory(one.equation, lanes, unrolled))
    )
    sources, work, last_read = dict[Any, set[Any]](), Counter[Any](), dict[Any, int]()
    for place, (equation, inputs, outputs) in enumerate(operations):
        read = set[Any]().union(*(sources.get(x, {x}) for x in inputs if x))
        cost = sum(work[x] for x in inputs) + (equation.primitive.name not in MOVES)
        for x in filter(None, outputs):
            repeated = lanes and readers[x] > 1 and cost > CHEAP
            if _is_fused(equation, lanes) and x not in stored and not repeated:
                sources[x], work[x] = read, cost
            else:
                last_read |= dict.fromkeys(read, place)
    held, peak = set[_Array](), 0
    for place, operation in enumerate(operations):
        new = {x for x in operation.outputs if x and x not in sources}
        held |= new - results if in_place else new
        peak = max(peak, sum(x.size for x in held) + _working_room(operation, lanes))
        held = {x for x in held if x in results or last_read.get(x, 0) > place}
    return peak
