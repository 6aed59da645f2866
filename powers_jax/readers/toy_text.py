"""MDPs from a table P[state][action] of outcomes, as Gymnasium and many courses write them."""

import functools
from collections.abc import Callable, Iterator, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

from powers_jax.arguments import real_array
from powers_jax.errors import InputError, notice
from powers_jax.mdp.distributions import ROUNDING
from powers_jax.mdp.finite import LinearMixtureMDP
from powers_jax.mdp.transitions import Transitions, tabular_from
from powers_jax.readers import endings, ids
from powers_jax.readers.account import listing
from powers_jax.readers.ids import as_key
from powers_jax.readers.outcomes import outcomes_of

_FORM = "(probability, next state, reward) or (probability, next state, reward, terminated)"


def _items(table: Any, place: str) -> list[tuple[Any, Any]]:
    if isinstance(table, Mapping):
        return list(table.items())
    if isinstance(table, list | tuple) or getattr(table, "dtype", None) == np.dtype(object):
        return list(enumerate(table))
    hint = "; for arrays of probabilities use tabular_mdp" * hasattr(table, "shape")
    raise InputError(f"{place} is a {type(table).__name__}, not a table of outcomes{hint}")


def is_table(table: Any) -> bool:
    """Whether it holds outcomes, and not probabilities as an array does."""
    for _ in range(3):
        if isinstance(table, Mapping):
            return True
        if not (
            isinstance(table, list | tuple) or getattr(table, "dtype", None) == np.dtype(object)
        ):
            return False
        filled = (part for part in table if not isinstance(part, list | tuple | None) or part)
        table, outer = next(filled, None), table
    return isinstance(table, list | tuple) or isinstance(
        outer, tuple
    )  # A sure outcome may be bare.


def _outcomes(table: Any) -> Iterator[tuple[Any, Any, Any, float, float, bool]]:
    """State, action, successor, probability, reward, and whether the episode ends."""
    for state, row in _items(table, "P"):
        for action, outcomes in _items(() if row is None else row, f"P[{state!r}]"):
            place = f"P[{state!r}][{action!r}]"
            outcomes = () if outcomes is None else outcomes
            if isinstance(outcomes, tuple) and outcomes and isinstance(outcomes[0], Real):
                outcomes = [outcomes]
            if not isinstance(outcomes, list | tuple):
                raise InputError(f"{place} should be a list of {_FORM}; for arrays use tabular_mdp")
            for outcome in outcomes:
                try:
                    probability, successor, reward, *ends = outcome
                    (terminated,) = ends or [False]
                    reward = 0 if reward is None and probability == 0 else reward
                    hash(successor := as_key(successor))
                    if (
                        terminated not in (True, False)
                        or not np.isfinite([probability, reward]).all()
                    ):
                        raise ValueError
                except (TypeError, ValueError):
                    raise InputError(
                        f"{place} has {outcome!r:.60}, which is not {_FORM}; for arrays use "
                        "tabular_mdp"
                    ) from None
                yield state, action, successor, float(probability), float(reward), bool(terminated)


def _ordered(keys: Any) -> list[Any]:
    """Numbers by their value, and anything else as the table has it."""
    keys = list(dict.fromkeys(keys))
    return sorted(keys) if all(isinstance(key, Real) for key in keys) else keys


def _finder(states: list[Any]) -> Callable[[Any], int | None]:
    """Finds a state also as JSON spells it, which makes text of keys and leaves successors be."""
    places = {state: place for place, state in enumerate(states)}
    finder = functools.cache(lambda: ids.Finder(list(map(str, states))))

    def place(state: Any) -> int | None:
        if state in places:
            return places[state]
        found = finder().get(state)
        sure = found is not None and isinstance(states[found], str) != isinstance(state, str)
        return found if sure or ids.is_tuple(state) else None

    return place


def _keys(table: Any, rows: list[Any]) -> tuple[list[Any], list[Any], list[Any], dict[Any, Any]]:
    """The states that are listed, all states, the actions, and the state of each successor."""
    listed, actions = _ordered(key for key, _ in _items(table, "P")), _ordered(r[1] for r in rows)
    place, successors = _finder(listed), dict.fromkeys(row[2] for row in rows)
    meant = {key: key if place(key) is None else listed[place(key) or 0] for key in successors}
    for key in [key for key in meant if meant[key] != key][:1]:
        notice(f"successors such as {key!r} were taken for the states such as {meant[key]!r}")
        listed, actions = (
            sorted(keys, key=float) if all(ids.value_of(str(k)) is not None for k in keys) else keys
            for keys in (listed, actions)
        )
    entered = (meant[row[2]] for row in rows if not row[5] and (row[3] or row[2] is not None))
    states = _ordered([*listed, *entered])
    for kind, keys in (("state", states), ("action", actions)):
        spellings: dict[str, Any] = {}
        for key in keys:
            if (other := spellings.setdefault(ids.spelt(key), key)) != key and type(
                other
            ) is not type(key):
                raise InputError(f"P has both the {kind}s {other!r} and {key!r}; spell it one way")
    if strangers := sorted(map(str, set(states) - set(listed))):
        odd = [state for state in states[len(listed) :] if isinstance(state, tuple)]
        if odd and all(isinstance(state, str) for state in listed):
            raise InputError(
                f"P's states are text, such as {listed[0]!r}, but it leads to {odd[0]!r}; spell "
                "them in one way"
            )
        if any(isinstance(state, str | float) for state in states):
            known = set(listed)
            ids.check_look_alikes(
                list(map(str, states)), "state", np.array([s in known for s in states])
            )
        notice(
            f"states that P leads to but does not list ({listing(strangers)}) are absorbing, with "
            "reward 0"
        )
    return listed, states, actions, meant


def _initial(start: Any, states: list[Any], listed: list[Any], is_state: bool) -> np.ndarray:
    place, initial = _finder(states), np.zeros(len(states) + 1)
    if is_state and not isinstance(start, Mapping) and place(as_key(start)) is not None:
        start = {as_key(start): 1.0}
    if isinstance(start, list | np.ndarray) and np.ndim(start) == 1:
        order = next((one for one in (states, listed) if len(one) == len(start)), None)
        if order is None:
            raise InputError(
                f"the start distribution has {len(start)} entries, for {len(states)} states"
            )
        start = dict(zip(order, real_array("the start distribution", start), strict=True))
    for state, share in start.items() if isinstance(start, Mapping) else [(as_key(start), 1)]:
        if place(state) is None:
            raise InputError(
                f"start = {state!r} is not one of the states ({listing(list(map(str, states)))})"
            )
        initial[place(state)] += real_array("start", share)
    return initial


def from_table(
    table: Any,
    start: Any,
    given: bool,
    count: int | None,
    changed: Callable[[float], float],
    *,
    final: Callable[[list[Any]], np.ndarray] | None = None,
    pays_once: bool = False,
    empty_rows: endings.EmptyRows | None = None,
    **options: Any,
) -> tuple[LinearMixtureMDP, tuple[list[Any], list[Any]]]:
    """The MDP, and the table's keys for its states and actions.

    `final` flags the states in which the episode is over, or ends with one more step.
    """
    if not (rows := list(_outcomes(table))):
        raise InputError("P has no outcomes")
    listed, states, actions, meant = _keys(table, rows)
    if count and all(
        isinstance(action, Integral) and 0 <= int(action) < count for action in actions
    ):
        actions = list(range(count))
    state_at, action_at = (
        {key: place for place, key in enumerate(keys)} for keys in (states, actions)
    )
    end, shape = len(states), (1, len(states) + 1, len(actions))
    numbers = [
        (state_at[s], action_at[a], end if done else state_at.get(meant[t], end), p, changed(r))
        for s, a, t, p, r, done in rows
    ]
    *index, probability, reward = np.array(numbers).T
    state, action, successor = np.array(index, int)
    moves = Transitions(shape, np.zeros_like(state), state, action, successor, probability)
    if final is not None and not pays_once:
        reward = reward[kept := ~final(states)[moves.state]]
        moves = endings.only(moves, kept)
    moves, exits = endings.with_empty_rows(moves, reward, empty_rows, (states, actions))
    if final is not None:
        exits = exits | final(states)[moves.state]
    moves = moves._replace(successor=np.where(exits, end, moves.successor))
    totals, mask = moves.total(), moves._replace(probability=moves.probability != 0).total() > 0
    wrong = mask & (
        (abs(totals - 1) > 100 * ROUNDING + 1e-9) | (moves.total(moves.probability < 0) < 0)
    )
    for _, row, column in np.argwhere(wrong)[:1]:
        raise InputError(
            f"the probabilities in P[{states[row]!r}][{actions[column]!r}] are negative or do not "
            f"sum to 1 (they sum to {totals[0, row, column]:.6g}); an outcome is {_FORM}"
        )
    if (worst := (abs(totals - 1) * mask).max()) > ROUNDING:
        notice(f"rounded probabilities were renormalised; a sum was off by up to {worst:.2g}")
        moves = moves._replace(
            probability=moves.probability / np.where(mask, totals, 1)[moves[1:4]]
        )
    if final is None and not mask[0, : len(listed)].all() and not (probability == 0).any():
        notice("actions with no outcomes are not available, and states with none are absorbing")
    means, loops = moves.total(reward)[0], endings.first_actions(mask)
    loops[0, end] = True
    moves, initial = endings.with_steps(moves, loops), _initial(start, states, listed, given)
    mdp = tabular_from(moves, means, initial, mask=mask | loops, **options)
    mdp.state_names, mdp.action_names = (*map(str, states), "(end)"), tuple(map(str, actions))
    mdp.ended, mdp.outcomes = ~mask[0].any(1), outcomes_of(moves, reward[None])
    return mdp, (states, actions)
