"""Counts of a large MDP, in time and memory that follow the transitions that exist or were seen.

A tally stands for the table [H or 1, S, A, J] of `new_counts`, and can be read as it. Whichever
form holds it, its sums are those of that table, so a learner cannot tell the forms apart. A
transition that finds no place is never dropped: every sum is NaN from then on.
"""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, Self, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from powers_jax import limits
from powers_jax.arrays import IN_RANGE, STATIC, at_stage, rows_at
from powers_jax.components import is_builtin
from powers_jax.errors import InputError
from powers_jax.mdp.features import ListedFeatures
from powers_jax.mdp.lists import Lists
from powers_jax.mdp.stand_in import StandIn
from powers_jax.mdp.task import Episode, Task

_Update = TypeVar("_Update", bound=Callable[..., Any])
_DEARER = 16  # A transition in a run's own list costs about this many places in shared lists.
_MOST_SEEN = 2**22  # Places in all at the start. Step by step, more are added as needed.
_BLOCK = 2**13  # A longer list is read this many places at a time, as far as it is filled.


@dataclasses.dataclass(frozen=True, eq=False)
class Tally(StandIn):
    entries: Array  # [H or 1, ...]
    totals: Array  # [H or 1, S, A]  N(s, a)
    lost: Array  # NaN once a transition has found no place, and 0 until then
    width: int = dataclasses.field(metadata=STATIC)  # J

    @abc.abstractmethod
    def add(self, task: Task, episode: Episode) -> Self:
        """After one more episode."""

    @abc.abstractmethod
    def like(self, episode: Episode) -> Array:
        """[H]: the count of each of the episode's transitions."""

    @abc.abstractmethod
    def expect(self, stage: Any, values: Array, centre: Array | None = None) -> Array:
        """[S, A]: Σ n(s′) V(s′); or with `centre` [S, A], Σ n(s′) (V(s′) − centre)²."""

    @abc.abstractmethod
    def spread(self, tables: Array) -> Array:
        """[H or 1, S, A] in a shape that broadcasts to `entries`."""

    @abc.abstractmethod
    def places(self) -> tuple[Any, Any]:
        """The row and the successor of each entry, in shapes that broadcast to `entries`."""

    def check_whole(self) -> None:
        """Refuse concrete counts that have lost a transition."""
        if math.isnan(self.lost):
            raise InputError(
                "these counts have lost a transition: their list was full, and cannot grow under "
                "your own jit or scan. Declare more `episodes`, or call `update` outside them"
            )

    def cleared(self, due: Any) -> Self:
        """With no counts, if `due`."""
        names = vars(self).keys() & {"entries", "totals", "filled"}
        zeros: dict[str, Any] = {name: jnp.where(due, 0, getattr(self, name)) for name in names}
        return dataclasses.replace(self, **zeros)

    def frequencies(self) -> Self:
        """The empirical kernel: n(s′)/N in place of n(s′), and 0 in a row never visited."""
        divisors = self.spread(jnp.where(self.totals > 0, self.totals, 1).astype(float))
        return dataclasses.replace(self, entries=self.entries.astype(float) / divisors)

    def _visits(self, episode: Episode) -> tuple[Array, Array, Array]:
        """[H] each: the layer, the row and the successor."""
        layers = jnp.arange(len(episode.actions), dtype=jnp.int32) % len(self.totals)
        rows = episode.states[:-1] * self.totals.shape[2] + episode.actions
        return layers, rows, episode.states[1:]

    def _added(self, episode: Episode, places: Array, counted: Array, lost: Any) -> Self:
        layers, rows, _ = self._visits(episode)

        def raised(table: Array, places: Array) -> Array:
            flat = layers * math.prod(table.shape[1:]) + places
            ones = counted.astype(table.dtype)
            return table.reshape(-1).at[flat].add(ones, **IN_RANGE).reshape(table.shape)

        entries, totals = raised(self.entries, places), raised(self.totals, rows)
        lost = jnp.where(lost, jnp.nan, self.lost)
        return dataclasses.replace(self, entries=entries, totals=totals, lost=lost)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class OnLists(Tally):
    """An entry for every transition that can happen. All the runs of a batch share the lists."""

    lists: Lists

    def add(self, task: Task, episode: Episode) -> Self:
        places, found = jax.vmap(self.lists.find)(*self._visits(episode)[1:])
        # Like `count_episode`, it leaves out what the features rule out.
        return self._added(episode, places, found, _known(task) is None and ~found.all())

    def like(self, episode: Episode) -> Array:
        layers, *transitions = self._visits(episode)
        places, found = jax.vmap(self.lists.find)(*transitions)
        flat = layers * self.lists.successors.size + places
        return jnp.where(found, rows_at(self.entries.reshape(-1), flat), 0)

    def expect(self, stage: Any, values: Array, centre: Array | None = None) -> Array:
        counts = at_stage(self.entries, stage).astype(float)
        return self.lists.weighted(counts, values + self.lost, centre)

    def spread(self, tables: Array) -> Array:
        return jax.vmap(self.lists.spread)(tables)

    def places(self) -> tuple[Any, Any]:
        return self.lists.rows[:, None], self.lists.successors

    def table(self) -> Array:
        return self.lists.table(self.entries, self.width)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Seen(Tally):
    """An entry for every transition that this run has met, in the order that it met them."""

    rows: Array  # [H or 1, n]
    successors: Array  # [H or 1, n]
    columns: Array  # [H or 1, n]  where `table` has each entry
    filled: Array  # [H or 1]

    def _matches(self, episode: Episode) -> Array:
        """[H, n]: true at the entries of each transition."""
        _, rows, successors = self._visits(episode)
        used = jnp.arange(self.rows.shape[1], dtype=jnp.int32) < self.filled[:, None]
        return used & (self.rows == rows[:, None]) & (self.successors == successors[:, None])

    def add(self, task: Task, episode: Episode) -> Self:
        (layers, rows, successors), room = self._visits(episode), self.rows.shape[1]
        columns, counted = successors, jnp.ones(len(rows), bool)
        if (lists := _known(task)) is not None:
            places, counted = jax.vmap(lists.find)(rows, successors)
            if self.width != task.shape[1]:
                columns = places - lists.successors.shape[1] * rows_at(lists.starts.ravel(), rows)
        old = jnp.where(self._matches(episode), jnp.arange(room, dtype=jnp.int32), room).min(1)
        # A new transition that comes twice in one episode gets two entries. Their sum is right.
        new = ((old == room) & counted).astype(jnp.int32).reshape(len(self.rows), -1)
        ends = self.filled[:, None] + new.cumsum(1, dtype=jnp.int32)
        places = jnp.where(old < room, old, ends.ravel() - 1).clip(0, room - 1)
        fresh = jnp.where(new.ravel() > 0, layers * room + places, self.rows.size)

        def noted(table: Array, numbers: Array) -> Array:
            return table.ravel().at[fresh].set(numbers, mode="drop").reshape(table.shape)

        return dataclasses.replace(
            self._added(episode, places, counted, (ends > room).any()),
            rows=noted(self.rows, rows),
            successors=noted(self.successors, successors),
            columns=noted(self.columns, columns),
            filled=jnp.minimum(ends[:, -1], room),
        )

    def like(self, episode: Episode) -> Array:
        return jnp.where(self._matches(episode), self.entries, 0).sum(1)

    def expect(self, stage: Any, values: Array, centre: Array | None = None) -> Array:
        *lists, filled = at_stage((self.rows, self.successors, self.entries, self.filled), stage)
        values += self.lost

        def add(sums: Array, rows: Array, successors: Array, counts: Array) -> Array:
            ahead = rows_at(values, successors)
            if centre is not None:
                ahead = jnp.square(ahead - rows_at(centre.ravel(), rows))
            return sums.at[rows].add(counts.astype(float) * ahead, **IN_RANGE)

        def add_block(block: Array, sums: Array) -> Array:
            return add(sums, *(lax.dynamic_slice_in_dim(x, block * _BLOCK, _BLOCK) for x in lists))

        sums = jnp.full(math.prod(self.totals.shape[1:]), self.lost)
        if len(lists[0]) <= _BLOCK:
            sums = add(sums, *lists)
        else:
            sums = lax.fori_loop(jnp.int32(0), -(-filled // _BLOCK), add_block, sums)
        return sums.reshape(self.totals.shape[1:])

    def spread(self, tables: Array) -> Array:
        return jax.vmap(rows_at)(tables.reshape(len(tables), -1), self.rows)

    def places(self) -> tuple[Any, Any]:
        return self.rows, self.successors

    def table(self) -> Array:
        layers, states, actions = self.totals.shape
        limits.check_array("the table of counts", layers, states, actions, self.width)
        table = jnp.zeros((layers, states * actions, self.width), self.entries.dtype)
        table = table.at[jnp.arange(layers)[:, None], self.rows, self.columns].add(self.entries)
        return table.reshape(layers, states, actions, self.width)

    def with_room(self, needed: int) -> Self:
        """With at least this many places in each layer."""
        if needed <= (room := self.rows.shape[1]):
            return self
        more = ((0, 0), (0, _whole_blocks(max(2 * room, needed)) - room))
        names = ("entries", "rows", "successors", "columns")
        longer: dict[str, Any] = {name: jnp.pad(getattr(self, name), more) for name in names}
        return dataclasses.replace(self, **longer)


def _whole_blocks(places: int) -> int:
    return places if places <= _BLOCK else -(-places // _BLOCK) * _BLOCK


def _known(task: Task) -> Lists | None:
    return cast(ListedFeatures, task.features).lists


def is_tally(node: Any) -> bool:
    return isinstance(node, Tally)


def tallies_suit(task: Task) -> bool:
    """Whether tallies are cheaper than tables. They are not where most of a table may fill up."""
    if task.room is None or not isinstance(features := task.features, ListedFeatures):
        return False
    few = 4 * task.room.episodes * task.horizon <= math.prod(features.shape) * features.width
    return few or features.vast or features.lists is not None or task.room.lists is not None


def may_tally(learner: Any, task: Task) -> bool:
    """A user's subclass gets tables wherever they fit, since it may do anything with its counts."""
    return tallies_suit(task) and (is_builtin(type(learner)) or cast(Any, task.features).vast)


def new_tally(task: Task, share_stages: bool, every: bool = False) -> Tally:
    """Zeros, in the cheaper form. With `every`, each possible transition gets its entry."""
    assert task.room is not None
    layers, width = 1 if share_stages else task.horizon, task.features.block_dim
    lists, room = _known(task) or task.room.lists, task.room.episodes * task.horizon // layers
    rest = jnp.zeros((layers, *task.features.shape), jnp.int32), jnp.zeros(()), width
    if lists is not None and (every or _DEARER * room > lists.successors.size):
        limits.check_array("the list of counts", layers, lists.successors.size)
        return OnLists(jnp.zeros((layers, *lists.successors.shape), jnp.int32), *rest, lists)
    if lists is None:
        room = min(room, max(_MOST_SEEN, task.horizon) // layers)
    shape = (layers, _whole_blocks(room))
    indices = (jnp.zeros(size, jnp.int32) for size in (shape, shape, shape, layers))
    return Seen(jnp.zeros(shape, jnp.int32), *rest, *indices)


def growing(update: _Update) -> _Update:
    """A learner's `update` that first lengthens any full list in its state, outside a trace."""

    def grown(horizon: int, node: Any) -> Any:
        if not isinstance(node, Seen) or isinstance(node.filled, jax.core.Tracer):
            return node
        node.check_whole()
        return node.with_room(int(node.filled.max()) + horizon // len(node.rows))

    @functools.wraps(update)
    def wrapper(self: Any, task: Task, state: Any, episode: Episode) -> Any:
        if task.room is not None:
            longer = functools.partial(grown, task.horizon)
            state = jax.tree.map(longer, state, is_leaf=is_tally)
        return update(self, task, state, episode)

    return cast(_Update, wrapper)
