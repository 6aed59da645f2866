"""Checking what a user recorded on a real system, and filling in an episode that ended early."""

import itertools
from typing import Any

import numpy as np

from powers_jax.arguments import check_shape, real_array
from powers_jax.errors import InputError, notice
from powers_jax.mdp.distributions import ROUNDING
from powers_jax.mdp.factored import FactoredRows
from powers_jax.mdp.features import FeatureMap, ListedFeatures, MixtureFeatures

_ENDS = itertools.count()  # Seeds the draws of an early end that comes with no key or number.


def policy_table(policy: Any, shape: tuple[int, int, int]) -> np.ndarray:
    table = real_array("policy", getattr(policy, "table", policy))
    check_shape("policy", table, "H, S, A", shape)
    if table.min() < 0 or (abs(table.sum(-1) - 1) > ROUNDING).any():
        raise InputError("policy does not hold probabilities")
    return table


def earned_table(earned: np.ndarray, steps: int, shape: tuple[int, int, int]) -> np.ndarray:
    """[H, S, A] from a reward for each step taken, or for each stage. An end pays 0."""
    if len(earned) not in (steps, shape[0]):
        counts = " or ".join(map(str, sorted({steps, shape[0]})))
        raise InputError(
            f"rewards has shape [{len(earned)}]; expected a table, or {counts} rewards"
        )
    return np.broadcast_to(np.pad(earned, (0, shape[0] - len(earned)))[:, None, None], shape)


def checked_path(
    features: FeatureMap, horizon: int, states: Any, actions: Any, policy: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The states and actions of at most H steps."""
    steps = 0 if is_empty(actions) else min(len(real_array("actions", actions, "H")), horizon)
    layout = "H + 1" if steps == horizon else "one more than the actions"
    chosen = np.zeros(0, np.int32)
    if steps:
        chosen = _indices("actions", actions, "H", steps, features.shape[1])
    if isinstance(features, FactoredRows):
        if steps < horizon and not isinstance(features.space, int):
            raise InputError(f"an episode on a continuous space needs all its {horizon} actions")
        visited = features.check_states("states", states, (steps + 1,))
    else:
        visited = _indices("states", states, layout, steps + 1, features.shape[0])
    if features.mask is not None:
        mask = np.asarray(features.mask)
        if not (allowed := mask[np.arange(steps) % len(mask), visited[:-1], chosen]).all():
            raise InputError(f"actions: the one at stage {allowed.argmin()} is not available")
    tabled = policy is not None and not getattr(features, "history", 0)
    if tabled and not (chances := policy[np.arange(steps), visited[:-1], chosen]).all():  # type: ignore[index]
        raise InputError(f"policy gives no chance to the action at stage {chances.argmin()}")
    for state, action, after in zip(visited, chosen, visited[1:], strict=False):
        if not _allows(features, state, action, after):  # No error: the model may be misspecified.
            notice(
                f"the features rule out the step from state {state} to {after} under action "
                f"{action}, so a learner will pass over it or fit a wrong kernel; check the "
                "episode, or widen the support"
            )
            break
    return visited, chosen


def _allows(features: Any, state: Any, action: Any, after: Any) -> bool:
    """Whether φ(after|state, action) may be other than 0. It builds no table over next states."""
    if isinstance(features, FactoredRows):
        return True
    if isinstance(features, ListedFeatures):
        if (lists := features.lists) is None:
            return True
        first, count = (np.asarray(x)[state, action] for x in (lists.starts, lists.lengths))
        return after in np.asarray(lists.successors)[first:].ravel()[:count]
    table = features.vectors if isinstance(features, MixtureFeatures) else features.scales
    used: Any = np.atleast_2d(np.asarray(table)[0, state, action]).any(0)
    listed = features.successors
    return used[after] if listed is None else after in np.asarray(listed)[0, state, action, used]


def is_empty(values: Any) -> bool:
    return getattr(values, "shape", None) == (0,) or (
        isinstance(values, list | tuple) and not values
    )


def completed(
    features: FeatureMap, horizon: int, path: Any, policy: np.ndarray | None, *seeds: Any
) -> tuple[np.ndarray, np.ndarray]:
    """States [H + 1] and actions [H], with what the policy would have done after an early end.

    One fixed action would leave the others untried, and an optimist would seek out the end.
    `seeds` are the episode's key and number, where it has them.
    """
    visited, chosen = path
    if len(chosen) == horizon:
        return visited, chosen
    last, stages = int(visited[-1]), np.arange(len(chosen), horizon)
    weights = np.ones((len(stages), features.shape[1]))
    if features.mask is not None:
        weights *= np.asarray(features.mask)[stages % len(features.mask), last]
    for action in np.flatnonzero(weights.any(0)):
        if not _allows(features, last, action, last):
            raise InputError(
                f"the episode ended early in state {last}, but the features do not let "
                f"action {action} stay there; end it in an absorbing state"
            )
    if policy is not None and not getattr(features, "history", 0):
        weights *= policy[stages, last]
    elif policy is None and (weights.sum(1) > 1).any():
        notice(
            "an episode ended early, and was filled in with random actions; give `task.episode` "
            "the `policy` that played it, so that they are the learner's own"
        )
    words = [int(word) for seed in seeds if seed is not None for word in np.ravel(seed)]
    totals = weights.cumsum(1)
    drawn = np.random.default_rng(words or next(_ENDS)).random((len(stages), 1)) * totals[:, -1:]
    rest = (totals > drawn).argmax(1).astype(np.int32)
    return np.pad(visited, (0, len(rest)), "edge"), np.concatenate([chosen, rest])


def _indices(name: str, value: Any, layout: str, length: int, count: int) -> np.ndarray:
    array = real_array(name, value, layout)
    check_shape(name, array, layout, (length,))
    if (array != array.round()).any() or array.min() < 0 or array.max() >= count:
        raise InputError(f"{name} must be whole numbers from 0 to {count - 1}")
    return array.astype(np.int32)
