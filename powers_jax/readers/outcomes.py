"""The reward of each transition, which is kept where a state and action may pay several."""

import numpy as np

from powers_jax.errors import notice
from powers_jax.mdp.transitions import Transitions

_MOST = 5 * 10**7  # Entries, once they are repeated for each stage.


def outcomes_of(
    moves: Transitions, rewards: np.ndarray, weights: np.ndarray | None = None
) -> tuple[Transitions, np.ndarray] | None:
    """`MDP.outcomes`, from `rewards` [1 or H, n]. Any later moves were added, and pay 0.

    With `weights` [H, layers] the layers are the base kernels of a mixture, and otherwise stages.
    """
    count = len(moves.state)
    if rewards.shape[1] < count:
        rewards = np.pad(rewards, ((0, 0), (0, count - rewards.shape[1])))
    rows = np.ravel_multi_index((moves.layer * (weights is None), *moves[2:4]), moves.shape)
    possible, one = moves.probability > 0, np.zeros(np.prod(moves.shape))
    for paid in rewards:
        one[rows[possible]] = paid[possible]
        if ((one[rows] != paid) & possible).any():
            break
    else:
        return None
    if weights is None and len(rewards) == 1:
        return moves, rewards[0]
    shares = np.ones((1, 1)) if weights is None else weights
    shares = shares[:1] if (shares == shares[0]).all() else shares
    if (stages := max(len(shares), len(rewards))) * count > _MOST:
        notice("there are too many transitions to keep each one's reward; only the means are kept")
        return None
    parts = np.broadcast_arrays(
        np.arange(stages)[:, None], *moves[2:5], moves.probability * shares[:, moves.layer], rewards
    )
    *axes, paid = map(np.ravel, parts)
    return Transitions((stages, *moves.shape[1:]), *axes), paid
