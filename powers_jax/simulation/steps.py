"""Drawing the next state, for each form of kernel."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from powers_jax.arrays import at_stage, contract, pick, rows_at
from powers_jax.mdp.features import row_of
from powers_jax.mdp.kernel import FactoredKernel
from powers_jax.mdp.lists import ListedKernel, Lists
from powers_jax.simulation.draws import draw, draw_cumulative


class FiniteSteps(NamedTuple):
    cumulative: Any  # [H or 1, S, A, J]
    successors: Any  # [H or 1, S, A, J] or None

    def noise(self, key: Array, uniforms: Array) -> Array:
        return uniforms

    def step(self, noise: Array, stage: Array, state: Array, action: Array) -> Array:
        place = draw_cumulative(row_of(self.cumulative, stage, state, action), noise)
        if self.successors is None:
            return place
        return pick(row_of(self.successors, stage, state, action), place)


class FactoredSteps(NamedTuple):
    kernel: FactoredKernel

    def noise(self, key: Array, uniforms: Array) -> Array:
        return uniforms

    def step(self, noise: Array, stage: Array, state: Array, action: Array) -> Array:
        weights = at_stage(self.kernel.theta, stage) * self.kernel.mu[state, action]
        return draw(contract("sd,d->s", self.kernel.psi, weights).clip(0), noise)


class ContinuousSteps(NamedTuple):
    sample: Partial

    def noise(self, key: Array, uniforms: Array) -> Array:
        return jax.random.split(key, len(uniforms))

    def step(self, noise: Array, stage: Array, state: Array, action: Array) -> Array:
        return self.sample(noise, stage, state, action).astype(state.dtype)


class ListedSteps(NamedTuple):
    cumulative: Any  # [H or 1, n, W], along each row
    lists: Lists

    @classmethod
    def of(cls, kernel: ListedKernel) -> "ListedSteps":
        within, lists = kernel.probabilities.cumsum(-1), kernel.lists
        before = within[..., -1].cumsum(1) - within[..., -1]
        before -= before[:, lists.spread(lists.starts)[:, 0]]
        return cls(before[..., None] + within, lists)

    def noise(self, key: Array, uniforms: Array) -> Array:
        return uniforms

    def step(self, noise: Array, stage: Array, state: Array, action: Array) -> Array:
        lists, (layers, count, width) = self.lists, self.cumulative.shape
        pieces = lists.window(state * lists.starts.shape[1] + action)
        sums = rows_at(self.cumulative.reshape(-1, width), stage % layers * count + pieces).ravel()
        # The window may repeat its last piece, so the place is the first that exceeds the draw.
        places = jnp.arange(len(sums), dtype=jnp.int32)
        place = jnp.where(sums > noise * sums[-1], places, len(sums) - 1).min()
        return pick(rows_at(lists.successors, pieces).ravel(), place)


Steps = FiniteSteps | FactoredSteps | ContinuousSteps | ListedSteps
