"""Checks on what a user's code returns. A wrong shape is an error, and a wrong value turns NaN."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from powers_jax.arguments import check_shape
from powers_jax.arrays import masked
from powers_jax.components import has_own_code
from powers_jax.errors import InputError
from powers_jax.learners.base import Learner
from powers_jax.mdp.task import Task
from powers_jax.parts.policies import Policy

_SLACK = 1e-4


def _nan_unless(valid: Array, values: Array) -> Array:
    with jax.debug_nans(False):  # Or this constant would be blamed, in a run with no fault.
        return jnp.where(valid, values, jnp.nan)


def in_unit_range(rewards: Array) -> Array:
    """NaN marks a reward outside the declared range, so the run is reported as failed."""
    return _nan_unless(jnp.abs(rewards - 0.5) <= 0.5 + _SLACK, rewards)


def checked_table(learner: Learner, task: Task, policy: Policy) -> Array:
    name = f"the policy of {learner.kind!r}"
    if not hasattr(policy, "table"):
        raise InputError(f"{name} is a {type(policy).__name__}; return TablePolicy(probabilities)")
    table = policy.table
    check_shape(name, table, "H, S, A", task.shape)
    if not has_own_code(learner):
        return table
    # Anything but a distribution over the available actions would give a wrong regret in silence.
    total = masked(task.features.mask, table, 0).sum(-1, keepdims=True)
    valid = (jnp.abs(total - 1) <= _SLACK) & (jnp.abs(table).sum(-1, keepdims=True) <= 1 + _SLACK)
    return _nan_unless(valid, table)


def as_state(tree: Any) -> Any:
    """With every leaf an array of a fixed type, as a compiled loop would hold it."""

    def strongly_typed(leaf: Any) -> Array:
        array = jnp.asarray(leaf)
        return array.astype(array.dtype) if jax.typeof(array).weak_type else array

    return jax.tree.map(strongly_typed, tree)


def same_form(whose: str, before: Any, after: Any) -> Any:
    """The state `after` an update, which has to keep its shapes and types."""
    after = as_state(after)
    old, new = _form(before), _form(after)
    if jax.tree.flatten(old) != jax.tree.flatten(new):
        raise InputError(f"the {whose}'s update turns a state of {old} into one of {new}")
    return after


def checked_update(learner: Learner, before: Any, result: Any) -> tuple[Any, Any]:
    """The state and the info in what a learner's `update` returned."""
    is_pair = isinstance(result, tuple | list) and len(result) == 2
    shape: Any = jax.tree.structure
    if not is_pair or shape(result) == shape(before):
        raise InputError(
            f"the update of {learner.kind!r} has to return two things, the new state and its "
            "diagnostics. If you have none, end it with `return state, None`"
        )
    return same_form("learner", before, result[0]), result[1]


def _form(state: Any) -> Any:
    return jax.tree.map(lambda leaf: f"{leaf.dtype}{list(leaf.shape)}", state)
