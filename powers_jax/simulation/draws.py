"""Random numbers, as a function of (seed, purpose, episode) and nothing else.

They come straight from the Threefry hash that `jax.random` is built on. One hash then serves a
whole step, and no JAX setting or version changes them.
"""

import enum
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.random import threefry2x32_p

_FEW = 32


class Purpose(enum.IntEnum):
    """Separate streams. The numbers decide every stored result, so they never change."""

    STEPS = 0
    WORLD = 1
    ADVERSARY = 2
    LEARNER = 3
    START = 4
    FEEDBACK = 5
    DELAY = 6


class Draws(NamedTuple):
    seed: Array
    episode: Array

    def _hash(self, purpose: Purpose, counters: Array) -> list[Array]:
        words = (self.seed, int(purpose), self.episode, counters)
        # The primitive needs its four words alike in shape, also under a `vmap` over seeds.
        zero = self.seed * jnp.zeros_like(counters)
        return threefry2x32_p.bind(*(jnp.uint32(word) + zero for word in words))

    def key(self, purpose: Purpose) -> Array:
        words = jnp.concatenate(self._hash(purpose, jnp.zeros(1, jnp.uint32)))
        return jax.random.wrap_key_data(words, impl="threefry2x32")

    def uniforms(self, count: int) -> list[Array]:
        """Two independent vectors in [0, 1), with 24 bits each so that both precisions agree."""
        words = self._hash(Purpose.STEPS, jnp.arange(count, dtype=jnp.uint32))
        return [(word >> 8).astype(jnp.int32).astype(float) * 2.0**-24 for word in words]


def draw_cumulative(cumulative: Array, uniform: Array) -> Array:
    """Inverse-transform sampling from unnormalised cumulative weights."""
    return (cumulative[:-1] <= uniform * cumulative[-1]).sum(dtype=jnp.int32)


def draw(weights: Array, uniform: Array) -> Array:
    """An index with probability proportional to its weight."""
    if len(weights) > _FEW:
        # A parallel cumsum can round upwards at a zero weight, which must never be drawn.
        cumulative = jnp.where(weights > 0, weights.cumsum(), 0)
        return (cumulative > uniform * cumulative.max()).argmax().astype(jnp.int32)
    # Written out, this is one kernel.
    *sums, total = itertools.accumulate(weights[i] for i in range(len(weights)))
    threshold = uniform * total
    return sum(((part <= threshold).astype(jnp.int32) for part in sums), jnp.int32(0))
