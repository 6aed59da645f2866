"""Choosing float32 or float64 for a block of code, without touching any global setting."""

import contextlib
import importlib
from collections.abc import Iterator
from typing import Any, Literal

import jax
import jax.extend.backend

Precision = Literal["float32", "float64"]


@contextlib.contextmanager
def use_precision(precision: Precision) -> Iterator[None]:
    """Compute in this precision, with full-precision matrix products, on the current thread.

    Args:
        precision: "float32" or "float64".

    Example:
        >>> with pj.use_precision("float64"):
        ...     task = pj.river_swim().task(episodes=100)
    """
    if precision not in ("float32", "float64"):
        raise ValueError(f"precision must be 'float32' or 'float64', not {precision!r}")
    # enable_x64 moved out of jax.experimental in JAX 0.8.
    home = jax if hasattr(jax, "enable_x64") else importlib.import_module("jax.experimental")
    with home.enable_x64(precision == "float64"), jax.default_matmul_precision("highest"):
        yield


def host_device() -> Any:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS=cuda leaves no CPU, and a GPU does have float64.
        return jax.local_devices()[0]


@contextlib.contextmanager
def on_the_cpu() -> Iterator[bool]:
    """Compute on the CPU, and start no accelerator: JAX takes most of a GPU's memory as it does.

    JAX chooses its platforms once. If it has yet to, it is made to choose again afterwards, and
    this yields True.
    """
    from jax._src import xla_bridge  # Nothing public tells whether it has chosen.

    usual = jax.config.values["jax_platforms"]
    if usual == "cpu" or getattr(xla_bridge, "backends_are_initialized", lambda: True)():
        with jax.default_device(host_device()):
            yield False
        return
    jax.config.update("jax_platforms", "cpu")
    try:
        yield True
    finally:
        jax.config.update("jax_platforms", usual)
        jax.extend.backend.clear_backends()


@contextlib.contextmanager
def on_host() -> Iterator[None]:
    """float64 on the CPU, for checking a user's functions: TPUs have no float64."""
    with on_the_cpu(), use_precision("float64"):
        yield
