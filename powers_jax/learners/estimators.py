"""The two estimators of θ: plain value-targeted regression, and the variance-weighted one."""

import abc
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from powers_jax import regression
from powers_jax.arguments import NonNegative, OpenProbability
from powers_jax.arrays import at_stage
from powers_jax.components import Component
from powers_jax.learners.radii import Confidence
from powers_jax.learners.scaled import PositiveOrTheory, Radius, resolve
from powers_jax.mdp.task import Episode, Task
from powers_jax.regression import Ridge


class Estimate(NamedTuple):
    episodes: Array  # how many it has seen
    hat: Ridge  # [H or 1, ...]  the regression of V
    tilde: Ridge | None  # [H or 1, ...]  the regression of V²


class Variance(NamedTuple):
    """Lines 15–17 of Algorithm 1, each of shape [H]."""

    estimate: Array  # [V̄ V](s_h, a_h)
    error: Array  # E
    sigma_bar_squared: Array  # σ̄²
    at_floor: Array  # whether the floor decided σ̄²


class Estimator(Component):
    """Attributes:
    regularization: λ; "theory" is 1/B².
    radius_scale: Multiplies every radius, to shrink them all along one axis of a grid.
    delta: δ in the "theory" and "log_det" radii.
    share_stages: Fit one θ to all stages. Only for kernels that do not depend on the stage.
    """

    regularization: PositiveOrTheory = 1.0
    radius_scale: NonNegative = 1.0
    delta: OpenProbability = 0.05
    share_stages: bool = False

    @abc.abstractmethod
    def first_estimate(self, task: Task) -> Estimate:
        """Line 3."""

    @abc.abstractmethod
    def radius(self, task: Task, estimate: Estimate) -> Array:
        """[H or 1]: the radius of the confidence set around θ̂."""

    @abc.abstractmethod
    def regress(
        self, task: Task, estimate: Estimate, episode: Episode, ahead: Array, targets: Array
    ) -> tuple[Estimate, Variance | None]:
        """Learn from V_{h+1} (`ahead` [H, S]) and V_{h+1}(s_{h+1}) (`targets` [H])."""

    def _regularization(self, task: Task) -> Array:
        return resolve(self.regularization, theory=task.theta_bound**-2)

    def _empty(self, task: Task) -> Ridge:
        shape = (1 if self.share_stages else task.horizon, *task.features.block_shape)
        dim = task.features.block_dim
        return regression.start(shape, dim, self._regularization(task), task.compensated)

    def _confidence(self, task: Task, estimate: Estimate) -> Confidence:
        episode = (estimate.episodes + 1).astype(float)
        return Confidence(
            dim=float(task.features.dim),
            horizon=float(task.horizon),
            episode=episode,
            samples=episode * (task.horizon if self.share_stages else 1),
            regularization=self._regularization(task),
            theta_bound=task.theta_bound,
            delta=self.delta,
        )

    def _radius(self, value: Any, theory: Array, known: Confidence, span: Any, of: Ridge) -> Array:
        log_det = jnp.log(of.pivots / known.regularization).reshape(len(of.pivots), -1).sum(1)
        radius = resolve(value, theory, known.self_normalized(span, log_det))
        return jnp.atleast_1d(self.radius_scale * radius)


class PlainEstimator(Estimator):
    """Unweighted ridge regression of V_{h+1}(s_{h+1}) on φ_V(s_h, a_h).

    Attributes:
        beta: β, the radius: a number, "theory", "log_det", or a multiple such as "0.1*theory".
    """

    beta: Radius = "theory"

    def first_estimate(self, task: Task) -> Estimate:
        return Estimate(jnp.int32(0), self._empty(task), None)

    def radius(self, task: Task, estimate: Estimate) -> Array:
        known = self._confidence(task, estimate)
        return self._radius(self.beta, known.beta_hoeffding(), known, task.horizon, estimate.hat)

    def regress(
        self, task: Task, estimate: Estimate, episode: Episode, ahead: Array, targets: Array
    ) -> tuple[Estimate, None]:
        phi = _visited_features(task, episode, ahead)
        hat = _observe(task, episode, estimate.hat, phi, targets, jnp.ones(task.horizon))
        return Estimate(estimate.episodes + 1, hat, None), None


class WeightedEstimator(Estimator):
    """Ridge regression weighted by an upper bound on each target's variance.

    Attributes:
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

    def _floor(self, task: Task) -> Array:
        return resolve(self.variance_floor, theory=task.horizon**2 / task.features.dim)

    def _weighted_span(self, task: Task) -> Array:
        """The range of V/σ̄. It rests on the floor alone, so it holds even if σ̄² is too small."""
        return task.horizon / jnp.sqrt(self._floor(task))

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
        both = jax.vmap(lambda values: _visited_features(task, episode, values))
        phi, phi_squared = both(jnp.stack([ahead, ahead**2]))
        hat_here, tilde_here = (_visited_blocks(task, episode, ridge) for ridge in (hat, tilde))

        # Line 15: the estimated variance.
        first_moment = regression.predict(hat_here, phi).clip(0, horizon)
        second_moment = regression.predict(tilde_here, phi_squared).clip(0, square)
        variance = second_moment - first_moment**2
        # Line 16: E, the bound on its error.
        second_error = beta_tilde * regression.width(tilde_here, phi_squared)
        first_error = 2 * horizon * beta_bar * regression.width(hat_here, phi)
        error = jnp.minimum(second_error, square) + jnp.minimum(first_error, square)
        # Line 17.
        floor = self._floor(task)
        sigma_bar_squared = jnp.maximum(floor, variance + error)
        # Lines 18, 19 and 22, then lines 20, 21 and 22.
        hat = _observe(task, episode, hat, phi, targets, sigma_bar_squared)
        tilde = _observe(task, episode, tilde, phi_squared, targets**2, jnp.ones(horizon))
        report = Variance(variance, error, sigma_bar_squared, variance + error <= floor)
        return Estimate(count + 1, hat, tilde), report


def _visited_features(task: Task, episode: Episode, values: Array) -> Array:
    """[H, d]: φ_V(s_h, a_h)."""
    chex.assert_shape(episode.actions, (task.horizon,))
    chex.assert_shape(values, task.shape[:2])
    stages = jnp.arange(task.horizon, dtype=jnp.int32)
    visit = jax.vmap(task.features.integrate_at)
    return visit(stages, values, episode.states[:-1], episode.actions)


def _visited_blocks(task: Task, episode: Episode, ridge: Ridge) -> Ridge:
    """[H, ...]: for each stage, the regression that its (s_h, a_h) falls in."""
    visits = (episode.states[:-1], episode.actions)
    if len(ridge.pivots) < task.horizon:
        return jax.vmap(task.features.read_block, (None, 0, 0))(at_stage(ridge, 0), *visits)
    return jax.vmap(task.features.read_block)(ridge, *visits)


def _observe(task: Task, episode: Episode, ridge: Ridge, *rows: Array) -> Ridge:
    """One rank-one update for each stage: all at once, or in turn if they share a regression."""
    features = task.features

    def update(blocks: Ridge, step: tuple[Array, ...]) -> Ridge:
        state, action, *row = step
        block = regression.observe(features.read_block(blocks, state, action), *row)
        return features.write_block(blocks, state, action, block)

    steps = (episode.states[:-1], episode.actions, *rows)
    if len(ridge.pivots) == task.horizon:
        return jax.vmap(update)(ridge, steps)
    shared, _ = lax.scan(lambda old, step: (update(old, step), None), at_stage(ridge, 0), steps)
    return jax.tree.map(lambda leaf: leaf[None], shared)
