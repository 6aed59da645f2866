"""Problems on which random exploration takes exponentially long."""

from typing import Annotated

import numpy as np
from pydantic import Field

from powers_jax import limits
from powers_jax.arguments import Horizon, Probability, Seed
from powers_jax.environments.family import family
from powers_jax.mdp.finite import LinearMixtureMDP
from powers_jax.mdp.transitions import Support, Transitions, tabular_from


def _by_stage(successors: np.ndarray, chances: np.ndarray) -> Transitions:
    """From tables [H, S, A, n]."""
    successors, chances = np.broadcast_arrays(successors, chances)
    stage, state, action, _ = np.indices(successors.shape).reshape(4, -1)
    entries = stage, state, action, successors.ravel(), chances.ravel()
    return Transitions(successors.shape[:3], *entries)


@family
def deep_sea(
    size: Horizon = 10, seed: Seed = 0, *, support: Support = "unknown"
) -> LinearMixtureMDP:
    """DeepSea (Osband et al., 2019): a diver sinks one row at each stage, and moves left or right.

    The state is the column, and the diver starts in the first. A move right costs 0.01/N, and N of
    them in a row earn 1, so the best value is 0.99. Which action is "right" is drawn for each cell.

    Args:
        size: N, which is both S and H.
        seed: Chooses which action is "right" in each cell.
        support: Whether the learner is told which successors are possible.

    Example:
        >>> mdp = pj.deep_sea(size=8, seed=1)
    """
    limits.check_array("deep_sea", size, size, 2, 5)
    right = np.random.default_rng(seed).integers(2, size=(size, size, 1)) == np.arange(2)
    after = (np.arange(size)[:, None] + np.where(right, 1, -1)).clip(0, size - 1)
    rewards = np.where(right, -0.01 / size, 0)
    rewards[-1, -1] += right[-1, -1]
    moves = _by_stage(after[..., None], np.ones(1))
    return tabular_from(moves, rewards, 0, size, mask=None, support=support, name="deep_sea")


@family
def combination_lock(
    horizon: Horizon = 10,
    actions: Annotated[int, Field(ge=2, le=2**31 - 1)] = 4,
    *,
    decoy: Probability = 0.0,
    support: Support = "unknown",
    seed: Seed = 0,
) -> LinearMixtureMDP:
    """A combination lock, after Misra et al. (2020). States 0 and 1 are good, and state 2 is dead.

    At each stage, one action in each good state leads to either good state with equal chances, and
    the others lead to the dead one for ever. That action pays 1 at the last stage. Episodes start
    in either good state.

    Args:
        horizon: H.
        actions: A.
        decoy: What a wrong action in a good state pays, to lure the learner away.
        support: Whether the learner is told which successors are possible.
        seed: Chooses the combination.

    Example:
        >>> mdp = pj.combination_lock(horizon=6, actions=3, decoy=0.1)
    """
    limits.check_array("combination_lock", horizon, 3, actions, 10)
    opens = np.random.default_rng(seed).integers(actions, size=(horizon, 3, 1)) == range(actions)
    opens[:, 2] = False
    rewards = np.where(opens, 0, np.array([decoy, decoy, 0])[:, None])
    rewards[-1] += opens[-1]
    moves = _by_stage(np.where(opens[..., None], [0, 1], 2), np.full(2, 0.5))
    start, name = [0.5, 0.5, 0], "combination_lock"
    return tabular_from(moves, rewards, start, horizon, mask=None, support=support, name=name)
