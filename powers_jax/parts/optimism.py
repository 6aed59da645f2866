"""The optimistic Q function that POWERS, OPPO, UCRL-VTR+ and UCRL-VTR share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from powers_jax.arrays import at_stage
from powers_jax.mdp.kernel import Collapse, Values, backward
from powers_jax.mdp.task import Task
from powers_jax.parts import regression
from powers_jax.parts.regression import Ridge
from powers_jax.parts.value_regression import Estimate, Variance


class Info(NamedTuple):
    """What an optimistic learner computed for the episode it has just learned from."""

    values: Values  # Q_k and V_k
    rewards: Array  # [H, S, A]  the rewards in Q_k
    radius: Array  # [H or 1]
    variance: Variance | None


class OptimisticState(NamedTuple):
    """Matrices are [H, d, d] and vectors [H, d]. Tabular features put [S, A] blocks after H."""

    estimate: Estimate
    rule: Any  # the policy rule's state; its first field is a table [H, S, A]
    history: Any = None  # what the lazy form, or bandit feedback, needs to remember

    def _per_stage(self, array: Any) -> Any:
        library: Any = jnp if isinstance(array, jax.core.Tracer) else np
        return library.broadcast_to(array, (len(self.rule[0]), *array.shape[1:]))

    @property
    def _tilde(self) -> Ridge:
        if self.estimate.tilde is None:
            raise AttributeError("only variance-weighted learners regress the second moment")
        return self.estimate.tilde

    @property
    def sigma_hat(self) -> Any:
        return self._per_stage(self.estimate.hat.covariance())

    @property
    def b_hat(self) -> Any:
        return self._per_stage(self.estimate.hat.moment())

    @property
    def theta_hat(self) -> Any:
        return self._per_stage(self.estimate.hat.theta)

    @property
    def sigma_tilde(self) -> Any:
        return self._per_stage(self._tilde.covariance())

    @property
    def b_tilde(self) -> Any:
        return self._per_stage(self._tilde.moment())

    @property
    def theta_tilde(self) -> Any:
        return self._per_stage(self._tilde.theta)


class Step(NamedTuple):
    """One stage of the optimistic recursion, as a bonus sees it."""

    stage: Array  # h, from 0
    ahead: Array  # [S]  V_{h+1}
    phi: Array  # [S, A, d]  φ_V
    ridge: Ridge  # this stage's regression of V
    radius: Array  # []  β̂


def elliptical_bonus(step: Step) -> Array:
    """[S, A]: the paper's bonus, β̂ ‖Σ̂^{-1/2} φ_V‖."""
    return step.radius * regression.width(step.ridge, step.phi)


def optimistic_q(rewards: Array, step: Step, bonus: Array, horizon: int) -> Array:
    """Line 13: [r + ⟨θ̂, φ_V⟩ + bonus], clipped to [0, H − h + 1]."""
    unclipped = rewards + regression.predict(step.ridge, step.phi) + bonus
    return unclipped.clip(0, (horizon - step.stage).astype(float))


def optimistic_values(
    task: Task,
    ridge: Ridge,
    radius: ArrayLike,
    rewards: Array,
    collapse: Collapse,
    bonus: Callable[[Step], Array] = elliptical_bonus,
) -> Values:
    """Lines 11–14: the backward recursion under a regression's model, with a bonus.

    `radius` is a number or [H], `rewards` is [H, S, A], and `collapse` is `under(policy)` or
    `greedy(mask)`.
    """
    chex.assert_shape(rewards, task.shape)
    radii = jnp.atleast_1d(radius)

    def backup(stage: Array, ahead: Array) -> Array:
        phi = task.features.integrate(stage, ahead)
        step = Step(stage, ahead, phi, *at_stage((ridge, radii), stage))
        return optimistic_q(at_stage(rewards, stage), step, bonus(step), task.horizon)

    return backward(rewards, backup, collapse)
