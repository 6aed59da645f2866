"""A tally as one plain array, from which it can be rebuilt in whichever form a task gives it.

The array is [1 + n, 4]. Its first row is the shape of the table of counts, and each other row has
a layer, a row s·A + a, a successor and its count. So it shows only the transitions that were seen.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from powers_jax.mdp.task import Task
from powers_jax.parts.tallies import OnLists, Seen, Tally


def listing_of(tally: Tally) -> np.ndarray:
    tally.check_whole()
    entries = np.asarray(tally.entries)
    seen = entries.nonzero()
    rows, successors = (np.broadcast_to(x, entries.shape)[seen] for x in tally.places())
    body = np.column_stack([seen[0], rows, successors, entries[seen]])
    return np.vstack([(*tally.totals.shape, tally.width), body]).astype(np.int32)


def counts_from(task: Task, empty: Any, saved: np.ndarray) -> Any:
    """The counts of a listing or a table in the form of `empty`; None if they do not suit it."""
    tally = isinstance(empty, Tally)
    shape = (*empty.totals.shape, empty.width) if tally else empty.shape
    _, states, actions, width = shape
    if saved.shape == shape and width == states:
        layer, state, action, successor = seen = saved.nonzero()
        body = np.column_stack([layer, state * actions + action, successor, saved[seen]])
        saved = np.vstack([shape, body]).astype(saved.dtype)
    if saved.dtype != np.int32 or saved.shape[1:] != (4,) or saved[:1].tolist() != [list(shape)]:
        return None
    body = saved[1:][np.argsort(saved[1:, 0], kind="stable")]
    if body.min(initial=0) < 0 or (body[:, :3] >= (shape[0], states * actions, states)).any():
        return None
    layers, rows, successors, counts = body.T

    def table(like: Any, places: Any, numbers: Any = counts) -> Any:
        flat = jnp.zeros((len(like), like[0].size), jnp.int32)
        return flat.at[layers, places].add(numbers).reshape(like.shape)

    if not tally:
        return table(empty, rows * width + successors) if width == states else None
    columns = successors
    if (lists := empty.lists if isinstance(empty, OnLists) else task.features.lists) is not None:  # type: ignore[attr-defined]
        places, found = jax.vmap(lists.find)(rows, successors)
        if not found.all():
            return None
        columns = lists.columns(width).ravel()[places]
    totals = table(empty.totals, rows)
    if not isinstance(empty, Seen):
        return dataclasses.replace(empty, entries=table(empty.entries, places), totals=totals)
    filled = np.bincount(layers, minlength=shape[0])
    empty = empty.with_room(filled.max())
    places = np.arange(len(rows)) - (filled.cumsum() - filled)[layers]
    noted = {"entries": counts, "rows": rows, "successors": successors, "columns": columns}
    arrays = {name: table(empty.rows, places, numbers) for name, numbers in noted.items()}
    return dataclasses.replace(empty, totals=totals, filled=jnp.int32(filled), **arrays)
