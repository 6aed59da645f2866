"""Reading jaxprs, in a way that holds across the supported JAX versions."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal, Var, jaxpr_as_fun

_CALLS = frozenset(["jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call"])
LOOPS = frozenset(["scan", "while"])
_LOOP_PARAMETERS = frozenset(
    """jaxpr length reverse unroll num_consts num_carry linear _split_transpose ft_in ft_out
    cond_jaxpr cond_nconsts body_jaxpr body_nconsts""".split()
)
_CALLBACKS = frozenset(
    "buffer_callback debug_callback debug_print io_callback pure_callback".split()
)
MOST_TURNS = 32  # Of a loop, that are written out.


def opened(closed: Any) -> tuple[Any, Sequence[Any]]:
    return getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())


def callee(equation: Any) -> Any:
    """The jaxpr that the equation merely calls, or None."""
    if equation.primitive.name not in _CALLS:
        return None
    return equation.params.get("jaxpr", equation.params.get("call_jaxpr"))


def is_known_loop(equation: Any) -> bool:
    """Whether it is a loop, with no parameter that is new since the rules were written."""
    return equation.primitive.name in LOOPS and equation.params.keys() <= _LOOP_PARAMETERS


def is_ref(var: Any) -> bool:
    return hasattr(var.aval, "inner_aval")


def holding(kind: Any, variables: Sequence[Any]) -> list[Any]:
    """Those of them that name an array of this kind, and that something can read."""
    arrays: Iterator[Any] = (var for var in variables if type(var) is Var and not is_ref(var))
    return [var for var in arrays if jax.dtypes.issubdtype(var.aval.dtype, kind)]


def calls_back(closed: Any) -> bool:
    return not _CALLBACKS.isdisjoint(primitives(closed))


def has_own_rule(closed: Any) -> bool:
    return "custom_vmap_call" in primitives(closed)


def under_vmap(closed: Any) -> Any:
    pairs = [jax.ShapeDtypeStruct((2, *aval.shape), aval.dtype) for aval in closed.in_avals]
    return jax.make_jaxpr(jax.vmap(jaxpr_as_fun(closed)))(*pairs)


def mixes_runs(closed: Any) -> bool:
    """Whether it draws from a generator for which `vmap` gives every run the first one's key."""
    types = {getattr(var.aval, "dtype", "") for one in equations(closed) for var in one.invars}
    return any("rbg" in str(kind) for kind in types) or "rng_bit_generator" in primitives(closed)


def is_call_of(function: Any, equation: Any, mapped: int = 0) -> bool:
    """Whether this calls that jitted function, under `vmap` over as many leading axes.

    A name may be anyone's, and shapes cannot tell which axes were mapped, so traces are compared.
    """
    if equation.params.get("name") != function.__name__:
        return False
    for _ in range(mapped):
        function = jax.vmap(function)
    try:
        call = jax.make_jaxpr(function)(*(var.aval for var in equation.invars)).eqns[-1]
    except (TypeError, ValueError, IndexError):  # It takes no such arguments.
        return False
    return str(callee(call)) == str(callee(equation))


def equations(closed: Any) -> Iterator[Any]:
    """Every operation, at any depth."""
    for equation in opened(closed)[0].eqns:
        yield equation
        yield from inner_equations(equation)


def inner_equations(equation: Any) -> Iterator[Any]:
    for value in equation.params.values():
        for inner in value if isinstance(value, tuple) else [value]:
            if hasattr(inner, "eqns"):
                yield from equations(inner)


def primitives(closed: Any) -> Iterator[str]:
    return (equation.primitive.name for equation in equations(closed))


def products(closed: Any) -> Iterator[Any]:
    return (equation for equation in equations(closed) if equation.primitive.name == "dot_general")


def summed_length(product: Any) -> int:
    """The terms in each sum of a `dot_general`."""
    (summed, _), _ = product.params["dimension_numbers"]
    return math.prod(product.invars[0].aval.shape[axis] for axis in summed)


def read_by(equation: Any) -> list[Any]:
    return [var for var in equation.invars if not isinstance(var, Literal)]


def live_equations(jaxpr: Any) -> list[Any]:
    """The equations that some result or side effect needs."""
    needed = {var for var in jaxpr.outvars if not isinstance(var, Literal)}
    live = []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or needed.intersection(equation.outvars):
            live.append(equation)
            needed.update(read_by(equation))
    return live[::-1]


def repeated_gathers(among: Sequence[Any]) -> dict[Any, Sequence[Any]]:
    """By its first result, each lookup that an earlier one has made already, and what that gave."""
    first, seen, repeated = dict[Any, Any](), dict[Any, Any](), {}

    def name(var: Any) -> Any:
        if isinstance(var, Literal):
            return var.aval, np.asarray(var.val).tobytes()
        return first.get(var, var)

    for equation in among:
        key, earlier = (equation.primitive, *equation.params.items()), equation
        with contextlib.suppress(TypeError):  # A parameter may have no hash.
            earlier = seen.setdefault((*key, *map(name, equation.invars)), equation)
        if earlier is not equation and not equation.effects:
            first.update(zip(equation.outvars, earlier.outvars, strict=True))
            called = callee(equation)
            if "gather" in (primitives(called) if called else [equation.primitive.name]):
                repeated[equation.outvars[0]] = earlier.outvars
    return repeated


def scan_layout(equation: Any) -> tuple[int, int]:
    """A scan's numbers of constants and carries. JAX has renamed these; the ranks still tell."""
    body, _ = opened(equation.params["jaxpr"])

    def unstacked(outer: Any, inner: Any) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    carried = unstacked(equation.outvars, body.outvars)
    return unstacked(equation.invars, body.invars) - carried, carried


def settle(step: Callable[[list[bool]], list[bool]], carry: Sequence[bool]) -> list[bool]:
    """Which parts of a loop's carry come to vary, given which do after one more step."""
    flags = list(carry)
    while (after := [a or b for a, b in zip(flags, step(flags), strict=False)]) != flags:
        flags = after
    return flags


def varies(closed: Any, inputs: Sequence[bool]) -> list[bool]:
    """Which results can differ between runs, given which arguments do."""
    jaxpr, _ = opened(closed)
    varying = {var for var, flag in zip(jaxpr.invars, inputs, strict=True) if flag}

    def read(variables: Any) -> list[bool]:
        return [not isinstance(var, Literal) and var in varying for var in variables]

    for equation in jaxpr.eqns:
        flags = equation_varies(equation, read(equation.invars))
        varying.update(var for var, flag in zip(equation.outvars, flags, strict=True) if flag)
    return read(jaxpr.outvars)


def equation_varies(equation: Any, inputs: list[bool]) -> list[bool]:
    name, params = equation.primitive.name, equation.params
    if not any(inputs):
        return [False] * len(equation.outvars)
    if (called := callee(equation)) is not None:
        return varies(called, inputs)
    if name == "scan":
        constants, carried = scan_layout(equation)
        split = constants + carried

        def step(carry: list[bool]) -> list[bool]:
            return varies(params["jaxpr"], inputs[:constants] + carry + inputs[split:])

        carry = settle(step, inputs[constants:split])
        return carry + step(carry)[carried:]
    if name == "while":
        first, split = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        carry = settle(
            lambda c: varies(params["body_jaxpr"], inputs[first:split] + c), inputs[split:]
        )
        if not varies(params["cond_jaxpr"], inputs[:first] + carry)[0]:
            return carry
    return [True] * len(equation.outvars)


def loop_body(equation: Any, inputs: list[bool]) -> tuple[Any, list[bool]]:
    """A loop's body, and which of its arguments vary, given which of the loop's do."""
    carried, params = equation_varies(equation, inputs), equation.params
    if equation.primitive.name == "while":
        return params["body_jaxpr"], inputs[params["cond_nconsts"] : -len(carried)] + carried
    first, count = scan_layout(equation)
    return params["jaxpr"], [*inputs[:first], *carried[:count], *inputs[first + count :]]


def with_equations(closed: Any, replaced: Sequence[Any]) -> Any:
    jaxpr, _ = opened(closed)
    new = jaxpr.replace(eqns=list(replaced))
    return new if jaxpr is closed else closed.replace(jaxpr=new)


def with_bodies(equation: Any, change: Callable[[Any], Any]) -> Any:
    """With every jaxpr among its parameters changed."""

    def changed(value: Any) -> Any:
        if hasattr(value, "eqns"):
            return change(value)
        if isinstance(value, tuple) and any(hasattr(item, "eqns") for item in value):
            return getattr(value, "_make", tuple)(map(changed, value))
        return value

    return equation.replace(params={key: changed(value) for key, value in equation.params.items()})


def _mapped(closed: Any, rule: Callable[[Any], Any]) -> Any:
    return with_equations(closed, list(map(rule, opened(closed)[0].eqns)))


def rewritten(closed: Any, rule: Callable[[Any], Any]) -> Any:
    """With each operation replaced as `rule` says, also inside calls and scans."""

    def inside(equation: Any) -> Any:
        if equation.primitive.name not in ("jit", "scan"):
            return rule(equation)
        return with_bodies(equation, lambda body: rewritten(body, rule))

    return _mapped(closed, inside)


def unrolled(closed: Any, operations: int, wholly: bool) -> Any:
    """With each outermost scan written out, as far as this many operations allow."""

    def written_out(equation: Any) -> Any:
        if equation.primitive.name != "scan":
            return equation
        inside, length = list(primitives(equation.params["jaxpr"])), equation.params["length"]
        room = 1 if LOOPS & set(inside) else operations // max(1, len(inside))
        most = min(room, MOST_TURNS, length if wholly else length // 2)
        turns = max(n for n in range(1, max(1, most) + 1) if length % n == 0)
        return equation.replace(params=equation.params | {"unroll": turns})

    return _mapped(closed, written_out)
