"""The optimistic Q function that POWERS, OPPO, UCRL-VTR+ and UCRL-VTR share."""

from typing import Any, NamedTuple

import chex
import jax
import numpy as np
from jax import Array

from powers_jax import regression
from powers_jax.arrays import at_stage, pick
from powers_jax.learners.estimators import Estimate, Variance
from powers_jax.mdp.kernel import Collapse, Values, backward
from powers_jax.mdp.task import Episode, Task
from powers_jax.regression import Ridge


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
    history: Any = None  # what the lazy form stores

    def _per_stage(self, array: Any) -> np.ndarray:
        return np.broadcast_to(array, (len(self.rule[0]), *array.shape[1:]))

    @property
    def _tilde(self) -> Ridge:
        if self.estimate.tilde is None:
            raise AttributeError("only variance-weighted learners regress the second moment")
        return self.estimate.tilde

    @property
    def sigma_hat(self) -> np.ndarray:
        return self._per_stage(self.estimate.hat.covariance())

    @property
    def b_hat(self) -> np.ndarray:
        return self._per_stage(self.estimate.hat.moment())

    @property
    def theta_hat(self) -> np.ndarray:
        return self._per_stage(self.estimate.hat.theta)

    @property
    def sigma_tilde(self) -> np.ndarray:
        return self._per_stage(self._tilde.covariance())

    @property
    def b_tilde(self) -> np.ndarray:
        return self._per_stage(self._tilde.moment())

    @property
    def theta_tilde(self) -> np.ndarray:
        return self._per_stage(self._tilde.theta)


def optimistic_q(rewards: Array, phi: Array, hat: Ridge, radius: Array, stages_left: Any) -> Array:
    """Line 13: [r + ⟨θ̂, φ_V⟩ + β̂ ‖Σ̂^{-1/2} φ_V‖], clipped to [0, H − h + 1]."""
    bonus = radius * regression.width(hat, phi)
    return (rewards + regression.predict(hat, phi) + bonus).clip(0, stages_left)


def optimistic_values(
    task: Task, hat: Ridge, radius: Array, rewards: Array, collapse: Collapse
) -> Values:
    """Lines 11–14."""
    chex.assert_shape(rewards, task.shape)

    def backup(stage: Array, ahead: Array) -> Array:
        phi = task.features.integrate(stage, ahead)
        reward, ridge, beta = at_stage((rewards, hat, radius), stage)
        return optimistic_q(reward, phi, ridge, beta, (task.horizon - stage).astype(float))

    return backward(rewards, backup, collapse)


def table_targets(values: Values, episode: Episode) -> Array:
    """[H]: V_{h+1}(s_{h+1})."""
    return jax.vmap(pick)(values.ahead, episode.states[1:])
