"""Linear mixture MDPs with factored features, on large or continuous state spaces."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from powers_jax import limits
from powers_jax.arguments import check_shape, real_array
from powers_jax.errors import InputError, notice
from powers_jax.mdp import base
from powers_jax.mdp.distributions import ROUNDING, check_rows, start_distribution
from powers_jax.mdp.factored import (
    FactoredFeatures,
    check_states,
    evaluate,
    reward_function,
    reward_table,
)
from powers_jax.mdp.kernel import FactoredKernel
from powers_jax.mdp.spaces import Box, simpson_grids
from powers_jax.mdp.task import FeedbackKind, Task, make_task
from powers_jax.precision import on_host

_GRID_TOLERANCE = 1e-2
_SIGN_CHECKS = 2 * 10**8


class FactoredMDP(base.MDP):
    """P_h(s′|s, a) = Σ_i θ_{h,i} ψ_i(s′) μ_i(s, a): a probability, or a density on a `Box`.

    Args:
        features: ψ, μ and the learner's oracle.
        theta: [H, d].
        rewards: The parameters of `reward`, which adversaries change; without `reward`, a table
            [H, S, A] in [0, 1].
        initial: A start distribution [S] or state id; on a box, the start state's vector.
        reward: A JAX function (parameters, stage, state, action) → a number in [0, 1].
        sample: On a box, a JAX function (key, stage, state, action) → next state, drawn from P.
        grid: On a box, the intervals per axis of the grid on which regret is evaluated; a
            multiple of 4. A grid with half as many gives the estimate of its error.
        theta_bound: B; by default the largest ‖θ_h‖, and at least 1.
        name: The label in tables.

    Example:
        >>> psi, mu = np.eye(2), np.full((2, 3, 2), 0.5)
        >>> features = pj.FactoredFeatures(psi, mu)
        >>> mdp = pj.FactoredMDP(features, np.ones((4, 2)), np.zeros((4, 2, 3)), initial=0)
    """

    kernel: FactoredKernel

    def __init__(
        self,
        features: FactoredFeatures,
        theta: Any,
        rewards: Any,
        initial: Any,
        *,
        reward: Callable[..., Any] | None = None,
        sample: Callable[..., Any] | None = None,
        grid: int = 128,
        theta_bound: float | None = None,
        name: str = "factored",
    ) -> None:
        self.features, self.reward, self.sample, self.name = features, reward, sample, name
        self.dim = features.dim
        theta = real_array("theta", theta, "H, d")
        self.horizon = len(theta)
        check_shape("theta", theta, "H, d", (self.horizon, self.dim))
        self.theta = base.share_equal_stages(theta)
        self.theta_bound = base.bound_on(self.theta, theta_bound)
        self.rewards = real_array("rewards", rewards)
        space, actions = features.domain
        if isinstance(space, Box):
            self.points, weights = self._grid(space, grid, initial)
            initial = len(self.points) - 1
        else:
            limits.check_array("exact regret's table", space, actions, max(self.horizon, self.dim))
            self.points, weights = np.arange(space, dtype=np.int32), np.ones((1, space))
            if reward is None:
                check_shape("rewards", self.rewards, "H, S, A", (self.horizon, space, actions))
        self.initial = start_distribution(initial, len(self.points))

        with on_host():
            psi, mu = features.psi_at(self.points), features.mu_at(self.points)
            self.reward_table = self._reward_table()
            if isinstance(space, Box):
                self._check_sampler(space)
        self.kernels = tuple(self._kernel(psi * w[:, None], mu) for w in weights)
        self.kernel = self.kernels[0]
        tolerance = _GRID_TOLERANCE if isinstance(space, Box) else ROUNDING
        try:
            # Probabilities on a large space are all small, so judge them against the uniform one.
            least, slack = self._least_probability(psi, mu), ROUNDING / weights[0].sum()
            check_rows(least, self.kernel.mass, tolerance, slack)
        except InputError as error:
            where = " (states number the points of `grid`)" if isinstance(space, Box) else ""
            raise InputError(f"{error}{where}") from None
        # Each coordinate at its own worst V bounds the norm, exactly so if ψ is never negative.
        extreme = np.maximum(self.kernel.psi.clip(0).sum(0), -self.kernel.psi.clip(None, 0).sum(0))
        if (norm := np.linalg.norm(mu * extreme, axis=-1).max()) > 1 + tolerance:
            notice(
                f"{name}: the norm of phi_V may reach {norm:.3g} for a V in [0, 1], where "
                "Definition 3.1 allows 1. Only the theory radii rely on that bound."
            )

    def _grid(self, box: Box, grid: int, initial: Any) -> tuple[np.ndarray, np.ndarray]:
        """The grid's points and weights, followed by the start state with weight 0."""
        if self.reward is None or self.sample is None:
            raise InputError("an MDP on a Box needs the functions `reward` and `sample`")
        if grid < 4 or grid % 4:
            raise InputError(f"grid = {grid}: should be a positive multiple of 4")
        _, actions = self.features.domain
        limits.check_array("the grid", (grid + 1) ** box.dim, actions, max(self.horizon, self.dim))
        points, weights = simpson_grids(box, grid)
        start = check_states(box, "initial", initial, ())
        return np.vstack([points, start]), np.pad(weights, [(0, 0), (0, 1)])

    def _reward_table(self) -> np.ndarray:
        _, actions = self.features.domain
        function, parameters = reward_function(self.reward), jax.numpy.asarray(self.rewards)
        table = evaluate(
            "reward, over stages and actions,",
            lambda state: reward_table(function, parameters, self.horizon, state[None], actions)[
                :, 0
            ],
            self.points,
            self.horizon,
            actions,
        )
        if table.min() < -ROUNDING or table.max() > 1 + ROUNDING:
            raise InputError(
                f"rewards run from {table.min():g} to {table.max():g}; "
                "a factored MDP needs them in [0, 1]"
            )
        return np.ascontiguousarray(table.swapaxes(0, 1))

    def _check_sampler(self, box: Box) -> None:
        sample, zero = self.sample, jax.numpy.int32(0)
        assert sample is not None
        key = jax.random.key(0)
        drawn = evaluate("sample", lambda s: sample(key, zero, s, zero), self.points, box.dim)
        check_states(box, "the states that sample draws", drawn, (len(drawn),))

    def _kernel(self, weighted_psi: np.ndarray, mu: np.ndarray) -> FactoredKernel:
        mass = np.einsum("sad,hd->hsa", mu, self.theta * weighted_psi.sum(0))
        return FactoredKernel(self.theta, mu, weighted_psi, mass)

    def _least_probability(self, psi: np.ndarray, mu: np.ndarray) -> np.ndarray:
        """min over s′, as [H or 1, S, A]. On a space too large for all pairs, over some s′."""
        least = np.zeros((len(self.theta), *mu.shape[:2]))
        if min(psi.min(), mu.min(), self.theta.min()) >= 0:
            return least
        stride = -(-least.size * len(psi) // _SIGN_CHECKS)
        for row in psi[::stride]:
            least = np.minimum(least, np.moveaxis(mu @ (self.theta * row).T, -1, 0))
        return least

    def _unconstrainable(self) -> str | None:
        return "its states are continuous" if isinstance(self.features.space, Box) else None

    def task(self, episodes: int, feedback: FeedbackKind = "full") -> Task:
        return make_task(
            self.features,
            horizon=self.horizon,
            episodes=episodes,
            theta_bound=self.theta_bound,
            reward=self.reward,
            reward_shape=self.rewards.shape,
            feedback=feedback,
            initial=None if isinstance(self.features.space, Box) else self.initial,
            **self._limit,
        )
