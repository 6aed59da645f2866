"""Which operands are put in memory first, and which are computed in the loop that reads them.

XLA fuses a product with the sum that it goes into, unless it was stored. So these choices decide
the last bit of a result, and must not depend on the number of lanes.
"""

import math
from collections.abc import Sequence
from typing import Any

from powers_jax.compiler import jaxprs, products
from powers_jax.compiler.arithmetic import ELEMENTWISE, MOST_FUSED, MOVES, REDUCERS
from powers_jax.compiler.values import CHEAP, Lanes, Value

_PARTS = ("dynamic_slice", "slice", "squeeze")
_JOINS = ("concatenate", "stack")
_SPREADING = ELEMENTWISE | {"broadcast_in_dim", "dot_general"}
_OFTEN = 8  # A value that is read this many times is stored, however cheap it is.
_FUSED_WORK = 256  # Operations in one written-out sum, which bounds the size of the code.


def prepared(lanes: Lanes, equation: Any, inputs: list[Value]) -> tuple[list[Value], int]:
    """The operands, stored if they are costly and read repeatedly; and the result's work."""
    name = equation.primitive.name
    size = max((var.aval.size for var in equation.outvars[:1]), default=0)
    sizes = [math.prod(var.aval.shape) for var in equation.invars]
    terms = -(-max(sizes) // max(1, size)) if name in REDUCERS else 1
    # An operand is read repeatedly if it is broadcast, or sliced for a written-out sum.
    summed = terms > 2 or name == "dot_general"

    def operand(value: Value, own: int) -> Value:
        if not value.work or name == "dynamic_update_slice":  # An update is read only once.
            return value
        # Computed inside a join, each number would take a branch of its own.
        if name in _JOINS or (name in _SPREADING and own * _OFTEN <= size):
            return lanes.store(value)
        if _computes_its_terms(lanes, equation, terms, value.work):
            array = lanes.rounded(value.array) if name == "reduce_sum" else value.array
            return Value(array, True, 1)
        return lanes.hold(value) if summed or own < size else value

    inputs = list(map(operand, inputs, sizes))
    work = sum(value.work for value in inputs) + (name not in MOVES)
    work += CHEAP * (summed or name == "threefry2x32")
    two_products = name == "dot_general" and jaxprs.summed_length(equation) <= 2
    return inputs, work - two_products


def _computes_its_terms(lanes: Lanes, equation: Any, terms: int, work: int) -> bool:
    """Whether a sum's own loop can do that for terms that would otherwise be stored."""
    if not (2 < terms <= products.UNROLL and lanes.on_cpu("sums")):
        return False
    stored = work > CHEAP or terms > MOST_FUSED
    return stored and len(equation.params["axes"]) == 1 and terms * work <= _FUSED_WORK


def is_ready(name: str, inputs: Sequence[Value]) -> bool:
    """Whether the result is only a part of what lies in memory, so that storing would copy it."""
    return name in _PARTS and inputs[0].ready and not any(one.varies for one in inputs[1:])
