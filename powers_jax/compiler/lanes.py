"""`vmap` with the runs on the last axis of every array: one run per vector lane.

`jax.vmap` moves the batch axis to the front, which leaves a CPU vectorising over axes of length 2
or 5. Here a trace is replayed with the batch axis kept last, and short sums are written out as
multiply-adds, which XLA fuses well. Whatever no rule names goes through `jax.vmap`.
"""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal

from powers_jax.compiler import (
    arithmetic,
    few_lanes,
    indexing,
    jaxprs,
    products,
    storing,
    triangles,
)
from powers_jax.compiler.hashing import bits_as_hash
from powers_jax.compiler.switches import is_on
from powers_jax.compiler.values import CHEAP, Lanes, Value, names_all

RULES = arithmetic.RULES | indexing.RULES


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

    inputs, work = storing.prepared(lanes, equation, inputs)
    found = RULES[name](lanes, equation, inputs) if name in RULES else None
    if found is None:
        axes = [-1 if value.varies else None for value in inputs]
        mapped = jax.vmap(lambda *arrays: _bind(equation, *arrays), axes, -1)
        return [Value(array, True, work + CHEAP) for array in mapped(*(v.array for v in inputs))]
    results = found if equation.primitive.multiple_results else [found]
    return [Value(array, True, work, storing.is_ready(name, inputs)) for array in results]


def _bind(equation: Any, *arrays: Any) -> list[Any]:
    result = equation.primitive.bind(*arrays, **equation.params)
    return list(result) if equation.primitive.multiple_results else [result]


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
        rows = [few_lanes.for_copying(y) if lanes.few and v else y for y, v in own]
        return results[:carried], rows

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
