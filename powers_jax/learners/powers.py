"""POWERS (He, Zhou and Gu, 2022, Algorithm 1), and OPPO, which differs in its estimator only."""

import jax
import jax.numpy as jnp

from powers_jax.arrays import per_stage
from powers_jax.learners import lazy
from powers_jax.learners.base import Learner, Policy, lazy_features, proportional_to
from powers_jax.learners.estimators import Estimator, PlainEstimator, WeightedEstimator
from powers_jax.learners.mirror import MirrorDescent
from powers_jax.learners.optimism import Info, OptimisticState, optimistic_values, table_targets
from powers_jax.learners.scaled import LearningRate, PositiveOrTheory, Radius
from powers_jax.mdp.kernel import under
from powers_jax.mdp.task import Episode, Task


class PolicyOptimization(MirrorDescent, Estimator, Learner):
    """Algorithm 1 around any estimator. Comments give its line numbers."""

    prunable = True

    @jax.jit
    def init(self, task: Task) -> OptimisticState:
        features = lazy_features(task)
        history = features and lazy.empty_history(features, task.horizon)
        return OptimisticState(self.first_estimate(task), self.first_logits(task), history)  # 1–3

    def policy(self, task: Task, state: OptimisticState) -> Policy:
        policy = _exponentiate(task, state.rule.logits)
        if features := lazy_features(task):
            return lazy.LazyPolicy(policy.table, features, state.history, state.estimate.episodes)
        return policy

    def update(
        self, task: Task, state: OptimisticState, episode: Episode
    ) -> tuple[OptimisticState, Info]:
        if features := lazy_features(task):
            lazy.check_room(features, state.estimate.episodes)
        return self._update(task, state, episode)

    @jax.jit
    def _update(
        self, task: Task, state: OptimisticState, episode: Episode
    ) -> tuple[OptimisticState, Info]:
        estimate, history = state.estimate, state.history
        policy = self.policy(task, state)
        rewards = task.reward_table(episode.rewards)  # 9
        radius = self.radius(task, estimate)
        values = optimistic_values(
            task, estimate.hat, radius, rewards, under(policy.table)
        )  # 11–14

        if isinstance(policy, lazy.LazyPolicy):
            integrals = jax.vmap(policy.features.oracle)(values.ahead)
            hat, beta = per_stage((estimate.hat._replace(excess=None), radius), task.horizon)
            rate = self.rate(task, estimate.episodes)
            record = lazy.Record(integrals, hat, beta, episode.rewards, rate)
            targets = policy.targets(record, episode.states)
            history = lazy.remember(policy.features, history, estimate.episodes, record)
        else:
            targets = table_targets(values, episode)

        estimate, variance = self.regress(task, estimate, episode, values.ahead, targets)  # 15–22
        logits = self.descend(task, state.rule, values.q)  # 7, for the next episode
        return OptimisticState(estimate, logits, history), Info(values, rewards, radius, variance)


@jax.jit
def _exponentiate(task: Task, logits: jax.Array) -> Policy:
    return proportional_to(task, jnp.exp(logits))


class Powers(PolicyOptimization, WeightedEstimator):
    """POWERS: variance-weighted regression with mirror descent.

    It takes the radii `beta_hat`, `beta_tilde` and `beta_bar` (the paper's schedules by default),
    `regularization` (λ) and `learning_rate` (α). docs/learners.md lists the other options.
    """


class Recommended(Powers):
    """POWERS with one set of hyperparameters chosen across problems, for use without tuning.

    docs/findings.md has how it was chosen and how far it falls behind tuning. It has no guarantee.
    """

    beta_hat: Radius = 0.2813
    beta_tilde: Radius = 0.003402
    beta_bar: Radius = 0.005014
    variance_floor: PositiveOrTheory = 2.776
    regularization: PositiveOrTheory = 0.06372
    learning_rate: LearningRate = 18.3


class Oppo(PolicyOptimization, PlainEstimator):
    """OPPO (Cai et al., 2020): unweighted regression with mirror descent; its radius is `beta`."""
