"""Building MDPs from lists of transitions, the form that every reader reduces its input to."""

from typing import Any, Literal, NamedTuple

import numpy as np

from powers_jax import limits
from powers_jax.arguments import check_shape, real_array
from powers_jax.errors import InputError
from powers_jax.mdp.distributions import ROUNDING
from powers_jax.mdp.features import LISTED_FROM, MixtureFeatures, action_mask, indicator_features
from powers_jax.mdp.finite import LinearMixtureMDP
from powers_jax.mdp.listed import Distinct, ListedMDP
from powers_jax.mdp.support import expand

Support = Literal["known", "unknown"]


class Transitions(NamedTuple):
    """Parallel arrays with one entry per transition. Repeated entries add up."""

    shape: tuple[int, int, int]  # (layers, S, A)
    layer: np.ndarray  # the stage, or the base kernel of a mixture
    state: np.ndarray
    action: np.ndarray
    successor: np.ndarray
    probability: np.ndarray

    def total(self, weights: Any = 1.0) -> np.ndarray:
        """[layers, S, A]: the sums of probability × `weights`."""
        limits.check_array("the table of states and actions", *self.shape)
        places = np.ravel_multi_index((self.layer, self.state, self.action), self.shape)
        return np.bincount(places, self.probability * weights, np.prod(self.shape)).reshape(
            self.shape
        )

    def merged(self) -> Distinct:
        """Each (state, action, successor) once, with its probability in each layer."""
        layers, states, actions = self.shape
        codes = (self.state.astype(np.int64) * actions + self.action) * states + self.successor
        layer, probability = self.layer, self.probability
        if not (kept := probability != 0).all():
            codes, layer, probability = codes[kept], layer[kept], probability[kept]
        order = np.argsort(codes, kind="stable")  # It is quick on rows that come in order.
        codes = codes[order]
        first = np.diff(codes, prepend=-1) != 0
        rows, successors = (part.astype(np.int32) for part in np.divmod(codes[first], states))
        limits.check_array("the list of transitions", layers, len(rows))
        places = first.cumsum() - 1
        if layers > 1:
            places += layer[order].astype(np.int64) * len(rows)
        sums = np.bincount(places, probability[order], layers * len(rows)).reshape(layers, -1)
        return Distinct((states, actions), rows, successors, sums)

    def listed(self, merged: Distinct) -> tuple[np.ndarray | None, np.ndarray]:
        """Successors [1, S, A, J] (None for all states) and probabilities [1, S, A, layers, J]."""
        (layers, states, actions), (_, pair, successor, sums) = self.shape, merged
        place = np.arange(len(pair)) - np.searchsorted(pair, np.arange(states * actions))[pair]
        width = int(place.max(initial=0)) + 1
        dense = 2 * width > states
        if dense:
            place, width = successor, states
        limits.check_array("the table of successors", states, actions, layers, width)
        successors = np.zeros((states * actions, width), np.int32)
        successors[pair, place] = successor
        probabilities = np.zeros((states * actions, layers, width))
        probabilities[pair, :, place] = sums.T
        table = probabilities.reshape(1, states, actions, layers, width)
        return (None if dense else successors.reshape(1, states, actions, width)), table


def tabular_from(
    transitions: Transitions,
    rewards: Any,
    initial: Any,
    horizon: int,
    *,
    mask: Any,
    support: Support,
    name: str,
) -> LinearMixtureMDP:
    """The layers are the stages, or there is one for all stages."""
    _, states, actions = transitions.shape
    merged, available = transitions.merged(), action_mask(mask, (states, actions))
    count, unknown, size = len(merged.rows), support == "unknown", states * actions * states
    if not count and not unknown:
        raise InputError("the transitions are all zero")
    # With over a quarter of all transitions, a matrix product beats looking successors up.
    if merged.is_vast(unknown) or size >= max(LISTED_FROM, 4 * count):
        return ListedMDP(merged, rewards, initial, horizon, available, support, name)
    successors, probabilities = transitions.listed(merged)
    if unknown:
        successors, probabilities = None, expand(successors, probabilities, states)
    possible = (probabilities != 0).any(3) | unknown
    features = indicator_features(successors, possible, available)
    theta = np.moveaxis(probabilities[0], 2, 0) * (features.scales > 0) / features.scales.max()
    per_stage = np.broadcast_to(theta, (horizon, *theta.shape[1:]))
    mdp = LinearMixtureMDP(features, per_stage, rewards, initial, name=name)
    mdp.support = support
    return mdp


def mixture_weights(weights: Any, horizon: int, count: int) -> np.ndarray:
    """[H, d] from [d], [H, d], or None for equal weights."""
    given = np.full(count, 1 / count) if weights is None else weights
    array = real_array("weights", given, "d", "H, d")
    check_shape(
        "weights", array, "d" if array.ndim == 1 else "H, d", (horizon, count)[-array.ndim :]
    )
    if array.min() < 0 or (abs(array.sum(-1) - 1) > ROUNDING).any():
        raise InputError("weights must be at least 0 and sum to 1")
    return np.broadcast_to(array / array.sum(-1, keepdims=True), (horizon, count))


def mixture_from(
    transitions: Transitions,
    weights: np.ndarray,
    rewards: Any,
    initial: Any,
    *,
    mask: Any,
    name: str,
) -> LinearMixtureMDP:
    """The layers are base kernels: φ_i = P_i/√d keeps ‖φ_V‖ ≤ 1, and θ = √d · weights."""
    count, states, actions = transitions.shape
    successors, probabilities = transitions.listed(transitions.merged())
    root = np.sqrt(count)
    features = MixtureFeatures(
        probabilities / root, successors, action_mask(mask, (states, actions))
    )
    return LinearMixtureMDP(features, root * weights, rewards, initial, name=name)
