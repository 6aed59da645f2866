"""Successor lists: the sparse form of anything indexed by (state, action, next state)."""

from typing import Any

import numpy as np


def compress(dense: np.ndarray) -> tuple[np.ndarray | None, np.ndarray]:
    """[T, S, A, d, S] → successors [T, S, A, J] and entries [T, S, A, d, J].

    Where over half of the states can follow, a dense product is cheaper than a gather, and the
    successors are None.
    """
    possible = (dense != 0).any(3)
    count = max(1, int(possible.sum(-1).max()))
    if 2 * count > dense.shape[-1]:
        return None, np.ascontiguousarray(dense)
    successors = np.argsort(~possible, axis=-1, kind="stable")[..., :count].astype(np.int32)
    return successors, np.take_along_axis(dense, successors[:, :, :, None], -1)


def expand(successors: np.ndarray | None, entries: np.ndarray, states: int) -> np.ndarray:
    """The inverse of `compress`; entries for a repeated successor add up."""
    if successors is None:
        return entries
    dense = np.zeros((*entries.shape[:-1], states))
    leading: Any = np.indices(entries.shape, sparse=True)[:-1]
    np.add.at(dense, (*leading, successors[:, :, :, None]), entries)
    return dense


def successor_values(successors: Any, values: Any) -> Any:
    """V at each successor, in a shape that broadcasts to [S, A, J]."""
    return values if successors is None else values[successors]
