"""Policy optimisation with dilated bonuses, which explore globally."""

import jax.numpy as jnp
from jax import Array

from powers_jax import parts
from powers_jax.arguments import NonNegative
from powers_jax.components import compiled
from powers_jax.learners.base import played_policy
from powers_jax.learners.counting import Counting, sizes
from powers_jax.learners.pomd import LogitState
from powers_jax.mdp.task import Episode, Task, initial_of
from powers_jax.parts.policies import Policy
from powers_jax.parts.scaled import PositiveOrTheory


class DilatedBonuses(Counting):
    """Dilated bonuses (Luo, Wei and Lee, 2021): π ∝ π exp(−η(Q̂ − B)), in doubling epochs.

    It reads only the rewards that it earned, whatever the feedback.

    Args:
        learning_rate: η; "theory" is min(1/(24H³), 1/√(XAHK)), with X = HS.
        implicit_exploration: γ; "theory" is 2ηH, with the η in use.
        bonus_scale: Multiplies the bonus b.

    Example:
        >>> learner = pj.DilatedBonuses(learning_rate=0.02, radius_scale=0.01, bonus_scale=0.1)
    """

    learning_rate: PositiveOrTheory = "theory"
    implicit_exploration: PositiveOrTheory = "theory"
    bonus_scale: NonNegative = 1.0

    def init(self, task: Task) -> LogitState:
        initial_of(task, self.kind)
        return LogitState(jnp.zeros(task.shape), parts.Epochs.start(task, self.share_stages))

    def policy(self, task: Task, state: LogitState) -> Policy:
        return parts.proportional_to(task, jnp.exp(state.logits))

    @compiled
    def update(self, task: Task, state: LogitState, episode: Episode) -> tuple[LogitState, None]:
        horizon, states, actions, episodes = sizes(task)
        theory = jnp.minimum(1 / (24 * horizon**3), (states * actions * horizon * episodes) ** -0.5)
        rate = parts.resolve(self.learning_rate, theory)
        gamma = parts.resolve(self.implicit_exploration, 2 * rate * horizon)
        box, policy = (
            self.box(task, state.model.frozen, 2),
            played_policy(self, task, state, episode),
        )
        every = jnp.indices(task.shape[:2], jnp.int32)[1]
        upper, lower = (
            parts.reach_bound(box, task.initial, policy, every, side)[..., None] * policy
            for side in (True, False)
        )

        visited = task.visited(episode.states, episode.actions)
        seen = jnp.where(visited, 1 - task.reward_table(episode.rewards), 0)
        q = jnp.where(visited, parts.from_here_on(seen) / (upper + gamma), 0)
        local = (policy * horizon * (3 * gamma + upper - lower) / (upper + gamma)).sum(-1)

        def backup(stage: Array, ahead: Array) -> Array:
            dilated = (1 + 1 / horizon) * box.best(stage, ahead)
            return self.bonus_scale * parts.at_stage(local, stage)[:, None] + dilated

        bonus = parts.backward(q, backup, parts.under(policy)).q
        logits = parts.mirror_step(task, state.logits, rate * (bonus - q))
        return LogitState(logits, state.model.add(task, episode)), None
