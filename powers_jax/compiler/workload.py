"""Whether a trace suits lanes. It does not if it mostly multiplies each run's own matrices.

A library multiplies those best, and wants the runs first, so lanes would turn every operand round.
"""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

from jax.extend.core import Literal

from powers_jax.compiler import jaxprs, products
from powers_jax.compiler.arithmetic import MOVES

_MOST = 0.2  # The library's share of the operations, up to which lanes were measured to win.
_MATRIX = 16  # With every side this long, a library multiplies faster than written-out sums.


def _is_for_a_library(product: Any) -> bool:
    summed, (paired, _) = jaxprs.summed_length(product), product.params["dimension_numbers"][1]
    count = math.prod(product.invars[0].aval.shape[axis] for axis in paired)
    sides = [summed, *(var.aval.size // max(1, summed * count) for var in product.invars)]
    return summed > products.UNROLL or min(sides) >= _MATRIX


def _operations(closed: Any, inputs: Sequence[bool], turns: int = 1) -> Counter[bool]:
    """Of one run, by whether a library should do them."""
    jaxpr, counts = jaxprs.opened(closed)[0], Counter[bool]()
    varying = {var for var, flag in zip(jaxpr.invars, inputs, strict=True) if flag}
    for equation in jaxprs.live_equations(jaxpr):
        flags = [not isinstance(var, Literal) and var in varying for var in equation.invars]
        results, name = jaxprs.equation_varies(equation, flags), equation.primitive.name
        varying.update(var for var, flag in zip(equation.outvars, results, strict=True) if flag)
        written = equation.invars[2:] if name.startswith("scatter") else equation.outvars
        size = turns * sum(getattr(var.aval, "size", 0) for var in written)
        if not any(flags) or name in MOVES:
            continue
        if (callee := jaxprs.callee(equation)) is not None:
            counts += _operations(callee, flags, turns)
        elif name in jaxprs.LOOPS:
            body = jaxprs.loop_body(equation, flags)
            counts += _operations(*body, turns * equation.params.get("length", 1))
        elif name == "dot_general":
            own = all(flags) and _is_for_a_library(equation)
            counts[own] += size * jaxprs.summed_length(equation)
        else:
            counts[False] += size
    return counts


def suits_lanes(closed: Any, varying: Sequence[bool]) -> bool:
    counts = _operations(closed, varying)
    return counts[True] <= _MOST * counts.total()
