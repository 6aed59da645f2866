"""MDPs from transition arrays, dense or sparse."""

from typing import Any

import numpy as np

from powers_jax.arguments import Horizon, check_shape, checked, is_sparse, real_array
from powers_jax.errors import InputError, notice
from powers_jax.mdp.distributions import ROUNDING, start_distribution
from powers_jax.mdp.finite import LinearMixtureMDP
from powers_jax.mdp.transitions import (
    Support,
    Transitions,
    mixture_from,
    mixture_weights,
    tabular_from,
)
from powers_jax.readers import endings
from powers_jax.readers.account import listing
from powers_jax.readers.endings import EmptyRows
from powers_jax.readers.layouts import (
    ArrayLayout,
    by_action,
    dense,
    spread,
    transitions_in,
)
from powers_jax.readers.outcomes import outcomes_of


def flags_of(name: str, mask: Any) -> np.ndarray:
    if ((flags := dense(name, mask)) < 0).any():  # As in a mask that is added to logits.
        raise InputError(f"{name} must be true where an action is available, and 0 elsewhere")
    return flags


def _allowed(mask: Any, table: np.ndarray | None, shape: tuple[int, int]) -> np.ndarray:
    """[1 or H, S, A]. Without a mask, a reward of −inf marks an action that is not available."""
    if mask is not None:
        allowed = real_array("mask", flags_of("mask", mask), "S, A", "H, S, A") != 0
        allowed = allowed.T if allowed.shape == shape[::-1] != shape else allowed
        check_shape("mask", (allowed := allowed.reshape(-1, *allowed.shape[-2:]))[0], "S, A", shape)
        return allowed
    if table is None or not np.isneginf(table).any():
        return np.ones((1, *shape), bool)
    notice("actions whose reward is -inf were taken to be unavailable")
    return ~np.isneginf(table)


def final_states(terminal: Any, states: int) -> np.ndarray | None:
    """[S], from flags or indices. It is None for flags that mark steps."""
    if isinstance(terminal, set | frozenset | range):
        terminal = list(terminal)
    if terminal is None or not (is_sparse(terminal) or by_action(terminal) or np.size(terminal)):
        return np.zeros(states, bool)
    if np.asarray(terminal).dtype.kind in "SU":
        raise InputError("terminal must hold flags or indices, not names")
    if (given := dense("terminal", terminal)).ndim > 1 and (given.ndim > 2 or 1 not in given.shape):
        return None
    if given.ndim == 2 and states == 1 < given.size:  # [1, A] is no list of states.
        return None
    given = given.ravel()
    if len(given) == states and np.isin(given, (0, 1)).all():
        return given == 1
    if not np.isin(given, np.arange(states)).all() or len(set(given)) < len(given):
        raise InputError(f"terminal must hold {states} flags, or states from 0 to {states - 1}")
    return np.isin(np.arange(states), given)


def _resting(
    moves: Transitions, table: np.ndarray | None, paid: np.ndarray | None, within: np.ndarray
) -> np.ndarray:
    """[S]: the states with whole rows that pay nothing, and stay or lead to those `within`."""
    leaves = (moves.successor != moves.state) & ~within[moves.successor]
    busy = (
        np.bincount(moves.state, leaves | (False if paid is None else paid != 0), len(within)) > 0
    )
    whole = (abs(moves.total() - 1) <= ROUNDING).any((0, 2))
    pays = False if table is None else (~np.isneginf(table) & (table != 0)).any((0, 2))
    return whole & ~(busy | pays)


def _normalised(moves: Transitions, offered: np.ndarray, layer_name: str) -> Transitions:
    """The `offered` rows scaled to sum to one, if rounding explains why they do not."""
    given = moves.probability
    digits = next((n for n in range(2, 7) if np.allclose(given, given.round(n), 0, 1e-7)), 16)
    totals, counts = moves.total(), moves._replace(probability=given != 0).total()
    tolerance = np.clip(counts * 0.5 * 10.0**-digits, ROUNDING, 0.02) + 1e-9
    negative = moves.total(given < -ROUNDING)
    for wrong, values, problem in (
        (negative < 0, negative, "has the negative probability {:.6g}"),
        (abs(totals - 1) > tolerance, totals, "has probabilities that sum to {:.6g}, not 1"),
    ):
        for layer, state, action in np.argwhere(wrong & offered)[:1]:
            raise InputError(
                f"{layer_name} {layer}, state {state}, action {action} (counting from 0) "
                + problem.format(values[layer, state, action])
            )
    if (worst := (abs(totals - 1) * offered).max()) > ROUNDING:
        notice(f"rounded probabilities were renormalised; a sum was off by up to {worst:.2g}")
    return moves._replace(probability=given.clip(0) / totals[moves[1:4]])


def from_arrays(
    kind: str,
    transitions: Any,
    rewards: Any,
    *,
    horizon: int,
    name: str,
    initial: Any = 0,
    layout: ArrayLayout | None = None,
    mask: Any = None,
    terminal: Any = None,
    empty_rows: EmptyRows | None = None,
    support: Support = "known",
    weights: Any = None,
    sign: int = 1,
) -> LinearMixtureMDP:
    """`kind` is "transitions", whose layers are stages, or "kernels". `sign` is −1 for costs."""
    (moves, layouts), staged = transitions_in(kind, transitions, layout), kind == "transitions"
    layers, states, actions = moves.shape
    if staged and layers not in (1, horizon):
        raise InputError(f"the transitions have {layers} stages, but horizon = {horizon}")
    table: Any
    live: Any
    offered: Any
    loops: Any
    stops: Any
    table, paid = (
        None if one is None else sign * one + 0
        for one in spread("rewards", rewards, moves, layouts, horizon)
    )
    allowed, stops = _allowed(mask, table, (states, actions)), np.zeros(len(moves.state), bool)
    if len(allowed) not in (1, horizon):
        raise InputError(f"mask has {len(allowed)} stages, but the horizon is {horizon}")
    if (final := final_states(terminal, states)) is None:
        flags, each = spread("terminal", terminal, moves, layouts, 1)
        stops, final = (
            (each if flags is None else flags[0][moves[2:4]]) != 0,
            np.zeros(states, bool),
        )

    over = final.copy()
    if terminal is not None:  # An ending that the arrays already show is left as it is written.
        rest = _resting(moves, table, paid, np.zeros(states, bool))
        final = final & ~_resting(moves, table, paid, final | rest)
        if rest[moves.successor[stops]].all():
            over[moves.successor[stops]], stops = True, np.zeros_like(stops)

    # Rows that are masked or final may hold anything.
    live = allowed & ~final[:, None]
    live = live if staged and len(live) == layers else live.any(0, keepdims=True)
    kept = np.broadcast_to(live, moves.shape)[moves[1:4]] & (moves.probability != 0)
    moves, stops = endings.only(moves, kept), stops[kept]
    for row in np.flatnonzero(~np.isfinite(moves.probability))[:1]:
        state, action = moves.state[row], moves.action[row]
        raise InputError(f"state {state}, action {action} has a NaN or an infinite probability")
    offered = moves._replace(probability=np.ones(len(stops))).total() > 0
    offered = offered if staged else offered.any(0, keepdims=True)
    moves, empty = _normalised(moves, offered, "stage" if staged else "kernel"), live & ~offered
    names, means = (range(states), range(actions)), np.zeros(1) if table is None else table
    exits = empty & endings.are_exits(empty, offered, means, empty_rows, names)
    paying = allowed & (offered | exits)

    # A final state keeps its actions, as one that was written as absorbing does.
    available = paying | (allowed & final[:, None])
    available = available | (idle := endings.first_actions(available))
    if (stuck := idle.any((0, 2)) & ~final).any():
        shown = listing(list(map(str, np.flatnonzero(stuck))))
        notice(f"states with no action ({shown}) are absorbing, with reward 0")
    if len(idle) > 1 and not (staged and layers > 1) and (idle & offered).any():
        raise InputError("mask leaves a state with no action at some stages only")
    loops = available & ~paying
    loops = loops if staged and len(loops) == layers else loops.any(0)
    initial, ended = start_distribution(initial, states), over | ~paying.any((0, 2))
    moves = endings.with_steps(moves, np.broadcast_to(loops, moves.shape))
    shares = None if staged else mixture_weights(weights, horizon, layers)
    if paid is not None:
        paid = np.pad(paid[kept], (0, len(moves.state) - len(stops)))
        table = moves.total(paid) if shares is None else np.tensordot(shares, moves.total(paid), 1)
    table = np.where(paying, table, 0)
    if stops.any() or exits.any():  # These lead to an added last state.
        stops = np.pad(stops, (0, len(moves.state) - len(stops)))
        moves = moves._replace(successor=np.where(stops, states, moves.successor))
        moves = moves._replace(shape=(layers, states + 1, actions))
        table, available, exits = (
            np.pad(x, ((0, 0), (0, 1), (0, 0))) for x in (table, available, exits)
        )
        available[:, -1, 0] = exits[:, -1, 0] = True
        moves = endings.with_steps(moves, np.broadcast_to(exits, moves.shape), states)
        initial, ended = np.append(initial, 0), np.append(ended, True)

    table = table[0] if len(table) == 1 else table
    if shares is None:
        options: dict[str, Any] = {"mask": available, "support": support, "name": name}
        mdp = tabular_from(moves, table, initial, horizon, **options)
    else:
        mdp = mixture_from(moves, shares, table, initial, mask=available, name=name)
    mdp.ended = ended if ended.any() else None
    mdp.outcomes = None if paid is None else outcomes_of(moves, paid[None], shares)
    return mdp


@checked
def tabular_mdp(
    transitions: Any,
    rewards: Any,
    *,
    horizon: Horizon,
    initial: Any = 0,
    layout: ArrayLayout | None = None,
    mask: Any = None,
    support: Support = "known",
    name: str = "tabular",
    terminal: Any = None,
    empty_rows: EmptyRows | None = None,
) -> LinearMixtureMDP:
    """Any tabular MDP as a linear mixture, with one small regression for each state and action.

    Args:
        transitions: [S, A, S], [A, S, S] or [S, S, A], with an axis of H in front if the stages
            differ. Dense, SciPy sparse, or a list or object array with a matrix for each action.
        rewards: [S], [S, A], [H, S, A], or shaped like `transitions` if they depend on the
            next state. In any units.
        horizon: H.
        initial: The start distribution [S], or the index of the start state.
        layout: "SAS", "ASS" or "SSA"; needed only if the shape does not tell.
        mask: [S, A] or [H, S, A], true where an action is available.
        support: Whether the learner is told which successors are possible.
        name: The label in tables.
        terminal: The indices of the states in which an episode is over, or flags [S]. Flags [S, A],
            or shaped like `transitions`, mark steps that pay and then end it.
        empty_rows: Whether an action whose probabilities are all 0 is "missing", or an "exit" that
            pays and ends the episode. Needed only if it has a reward.

    Example:
        >>> mdp = pj.tabular_mdp(np.full((3, 2, 3), 1 / 3), np.eye(3, 2), horizon=5)
    """
    return from_arrays(
        "transitions",
        transitions,
        rewards,
        horizon=horizon,
        name=name,
        initial=initial,
        layout=layout,
        mask=mask,
        terminal=terminal,
        empty_rows=empty_rows,
        support=support,
    )


@checked
def kernel_mixture(
    kernels: Any,
    rewards: Any,
    *,
    horizon: Horizon,
    weights: Any = None,
    initial: Any = 0,
    layout: ArrayLayout | None = None,
    mask: Any = None,
    name: str = "kernel_mixture",
    terminal: Any = None,
    empty_rows: EmptyRows | None = None,
) -> LinearMixtureMDP:
    """P_h = Σ_i weights[h, i] · kernels[i]. The learner knows the kernels but not the weights.

    Args:
        kernels: [d, S, A, S], [d, A, S, S] or [d, S, S, A].
        rewards: As for `tabular_mdp`.
        horizon: H.
        weights: [d] or [H, d]; equal by default.
        initial: The start distribution [S], or the index of the start state.
        layout: "SAS", "ASS" or "SSA"; needed only if the shape does not tell.
        mask: [S, A], true where an action is available.
        name: The label in tables.
        terminal: As for `tabular_mdp`.
        empty_rows: As for `tabular_mdp`.

    Example:
        >>> kernels = np.random.default_rng(0).dirichlet(np.ones(3), size=(4, 3, 2))
        >>> mdp = pj.kernel_mixture(kernels, np.eye(3, 2), horizon=5)
    """
    return from_arrays(
        "kernels",
        kernels,
        rewards,
        horizon=horizon,
        name=name,
        initial=initial,
        layout=layout,
        mask=mask,
        terminal=terminal,
        empty_rows=empty_rows,
        weights=weights,
    )
