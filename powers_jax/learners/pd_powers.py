"""PD-POWERS (Yu, Bae and Lee, 2026): POWERS on a Lagrangian, with a second critic for the costs."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from powers_jax import parts
from powers_jax.arguments import NonNegative, Positive
from powers_jax.components import compiled
from powers_jax.errors import InputError
from powers_jax.learners.base import own_policy, played_policy
from powers_jax.learners.forms import form_of
from powers_jax.learners.powers import Powers
from powers_jax.mdp.task import Episode, Task


class PrimalDualState(NamedTuple):
    """It also gives the fields of `primal`, such as `theta_hat`."""

    primal: parts.OptimisticState  # the policy, and the critic of the rewards
    utility: parts.Estimate  # the critic of g = 1 − c
    multiplier: Array  # Y

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.primal, name)


class PdPowers(Powers):
    """PD-POWERS (Yu, Bae and Lee, 2026), for an MDP with a constraint. Without one it is POWERS.

    The policy takes the step π ∝ π exp(α (Q_r + Y Q_g)), where g = 1 − c, and then
    Y ← max(0, (1 − sαηH³) Y + η (H − b − V_g(s_1) − s (αH³ + 2wH²))). `fixed_share` is w.

    Args:
        dual_rate: η, the step of the multiplier Y.
        dual_slack: s. The source has 1, at which Y stays 0 unless α is tiny.
        dual_bound: The largest Y; by default there is none.

    Example:
        >>> learner = pj.PdPowers(beta_hat=0.1, beta_tilde=0.1, beta_bar=0.1, dual_rate=0.01)
    """

    prunable = True
    dual_rate: NonNegative = 0.05
    dual_slack: NonNegative = 0.0
    dual_bound: Positive | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self._adaptive and isinstance(self.dual_slack, float) and self.dual_slack:
            raise InputError("dual_slack needs one α, and learning_rate = 'adahedge' has many")

    def init(self, task: Task) -> Any:
        primal = super().init(task)
        if task.costs is None:
            return primal
        return PrimalDualState(primal, self.first_estimate(task), jnp.zeros(()))

    def update(self, task: Task, state: Any, episode: Episode) -> tuple[Any, parts.Info]:
        if task.costs is None:
            return super().update(task, state, episode)
        return self._primal_dual(task, state, episode)

    @compiled
    def _primal_dual(
        self, task: Task, state: PrimalDualState, episode: Episode
    ) -> tuple[PrimalDualState, parts.Info]:
        primal, utility, multiplier = state
        policy, played = own_policy(self, task, state), played_policy(self, task, state, episode)
        rewards, correction, history = form_of(task).observe(
            primal, played, episode, self.implicit_exploration
        )
        estimate, info = self._critic(task, primal.estimate, episode, policy, rewards)
        utility, of_utility = self._critic(task, utility, episode, policy, 1 - task.costs)

        q = info.values.q + correction + multiplier * of_utility.values.q
        after = parts.OptimisticState(estimate, self.descend(task, primal.rule, q), history)
        shortfall = task.horizon - task.budget - of_utility.values.first[episode.states[0]]
        multiplier = self._dual_step(task, primal.estimate.episodes, multiplier, shortfall)
        return PrimalDualState(after, utility, multiplier), info

    def _critic(
        self, task: Task, estimate: parts.Estimate, episode: Episode, policy: Array, gains: Array
    ) -> tuple[parts.Estimate, parts.Info]:
        """Lines 11–22 of POWERS: the policy's optimistic values, and the regression on them."""
        radius, bonus = self.radius(task, estimate), functools.partial(self.bonus, task, estimate)
        collapse = parts.under(policy)
        values = parts.optimistic_values(task, estimate.hat, radius, gains, collapse, bonus)
        targets = parts.visited_values(episode, values.ahead)
        estimate, variance = self.regress(task, estimate, episode, values.ahead, targets)
        return estimate, parts.Info(values, gains, radius, variance)

    def _dual_step(self, task: Task, episodes: Array, multiplier: Array, shortfall: Array) -> Array:
        horizon = float(task.horizon)
        alpha = 0.0 if self._adaptive else self.rate(task, episodes)
        share = 0.0 if self.fixed_share is None else self.fixed_share
        slack = alpha * horizon**3 * (1 + multiplier) + 2 * share * horizon**2
        moved = multiplier + self.dual_rate * (shortfall - self.dual_slack * slack)
        return moved.clip(0, self.dual_bound)
