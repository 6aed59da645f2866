"""Policies, and the rules that turn numbers into one."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from powers_jax.arguments import check_index
from powers_jax.arrays import at_stage, masked, pick
from powers_jax.errors import InputError
from powers_jax.mdp.task import Task


class Policy(Protocol):
    """Action probabilities for every stage and state.

    Example:
        >>> policy = pj.TablePolicy(jnp.full((2, 3, 2), 0.5))
        >>> chances = policy.probabilities(stage=0, state=1)
    """

    @property
    def table(self) -> Array:
        """[H, S, A]: π_h(a|s) on the rows of the task's table."""

    def at(self, stage: Any, state: Any) -> Array:
        """[A]: π_h(·|s). It can be traced, and checks nothing."""

    def probabilities(self, stage: int, state: Any) -> Array:
        """[A]: π_h(·|s) for a stage counted from 0, with the arguments checked."""


class TablePolicy(NamedTuple):
    """A policy on a finite space.

    Args:
        table: π_h(a|s), as [H, S, A].

    Example:
        >>> policy = pj.TablePolicy(jnp.full((2, 3, 2), 0.5))
    """

    table: Array  # [H, S, A]

    def at(self, stage: Any, state: Any) -> Array:
        return pick(at_stage(self.table, stage), state)

    def probabilities(self, stage: int, state: Any) -> Array:
        horizon, states, _ = self.table.shape
        row = self.table[check_index("stage", stage, horizon), check_index("state", state, states)]
        if not isinstance(row, jax.core.Tracer) and np.isnan(row).any():
            raise InputError(
                "the policy is NaN: an update failed, a projection did not converge, or a list of "
                "counts outgrew the declared `episodes` under your own jit"
            )
        return row


class UniformEverywhere(NamedTuple):
    """The uniform policy on a space whose states have no table rows."""

    table: Array

    def at(self, stage: Any, state: Any) -> Array:
        return self.table[0, 0]

    def probabilities(self, stage: int, state: Any) -> Array:
        return self.table[check_index("stage", stage, len(self.table)), 0]


def proportional_to(task: Task, weights: Array) -> TablePolicy:
    """The policy with these weights [H, S, A] on the available actions."""
    available = masked(task.features.mask, weights.astype(float), 0)
    return TablePolicy(available / available.sum(-1, keepdims=True))


def uniform_policy(task: Task) -> TablePolicy:
    """Every available action equally often."""
    if task.features.mask is None:  # XLA would add up a table of ones as it compiles, slowly.
        return TablePolicy(jnp.ones(task.shape) / task.shape[2])
    return proportional_to(task, jnp.ones(task.shape))


def greedy_policy(task: Task, q: Array, slack: float = 0.0) -> TablePolicy:
    """The available actions of largest `q` [H, S, A], with ties split evenly.

    A value that falls short of the largest by at most the share `slack` of it is a tie too.
    """
    q = masked(task.features.mask, q, -jnp.inf)
    top = q.max(-1, keepdims=True)
    return proportional_to(task, q >= (top - slack * jnp.abs(top) if slack else top))


def softmax_policy(task: Task, logits: Array) -> TablePolicy:
    """π ∝ exp(`logits` [H, S, A]) on the available actions."""
    logits = masked(task.features.mask, logits, -jnp.inf)
    return proportional_to(task, jnp.exp(logits - logits.max(-1, keepdims=True)))
