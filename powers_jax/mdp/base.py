"""What finite and factored MDPs have in common."""

import abc
import copy
import functools
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, TypeVar

import numpy as np

from powers_jax.errors import InputError
from powers_jax.mdp.constrained import Constraint, constraint_on
from powers_jax.mdp.distributions import ROUNDING
from powers_jax.mdp.kernel import Kernel, plan_on_host
from powers_jax.mdp.task import FeedbackKind, Task

_M = TypeVar("_M", bound="MDP")


class MDP(abc.ABC):
    """An episodic linear mixture MDP with its true θ. Its arrays are float64 NumPy.

    Example:
        >>> mdp = pj.river_swim()
        >>> gap = mdp.optimal_value - mdp.uniform_value
    """

    name: str
    horizon: int
    dim: int
    theta: np.ndarray  # [H or 1, ...]
    theta_bound: float  # B
    rewards: np.ndarray  # [H, S, A], or the parameters of a reward function
    mask: np.ndarray | None = None  # [H or 1, S, A]
    support: str | None = None  # of a tabular MDP: "known" or "unknown" to the learner
    parameters: Mapping[str, Any] = MappingProxyType({})  # of its family, for tables
    inputs: Mapping[str, str] = MappingProxyType({})  # the SHA-256 of each file it was read from
    # Where a state and action may pay several amounts: `Transitions` by stage, and their rewards.
    outcomes: tuple[Any, np.ndarray] | None = None
    constraint: Constraint | None = None

    # On the states where regret is evaluated: all of them, or a grid.
    kernel: Kernel
    initial: np.ndarray  # [S]
    reward_table: np.ndarray  # [H, S, A]

    @abc.abstractmethod
    def task(self, episodes: int, feedback: FeedbackKind = "full") -> Task:
        """What a learner is told about this MDP, for use step by step."""

    @functools.cached_property
    def optimal_value(self) -> float:
        """The best expected return of one episode, under the MDP's own rewards and any budget."""
        free = float(self.initial @ plan_on_host(self.kernel, self.reward_table, self.mask)[0])
        return free if self.constraint is None else free - self.constraint.price

    @functools.cached_property
    def uniform_value(self) -> float:
        """The same for the policy that picks uniformly among the available actions."""
        values, _ = plan_on_host(self.kernel, self.reward_table, self.mask, uniform=True)
        return float(self.initial @ values)

    @property
    def stationary(self) -> bool:
        """Whether all stages have the same kernel."""
        return len(self.theta) == 1 and (self.mask is None or len(self.mask) == 1)

    @property
    def _limit(self) -> dict[str, Any]:
        """What `make_task` takes of a constraint."""
        given = self.constraint
        return {} if given is None else {"costs": given.costs, "budget": given.budget}

    def _unconstrainable(self) -> str | None:
        """Why its best feasible policy could not be found exactly."""
        return None

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name}: H={self.horizon}, d={self.dim}>"


def share_equal_stages(theta: np.ndarray) -> np.ndarray:
    return theta[:1] if theta.strides[0] == 0 or (theta == theta[0]).all() else theta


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


def check_constrainable(mdp: MDP) -> None:
    if reason := mdp._unconstrainable():
        raise InputError(f"{mdp.name} cannot have a constraint: {reason}")


def with_constraint(mdp: _M, costs: Any, budget: float) -> _M:
    """A copy whose policies are to keep the budget."""
    check_constrainable(mdp)
    made = copy.copy(mdp)
    vars(made).pop("optimal_value", None)
    problem = mdp.kernel, mdp.initial, mdp.mask, mdp.reward_table
    made.constraint = constraint_on(*problem, costs, budget)
    made.parameters = {**mdp.parameters, "budget": float(budget)}
    return made
