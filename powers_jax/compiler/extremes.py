"""Maxima and minima of floats as selects, of which a CPU does each in one instruction.

XLA's own take three to five, to pass on NaN and to order the two zeros. These pass on NaN too, and
may give either zero.
"""

import functools
import operator
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax

from powers_jax.compiler.values import Lanes

BEATS = {"max": lax.gt, "reduce_max": lax.gt, "min": lax.lt, "reduce_min": lax.lt}


def bounded(lanes: Lanes, name: str, values: Any, bound: Any) -> Any:
    """For a bound that the lanes share, so that its test for NaN is made once for all of them."""
    # Adding even 0 also keeps LLVM from merging this select with the next, into slow logic.
    nan = lanes.rounded(jnp.where(jnp.isnan(bound), bound, 0))
    return lax.select(BEATS[name](bound, values), bound, values) + nan


def best_of(name: str, parts: Sequence[Any]) -> Any:
    best = functools.reduce(lambda a, b: lax.select(BEATS[name](a, b), a, b), parts)
    # One instruction tests two numbers. A NaN in the last part is kept by the selects.
    pairs = [jnp.isnan(a) | jnp.isnan(b) for a, b in zip(parts[::2], parts[1::2], strict=False)]
    return jnp.where(functools.reduce(operator.or_, pairs, False), jnp.nan, best)
