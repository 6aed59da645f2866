"""Dropping the states that a stage cannot reach.

Reachability follows the support of φ, which the learner knows, so nothing about θ leaks. Each stage
keeps its own states in the rows of a narrower table.
"""

from typing import NamedTuple

import numpy as np

from powers_jax import limits
from powers_jax.mdp.features import ListedFeatures, MixtureFeatures, TabularFeatures
from powers_jax.mdp.finite import LinearMixtureMDP
from powers_jax.mdp.kernel import FiniteKernel
from powers_jax.mdp.support import expand


class Rows(NamedTuple):
    states: np.ndarray  # [H + 1, n]  the state in each row; spare rows repeat the last one
    row_of: np.ndarray  # [H + 1, S]  each state's row, and 0 if it cannot be reached


class Pruned(NamedTuple):
    rows: Rows
    features: MixtureFeatures
    kernel: FiniteKernel
    initial: np.ndarray


def _successors(features: MixtureFeatures | TabularFeatures) -> tuple[np.ndarray, np.ndarray]:
    """[S, A, J]: the successors, and which of them φ allows."""
    if isinstance(features, MixtureFeatures):
        possible = (features.vectors[0] != 0).any(2)
    else:
        possible = features.scales[0] != 0
    if features.mask is not None:
        possible &= features.mask.any(0)[..., None]
    listed = np.arange(len(possible)) if features.successors is None else features.successors[0]
    return np.broadcast_to(listed, possible.shape), possible


def reachable(mdp: LinearMixtureMDP) -> np.ndarray:
    """[H + 1, S]."""
    features, reached = mdp.features, np.zeros((mdp.horizon + 1, len(mdp.initial)), bool)
    reached[0] = mdp.initial > 0
    if not isinstance(features, ListedFeatures):
        successors, possible = _successors(features)
        origins = np.arange(len(possible))
    elif (lists := features.lists) is not None:
        successors, origins = lists.successors, lists.rows // features.shape[1]
        possible = lists.used & (lists.spread(features.row_scales) > 0)
    else:
        reached[1:] = True
        return reached
    for stage, here in enumerate(reached[:-1]):
        if stage and (here == reached[stage - 1]).all():
            reached[stage + 1] = here
        else:
            reached[stage + 1, successors[here[origins]][possible[here[origins]]]] = True
    return reached


def prune(mdp: LinearMixtureMDP) -> Pruned | None:
    """The MDP on its reachable states, or None if that would not even halve the tables."""
    features, horizon = mdp.features, mdp.horizon
    if not isinstance(features, MixtureFeatures):
        return None
    count = features.shape[0]
    successors, possible = _successors(features)
    reached = [np.flatnonzero(states) for states in reachable(mdp)]
    width = max(map(len, reached))
    too_large = horizon * width * features.vectors[0, 0].nbytes > limits.ARRAY_BYTES / 4
    if 2 * width > count or too_large:
        return None

    states = np.stack([np.pad(ids, (0, width - len(ids)), "edge") for ids in reached])
    row_of = np.zeros((horizon + 1, count), np.int32)
    for stage, ids in enumerate(reached):
        row_of[stage, ids] = np.arange(len(ids))
    stages, here = np.arange(horizon)[:, None], states[:-1]
    ahead: np.ndarray | None = row_of[stages[..., None, None] + 1, successors[here]]
    vectors = features.vectors[0, here]
    probabilities = mdp.kernel.probabilities[stages % len(mdp.theta), here]
    if width < 2 * possible.shape[-1]:
        vectors = expand(ahead, vectors, width)
        probabilities = expand(ahead, probabilities[:, :, :, None], width)[:, :, :, 0]
        ahead = None
    return Pruned(
        Rows(states.astype(np.int32), row_of),
        MixtureFeatures(
            vectors, ahead, None if mdp.mask is None else mdp.mask[stages % len(mdp.mask), here]
        ),
        FiniteKernel(probabilities, ahead),
        np.pad(mdp.initial[reached[0]], (0, width - len(reached[0]))),
    )
