"""UCRL-VTR and UCRL-VTR+: optimistic planning on the mean of the rewards seen so far."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from powers_jax.arrays import Sum, masked
from powers_jax.learners.base import Learner, Policy, proportional_to, require_table
from powers_jax.learners.estimators import Estimator, PlainEstimator, WeightedEstimator
from powers_jax.learners.optimism import Info, OptimisticState, optimistic_values, table_targets
from powers_jax.mdp.kernel import Values, greedy
from powers_jax.mdp.task import Episode, Task


class Plan(NamedTuple):
    mean_rewards: Array  # [H, S, A]
    reward_sum: Sum
    values: Values


class GreedyPlanning(Estimator, Learner):
    """Plays the optimistic plan, splitting ties evenly, and regresses on that plan's values."""

    prunable = True

    @jax.jit
    def init(self, task: Task) -> OptimisticState:
        require_table(task, self.kind)
        # With no rewards and no data, the plan is zero: V_{H+1} = 0 gives φ_V = 0 all the way.
        zero = jnp.zeros(task.shape)
        plan = Plan(zero, Sum.zeros(task.shape), Values(zero, zero[..., 0], zero[0, :, 0]))
        return OptimisticState(self.first_estimate(task), plan)

    @jax.jit
    def policy(self, task: Task, state: OptimisticState) -> Policy:
        q = masked(task.features.mask, state.rule.values.q, -jnp.inf)
        return proportional_to(task, q >= q.max(-1, keepdims=True))

    @jax.jit
    def update(
        self, task: Task, state: OptimisticState, episode: Episode
    ) -> tuple[OptimisticState, Info]:
        played = state.rule
        targets = table_targets(played.values, episode)
        estimate, variance = self.regress(
            task, state.estimate, episode, played.values.ahead, targets
        )
        info = Info(played.values, played.mean_rewards, self.radius(task, state.estimate), variance)

        reward_sum = played.reward_sum.add(task.reward_table(episode.rewards))
        mean = reward_sum.total / estimate.episodes.astype(float)
        radius = self.radius(task, estimate)
        values = optimistic_values(task, estimate.hat, radius, mean, greedy(task.features.mask))
        return OptimisticState(estimate, Plan(mean, reward_sum, values)), info


class UcrlVtr(GreedyPlanning, PlainEstimator):
    """UCRL-VTR (Jia et al., 2020; Ayoub et al., 2020): unweighted regression, radius `beta`."""


class UcrlVtrPlus(GreedyPlanning, WeightedEstimator):
    """UCRL-VTR+ (Zhou, Gu and Szepesvári, 2021): the estimator and radii of POWERS."""
