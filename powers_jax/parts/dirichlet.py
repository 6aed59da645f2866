"""Kernels whose rows are drawn from Dirichlet laws."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from powers_jax.arrays import hashed
from powers_jax.mdp.kernel import FiniteKernel
from powers_jax.mdp.lists import ListedKernel
from powers_jax.mdp.task import Task
from powers_jax.parts.counts import Support
from powers_jax.parts.tallies import OnLists


def sample_kernel(support: Support, weights: Array, key: Array) -> FiniteKernel:
    """A kernel whose rows are drawn from Dirichlet(`weights`), over the possible successors."""
    places = jnp.arange(weights.size, dtype=jnp.uint32).reshape(weights.shape)
    logs = _log_gammas(weights, support.possible, places, key)
    return FiniteKernel(jax.nn.softmax(logs), support.successors)


def sample_on_lists(task: Task, counts: OnLists, prior_weight: Any, key: Array) -> ListedKernel:
    """The draw that `sample_kernel` would make from the table of these counts and their prior."""
    lists, (layers, states, actions) = counts.lists, counts.totals.shape
    if (mask := task.features.mask) is not None:  # Stages with their own actions draw apart.
        layers = max(layers, len(mask))
    weights = prior_weight / lists.spread(lists.lengths).astype(float) + counts.entries.astype(
        float
    )
    first = jnp.arange(layers, dtype=jnp.uint32)[:, None] * (states * actions)
    rows = first + lists.rows.astype(jnp.uint32)
    places = rows[..., None] * counts.width + lists.columns(counts.width).astype(jnp.uint32)

    def normalised(logs: Array) -> Array:
        drawn = jnp.exp(logs - lists.spread(lists.largest(jnp.unstack(logs, axis=1))))
        return drawn / lists.spread(lists.joined(drawn.sum(-1)))

    logs = _log_gammas(jnp.broadcast_to(weights, places.shape), lists.used[None], places, key)
    return ListedKernel(jax.vmap(normalised)(logs), lists)


def _log_gammas(weights: Array, possible: Array, places: Array, key: Array) -> Array:
    """The logarithm of a Gamma(w) draw for each entry, which its place and the key decide.

    The method is Marsaglia and Tsang's (2000), for all entries at once: `jax.random.gamma` runs a
    loop for each entry.
    """
    shape = weights + 2 / 3  # For Gamma(w + 1), which U^(1/w) turns into Gamma(w).

    def uniforms(round: Any) -> list[Array]:
        words = hashed(key, round, places)
        return [((word >> 9).astype(jnp.int32).astype(float) + 0.5) * 2.0**-23 for word in words]

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        round, found, waiting = carry
        first, second = uniforms(round)
        normal = 2**0.5 * jax.lax.erf_inv(2 * first - 1)
        t = normal / (3 * jnp.sqrt(shape))
        cube = 3 * jnp.log1p(jnp.maximum(t, -0.999))
        margin = normal**2 / 2 + shape * (cube - t * (3 + t * (3 + t)))
        accepted = waiting & (t > -0.999) & (jnp.log(second) < margin)
        return round + 1, jnp.where(accepted, cube, found), waiting & ~accepted

    start = jnp.int32(1), jnp.zeros_like(shape), possible & (weights > 0)
    cubes = jax.lax.while_loop(lambda carry: carry[2].any(), attempt, start)[1]
    return jnp.where(start[2], jnp.log(shape) + cubes + jnp.log(uniforms(0)[0]) / weights, -jnp.inf)
