"""True transition kernels, and dynamic programming."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from powers_jax.arrays import at_stage, contract, masked, rows_at


class Kernel(Protocol):
    def expect(self, stage: Any, values: Any) -> Any:
        """[P_h V](s, a): [S] → [S, A]."""


class FiniteKernel(NamedTuple):
    probabilities: Any  # [H or 1, S, A, J]
    successors: Any  # [H or 1, S, A, J], or None if J runs over all states

    def expect(self, stage: Any, values: Any) -> Any:
        probabilities, successors = at_stage(self, stage)
        if successors is None:
            return contract("saj,j->sa", probabilities, values)
        return contract("saj,saj->sa", probabilities, rows_at(values, successors))


class FactoredKernel(NamedTuple):
    """P_h(s′|s, a) = Σ_i θ_i μ_i(s, a) ψ_i(s′), on all states or on a grid."""

    theta: Any  # [H or 1, d]
    mu: Any  # [S, A, d]
    psi: Any  # [S, d], times the grid's weights
    mass: Any  # [H or 1, S, A]: each row's total, which is 1 up to the grid's error

    def expect(self, stage: Any, values: Any) -> Any:
        theta, mass = at_stage((self.theta, self.mass), stage)
        return contract("sad,d->sa", self.mu, theta * contract("sd,s->d", self.psi, values)) / mass


class Values(NamedTuple):
    """What the backward recursion finds."""

    q: Array  # [H, S, A]  Q_h
    ahead: Array  # [H, S]     V_{h+1}
    first: Array  # [S]        V_1

    @classmethod
    def zeros(cls, shape: tuple[int, int, int]) -> "Values":
        """For the tables' shape (H, S, A)."""
        return cls(jnp.zeros(shape), jnp.zeros(shape[:2]), jnp.zeros(shape[1]))


Collapse = Callable[[Array, Array], Array]
"""(stage, Q_h [S, A]) → V_h [S]."""


def backward(rewards: Array, backup: Callable[[Array, Array], Array], collapse: Collapse) -> Values:
    """The one backward recursion: Q_h = backup(h, V_{h+1}), V_h = collapse(h, Q_h).

    `rewards` [H, S, A] gives the sizes only; `backup` adds the rewards itself.
    """
    horizon, states, _ = rewards.shape

    def step(ahead: Array, stage: Array) -> tuple[Array, tuple[Array, Array]]:
        q = backup(stage, ahead)
        return collapse(stage, q), (q, ahead)

    stages: Any = np.arange(horizon, dtype=np.int32)
    first, tables = lax.scan(step, jnp.zeros(states), stages, reverse=True)
    return Values(*tables, first)


def under(policy: Array) -> Collapse:
    """V_h(s) = E_{a ∼ π_h(·|s)} Q_h(s, a)."""
    return lambda stage, q: (at_stage(policy, stage) * q).sum(-1)


def greedy(mask: Any) -> Collapse:
    """V_h(s) = max_a Q_h(s, a), over the actions that `task.features.mask` allows."""
    return lambda stage, q: masked(at_stage(mask, stage), q, -jnp.inf).max(-1)


def true_values(kernel: Kernel, rewards: Array, collapse: Collapse) -> Values:
    """Dynamic programming under a kernel: Q_h = r_h + P_h V_{h+1}."""
    return backward(
        rewards, lambda h, ahead: at_stage(rewards, h) + kernel.expect(h, ahead), collapse
    )


def plan_on_host(
    kernel: Kernel, rewards: np.ndarray, mask: np.ndarray | None, *, uniform: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """V_1 [S] and the advantages Q − V [H, S, A] of the best (or uniform) policy, in float64."""
    values = np.zeros(rewards.shape[1])
    advantages = np.empty(rewards.shape)
    for stage in reversed(range(len(rewards))):
        allowed = True if mask is None else at_stage(mask, stage)
        q = rewards[stage] + kernel.expect(stage, values)
        values = q.mean(1, where=allowed) if uniform else q.max(1, where=allowed, initial=-np.inf)
        advantages[stage] = np.where(allowed, q - values[:, None], 0)
    return values, advantages
