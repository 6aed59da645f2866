"""JAX's random bits, in a form that vectorises over the lanes."""

from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.random import threefry_prng_impl

from powers_jax.compiler.fusion import in_memory


def threefry(first_key: Any, second_key: Any, x: Any, y: Any) -> list[Any]:
    """Threefry-2x32 (Salmon et al., 2011) as one expression. JAX's makes 5 passes over memory."""
    keys = (first_key, second_key, first_key ^ second_key ^ np.uint32(0x1BD11BDA))
    x, y = x + keys[0], y + keys[1]
    for group in range(1, 6):
        for turn in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            x += y
            y = ((y << np.uint32(turn)) | (y >> np.uint32(32 - turn))) ^ x
        x, y = x + keys[group % 3], y + keys[(group + 1) % 3] + np.uint32(group)
    return [x, y]


def in_one_loop(words: list[Any]) -> list[Any]:
    """XLA would hash once for each word. Only a reduction has two results, so this is 0 | w | w."""
    twice, zeros = [lax.broadcast(word, (2,)) for word in words], [np.uint32(0)] * len(words)
    return in_memory(lax.reduce(twice, zeros, lambda a, b: list(map(lax.bitwise_or, a, b)), [0]))


def bits_as_hash(equation: Any) -> Any:
    """What `random_bits` hides, as a jaxpr of one Threefry key's two words; None for other keys."""
    key, params = equation.invars[0].aval, equation.params
    usual = {"bit_width": params["bit_width"], "shape": params["shape"], "num_streams": 1}
    others = any(value != usual.get(name) for name, value in params.items())
    if others or key.shape or str(key.dtype) != "key<fry>":
        return None

    def bits(words: Any) -> Any:
        return threefry_prng_impl.random_bits(words, params["bit_width"], params["shape"])

    return jax.make_jaxpr(bits)(np.zeros(2, np.uint32))
