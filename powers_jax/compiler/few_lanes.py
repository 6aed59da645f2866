"""Forms that stay vectorised in a narrow batch on a CPU. None of them changes a bit.

LLVM writes out a short loop with a short body as scalar code before it tries to vectorise it. So
such a loop is made long.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from powers_jax.compiler.fusion import flat, in_memory

BELOW = 32  # From this many lanes on, LLVM keeps the loops.


def for_copying(array: Any) -> Any:
    return flat(array) if jnp.issubdtype(array.dtype, jnp.floating) else array


def exp(array: Array) -> Array:
    return in_memory(jnp.exp(flat(array))).reshape(array.shape)
