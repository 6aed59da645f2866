"""From a traced function to machine code, with or without the hints to XLA."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import jaxpr_as_fun

from powers_jax.compiler import lapack
from powers_jax.compiler.fusion import as_one_kernel, fits_one_kernel


class Uncompilable(Exception):
    """The function could not be traced or compiled in this form."""


def executable(
    function: Callable[..., Any],
    arguments: tuple[Any, ...],
    device: Any,
    *,
    overwritten: tuple[int, ...] = (),
    one_kernel: bool = False,
    options: dict[str, Any] | None = None,
) -> Callable[[], Any]:
    """Trace it now, and give the compilation, which any thread may do.

    With `one_kernel` the compiled function may return a third result, which means nothing.
    """

    def trace(function: Callable[..., Any]) -> Any:
        return jax.jit(function, donate_argnums=overwritten, keep_unused=True).trace(*arguments)

    try:
        traced = trace(function)
    except Exception as error:
        raise Uncompilable(f"{type(error).__name__}: {error}") from error
    results = jax.tree.structure(traced.out_info)

    def of(closed: Any) -> Callable[..., Any]:
        return lambda *given: jax.tree.unflatten(
            results, jaxpr_as_fun(closed)(*jax.tree.leaves(given))
        )

    if lapack.can_deadlock(traced.jaxpr, device):
        traced = trace(of(lapack.in_sequence(traced.jaxpr)))
    hinted = traced
    if one_kernel and fits_one_kernel(traced.jaxpr):
        hinted = trace(as_one_kernel(jaxpr_as_fun(traced.jaxpr)))
    lowered = hinted.lower()  # Here, since it reads settings that belong to the thread.

    def compile() -> Any:
        if one_kernel or options:
            # The hints are not a stable interface of XLA; without them only speed is lost.
            with contextlib.suppress(jax.errors.JaxRuntimeError):
                return lowered.compile(options)
        try:
            return (lowered if hinted is traced else traced.lower()).compile()
        except jax.errors.JaxRuntimeError as error:
            if "RESOURCE_EXHAUSTED" in str(error):  # No other form would need less.
                raise
            raise Uncompilable(str(error)) from error

    return compile
