"""Checking what a user recorded on a real system, and filling in an episode that ended early."""

import itertools
from typing import Any

import jax
import numpy as np

from powers_jax.arguments import check_shape, real_array
from powers_jax.arrays import to_device
from powers_jax.errors import InputError, notice
from powers_jax.mdp.distributions import ROUNDING
from powers_jax.mdp.factored import FactoredRows
from powers_jax.mdp.features import FeatureMap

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
    return visited, chosen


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
    if not isinstance(features, FactoredRows):
        here, state = to_device((np.eye(1, features.shape[0], last)[0], np.int32(last)))
        available = np.flatnonzero(weights.any(0)).astype(np.int32)
        stays = jax.vmap(lambda action: features.integrate_at(0, here, state, action))(available)
        if not (fine := np.any(stays, 1)).all():
            raise InputError(
                f"the episode ended early in state {last}, but the features do not let "
                f"action {available[fine.argmin()]} stay there; end it in an absorbing state"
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
