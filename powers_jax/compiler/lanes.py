"""`vmap` with the runs on the last axis of every array: one run per vector lane.

`jax.vmap` moves the batch axis to the front, which leaves a CPU vectorising over axes of length 2
or 5. Here a trace is replayed with the batch axis kept last, and short sums are written out as
multiply-adds, which XLA fuses well. Whatever no rule names goes through `jax.vmap`.
"""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal

from powers_jax.compiler import arithmetic, few_lanes, indexing, jaxprs, products, triangles
from powers_jax.compiler.arithmetic import ELEMENTWISE, MOST_FUSED, MOVES, REDUCERS
from powers_jax.compiler.hashing import bits_as_hash
from powers_jax.compiler.switches import is_on
from powers_jax.compiler.values import CHEAP, Lanes, Value, names_all

RULES = arithmetic.RULES | indexing.RULES
_PARTS = ("dynamic_slice", "slice", "squeeze")
_JOINS = ("concatenate", "stack")
_SPREADING = ELEMENTWISE | {"broadcast_in_dim", "dot_general"}
_OFTEN = 8  # A value that is read this many times is stored, however cheap it is.
_FUSED_WORK = 256  # Operations in one written-out sum, which bounds the size of the code.


def run_in_lanes(
    jaxpr: Any,
    arguments: Sequence[Any],
    varying: Sequence[bool],
    wanted: Sequence[bool],
    width: int,
    gpu: bool = False,
) -> list[Any]:
    """Evaluate `jaxpr`. Arguments marked `varying` and results marked `wanted` end in the runs."""
    lanes = Lanes(width, gpu)
    return lanes.arrays(_call(lanes, jaxpr, list(map(Value, arguments, varying))), wanted)


def _call(lanes: Lanes, closed: Any, arguments: Sequence[Value]) -> list[Value]:
    jaxpr, constants = jaxprs.opened(closed)
    known = {var: Value(c, False) for var, c in zip(jaxpr.constvars, constants, strict=True)}
    equations = jaxprs.live_equations(jaxpr)
    readers = [jaxpr.outvars, *(equation.invars for equation in equations)]
    uses = Counter(var for read in readers for var in read if not isinstance(var, Literal))

    def write(variables: Any, values: Sequence[Value]) -> None:
        for var, value in zip(variables, values, strict=True):
            known[var] = lanes.hold(value) if uses[var] > 1 else value

    def read(var: Any) -> Value:
        dtype = getattr(var.aval, "dtype", None)
        return Value(np.asarray(var.val, dtype), False) if isinstance(var, Literal) else known[var]

    write(jaxpr.invars, arguments)
    # XLA cannot merge the loops that lookups become.
    repeated = jaxprs.repeated_gathers(equations) if is_on("repeats") else {}
    for equation in equations:
        if equation.outvars and (earlier := repeated.get(equation.outvars[0])):
            write(equation.outvars, [known[var] for var in earlier])
        else:
            write(equation.outvars, _apply(lanes, equation, list(map(read, equation.invars))))
    return [read(var) for var in jaxpr.outvars]


def _apply(lanes: Lanes, equation: Any, inputs: list[Value]) -> list[Value]:
    name, varies = equation.primitive.name, any(value.varies for value in inputs)
    is_update = varies and lanes.on_cpu("triangles") and triangles.is_update(equation)
    if is_update and names_all(equation, equation.params, ("float32", "float64")):
        return [Value(lanes.updates.apply(*(lanes.spread(lanes.hold(v)) for v in inputs)), True)]
    if (callee := jaxprs.callee(equation)) is not None:
        return _call(lanes, callee, inputs)
    # Even a product that all runs share would keep the episode from being one kernel.
    rewritten = varies or (not lanes.gpu and products.are_short_in(equation))
    if rewritten and jaxprs.is_known_loop(equation):
        return (_scan if name == "scan" else _while)(lanes, equation, inputs)
    if not varies:
        found = RULES[name](lanes, equation, inputs) if rewritten and name in RULES else None
        results = _bind(equation, *(value.array for value in inputs)) if found is None else [found]
        return [Value(array, False) for array in results]
    if name == "random_bits" and is_on("hashing") and (hashing := bits_as_hash(equation)):
        words = jax.random.key_data(inputs[0].array).T
        return _call(lanes, hashing, [Value(lanes.stored(words), True)])

    inputs, work = _prepared(lanes, equation, inputs)
    found = RULES[name](lanes, equation, inputs) if name in RULES else None
    if found is None:
        axes = [-1 if value.varies else None for value in inputs]
        mapped = jax.vmap(lambda *arrays: _bind(equation, *arrays), axes, -1)
        return [Value(array, True, work + CHEAP) for array in mapped(*(v.array for v in inputs))]
    results = found if equation.primitive.multiple_results else [found]
    ready = inputs[0].ready and name in _PARTS and not any(v.varies for v in inputs[1:])
    return [Value(array, True, work, ready) for array in results]


def _bind(equation: Any, *arrays: Any) -> list[Any]:
    result = equation.primitive.bind(*arrays, **equation.params)
    return list(result) if equation.primitive.multiple_results else [result]


def _prepared(lanes: Lanes, equation: Any, inputs: list[Value]) -> tuple[list[Value], int]:
    """The operands, stored if they are costly and read repeatedly; and the result's work."""
    name = equation.primitive.name
    size = max((var.aval.size for var in equation.outvars[:1]), default=0)
    sizes = [math.prod(var.aval.shape) for var in equation.invars]
    terms = -(-max(sizes) // max(1, size)) if name in REDUCERS else 1
    # An operand is read repeatedly if it is broadcast, or sliced for a written-out sum.
    summed = terms > 2 or name == "dot_general"

    def prepared(value: Value, own: int) -> Value:
        if not (value.varies and value.work) or (name == "dynamic_update_slice" and not lanes.gpu):
            return value
        # Computed inside a join, each number would take a branch of its own.
        if name in _JOINS or (name in _SPREADING and own * _OFTEN <= size):
            return lanes.store(value)
        if _computes_its_terms(lanes, equation, terms, value.work):
            return Value(
                lanes.rounded(value.array) if name == "reduce_sum" else value.array, True, 1
            )
        return lanes.hold(value) if summed or own < size else value

    inputs = list(map(prepared, inputs, sizes))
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


def _scan(lanes: Lanes, equation: Any, inputs: list[Value]) -> list[Value]:
    body, params = equation.params["jaxpr"], equation.params
    constants, carried = jaxprs.scan_layout(equation)
    flags = [value.varies for value in inputs]
    varies = jaxprs.equation_varies(equation, flags)
    split = constants + carried
    fixed = [value._replace(ready=True) for value in inputs[:constants]]

    def step(carry: list[Any], rows: list[Any]) -> tuple[list[Any], list[Any]]:
        arguments = [*map(Value, carry, varies), *map(Value, rows, flags[split:])]
        results = lanes.arrays(_call(lanes, body, fixed + arguments), varies)
        own = zip(results[carried:], varies[carried:], strict=True)
        return results[:carried], [
            few_lanes.for_copying(y) if lanes.few and v else y for y, v in own
        ]

    carry, stacked = lax.scan(
        step,
        lanes.arrays(inputs[constants:split], varies[:carried]),
        [value.array for value in inputs[split:]],
        **{key: params[key] for key in ("length", "reverse", "unroll")},
    )
    own = zip(stacked, equation.outvars[carried:], varies[carried:], strict=True)
    stacked = [y.reshape(*var.aval.shape, lanes.width) if v else y for y, var, v in own]
    return list(map(Value, carry + stacked, varies))


def _while(lanes: Lanes, equation: Any, inputs: list[Value]) -> list[Value]:
    params = equation.params
    first, split = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    varies = jaxprs.equation_varies(equation, [value.varies for value in inputs])

    def going(carry: list[Any]) -> Value:
        return _call(lanes, params["cond_jaxpr"], [*inputs[:first], *map(Value, carry, varies)])[0]

    def step(carry: list[Any]) -> list[Any]:
        arguments = [*inputs[first:split], *map(Value, carry, varies)]
        new = lanes.arrays(_call(lanes, params["body_jaxpr"], arguments), varies)
        if not (active := going(carry)).varies:
            return new
        return [
            lax.select(jnp.broadcast_to(active.array, after.shape), after, before)
            for after, before in zip(new, carry, strict=True)
        ]

    start = lanes.arrays(inputs[split:], varies)
    carry = lax.while_loop(lambda carry: jnp.any(going(carry).array), step, start)
    return list(map(Value, carry, varies))
