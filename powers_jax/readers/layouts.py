"""The entries of dense, sparse or nested arrays, and which of their axes is which."""

import contextlib
import math
from typing import Any, Literal

import numpy as np

from powers_jax import limits
from powers_jax.arguments import is_sparse, real_array
from powers_jax.errors import InputError, notice
from powers_jax.mdp.transitions import Transitions

ArrayLayout = Literal["SAS", "ASS", "SSA"]
# For each layout, the axes of the state, the action and the next state.
AXES: dict[ArrayLayout, tuple[int, int, int]] = {
    "SAS": (0, 1, 2),
    "ASS": (1, 0, 2),
    "SSA": (0, 2, 1),
}


def by_action(value: Any) -> bool:
    """Whether it is a matrix for each action, as the MDP toolboxes keep them."""
    sparse = isinstance(value, list | tuple) and any(map(is_sparse, value))
    return sparse or (getattr(value, "dtype", None) == np.dtype(object) and value.ndim == 1)


def is_nested(value: Any) -> bool:
    objects = getattr(value, "dtype", None) == np.dtype(object) and value.ndim > 0
    return objects or isinstance(value, list | tuple)


def _shape(value: Any) -> tuple[int, ...]:
    """Of nested lists, in which None may stand for a part."""
    if not is_nested(value):
        return np.shape(value)
    return (len(value), *max(map(_shape, value), key=len, default=()))


def _filled(value: Any, shape: tuple[int, ...]) -> Any:
    if value is None or (shape and is_nested(value) and not len(value)):
        return np.zeros(shape)
    return [_filled(part, shape[1:]) for part in value] if shape and is_nested(value) else value


def dense(name: str, value: Any) -> np.ndarray:
    """In float64, with zeros for None and for empty lists."""
    if np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries; fill them, and give `mask` for the actions")
    if is_sparse(value) or by_action(value):
        shape, index, values = entries(name, value)
        limits.check_array(name, *shape)
        np.add.at(array := np.zeros(shape), tuple(index), values)
        return array
    with contextlib.suppress(InputError):
        array = real_array(name, value, finite=False)
        if not is_nested(value) or not np.isnan(array).any():  # NumPy reads None as NaN.
            return array
    filled = _filled(value, _shape(value)) if is_nested(value) else value
    return real_array(name, filled, finite=False)


def entries(name: str, value: Any) -> tuple[tuple[int, ...], list[np.ndarray], np.ndarray]:
    """The shape of a dense or sparse array, or of a list of them, and its non-zero entries."""
    if is_sparse(value):
        sparse = value.tocoo()
        return sparse.shape, list(sparse.coords), np.asarray(sparse.data, np.float64)
    if by_action(value) and len(value):
        parts = (entries(name, _filled(p, _shape(value)[1:]) if p is None else p) for p in value)
        shapes, indices, values = zip(*parts, strict=True)
        if len(set(shapes)) > 1:
            raise InputError(f"the matrices in {name} differ in shape: {sorted(set(shapes))}")
        part = np.repeat(np.arange(len(values)), list(map(len, values)))
        index = [part, *map(np.concatenate, zip(*indices, strict=True))]
        return (len(shapes), *shapes[0]), index, np.concatenate(values)
    array = dense(name, value if not by_action(value) else [])
    return array.shape, list(np.nonzero(array)) if array.ndim else [], array[array != 0]


def _is_stochastic(transitions: Transitions) -> bool:
    """Rows may also be empty, for actions that are not available."""
    totals = transitions.total()
    return not ((abs(totals - 1) > 0.02) & (totals != 0)).any()


def _same(one: Transitions, other: Transitions) -> bool:
    equal: Any = np.array_equal
    return one.shape == other.shape and all(map(equal, one.merged(), other.merged()))


def transitions_in(
    name: str, value: Any, layout: ArrayLayout | None
) -> tuple[Transitions, list[ArrayLayout]]:
    """The transitions, and the layouts that give them."""
    shape, index, probability = entries(name, value)
    if len(shape) == 2 and is_sparse(value) and shape[0] % shape[1] == 0:
        if layout == "SSA" or (layout is None and shape[0] != shape[1]):
            raise InputError(
                f"{name} stacks its rows: say layout = 'SAS' if row s·A + a is (s, a), "
                "or 'ASS' if row a·S + s is"
            )
        states, actions = shape[1], shape[0] // shape[1]
        shape = (actions, states, states) if layout == "ASS" else (states, actions, states)
        index, layout = [*np.divmod(index[0], shape[1]), index[1]], layout or "SAS"
    if len(shape) == 3:
        if layout is None and by_action(value) and shape[1] == shape[2]:
            layout = "ASS"
        shape, index = (1, *shape), [np.zeros_like(index[0]), *index]
    readings = {
        key: Transitions(
            (shape[0], shape[1 + s], shape[1 + a]),
            index[0],
            index[1 + s],
            index[1 + a],
            index[1 + t],
            probability,
        )
        for key, (s, a, t) in AXES.items()
        if len(shape) == 4 and layout in (None, key) and shape[1 + s] == shape[1 + t]
    }
    if not readings:
        expected = f"the layout {layout!r}" if layout else "[S, A, S], [A, S, S] or [S, S, A]"
        raise InputError(
            f"{name} has shape {list(shape[shape[:1] == (1,) :])}; expected {expected}"
        )
    fits = [key for key, one in readings.items() if _is_stochastic(one)] or list(readings)[:1]
    if not all(_same(readings[fits[0]], readings[key]) for key in fits[1:]):
        raise InputError(
            f"{name} has as many actions as states, so name its axes: layout = 'SAS' (state, "
            "action, next state), 'ASS' (action, state, next state) or 'SSA' (MATLAB's)"
        )
    return readings[fits[0]], fits


def _by_successor(moves: Transitions, layout: ArrayLayout, index: Any, values: Any) -> np.ndarray:
    """[n]: each move's entry. What is given for an impossible step plays no part."""
    _, states, actions = moves.shape
    codes = np.ravel_multi_index([index[axis] for axis in AXES[layout]], (states, actions, states))
    wanted = np.ravel_multi_index(moves[2:5], (states, actions, states))
    known, place = np.unique(np.concatenate([wanted, codes]), return_inverse=True)
    paid = np.bincount(place[len(wanted) :], values, len(known))[place[: len(wanted)]]
    return np.where(moves.probability > 0, paid, 0)


def spread(
    name: str, value: Any, moves: Transitions, layouts: list[ArrayLayout], horizon: int
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Rewards or flags as a table [1 or H, S, A], or else for each of the `moves` [n]."""
    _, states, actions = moves.shape
    full = tuple(np.array([states, actions, states])[np.argsort(AXES[layouts[0]])].tolist())
    shape, index, values = entries(name, value)
    if shape == (states * actions, states) and is_sparse(value) and actions > 1:
        shape, index = full, [*np.divmod(index[0], full[1]), index[1]]
    if by_action(value) and shape[0] == actions and math.prod(shape[1:]) == states > 1:
        shape, index = (states, actions), [np.sum(index[1:], 0), index[0]]  # A vector for each.
    by_stage = (horizon, states, actions)
    if shape == full == by_stage and states > 1 and not by_action(value):
        raise InputError(
            f"{name} could be [H, S, A] or depend on the next state, since their sizes agree: "
            f"give [S, A], or [H, S, A, 1] for {name} by stage"
        )
    if shape == full:
        first, *others = (_by_successor(moves, layout, index, values) for layout in layouts)
        means = moves.total(first)
        if not all(np.allclose(means, moves.total(one), equal_nan=True) for one in others):
            raise InputError(f"{name} has as many actions as states, so give its `layout`")
        return None, first
    if shape not in ((states,), (states, actions), by_stage, (*by_stage, 1)):
        if shape == (actions, states):
            shape, index = (states, actions), index[::-1]
        elif shape in ((states, 1), (1, states)):  # MATLAB has no vectors.
            shape, index = (states,), [np.sum(index, 0)]
        else:
            raise InputError(
                f"{name} has shape {list(shape)}; expected [S], [S, A] or [H, S, A] = "
                f"{list(by_stage)}, or {list(full)} like the transitions"
            )
    elif (
        shape == (actions, states) != (1, 1)
        and isinstance(value, list | tuple)
        and isinstance(value[0], np.ndarray)
    ):
        notice(f"{name} is a list of vectors and S = A, so each was taken to be one state's")
    np.add.at(table := np.zeros(shape), tuple(index), values)
    table = np.tile(table[:, None], actions) if len(shape) == 1 else table
    return table.reshape(-1, states, actions), None
