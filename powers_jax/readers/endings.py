"""Where a model stops: rows with no probability, states with no action, and terminal steps."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from powers_jax.errors import InputError, notice
from powers_jax.mdp.transitions import Transitions

EmptyRows = Literal["missing", "exit"]


def are_exits(
    empty: np.ndarray,
    offered: np.ndarray,
    rewards: np.ndarray,
    meaning: EmptyRows | None,
    names: tuple[Sequence[object], Sequence[object]],
) -> bool:
    """Whether the `empty` rows pay and end the episode. Otherwise their actions are missing.

    `offered` marks the rows that have probability. All three arrays are [1 or H, S, A].
    """
    if not empty.any():
        return False
    if meaning is None:
        # A filler is no better than the state's worst action, which may also be a step's cost.
        worst = np.where(offered, rewards, np.inf).min(2, keepdims=True)
        filler = (rewards <= worst) & np.isfinite(worst) & offered.any((0, 1))
        pays = empty & np.isfinite(rewards) & (rewards != 0) & ~filler
        for stage, state, action in np.argwhere(pays)[:1]:
            paid = np.broadcast_to(rewards, pays.shape)[stage, state, action]
            raise InputError(
                f"the probabilities of state {names[0][state]}, action {names[1][action]} sum to "
                f'0, yet its reward is {paid:g}; say empty_rows = "missing" if such an action is '
                'not available, or empty_rows = "exit" if it pays and ends the episode'
            )
        _, state, action = np.argwhere(empty)[0]
        notice(
            f"actions whose probabilities are all 0 were taken to be unavailable ({empty.sum():,} "
            f"in all, such as action {names[1][action]} in state {names[0][state]})"
        )
    return meaning == "exit"


def with_empty_rows(
    moves: Transitions,
    reward: np.ndarray,
    meaning: EmptyRows | None,
    names: tuple[Sequence[object], Sequence[object]],
) -> tuple[Transitions, np.ndarray]:
    """For moves that each have a `reward`: the moves, and which of them are exits."""
    if moves.probability.all():
        return moves, np.zeros(len(reward), bool)
    offered = moves._replace(probability=moves.probability != 0).total() > 0
    counts, void = moves._replace(probability=np.ones(len(reward))).total(), ~offered[moves[1:4]]
    even = moves._replace(probability=np.where(void, 1 / counts[moves[1:4]], moves.probability))
    exits = are_exits((counts > 0) & ~offered, offered, even.total(reward), meaning, names)
    return even if exits else moves, void & exits


def only(moves: Transitions, kept: np.ndarray) -> Transitions:
    return moves if kept.all() else Transitions(moves.shape, *(axis[kept] for axis in moves[1:]))


def with_steps(moves: Transitions, rows: np.ndarray, successor: int | None = None) -> Transitions:
    """With a sure step from each of `rows` [layers, S, A], to `successor` or else to itself."""
    if not rows.any():
        return moves
    layer, state, action = (axis.astype(np.int32) for axis in np.nonzero(rows))
    target = state if successor is None else np.full_like(state, successor)
    added: Any = (layer, state, action, target, np.ones(len(state)))
    return Transitions(
        moves.shape, *(np.append(*two) for two in zip(moves[1:], added, strict=True))
    )


def first_actions(offered: np.ndarray) -> np.ndarray:
    """Like `offered` [..., S, A]: action 0 of each state that has none, by which it stays."""
    return ~offered.any(-1, keepdims=True) & (np.arange(offered.shape[-1]) == 0)
