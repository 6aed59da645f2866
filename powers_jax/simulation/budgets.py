"""What a constraint adds to the scores of a run."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from powers_jax.mdp.constrained import AMPLE, Constraint

# A violation can buy at most its multiplier in reward, so at twice that it never pays.
_DETERRENT = 2


class Budget(NamedTuple):
    """The constraint on the learner's rows. Costs count in units of their range."""

    extra: Any  # [H, S, A]: a policy's cost is the least cost, plus its value under this
    slack: Any  # the budget, less the least cost
    multiplier: Any  # under the MDP's own rewards, scaled
    unit: Any  # the range, in the user's units

    @classmethod
    def of(cls, constraint: Constraint, kept: Any, mask: Any, reward_scale: float) -> Self:
        """`kept` indexes the learner's rows in a table of the whole MDP, as `mask` is."""
        allowed = True if mask is None else mask
        least = constraint.costs.min(where=allowed, initial=np.inf)
        unit = constraint.costs.max(where=allowed, initial=-np.inf) - least or np.float64(1)
        multiplier = constraint.multiplier * unit / reward_scale
        slack = np.minimum(constraint.slack / unit, AMPLE)
        return cls(constraint.extra[kept] / unit, slack, multiplier, unit)

    def terms(self, extra_cost: Array) -> dict[str, Array]:
        excess = extra_cost - self.slack
        return {"excess": excess, "strong_violation": jnp.maximum(excess, 0)}

    def report(self, sums: dict[str, Array], multiplier: Array, scale: Array) -> dict[str, Array]:
        """In the user's units. `multiplier` is that of the mean rewards so far."""
        violation = jnp.maximum(sums["excess"], 0)
        return {
            "violation": self.unit * violation,
            "strong_violation": self.unit * sums["strong_violation"],
            # A constraint that costs the comparator little or nothing must still be kept.
            "penalty": scale * _DETERRENT * jnp.maximum(multiplier, 1) * violation,
        }
