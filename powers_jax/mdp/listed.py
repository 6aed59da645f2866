"""Large, sparse tabular MDPs, which take time and memory in proportion to their transitions."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from powers_jax import limits
from powers_jax.errors import InputError
from powers_jax.mdp.amounts import stage_table
from powers_jax.mdp.base import share_equal_stages
from powers_jax.mdp.distributions import check_rows, start_distribution
from powers_jax.mdp.features import ListedFeatures, PaddedFeatures
from powers_jax.mdp.finite import LinearMixtureMDP
from powers_jax.mdp.kernel import FiniteKernel
from powers_jax.mdp.lists import ListedKernel, ListedTable, Lists

# Beyond this many numbers, a table that is mostly padding is never built. An MDP's digest depends
# on which side it lies, so the number is part of the store's format.
_MOST_PADDED = 3 * 10**7


class Distinct(NamedTuple):
    """Each transition once, sorted by its row s·A + a and then by its successor."""

    shape: tuple[int, int]  # (S, A)
    rows: np.ndarray  # [n]
    successors: np.ndarray  # [n]
    probabilities: np.ndarray  # [layers, n]

    def longest(self, unknown: bool) -> int:
        """The most successors that a learner has to allow for in one row."""
        return self.shape[0] if unknown else int(np.bincount(self.rows, minlength=1).max())

    def is_vast(self, unknown: bool) -> bool:
        padded = len(self.probabilities) * math.prod(self.shape) * self.longest(unknown)
        return padded > max(_MOST_PADDED, 4 * len(self.rows))


class ListedMDP(LinearMixtureMDP):
    """Its kernel lies on its true successors, also where the learner is not told them."""

    features: ListedFeatures
    kernel: Any  # a FiniteKernel if the lists are even, and else `listed_kernel`

    def __init__(
        self,
        given: Distinct,
        rewards: Any,
        initial: Any,
        horizon: int,
        mask: np.ndarray | None,
        support: str,
        name: str,
    ) -> None:
        if horizon > limits.HORIZON:
            raise InputError(f"the horizon is {horizon}; the limit is {limits.HORIZON}")
        self.given, self.horizon, self.mask, self.name = given, horizon, mask, name
        self.support = support
        self.reward_table = stage_table("rewards", rewards, (horizon, *given.shape), mask)
        self.rewards = self.reward_table
        self.initial = start_distribution(initial, given.shape[0])
        self.lists, places = Lists.of(given.rows, given.successors, given.shape)
        raw = np.zeros((len(given.probabilities), *self.lists.successors.shape))
        raw.reshape(len(raw), -1)[:, places] = given.probabilities
        self.features = features = _features(given, self.lists, mask, support == "unknown")
        self.dim = features.dim

        self.listed_theta: Any
        if features.vast:
            self.listed_theta = theta = given.probabilities * np.sqrt(features.width)
        else:
            scales = self.lists.spread(features.row_scales)
            theta = share_equal_stages(raw * (scales > 0) / scales.max())
            self.listed_theta = ListedTable(self.lists, theta, features.width)
        norm = float(np.linalg.norm(theta.reshape(len(theta), -1), axis=1).max())
        self.theta_bound = norm if features.vast else max(1.0, norm)
        self._layers = len(theta)

        probabilities = _normalised(self.lists, raw[: len(theta)], mask)
        self.kernel = self.listed_kernel = ListedKernel(probabilities, self.lists)
        if self.lists.even:
            tables = (probabilities, self.lists.successors[None])
            self.kernel = FiniteKernel(*(x.reshape(len(x), *given.shape, -1) for x in tables))

    @property
    def theta(self) -> np.ndarray:  # type: ignore[override]
        """[H or 1, S, A, J], built anew; or an entry for each transition, if that is vast."""
        return np.asarray(self.listed_theta)

    @property
    def stationary(self) -> bool:
        return self._layers == 1 and (self.mask is None or len(self.mask) == 1)

    def transitions(self) -> np.ndarray:
        dense = self.lists.table(self.listed_kernel.probabilities, len(self.initial))
        return np.broadcast_to(dense, (self.horizon, *dense.shape[1:]))

    @property
    def regular(self) -> bool:
        """Whether nearly all rows are equally long, as they then are in others of its family."""
        return self.lists.even and (self.lists.lengths == self.lists.longest).mean() > 0.9

    def padded(self) -> LinearMixtureMDP:
        """The same MDP on tables, whose shapes do not depend on where its transitions lie."""
        features, theta = self.features, self.theta
        tables = PaddedFeatures(features.scales, features.successors, self.mask, self.dim)
        per_stage = np.broadcast_to(theta, (self.horizon, *theta.shape[1:]))
        twin = LinearMixtureMDP(tables, per_stage, self.rewards, self.initial)
        vars(twin).update(vars(self), features=tables, kernel=twin.kernel)
        return twin

    def padded_kernel(self) -> Any:
        """The kernel on the features' own tables [S, A, J], unless those are vast."""
        return self.kernel if self.features.vast else self.listed_kernel.padded(self.features.width)


def _features(given: Distinct, lists: Lists, mask: Any, unknown: bool) -> ListedFeatures:
    (states, actions), vast = given.shape, given.is_vast(unknown)
    if unknown:
        features = ListedFeatures.open(states, actions, mask, vast)
        return dataclasses.replace(features, coordinates=states**2 * actions) if vast else features
    rows = np.ones(given.shape, bool) if mask is None else mask.any(0)
    lengths = lists.lengths[rows]
    width = states if 2 * lists.longest > states and not vast else lists.longest
    count = len(given.rows) if vast else int(lengths.sum())
    return ListedFeatures(lists, rows / np.sqrt(lengths.max()), mask, count, width, vast)


def _normalised(lists: Lists, raw: np.ndarray, mask: np.ndarray | None) -> np.ndarray:
    """[H or 1, n, W], once each row is checked. An unavailable action gets any valid row."""
    if mask is not None:
        raw = np.where(np.stack(list(map(lists.spread, mask))), raw, lists.positions == 0)
    starts, shape = lists.starts.ravel(), (len(raw), *lists.starts.shape)
    totals = np.add.reduceat(raw.sum(-1), starts, 1)
    check_rows(np.minimum.reduceat(raw.min(-1), starts, 1).reshape(shape), totals.reshape(shape))
    if raw.min() < 0:
        totals = np.add.reduceat((raw := raw.clip(0)).sum(-1), starts, 1)
    return raw / totals[:, lists.rows, None]
