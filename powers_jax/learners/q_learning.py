"""Optimistic Q-learning, which keeps no model."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from powers_jax import parts
from powers_jax.arguments import NonNegative, OpenProbability
from powers_jax.arrays import pick
from powers_jax.components import compiled
from powers_jax.learners.base import Learner
from powers_jax.mdp.task import Episode, Task, require_table
from powers_jax.parts.policies import Policy


class QState(NamedTuple):
    q: Array  # [H, S, A]
    visits: Array  # [H, S, A]


class OptimisticQLearning(Learner):
    """Q-learning with a Hoeffding bonus (Jin, Allen-Zhu, Bubeck and Jordan, 2018).

    At the t-th visit, Q ← (1 − α) Q + α (r + V′ + b), with α = (H + 1)/(H + t), b = c √(H³ι/t)
    and ι = log(SAHK/δ). Q starts at H, and V = min(H, max Q). It reads only the rewards that it
    earned, and has no guarantee when they change.

    Args:
        radius_scale: c.
        delta: δ.

    Example:
        >>> learner = pj.OptimisticQLearning(radius_scale=0.001)
    """

    kind = "optimistic_q_learning"
    radius_scale: NonNegative = 1.0
    delta: OpenProbability = 0.05

    def init(self, task: Task) -> QState:
        require_table(task, self.kind)
        return QState(jnp.full(task.shape, task.horizon, float), jnp.zeros(task.shape, jnp.int32))

    def policy(self, task: Task, state: QState) -> Policy:
        return parts.greedy_policy(task, state.q)

    @compiled
    def update(self, task: Task, state: QState, episode: Episode) -> tuple[QState, None]:
        horizon, states, actions = map(float, task.shape)
        visited = task.visited(episode.states, episode.actions)
        tables = (state.q, state.visits, task.reward_table(episode.rewards))
        q, visits, earned = (parts.visited_rows(episode, table) for table in tables)
        # Stage h reads V of stage h + 1 before its own update, so all stages move at once.
        values = parts.masked(task.features.mask, state.q, -jnp.inf).max(-1)
        met = jnp.minimum(jax.vmap(pick)(values, episode.states[:-1]), horizon)
        ahead, count = jnp.append(met[1:], 0.0), visits.astype(float) + 1

        logarithm = jnp.log(states * actions * horizon * task.episodes / self.delta)
        bonus = self.radius_scale * jnp.sqrt(horizon**3 * logarithm / count)
        q += (horizon + 1) / (horizon + count) * (earned + ahead + bonus - q)
        after = jnp.where(visited, q[:, None, None], state.q)
        return QState(after, state.visits + visited.astype(jnp.int32)), None
