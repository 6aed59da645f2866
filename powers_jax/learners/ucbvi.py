"""UCBVI: optimistic value iteration on the empirical kernel."""

from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
from jax import Array

from powers_jax import parts
from powers_jax.components import compiled
from powers_jax.learners.counting import Counting, MeanRewards
from powers_jax.mdp.task import Episode, Task
from powers_jax.parts.counts import empirical_kernel
from powers_jax.parts.policies import Policy
from powers_jax.parts.tallies import growing, may_tally, new_tally


class PlanState(NamedTuple):
    q: Array  # [H, S, A]
    rewards: MeanRewards
    counts: Any  # [H or 1, S, A, J], or a tally that stands for that table


class Ucbvi(Counting):
    """UCBVI (Azar, Osband and Munos, 2017): greedy on Q = r + P̄V + b. For fixed rewards.

    It plans on the mean of the rewards seen so far, and has no guarantee when they change.

    Args:
        bonus: "hoeffding" is 2HL/√N, with L = log(5H²SAK/δ); "bernstein" uses the variance of V.
        monotone: Whether Q only ever falls, as in the paper. That is sound for fixed rewards only.

    Example:
        >>> learner = pj.Ucbvi(radius_scale=0.003, share_stages=True)
    """

    bonus: Literal["hoeffding", "bernstein"] = "hoeffding"
    monotone: bool = True

    def init(self, task: Task) -> PlanState:
        counts = (new_tally if may_tally(self, task) else parts.new_counts)(task, self.share_stages)
        return PlanState(jnp.full(task.shape, task.horizon, float), MeanRewards.start(task), counts)

    def policy(self, task: Task, state: PlanState) -> Policy:
        return parts.greedy_policy(task, state.q)

    @growing
    @compiled
    def update(self, task: Task, state: PlanState, episode: Episode) -> tuple[PlanState, None]:
        horizon, states, actions = map(float, task.shape)
        counts, rewards = (
            parts.count_episode(task, episode, state.counts),
            state.rewards.add(task, episode),
        )
        kernel, visits = empirical_kernel(task, counts)
        log = jnp.log(5 * horizon**2 * states * actions * task.episodes / self.delta)

        def bonus(stage: Array, ahead: Array, n: Array) -> Array:
            if self.bonus == "hoeffding":
                return 2 * horizon * log / jnp.sqrt(n)
            centred = ahead - ahead.mean()
            variance = kernel.expect(stage, centred**2) - kernel.expect(stage, centred) ** 2
            later = parts.at_stage(visits, jnp.minimum(stage + 1, task.horizon - 1)).sum(-1)
            large = 84**2 * horizon**3 * states**2 * actions * log**2
            doubt = kernel.expect(stage, jnp.minimum(large / jnp.maximum(later, 1), horizon**2))
            lower_order = 7 * horizon * log / (3 * jnp.maximum(n - 1, 1))
            return jnp.sqrt(4 * log * variance.clip(0) / n) + lower_order + jnp.sqrt(4 * doubt / n)

        def backup(stage: Array, ahead: Array) -> Array:
            reward, n, before = parts.at_stage((rewards.table, visits, state.q), stage)
            hope = kernel.expect(stage, ahead) + self.radius_scale * bonus(stage, ahead, n.clip(1))
            most = horizon - 1 - stage.astype(float)
            q = reward + jnp.where(n > 0, jnp.minimum(hope, most), most)
            return jnp.minimum(q, before) if self.monotone else q

        q = parts.backward(state.q, backup, parts.greedy(task.features.mask)).q
        return PlanState(q, rewards, counts), None
