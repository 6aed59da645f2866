"""A budget on the expected cost of each episode."""

from typing import Any, NamedTuple

import numpy as np

from powers_jax.errors import InputError
from powers_jax.mdp.amounts import reward_range, stage_table
from powers_jax.mdp.frontier import Program
from powers_jax.mdp.kernel import Kernel, plan_on_host

# As shares of the largest sum over an episode: what float64 cannot tell from a tie, and how far a
# budget may lie below the least cost, which its user may have rounded.
_TIE, _SHORT = 1e-14, 1e-9
AMPLE = 1e20  # In ranges of the costs: a budget that nothing nears, and whose sums fit in float32.


class Constraint(NamedTuple):
    """E Σ_h c_h(s_h, a_h) ≤ budget, and what that means for an MDP. All is in the user's units."""

    costs: np.ndarray  # [H, S, A]
    budget: float
    least_cost: float  # of any policy
    extra: np.ndarray  # [H, S, A]: how much an action adds to the least cost from there on
    price: float  # how much of the optimal value the constraint takes away
    multiplier: float  # what one more unit of budget would earn

    @property
    def binds(self) -> bool:
        return self.price > 0

    @property
    def slack(self) -> float:
        return max(self.budget - self.least_cost, 0.0)


def as_told(costs: np.ndarray, budget: float, mask: Any) -> tuple[np.ndarray, Any]:
    """A task's `costs` in [0, 1], and the `budget` that the same policies keep."""
    low, high = reward_range(costs)
    scaled = (costs - low) / (high - low) * (1 if mask is None else mask)
    return scaled, np.float64(min((budget - len(costs) * low) / (high - low), AMPLE))


def check_budget(costs: np.ndarray, budget: float, least: float, bound: str = "") -> None:
    if budget < least - _SHORT * np.abs(costs).max((1, 2)).sum():
        raise InputError(
            f"no policy keeps budget = {budget:.10g}: the least expected cost of an episode is "
            f"{bound}{least:.10g}"
        )


def constraint_on(
    kernel: Kernel, initial: np.ndarray, mask: Any, rewards: np.ndarray, costs: Any, budget: float
) -> Constraint:
    """Refuses a budget that no policy keeps."""
    costs = stage_table("costs", costs, rewards.shape, mask)
    most_cost, most_reward = (np.abs(table).max((1, 2)).sum() for table in (costs, rewards))
    saved, advantages = plan_on_host(kernel, -costs, mask)
    least = 0 - float(initial @ saved)
    check_budget(costs, budget, least)
    extra = np.where(-advantages > _TIE * most_cost, -advantages, 0)
    free = Constraint(costs, float(budget), least, extra, 0.0, 0.0)
    gaps = plan_on_host(kernel, rewards, mask)[1]
    value, multiplier = Program(kernel, initial, mask, gaps, extra, free.slack).solve()
    if -value <= _TIE * most_reward * len(costs):
        return free
    return free._replace(price=-float(value), multiplier=float(multiplier))
