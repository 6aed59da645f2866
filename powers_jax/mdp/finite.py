"""Linear mixture MDPs on a finite state space (Definition 3.1)."""

import itertools
from typing import Any

import numpy as np

from powers_jax import limits
from powers_jax.arguments import check_shape, real_array
from powers_jax.errors import InputError, notice
from powers_jax.mdp import base
from powers_jax.mdp.amounts import stage_table
from powers_jax.mdp.distributions import ROUNDING, check_rows, start_distribution
from powers_jax.mdp.features import FeatureMap, MixtureFeatures, TabularFeatures, mixture_features
from powers_jax.mdp.kernel import FiniteKernel
from powers_jax.mdp.support import expand
from powers_jax.mdp.task import FeedbackKind, Task, make_task


class LinearMixtureMDP(base.MDP):
    """P_h(s′|s, a) = ⟨φ(s′|s, a), θ_h⟩.

    Args:
        features: φ, as an array [S, A, S, d] or from `mixture_features` (which takes a mask).
        theta: [H, d].
        rewards: [H, S, A] or [S, A], in any units.
        initial: The start distribution [S], or the index of the start state.
        theta_bound: B; by default the largest ‖θ_h‖, and at least 1.
        name: The label in tables.

    Example:
        >>> features = np.full((2, 3, 2, 1), 0.5)
        >>> mdp = pj.LinearMixtureMDP(features, np.ones((4, 1)), np.zeros((2, 3)), initial=0)
    """

    features: MixtureFeatures | TabularFeatures
    kernel: FiniteKernel
    state_names: tuple[str, ...] | None = None  # as a data file spells them
    action_names: tuple[str, ...] | None = None
    grid: tuple[int, int, str] | None = None  # rows, columns and each action's arrow, for drawing
    ended: np.ndarray | None = None  # [S]: the absorbing states that a reader added or found

    def __init__(
        self,
        features: Any,
        theta: Any,
        rewards: Any,
        initial: Any,
        *,
        theta_bound: float | None = None,
        name: str = "mixture",
    ) -> None:
        if not isinstance(features, FeatureMap):
            features = mixture_features(features)
        self.features, self.name, self.dim, self.mask = features, name, features.dim, features.mask
        states, actions = features.shape
        tabular = isinstance(features, TabularFeatures)
        layout = "H, S, A, J" if tabular else "H, d"
        theta = real_array("theta", theta, layout)
        self.horizon = len(theta)
        if self.horizon > limits.HORIZON:
            raise InputError(f"the horizon is {self.horizon}; the limit is {limits.HORIZON}")
        expected = (self.horizon, *features.block_shape, features.block_dim)
        check_shape("theta", theta, layout, expected)
        self.theta = base.share_equal_stages(theta)
        self.theta_bound = base.bound_on(self.theta, theta_bound)

        self.rewards = self.reward_table = stage_table(
            "rewards", rewards, (self.horizon, states, actions), self.mask
        )
        self.initial = start_distribution(initial, states)
        self.kernel = self._kernel()
        if not tabular and (norm := _largest_norm(features.vectors[0])) > 1 + ROUNDING:
            notice(
                f"{name}: the norm of phi_V reaches {norm:.3g} for a V in [0, 1], where "
                "Definition 3.1 allows 1. Only the theory radii rely on that bound."
            )

    def _kernel(self) -> FiniteKernel:
        features = self.features
        if isinstance(features, TabularFeatures):
            raw = features.scales * self.theta
        else:
            _, states, actions, _, successors = features.vectors.shape
            limits.check_array("the kernel", len(self.theta), states, actions, successors)
            raw = np.moveaxis(features.vectors[0].swapaxes(2, 3) @ self.theta.T, -1, 0)
        if self.mask is not None:  # Unavailable actions need any valid row.
            raw = np.where(self.mask[..., None], raw, np.arange(raw.shape[-1]) == 0)
        check_rows(raw.min(-1), raw.sum(-1))
        raw = np.ascontiguousarray(raw.clip(0))
        return FiniteKernel(raw / raw.sum(-1, keepdims=True), features.successors)

    def transitions(self) -> np.ndarray:
        """The kernel as a dense array [H, S, A, S]."""
        states, actions = self.features.shape
        probabilities, successors = self.kernel
        limits.check_array("the dense kernel", len(probabilities), states, actions, states)
        dense = expand(successors, probabilities[:, :, :, None], states)[:, :, :, 0]
        return np.broadcast_to(dense, (self.horizon, states, actions, states))

    def task(self, episodes: int, feedback: FeedbackKind = "full") -> Task:
        return make_task(
            self.features,
            horizon=self.horizon,
            episodes=episodes,
            theta_bound=self.theta_bound,
            feedback=feedback,
            initial=self.initial,
            **self._limit,
        )


def _largest_norm(vectors: np.ndarray) -> float:
    """max ‖φ_V‖ over V in [0, 1], which lies at a corner.

    Exact for up to six successors or for features of one sign; otherwise a lower bound.
    """
    count = vectors.shape[-1]
    if count <= 6:
        corners = itertools.product((0.0, 1.0), repeat=count)
        return max(float(np.linalg.norm(vectors @ c, axis=-1).max()) for c in corners)
    largest = 0.0
    for corner in (np.ones(vectors[:, :, 0].shape), vectors[:, :, 0] > 0, vectors[:, :, -1] < 0):
        for _ in range(3):
            image = np.einsum("sadj,saj->sad", vectors, corner)
            corner = np.einsum("sadj,sad->saj", vectors, image) > 0
        largest = max(largest, float(np.linalg.norm(image, axis=-1).max()))
        if vectors.min() >= 0:
            break
    return largest
