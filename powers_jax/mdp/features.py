"""The feature map V ↦ φ_V, and its general and tabular forms."""

import abc
import dataclasses
import math
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from powers_jax import limits
from powers_jax.arguments import Count, check_shape, checked, is_sparse, real_array
from powers_jax.arrays import IN_RANGE, STATIC, at_stage, contract, namespace, pick, rows_at
from powers_jax.errors import InputError
from powers_jax.mdp.lists import Lists
from powers_jax.mdp.support import compress, successor_values

_Tree = TypeVar("_Tree")
# Up to this many numbers, rewriting all blocks beats a scatter into one.
_REWRITTEN = 500
# From this many possible transitions, S·A·S, a sparse MDP does better on lists than on tables.
LISTED_FROM = 2**15


class FeatureMap(abc.ABC):
    """φ(s′|s, a), known to the learner. Stages count from 0.

    Σ may be block diagonal. φ_V is then given inside its own block only, so arrays end in
    `block_dim` rather than `dim`, and regressions have the extra leading axes `block_shape`.
    """

    mask: Any  # [H or 1, S, A] the available actions, or None for all

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]:
        """(S, A): the rows and columns of a table over states and actions."""

    @property
    @abc.abstractmethod
    def dim(self) -> int:
        """d."""

    @property
    def block_shape(self) -> tuple[int, ...]:
        return ()

    @property
    def block_dim(self) -> int:
        return self.dim

    @abc.abstractmethod
    def integrate(self, stage: Any, values: Array) -> Array:
        """φ_V(s, a) = Σ_s′ φ(s′|s, a) V(s′) for all s and a: [S] → [S, A, block_dim]."""

    @abc.abstractmethod
    def integrate_at(self, stage: Any, values: Array, state: Array, action: Array) -> Array:
        """φ_V at one state and action: [S] → [block_dim]."""

    def read_block(self, blocks: _Tree, state: Array, action: Array) -> _Tree:
        """The block that (state, action) falls in, from leaves that start with `block_shape`."""
        return blocks

    def write_block(self, blocks: _Tree, state: Array, action: Array, block: _Tree) -> _Tree:
        return block


def row_of(tables: Any, stage: Any, state: Array, action: Array) -> Array:
    """tables[stage, state, action] in one gather; axes of length 1 are shared."""
    index = jnp.int32(0)
    for position, length in zip((stage, state, action), tables.shape, strict=False):
        index = index * length + position if length > 1 else index
    # A row with two axes would be copied by a loop within a loop.
    row = tables.shape[3:]
    flat = (math.prod(row),) if len(row) > 1 else row
    return rows_at(jnp.reshape(tables, (-1, *flat)), index).reshape(row)


def _successor_row(successors: Any, stage: Any, values: Array, s: Array, a: Array) -> Array:
    return values if successors is None else values[row_of(successors, stage, s, a)]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class MixtureFeatures(FeatureMap):
    """Any feature map on a finite space, stored on the J successors where it is not zero."""

    vectors: Any  # [H or 1, S, A, d, J]
    successors: Any  # [H or 1, S, A, J], or None if J runs over all states
    mask: Any

    @property
    def shape(self) -> tuple[int, int]:
        return self.vectors.shape[1:3]

    @property
    def dim(self) -> int:
        return self.vectors.shape[3]

    def integrate(self, stage: Any, values: Array) -> Array:
        vectors, successors = at_stage((self.vectors, self.successors), stage)
        if successors is None:
            return contract("sadj,j->sad", vectors, values)
        return contract("sadj,saj->sad", vectors, values[successors])

    def integrate_at(self, stage: Any, values: Array, state: Array, action: Array) -> Array:
        ahead = _successor_row(self.successors, stage, values, state, action)
        return contract("dj,j->d", row_of(self.vectors, stage, state, action), ahead)


class TabularFeatures(FeatureMap):
    """One coordinate for each possible (s, a, s′), so Σ has one J × J block for each (s, a)."""

    scales: Any  # [1, S, A, J]: 1/√J, which keeps ‖φ_V‖ ≤ 1, and 0 in unused places
    successors: Any  # [1, S, A, J], or None if J runs over all states
    coordinates: int

    @property
    def dim(self) -> int:
        return self.coordinates

    @property
    def block_shape(self) -> tuple[int, ...]:
        return self.shape

    def integrate(self, stage: Any, values: Array) -> Array:
        return self.scales[0] * successor_values(at_stage(self.successors, stage), values)

    def integrate_at(self, stage: Any, values: Array, state: Array, action: Array) -> Array:
        ahead = _successor_row(self.successors, stage, values, state, action)
        return row_of(self.scales, stage, state, action) * ahead

    def read_block(self, blocks: _Tree, state: Array, action: Array) -> _Tree:
        index = state * self.shape[1] + action
        return jax.tree.map(lambda leaf: pick(leaf.reshape(-1, *leaf.shape[2:]), index), blocks)

    def write_block(self, blocks: _Tree, state: Array, action: Array, block: _Tree) -> _Tree:
        if math.prod(self.shape) * self.block_dim**2 > _REWRITTEN:
            return jax.tree.map(
                lambda old, new: old.at[state, action].set(new, **IN_RANGE), blocks, block
            )
        rows, columns = jnp.indices(self.shape, jnp.int32)
        visited = (rows == state) & (columns == action)
        return jax.tree.map(
            lambda old, new: jnp.where(visited.reshape(self.shape + (1,) * new.ndim), new, old),
            blocks,
            block,
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PaddedFeatures(TabularFeatures):
    """Tabular features, stored as their tables."""

    scales: Any
    successors: Any
    mask: Any
    coordinates: int = dataclasses.field(metadata=STATIC)

    @property
    def shape(self) -> tuple[int, int]:
        return self.scales.shape[1:3]

    @property
    def block_dim(self) -> int:
        return self.scales.shape[3]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ListedFeatures(TabularFeatures):
    """Tabular features of a large MDP. Their tables are built only for a learner that asks."""

    lists: Lists | None  # the possible successors, or None if any state may follow
    row_scales: Any  # [S, A]: 1/√J, and 0 for an action that is never available
    mask: Any
    coordinates: int = dataclasses.field(metadata=STATIC)
    width: int = dataclasses.field(metadata=STATIC)  # J
    vast: bool = dataclasses.field(metadata=STATIC)  # whether the tables are too large to build

    @classmethod
    def open(cls, states: int, actions: int, mask: Any, vast: bool) -> "ListedFeatures":
        """With unknown support."""
        rows = np.ones((states, actions), bool) if mask is None else mask.any(0)
        return cls(None, rows / np.sqrt(states), mask, int(rows.sum()) * states, states, vast)

    @property
    def shape(self) -> tuple[int, int]:
        return self.row_scales.shape

    @property
    def block_dim(self) -> int:
        return self.width

    def check_tables(self) -> None:
        if self.vast:
            sizes = (*self.shape, self.width)
            raise InputError(
                f"this learner's table over next states is too large: {' x '.join(map(str, sizes))}"
                f" numbers need {limits.size_text(8.0 * math.prod(sizes))} for each stage of each "
                "run, mostly for padding. What would fit: auto without tracking, ucbvi, mdp_e, "
                "random, psrl with known support, or a learner of your own that does not use the "
                "features"
            )

    @property
    def scales(self) -> Any:  # type: ignore[override]
        self.check_tables()
        numbers, lists, scales = (
            namespace(self.row_scales),
            self.lists,
            self.row_scales[None, ..., None],
        )
        if lists is None:
            return numbers.broadcast_to(scales, (1, *self.shape, self.width))
        if self.width == self.shape[0]:
            return scales * lists.table(numbers.ones((1, *lists.successors.shape)), self.width)
        return numbers.where(
            np.arange(self.width, dtype=np.int32) < lists.lengths[..., None], scales, 0
        )

    @property
    def successors(self) -> Any:  # type: ignore[override]
        if self.lists is None or self.width == self.shape[0]:
            return None
        self.check_tables()
        return self.lists.table(self.lists.successors[None], self.width)


def action_mask(mask: Any, shape: tuple[int, ...]) -> np.ndarray | None:
    """A user's mask, [S, A] or [H, S, A], in the stored form."""
    if mask is None:
        return None
    available = real_array("mask", mask, "S, A", "H, S, A") != 0
    available = available.reshape(-1, *available.shape[-2:])
    check_shape("mask", available[0], "S, A", shape)
    if not (some := available.any(2).all(0)).all():
        raise InputError(f"mask leaves state {some.argmin()} with no action")
    if available.all():
        return None
    return available[:1] if (available == available[0]).all() else available


def mixture_features(features: Any, *, mask: Any = None) -> FeatureMap:
    """The feature map with `features[s, a, s′]` = φ(s′|s, a), of shape [S, A, S, d].

    Args:
        features: [S, A, S, d].
        mask: [S, A], true where an action is available.

    Example:
        >>> features = pj.mixture_features(np.full((2, 3, 2, 1), 0.5))
    """
    array = real_array("features", features, "S, A, S, d")
    states, actions, _, dim = array.shape
    check_shape("features", array, "S, A, S, d", (states, actions, states, dim))
    successors, vectors = compress(array.swapaxes(2, 3)[None])
    return MixtureFeatures(vectors, successors, action_mask(mask, (states, actions)))


def indicator_features(successors: Any, possible: np.ndarray, mask: Any) -> TabularFeatures:
    """Tabular features on the places `possible [1, S, A, J]` of a successor list."""
    if mask is not None:
        possible = possible & mask.any(0)[..., None]
    scales = possible / np.sqrt(possible.sum(-1).max())
    return PaddedFeatures(scales, successors, mask, int(possible.sum()))


@checked
def tabular_features(
    states: Count, actions: Count, *, support: Any = None, mask: Any = None
) -> FeatureMap:
    """Features that can express any kernel on `states` × `actions`.

    Args:
        states: S.
        actions: A.
        support: [S, A, S], true where a transition is possible; without it, any is.
        mask: [S, A], true where an action is available.

    Example:
        >>> features = pj.tabular_features(states=3, actions=2)
    """
    shape = (states, actions, states)
    limits.check_array("the table of states and actions", states, actions)
    available = action_mask(mask, shape[:2])
    if support is None and (size := math.prod(shape)) >= LISTED_FROM:
        return ListedFeatures.open(states, actions, available, 8 * size > limits.ARRAY_BYTES)
    if support is None:
        return indicator_features(None, np.ones((1, *shape), bool), available)
    if any(map(is_sparse, support if isinstance(support, list) else [support])):
        raise InputError("support must be a dense array [S, A, S]; a large MDP needs none")
    possible = real_array("support", support, "S, A, S") != 0
    check_shape("support", possible, "S, A, S", shape)
    if not possible.any():
        raise InputError("support allows no transition")
    successors, kept = compress(possible[None, :, :, None])
    return indicator_features(successors, kept[:, :, :, 0], available)
