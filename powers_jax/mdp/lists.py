"""The successors of each state and action, in memory proportional to their number.

A *row* is one state and action, numbered s·A + a. Its successors fill one or more *pieces* of W
places. Arrays [n, W] then need little padding however uneven the rows are, and a sum over a piece
is a few multiply-adds. Everything here works on NumPy arrays and under a trace.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from powers_jax import limits
from powers_jax.arrays import IN_RANGE, STATIC, at_stage, namespace, rows_at
from powers_jax.mdp.kernel import FiniteKernel
from powers_jax.mdp.stand_in import StandIn

_WIDEST = 16  # A longer sum is no faster, and takes longer to compile.
_JOINING = 4  # Adding a piece to its row costs about as much as this many places.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Lists:
    """Every row has at least one successor, and they ascend. Spare places repeat the last one."""

    successors: Any  # [n, W]
    turned: Any  # [W, n]  the same, so that one column is read in one sweep
    filled: Any  # [n]  each piece's places that are not spare
    rows: Any  # [n]  the row of each piece; a row's pieces follow each other
    starts: Any  # [S, A]  each row's first piece
    lengths: Any  # [S, A]
    longest: int = dataclasses.field(metadata=STATIC)

    @classmethod
    def of(cls, rows: np.ndarray, successors: np.ndarray, shape: tuple[int, ...]) -> Any:
        """From distinct, sorted pairs: the lists, and the flat place of each pair in them.

        A row with no pair gets state 0 as its successor.
        """
        given = np.bincount(rows, minlength=shape[0] * shape[1])
        lengths = np.maximum(given, 1)
        width = _cheapest_width(lengths)
        pieces = -(-lengths // width)
        starts = pieces.cumsum() - pieces
        places = np.arange(len(rows)) + (starts * width - (given.cumsum() - given))[rows]
        owners = np.repeat(np.arange(len(lengths), dtype=np.int32), pieces)
        last = np.append(successors, 0)[np.where(given > 0, given.cumsum() - 1, -1)].astype(
            np.int32
        )
        table = np.repeat(last[owners, None], width, 1)
        table.reshape(-1)[places] = successors
        left = lengths[owners] - (np.arange(len(owners)) - starts[owners]) * width
        starts, lengths = (array.astype(np.int32).reshape(shape) for array in (starts, lengths))
        filled = np.minimum(left, width).astype(np.int32)
        return cls(
            table, table.T.copy(), filled, owners, starts, lengths, int(lengths.max())
        ), places

    @property
    def used(self) -> Any:
        """[n, W]: false at the spare places."""
        return self.filled[:, None] > np.arange(len(self.turned), dtype=np.int32)

    @property
    def even(self) -> bool:
        """Whether each row is one piece, so that [n, W] is a table [S, A, W]."""
        return len(self.rows) == self.starts.size

    @property
    def positions(self) -> Any:
        """[n, W]: each place's number within its row."""
        count, width = self.successors.shape
        pieces = namespace(self.rows).arange(count, dtype=np.int32) - self.spread(self.starts)[:, 0]
        return pieces[:, None] * width + np.arange(width, dtype=np.int32)

    def columns(self, width: int) -> Any:
        """[n, W]: each place's column in a table [S, A, width], which is by state if it can be."""
        return self.successors if width == len(self.starts) else self.positions

    def spread(self, table: Any) -> Any:
        """[S, A] → [n, 1]: each piece gets its row's entry."""
        flat = table.reshape(-1)
        return (flat if self.even else rows_at(flat, self.rows))[:, None]

    def joined(self, pieces: Any) -> Any:
        """[n] → [S, A]: the sum over each row's pieces."""
        if self.even:
            sums = pieces
        elif isinstance(pieces, np.ndarray):
            sums = np.bincount(self.rows, pieces)
        else:
            sums = jnp.zeros(self.starts.size, pieces.dtype)
            sums = sums.at[self.rows].add(pieces, **IN_RANGE)
        return sums.reshape(self.starts.shape)

    def ahead(self, values: Array) -> list[Array]:
        """V(s′) as W columns [n]. Looked up column by column, they need never be stored."""
        return [rows_at(values, self.turned[place]) for place in range(len(self.turned))]

    def weighted(self, weights: Any, values: Any, centre: Any = None) -> Any:
        """[S, A]: Σ weights·V(s′) for `weights` [n, W]; with `centre` [S, A], of (V − centre)².

        Without `weights`, each successor counts once.
        """
        if isinstance(values, np.ndarray):
            return self.joined(np.einsum("nw,nw->n", weights, values[self.successors]))
        ahead = self.ahead(values)
        if weights is not None and centre is None:  # The weights are read piece by piece too.
            ahead = [rows_at(values, self.successors[:, place]) for place in range(len(ahead))]
        if centre is not None:
            ahead = [jnp.square(column - self.spread(centre)[:, 0]) for column in ahead]
        terms = (
            jnp.where(self.filled > place, column, 0)
            if weights is None
            else weights[:, place] * column
            for place, column in enumerate(ahead)
        )
        return self.joined(sum(terms))

    def largest(self, columns: Sequence[Array]) -> Array:
        """W columns [n] → [S, A]."""
        # `maximum` would pass a NaN on, which makes it five times as slow.
        pieces = functools.reduce(lambda a, b: jnp.where(a > b, a, b), columns)
        if not self.even:
            least = jnp.full(self.starts.size, -jnp.inf, pieces.dtype)
            pieces = least.at[self.rows].max(pieces, **IN_RANGE)
        return pieces.reshape(self.starts.shape)

    def window(self, row: Array) -> Array:
        """The pieces of one row, with the last repeated up to the number that the longest has."""
        width = self.successors.shape[1]
        if self.even:
            return row[None]
        start, length = (rows_at(x.reshape(-1), row) for x in (self.starts, self.lengths))
        steps = jnp.arange(-(-self.longest // width), dtype=jnp.int32)
        return start + jnp.minimum(steps, (length - 1) // width)

    def find(self, row: Array, successor: Array) -> tuple[Array, Array]:
        """The flat place of a transition, and whether it is there at all."""
        pieces = self.window(row)
        listed = rows_at(self.successors, pieces).reshape(-1)
        width = self.successors.shape[1]
        places = (pieces[:, None] * width + np.arange(width, dtype=np.int32)).reshape(-1)
        place = jnp.where(listed == successor, places, self.successors.size).min()
        return jnp.minimum(place, self.successors.size - 1), place < self.successors.size

    def table(self, entries: Any, width: int) -> Any:
        """[L, n, W] → [L, S, A, width], with zeros elsewhere."""
        states, actions = self.starts.shape
        limits.check_array("the table over next states", len(entries), states, actions, width)
        numbers, shape = namespace(entries), (len(entries), states, actions, width)
        if width != states:
            positions = np.arange(width, dtype=np.int32)
            if not self.even:
                places = self.starts[..., None] * entries.shape[2] + positions
                flat = entries.reshape(len(entries), -1)
                entries = rows_at(flat.T, numbers.minimum(places, flat.shape[1] - 1))
                entries = numbers.moveaxis(entries, -1, 0)
            return numbers.where(positions < self.lengths[..., None], entries.reshape(shape), 0)
        # A spare place repeats a successor, so it must add nothing.
        table = numbers.zeros((len(entries), states * actions, states), entries.dtype)
        if numbers is np:
            used = self.used
            table[:, self.rows.repeat(self.filled), self.successors[used]] = entries[:, used]
        else:
            places = table.at[:, self.rows[:, None], self.successors]
            table = places.add(jnp.where(self.used, entries, 0))
        return table.reshape(shape)


def _cheapest_width(lengths: np.ndarray) -> int:
    sizes, counts = np.unique(lengths, return_counts=True)
    longest = int(sizes[-1])

    def cost(width: int) -> int:
        return int(-(-sizes // width) @ counts) * (width + _JOINING * (width < longest))

    return min(range(1, min(longest, _WIDEST) + 1), key=cost)


class ListedKernel(NamedTuple):
    probabilities: Any  # [H or 1, n, W]
    lists: Lists

    def expect(self, stage: Any, values: Any) -> Any:
        return self.lists.weighted(at_stage(self.probabilities, stage), values)

    def padded(self, width: int | None = None) -> FiniteKernel:
        """As tables [H or 1, S, A, width]; by default as wide as the longest row."""
        lists = self.lists
        width = width or lists.longest
        successors = (
            None if width == len(lists.starts) else lists.table(lists.successors[None], width)
        )
        return FiniteKernel(lists.table(self.probabilities, width), successors)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class ListedTable(StandIn):
    """A table [H or 1, S, A, J] that is 0 outside some lists."""

    lists: Lists
    entries: Any  # [H or 1, n, W]
    width: int = dataclasses.field(metadata=STATIC)  # J

    def table(self) -> Any:
        return self.lists.table(self.entries, self.width)
