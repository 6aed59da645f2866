"""The interface of a learner."""

import abc
from typing import Any, ClassVar, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from powers_jax.arrays import at_stage, masked, pick
from powers_jax.components import Component
from powers_jax.errors import InputError
from powers_jax.mdp.factored import FactoredRows
from powers_jax.mdp.task import Episode, Task


class Policy(Protocol):
    """Action probabilities for every stage and state."""

    @property
    def table(self) -> Array:
        """[H, S, A]: π_h(a|s) on the rows of the task's table."""

    def at(self, stage: Any, state: Any) -> Array:
        """[A]: π_h(·|s). It can be traced, and checks nothing."""

    def probabilities(self, stage: int, state: Any) -> Array:
        """[A]: π_h(·|s) for a stage counted from 0, with the arguments checked."""


def check_index(name: str, index: Any, count: int) -> int:
    if not hasattr(index, "__index__") or not 0 <= index < count:
        raise InputError(f"{name} = {index!r}: should be a whole number from 0 to {count - 1}")
    return int(index)


class TablePolicy(NamedTuple):
    """A policy on a finite space."""

    table: Array  # [H, S, A]

    def at(self, stage: Any, state: Any) -> Array:
        return pick(at_stage(self.table, stage), state)

    def probabilities(self, stage: int, state: Any) -> Array:
        horizon, states, _ = self.table.shape
        return self.table[check_index("stage", stage, horizon), check_index("state", state, states)]


def proportional_to(task: Task, weights: Array) -> TablePolicy:
    """The policy with these weights [H, S, A] on the available actions."""
    available = masked(task.features.mask, weights.astype(float), 0)
    return TablePolicy(available / available.sum(-1, keepdims=True))


def uniform_policy(task: Task) -> TablePolicy:
    return proportional_to(task, jnp.ones(task.shape))


class Learner(Component, abc.ABC):
    """Three pure functions, written for one run. Fields are the hyperparameters."""

    knows_transitions: ClassVar[bool] = False

    @abc.abstractmethod
    def init(self, task: Task) -> Any:
        """The state before the first episode: any pytree of arrays."""

    @abc.abstractmethod
    def policy(self, task: Task, state: Any) -> Policy:
        """The policy for the next episode."""

    @abc.abstractmethod
    def update(self, task: Task, state: Any, episode: Episode) -> tuple[Any, Any]:
        """The state after an episode played with `policy`, and diagnostics (or None)."""


def lazy_features(task: Task) -> FactoredRows | None:
    """The task's features, if its states have no table rows of their own."""
    features = task.features
    return features if isinstance(features, FactoredRows) and features.history else None


def require_table(task: Task, what: str) -> None:
    if lazy_features(task):
        raise InputError(f"{what} has no lazy form: it needs a finite space and form = 'table'")
