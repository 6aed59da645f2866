"""Two traps in how jaxlib calls LAPACK on a CPU, which is what `jnp.linalg` does.

In jaxlib 0.10 a call on many matrices hands them to XLA's threads, and waits for them on one of
those threads. As many calls at once as there are threads wait for ever. So a program's calls are
made to follow each other, and such programs take turns.
"""

import functools
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np

from powers_jax.compiler import jaxprs

_CALLS = frozenset(
    """cholesky eig eigh geqp3 geqrf hessenberg householder_product lu ormqr qr schur svd
    triangular_solve tridiagonal tridiagonal_solve""".split()
)
_TURN = threading.Lock()


def is_used(closed: Any) -> bool:
    return not _CALLS.isdisjoint(jaxprs.primitives(closed))


def can_deadlock(closed: Any, device: Any) -> bool:
    version = tuple(int(part) for part in jaxlib.__version__.split(".")[:2])
    return device.platform == "cpu" and (0, 10) <= version < (0, 12) and is_used(closed)


@functools.cache
def set_up() -> None:
    """jaxlib finds LAPACK while it lowers a call, which a program from disk never does."""
    jax.jit(jnp.linalg.cholesky).trace(np.eye(2, dtype="f")).lower(lowering_platforms=("cpu",))


def taking_turns(program: Callable[..., Any]) -> Callable[..., Any]:
    def locked(*arguments: Any) -> Any:
        with _TURN:
            return jax.block_until_ready(program(*arguments))

    return locked


def _after(earlier: list[Any], operands: list[Any]) -> list[Any]:
    """The same operands. XLA drops a barrier, but does not see that this test always fails."""
    never = jnp.any(jnp.array([(x.real.astype("f") > np.inf).any() for x in earlier]))
    return [jnp.where(never, jnp.zeros_like(x), x) for x in operands]


def in_sequence(closed: Any) -> Any:
    """The same trace, in which each call waits for the results of the one before."""
    jaxpr, equations, earlier = jaxprs.opened(closed)[0], [], list[Any]()
    for equation in jaxprs.live_equations(jaxpr):
        inner = (one.primitive.name for one in jaxprs.inner_equations(equation))
        if _CALLS.isdisjoint([equation.primitive.name, *inner]):
            equations.append(equation)
            continue
        equation = jaxprs.with_bodies(equation, in_sequence)
        if earlier and (operands := jaxprs.holding(jnp.inexact, equation.invars)):
            avals = ([var.aval for var in group] for group in (earlier, operands))
            (wait,) = jax.make_jaxpr(jax.jit(_after))(*avals).eqns
            later = dict(zip(map(id, operands), wait.outvars, strict=True))
            equations.append(wait.replace(invars=[*earlier, *operands]))
            equation = equation.replace(invars=[later.get(id(v), v) for v in equation.invars])
        equations.append(equation)
        earlier = jaxprs.holding(jnp.number, equation.outvars) or earlier
    return jaxprs.with_equations(closed, equations)
