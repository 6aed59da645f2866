"""POWERS: Algorithm 1 of He, Zhou and Gu (2022), top to bottom. Comments give its line numbers.

Lines 5 and 8, which draw the states and actions, belong to whoever plays the policy. OPPO shares
the first half of this file, and UCRL-VTR+ the second.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from powers_jax.arguments import Positive
from powers_jax.components import compiled
from powers_jax.learners.base import Learner, own_policy, played_policy
from powers_jax.learners.forms import check_room, form_of
from powers_jax.learners.options import Estimator, MirrorDescent
from powers_jax.mdp.kernel import under
from powers_jax.mdp.task import Episode, Task
from powers_jax.parts.optimism import Info, OptimisticState, optimistic_values
from powers_jax.parts.policies import Policy
from powers_jax.parts.regression import predict, width
from powers_jax.parts.scaled import PositiveOrTheory, Radius, resolve
from powers_jax.parts.value_regression import (
    Estimate,
    Variance,
    observe_episode,
    visited_features,
    visited_regression,
)


class PolicyOptimization(MirrorDescent, Estimator, Learner):
    """Lines 1–14: mirror descent on an optimistic Q.

    Args:
        implicit_exploration: Under bandit feedback, γ in the estimate of the rewards; by default
            1/(4H√(Ak)) in episode k. No guarantee covers that setting.
    """

    implicit_exploration: Positive | None = None

    @compiled
    def init(self, task: Task) -> OptimisticState:
        logits = self.first_logits(task)  # 1, 2: the uniform policy
        estimate = self.first_estimate(task)  # 3: Σ = λI, b = 0
        return OptimisticState(estimate, logits, form_of(task).first_history())

    def policy(self, task: Task, state: OptimisticState) -> Policy:
        return form_of(task).policy(state)  # π ∝ exp(logits)

    @functools.partial(compiled, first=lambda self, task, state, episode: check_room(task, state))
    def update(
        self, task: Task, state: OptimisticState, episode: Episode
    ) -> tuple[OptimisticState, Info]:
        form, estimate, policy = form_of(task), state.estimate, own_policy(self, task, state)

        # 9: observe the reward function.
        played = played_policy(self, task, state, episode)
        rewards, correction, history = form.observe(
            state, played, episode, self.implicit_exploration
        )

        # 11–14: from the last stage back, Q = [r + ⟨θ̂, φ_V⟩ + bonus] and V = E_π Q.
        radius, bonus = self.radius(task, estimate), functools.partial(self.bonus, task, estimate)
        values = optimistic_values(task, estimate.hat, radius, rewards, under(policy), bonus)

        # 15–22: regress V_{h+1}(s_{h+1}) on φ_V(s_h, a_h).
        rate, state = functools.partial(self.rate, task), state._replace(history=history)
        targets, history = form.targets(state, episode, values.ahead, radius, rate)
        estimate, variance = self.regress(task, estimate, episode, values.ahead, targets)

        # 7, of the next episode: π ∝ π exp(αQ).
        logits = self.descend(task, state.rule, values.q + correction)
        return OptimisticState(estimate, logits, history), Info(values, rewards, radius, variance)


class WeightedEstimator(Estimator):
    """Lines 15–22: ridge regression weighted by an upper bound on each target's variance.

    Args:
        beta_hat: β̂, the radius of the bonus: a number, "theory", "log_det", or a multiple such
            as "0.1*theory".
        beta_tilde: β̃, the radius for the second moment in E.
        beta_bar: β̄, the radius for the first moment in E.
        variance_floor: The least σ̄²; "theory" is H²/d.
    """

    beta_hat: Radius = "theory"
    beta_tilde: Radius = "theory"
    beta_bar: Radius = "theory"
    variance_floor: PositiveOrTheory = "theory"

    def first_estimate(self, task: Task) -> Estimate:
        return Estimate(jnp.int32(0), self._empty(task), self._empty(task))

    def radius(self, task: Task, estimate: Estimate) -> Array:
        known, span = self._confidence(task, estimate), self._weighted_span(task)
        return self._radius(self.beta_hat, known.beta_hat(), known, span, estimate.hat)

    def regress(
        self, task: Task, estimate: Estimate, episode: Episode, ahead: Array, targets: Array
    ) -> tuple[Estimate, Variance]:
        count, hat, tilde = estimate
        assert tilde is not None
        horizon, square = task.horizon, task.horizon**2
        known, span = self._confidence(task, estimate), self._weighted_span(task)
        beta_bar = self._radius(self.beta_bar, known.beta_bar(), known, span, hat)
        beta_tilde = self._radius(self.beta_tilde, known.beta_tilde(), known, square, tilde)
        both = jax.vmap(lambda values: visited_features(task, episode, values))
        phi, phi_squared = both(jnp.stack([ahead, ahead**2]))
        hat_here, tilde_here = (visited_regression(task, episode, ridge) for ridge in (hat, tilde))

        # 15: the estimated variance.
        first_moment = predict(hat_here, phi).clip(0, horizon)
        second_moment = predict(tilde_here, phi_squared).clip(0, square)
        variance = second_moment - first_moment**2

        # 16: E, the bound on its error.
        second_error = beta_tilde * width(tilde_here, phi_squared)
        first_error = 2 * horizon * beta_bar * width(hat_here, phi)
        error = jnp.minimum(second_error, square) + jnp.minimum(first_error, square)

        # 17: σ̄².
        weight = jnp.broadcast_to(self.variance_weight(task, variance, error), (horizon,))

        # 18, 19 and 22 for Σ̂, b̂ and θ̂; then 20, 21 and 22 for Σ̃, b̃ and θ̃.
        hat = observe_episode(task, episode, hat, phi, targets, weight)
        tilde = observe_episode(task, episode, tilde, phi_squared, targets**2, jnp.ones(horizon))
        report = Variance(variance, error, weight, weight <= self._floor(task))
        return Estimate(count + 1, hat, tilde), report

    def variance_weight(self, task: Task, variance: Array, error: Array) -> Array:
        """[H]: line 17, σ̄² = max(floor, variance + E). Override it to try another."""
        return jnp.maximum(self._floor(task), variance + error)

    def _floor(self, task: Task) -> Array:
        return resolve(self.variance_floor, theory=task.horizon**2 / task.features.dim)

    def _weighted_span(self, task: Task) -> Array:
        """The range of V/σ̄. It rests on the floor alone, so it holds even if σ̄² is too small."""
        return task.horizon / jnp.sqrt(self._floor(task))


class Powers(PolicyOptimization, WeightedEstimator):
    """POWERS (He, Zhou and Gu, 2022): variance-weighted regression with mirror descent.

    The default radii are the paper's, which barely learn. Tune them, or use `Auto`.

    Example:
        >>> learner = pj.Powers(beta_hat=0.45, beta_tilde=0.1, beta_bar=0.1)
    """

    prunable = True
