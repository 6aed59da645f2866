"""What finite and factored MDPs have in common."""

import abc
import functools
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np

from powers_jax.arguments import check_shape, real_array
from powers_jax.errors import InputError
from powers_jax.mdp.kernel import Kernel, plan_on_host
from powers_jax.mdp.task import Task

# What storing probabilities in float32, or printing five digits, can cost.
ROUNDING = 1e-4


class MDP(abc.ABC):
    """An episodic linear mixture MDP with its true θ. Its arrays are float64 NumPy."""

    name: str
    horizon: int
    dim: int
    theta: np.ndarray  # [H or 1, ...]
    theta_bound: float  # B
    rewards: np.ndarray  # [H, S, A], or the parameters of a reward function
    mask: np.ndarray | None = None  # [1, S, A]
    support: str | None = None  # of a tabular MDP: "known" or "unknown" to the learner
    parameters: Mapping[str, Any] = MappingProxyType({})  # of its family, for tables
    inputs: Mapping[str, str] = MappingProxyType({})  # the SHA-256 of each file it was read from

    # On the states where regret is evaluated: all of them, or a grid.
    kernel: Kernel
    initial: np.ndarray  # [S]
    reward_table: np.ndarray  # [H, S, A]

    @abc.abstractmethod
    def task(self, episodes: int) -> Task:
        """What a learner is told about this MDP, for use step by step."""

    @functools.cached_property
    def optimal_value(self) -> float:
        """The best expected return of one episode, under the MDP's own rewards."""
        return float(self.initial @ plan_on_host(self.kernel, self.reward_table, self.mask)[0])

    @functools.cached_property
    def uniform_value(self) -> float:
        """The same for the policy that picks uniformly among the available actions."""
        values, _ = plan_on_host(self.kernel, self.reward_table, self.mask, uniform=True)
        return float(self.initial @ values)

    @property
    def stationary(self) -> bool:
        """Whether all stages have the same kernel."""
        return len(self.theta) == 1

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name}: H={self.horizon}, d={self.dim}>"


def share_equal_stages(theta: np.ndarray) -> np.ndarray:
    return theta[:1] if (theta == theta[0]).all() else theta


def bound_on(theta: np.ndarray, given: float | None) -> float:
    """B of Definition 3.1: the user's, if it holds, or else the least valid one."""
    norms = np.linalg.norm(theta.reshape(len(theta), -1), axis=1)
    if given is None:
        return max(1.0, float(norms.max()))
    if not norms.max() <= given * (1 + ROUNDING):
        raise InputError(
            f"theta_bound = {given:g}, but theta has norm {norms.max():g} at stage {norms.argmax()}"
        )
    return float(given)


def start_distribution(initial: Any, states: int) -> np.ndarray:
    """[S] from a distribution or from the index of the one start state."""
    if isinstance(initial, int | np.integer):
        if not 0 <= initial < states:
            raise InputError(f"the start state {initial} is not between 0 and {states - 1}")
        return (np.arange(states) == initial).astype(float)
    weights = real_array("initial", initial, "S")
    check_shape("initial", weights, "S", (states,))
    if weights.min() < 0:
        raise InputError(f"initial is negative at state {weights.argmin()}")
    if abs(weights.sum() - 1) > ROUNDING:
        raise InputError(f"initial sums to {weights.sum():.6g}, not 1")
    return weights / weights.sum()


def check_rows(
    least: np.ndarray, total: np.ndarray, tolerance: float = ROUNDING, slack: float = ROUNDING
) -> None:
    """Name the first (stage, state, action) whose smallest or total probability is wrong."""
    for wrong, values, problem in (
        (least < -slack, least, "has the negative probability {:.6g}"),
        (abs(total - 1) > tolerance, total, "has probabilities that sum to {:.6g}, not 1"),
    ):
        if wrong.any():
            stage, state, action = index = np.unravel_index(wrong.argmax(), wrong.shape)
            raise InputError(
                f"stage {stage}, state {state}, action {action} (counting from 0) "
                + problem.format(values[index])
            )


def reward_range(rewards: np.ndarray) -> tuple[float, float]:
    """The interval that is mapped to [0, 1] for learning; [0, 1] itself if the rewards fit."""
    low, high = min(0.0, float(rewards.min())), max(0.0, float(rewards.max()))
    return (0.0, 1.0) if low == 0 and high <= 1 else (low, high)
