"""Checking what a user recorded on a real system, and filling in an episode that ended early."""

import zlib
from typing import Any

import numpy as np

from powers_jax.arguments import check_shape, real_array
from powers_jax.arrays import to_device
from powers_jax.errors import InputError, notice
from powers_jax.mdp.distributions import ROUNDING
from powers_jax.mdp.factored import FactoredRows
from powers_jax.mdp.features import FeatureMap


def policy_table(policy: Any, shape: tuple[int, int, int]) -> np.ndarray:
    table = real_array("policy", getattr(policy, "table", policy))
    check_shape("policy", table, "H, S, A", shape)
    if table.min() < 0 or (abs(table.sum(-1) - 1) > ROUNDING).any():
        raise InputError("policy does not hold probabilities")
    return table


def earned_table(earned: np.ndarray, steps: int, shape: tuple[int, int, int]) -> np.ndarray:
    """[H, S, A] from a reward for each step taken, or for each stage. An end pays 0."""
    if len(earned) == steps:
        earned = np.pad(earned, (0, shape[0] - steps))
    check_shape("rewards", earned, "H", shape[:1])
    return np.broadcast_to(earned[:, None, None], shape)


def checked_path(
    features: FeatureMap, horizon: int, states: Any, actions: Any, policy: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """States [H + 1] and actions [H]."""
    steps = min(len(real_array("actions", actions, "H")), horizon)
    layout = "H + 1" if steps == horizon else "one more than the actions"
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
    if steps == horizon:
        return visited, chosen
    rest = _actions_at_rest(features, horizon, visited, policy)
    return np.pad(visited, (0, len(rest)), "edge"), np.concatenate([chosen, rest])


def _actions_at_rest(
    features: FeatureMap, horizon: int, visited: np.ndarray, policy: np.ndarray | None
) -> np.ndarray:
    """What the policy would have gone on to do in the last state, had it been asked.

    One fixed action would leave the others untried, and an optimist would seek out the end.
    """
    last, stages = int(visited[-1]), np.arange(len(visited) - 1, horizon)
    weights = np.ones((len(stages), features.shape[1]))
    if features.mask is not None:
        weights *= np.asarray(features.mask)[stages % len(features.mask), last]
    if policy is not None and not getattr(features, "history", 0):
        weights *= policy[stages, last]
    elif policy is None and (weights.sum(1) > 1).any():
        notice(
            "an episode ended early, and was filled in with random actions; give `task.episode` "
            "the `policy` that played it, so that they are the learner's own"
        )
    words = [zlib.crc32(np.ascontiguousarray(x).data) for x in (visited, policy) if x is not None]
    totals = weights.cumsum(1)
    drawn = np.random.default_rng(words).random((len(stages), 1)) * totals[:, -1:]
    actions = (totals > drawn).argmax(1).astype(np.int32)
    if not isinstance(features, FactoredRows):
        here = (np.arange(features.shape[0]) == last).astype(float)
        for action in np.unique(actions):
            stays = features.integrate_at(0, *to_device((here, np.int32(last), action)))
            if not np.any(stays):
                raise InputError(
                    f"the episode ended early in state {last}, but the features do not let "
                    f"action {action} stay there; end it in an absorbing state"
                )
    return actions


def _indices(name: str, value: Any, layout: str, length: int, count: int) -> np.ndarray:
    array = real_array(name, value, layout)
    check_shape(name, array, layout, (length,))
    if (array != array.round()).any() or array.min() < 0 or array.max() >= count:
        raise InputError(f"{name} must be whole numbers from 0 to {count - 1}")
    return array.astype(np.int32)
