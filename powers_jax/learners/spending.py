"""What `auto` adds to keep a budget: the search for a multiplier, and an account of its debts."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from powers_jax import parts
from powers_jax.mdp.task import Episode, Task, initial_of

_HALVINGS = 10
_PATIENCE = 8  # A debt is paid off over this share, 1/8, of the episodes so far.
_STEEPEST = 4  # The largest multiplier while there is no debt, in ranges of reward per cost.
_FIRST_TEMPERATURE = 0.05  # Against prices of up to `_STEEPEST` for the range of the costs.
_ROUNDING = 1e-6  # As a share of the range of an episode's cost.

Plan = Callable[[Array], Array]
"""Rewards [H, S, A] → a policy's table."""


def _range(task: Task, table: Array) -> Array:
    mask = task.features.mask
    spread = parts.masked(mask, table, -jnp.inf).max() - parts.masked(mask, table, jnp.inf).min()
    return jnp.where(spread > 0, spread, 1)


class Spending(NamedTuple):
    debt: parts.Sum  # an unbiased estimate of Σ (cost − budget), in the task's units
    noise: parts.Sum  # and of its variance
    multiplier: Array  # of the latest plan, for the rewards of one episode

    @classmethod
    def start(cls, task: Task) -> Self:
        initial_of(task, "auto, under a constraint,")
        return cls(parts.Sum.zeros(), parts.Sum.zeros(), jnp.zeros(()))

    def first_policy(self, task: Task, kernel: Any) -> Array:
        """As close to uniform as the budget allows, under the prior's `kernel`."""

        def plan(gains: Array) -> Array:
            collapse = parts.soft(task.features.mask, jnp.asarray(_FIRST_TEMPERATURE))
            q = parts.true_values(kernel, gains, collapse).q
            return parts.softmax_policy(task, q / _FIRST_TEMPERATURE).table

        return self.within(task, kernel, jnp.zeros(()), plan, jnp.zeros(task.shape))[0]

    def after(self, task: Task, kernel: Any, policy: Array, episode: Episode) -> Self:
        """With what the episode cost, less the luck of its start and of its actions.

        The model only judges that luck, so a wrong one adds noise and no bias.
        """
        q, _, first = parts.true_values(kernel, task.costs, parts.under(policy))
        luck = q - (policy * q).sum(-1, keepdims=True)
        cost = jnp.where(task.visited(episode.states, episode.actions), task.costs - luck, 0).sum()
        surprise = cost - first[episode.states[0]]
        debt = self.debt.add((task.initial * first).sum() - task.budget + surprise)
        return self._replace(debt=debt, noise=self.noise.add(surprise**2))

    def within(
        self, task: Task, kernel: Any, count: Array, plan: Plan, rewards: Array
    ) -> tuple[Array, Array]:
        """The plan for `rewards` − μ · costs that spends the budget under `kernel`, and its μ.

        The plans on either side of the budget are mixed, since the best policy may be random.
        """
        initial, unit = task.initial, _range(task, task.costs)
        feared = jnp.maximum(self.debt.total + jnp.sqrt(self.noise.total), 0)
        allowed = task.budget - feared / (1 + count / _PATIENCE) + _ROUNDING * task.horizon * unit
        # Only real debts justify a steep price. A model may wrongly see no way to keep the budget.
        steepest, rate = (
            _STEEPEST + jnp.maximum(self.debt.total, 0) / unit,
            _range(task, rewards) / unit,
        )

        def tried(angle: Array) -> tuple[Array, Array, Array]:
            price = rate * steepest * angle / (1 + steepest * (1 - angle))
            policy = plan(rewards - price * task.costs)
            values = parts.true_values(kernel, task.costs, parts.under(policy))
            return policy, price, (initial * values.first).sum() - allowed

        def halve(low: Array, width: Array) -> tuple[Array, None]:
            return jnp.where(tried(low + width)[2] > 0, low + width, low), None

        widths = jnp.asarray([0.5 ** (n + 1) for n in range(_HALVINGS)])
        low, _ = lax.scan(halve, jnp.zeros(()), widths)
        policies, prices, (over, under) = jax.vmap(tried)(jnp.stack([low, low + widths[-1]]))
        share = jnp.where(over > 0, over / jnp.maximum(over - under, over), 0)
        weights = jnp.stack([1 - share, share])
        occupancies = jax.vmap(lambda one: parts.occupancy(kernel, initial, one))(policies)
        # In a state that neither plan expects to reach, the policies themselves are mixed.
        table = (weights[:, None, None, None] * (occupancies + 1e-9 * policies)).sum(0)
        return parts.proportional_to(task, table).table, (weights * prices).sum()
