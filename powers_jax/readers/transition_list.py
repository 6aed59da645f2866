"""MDPs from a table with one row for each transition, or for each logged step."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from powers_jax import limits
from powers_jax.errors import InputError, located, notice
from powers_jax.mdp.base import with_constraint
from powers_jax.mdp.distributions import ROUNDING
from powers_jax.mdp.finite import LinearMixtureMDP
from powers_jax.mdp.transitions import (
    Support,
    Transitions,
    mixture_from,
    mixture_weights,
    tabular_from,
)
from powers_jax.readers import columns, endings, ids, logs, reward_tables
from powers_jax.readers.account import listing
from powers_jax.readers.cells import Column, is_gap
from powers_jax.readers.numbers import decimal_mark, read_numbers, rounding
from powers_jax.readers.outcomes import outcomes_of
from powers_jax.readers.spreadsheet import Sheet
from powers_jax.readers.tables import Table

_MOVE = ["state", "action", "successor", "probability"]
_MEANINGS = [*_MOVE, "reward", "cost", "outcome", "terminal", "stage", "count"]
_TRUE = {"1", "true", "t", "yes", "y", "wahr", "vrai", "verdadero"}
_FALSE = {"", "0", "false", "f", "no", "n", "falsch", "faux", "falso"}
_MOST_ROUNDING = 0.02


def sheets_of(
    table: Table,
    given: columns.Columns | None,
    second: Table | None,
    own: columns.Columns | None,
    budgeted: bool = False,
) -> tuple[Sheet, tuple[str, Sheet] | None]:
    """The columns of a transition list, and the name and columns of any table of its rewards."""
    pay, rewards = ["reward or cost"] * (second is None), None
    order = [*_MOVE, *["reward"] * (second is None)]
    form = columns.Form(_MEANINGS, [*_MOVE, *pay], budgeted=budgeted)
    grid = columns.grid_of(table, list(form.known), given)
    if second is not None:
        with located(second.name):
            given, sheet = reward_tables.shared_out(given, grid, second, own, budgeted)
        rewards = second.name, sheet
    if grid.header is None and {c.lower() for c in grid.cells[-1].distinct} <= {"true", "false"}:
        order.append("terminal")
    found = columns.meanings_of(grid, form._replace(assumed={len(order): order}), given, table.name)
    if "probability" in found:
        found = [None if meaning == "count" else meaning for meaning in found]
    else:
        found = logs.pooled(grid, found, given, table.name)
        others = (n for n, meaning in enumerate(found) if meaning is None)
        # A column of fractions that we cannot place is more likely the probability, misspelt.
        if not any(_has_fractions(grid.cells[place]) for place in others):
            form = form._replace(required=[*_MOVE[:3], *pay])
    sheet = columns.sheet_of(grid, form, found, table.name)
    if rewards and ("reward" in sheet.columns or ("cost" in sheet.columns and not budgeted)):
        raise InputError("it has rewards of its own, and the key 'rewards' names a second file")
    paying = rewards[1].columns if rewards else sheet.columns
    costs = [*sheet.columns, *(paying if rewards else ())].count("cost")
    if budgeted and (costs != 1 or "reward" not in paying):
        raise InputError(
            "a budget needs a column of rewards and one of costs; `columns` can say which they "
            "are, or `pj.constrained` (in a file, the key 'costs') can add costs"
        )
    return sheet, rewards


def _has_fractions(column: Column) -> bool:
    values = [ids.value_of(cell, ",") for cell in column.distinct[:1000]]
    return all(v is not None and 0 <= v <= 1 for v in values) and bool(set(values) - {0, 1})


def _flags(sheet: Sheet) -> np.ndarray:
    if (column := sheet.columns.get("terminal")) is None:
        return np.zeros(len(sheet.lines), bool)
    words = column.changed(lambda cell: ids.spelt(cell).lower())
    if (row := words.first(lambda word: word not in _TRUE | _FALSE)) is not None:
        raise InputError(
            f"row {sheet.lines[row]}: the terminal flag {words[row][:40]!r} is not true or false"
        )
    return words.map(_TRUE.__contains__, bool)


def _without_blanks(sheet: Sheet, name: str) -> tuple[Sheet, list[str]]:
    """A row that ends the episode or has no probability needs no successor.

    If it only says that a state is final or an action missing, it is left out. Those states that
    it flags as terminal are returned too.
    """
    cells, terminal = sheet.columns, _flags(sheet)
    states = set(cells["state"].distinct)
    nowhere = cells["successor"].map(lambda c: is_gap(c) and c not in states, bool)
    rows = np.flatnonzero(nowhere | (terminal & cells["action"].map(len, bool).__invert__()))

    def nought(*keys: str) -> np.ndarray:
        column = next((cells[key] for key in keys if key in cells), cells["action"]).only(rows)
        return column.map(lambda c: is_gap(c) or ids.value_of(c, ",") == 0, bool)

    void = nought("probability") & ("probability" in cells)
    acts = cells["action"].only(rows).map(len, bool)
    unpaid = nought("reward", "cost") if cells.keys() & {"reward", "cost"} else void | ~acts
    unpaid &= nought("cost") if "cost" in cells else True
    final = terminal[rows] & ~acts & unpaid
    dropped = final | (unpaid & (void | ~acts) & nowhere[rows])
    if (looped := rows[nowhere[rows] & (terminal[rows] | void)]).size:
        successors = cells["successor"].cells.astype(
            np.result_type(cells["successor"].cells, cells["state"].cells)
        )
        successors[looped] = cells["state"].cells[looped]
        sheet = sheet._replace(columns=cells | {"successor": Column(successors)})
    if len(blank := rows[dropped & ~final]):
        notice(
            f"{name}: {len(blank):,} rows with no successor, such as row {sheet.lines[blank[0]]}, "
            "were taken for missing actions or final states"
        )
    if dropped.any():
        sheet = sheet.only(~np.isin(np.arange(len(terminal)), rows[dropped]))
    if not len(sheet.lines):
        raise InputError("no row has a transition")
    return sheet, cells["state"].only(rows[final]).distinct


def _normalised(
    listed: Transitions, sheet: Sheet, mark: str, names: Sequence[Sequence[str]], by: str
) -> Transitions:
    """Each row may be off by half of its last digit, counted as at least the second."""
    for row in np.flatnonzero(listed.probability < 0)[:1]:
        raise InputError(
            f"row {sheet.lines[row]}: the probability {listed.probability[row]:g} is negative"
        )
    totals, index = listed.total(), listed[1:4]
    present = totals > 0
    wrong = (present if by == "stage" else present.any(0)) & (abs(totals - 1) > ROUNDING + 1e-9)
    if wrong.any():
        # "0.5" beside "0.333" has lost its zeros, so a group's finest row tells its precision.
        off, finest = endings.only(listed, wrong[index]), np.full(listed.shape, 0.005)
        slack = rounding(sheet.columns["probability"].only(wrong[index]), mark)
        np.minimum.at(finest, off[1:4], np.where(slack > 0, slack, 1))
        allowance = off._replace(probability=finest[off[1:4]]).total().clip(0, _MOST_ROUNDING)
        wrong &= abs(totals - 1) > allowance + 1e-9
    if wrong.any():
        layer, state, action = place = tuple(np.argwhere(wrong)[0])
        rows = sheet.lines[(np.stack(index, 1) == place).all(1)]
        outcome = f", {by} {names[0][layer]}" if len(totals) > 1 else ""
        what = f"state {names[1][state]}, action {names[2][action]}{outcome}"
        if not len(rows):
            raise InputError(f"{what} has no rows, though other outcomes have")
        where = ", ".join(f"row {row}" for row in rows[:6]) + ", ..." * (len(rows) > 6)
        raise InputError(f"{where}: the probabilities of {what} sum to {totals[place]:.6g}, not 1")
    if (worst := abs(totals - 1)[present].max(initial=0)) > 1e-6:
        notice(f"rounded probabilities were renormalised; a sum was off by up to {worst:.2g}")
    return listed._replace(probability=listed.probability / np.where(present, totals, 1)[index])


def _layers(
    sheet: Sheet, mark: str, pairs: np.ndarray, probability: np.ndarray, weighted: bool
) -> tuple[str, list[str], np.ndarray]:
    """Whether the rows fall into stages or into the base kernels of a mixture, and how."""
    stages, stage = (
        ids.stages_of(sheet, mark)
        if "stage" in sheet.columns
        else ([""], np.zeros(len(pairs), np.int32))
    )
    if "outcome" in sheet.columns:
        # Where each state and action's rows already sum to 1, outcomes only name the branches.
        sums = np.bincount(
            np.unique(pairs * len(stages) + stage, return_inverse=True)[1], probability
        )
        if weighted or (sums > 1.5).any():
            if len(stages) > 1:
                raise InputError(
                    "a mixture's base kernels cannot differ by stage; only `weights` can"
                )
            outcomes, (layer,) = ids.numbered(sheet, mark, "outcome")
            return "outcome", outcomes, layer
    return "stage", stages, stage


def _horizon(given: int | None, stages: int, name: str) -> int:
    if given is None and stages == 1:
        raise InputError("a transition list needs the key 'horizon'")
    if given is not None and 1 < stages < given:
        raise InputError(f"horizon = {given}, but there are only {stages} stages")
    if given is not None and given < stages:
        notice(f"{name} has {stages} stages, of which horizon = {given} plays the first")
    return given or stages


def _notice_idle(
    moves: Transitions, idle: np.ndarray, initial: np.ndarray, names: list[str], name: str
) -> None:
    """`idle` [1 or H, S] has no rows. A state that is never met while it is so needs no notice."""
    met, here = np.zeros(len(initial), bool), initial > 0
    for layer, stuck in enumerate(idle if len(idle) > 1 else ()):
        met |= here & stuck
        taken = (moves.layer == layer) & here[moves.state] & (moves.probability > 0)
        here = (here & stuck) | (np.bincount(moves.successor[taken], minlength=len(here)) > 0)
    if len(idle) == 1:
        met = idle[0] & (here | (np.bincount(moves.successor, minlength=len(here)) > 0))
    if shown := [id for id, stuck in zip(names, met, strict=False) if stuck]:
        notice(
            f"{name}: states with no rows of their own ({listing(shown)}) are absorbing, with "
            "reward 0"
        )


def _check_final(final: list[str], states: list[str], moves: Transitions, paid: np.ndarray) -> None:
    finder = ids.Finder(states if final else [])
    for id in final:
        rows = (moves.state == finder.get(id)) & (moves.probability > 0)
        if paid[:, rows].any() or (moves.successor[rows] != moves.state[rows]).any():
            raise InputError(
                f"one row says that the state {id} is terminal, and others go on from it; delete "
                "the one or the others"
            )


def read_transition_list(
    sheet: Sheet,
    rewards: tuple[str, Sheet] | None,
    name: str,
    *,
    start: ids.Start,
    horizon: int | None = None,
    support: Support | None = None,
    weights: Any = None,
    empty_rows: endings.EmptyRows | None = None,
    budget: float | None = None,
) -> LinearMixtureMDP:
    """From what `sheets_of` gives. The sheet is emptied on the way, since it may be large."""
    cells, (sheet, final) = sheet.columns, _without_blanks(sheet, name)
    mark, terminal = decimal_mark(sheet, "probability", ["reward", "cost", "count"]), _flags(sheet)
    logged = "probability" not in sheet.columns
    probability = np.ones(len(terminal)) if logged else read_numbers(sheet, "probability", mark)
    states, (state, successor) = ids.numbered(sheet, mark, "state", "successor")
    actions, (action,) = ids.numbered(sheet, mark, "action")
    ids.check_look_alikes(states, "state", np.bincount(state, minlength=len(states)) > 0)
    ids.check_look_alikes(actions, "action")
    by, layers, layer = _layers(
        sheet, mark, state * np.int64(len(actions)) + action, probability, weights is not None
    )
    shape, initial = (len(layers), len(states), len(actions)), ids.start_of(start, states)
    moves = Transitions(shape, layer, state, action, successor, probability)
    if logged:
        moves = logs.frequencies(sheet, mark, moves, name)
    moves = _normalised(moves, sheet, mark, (layers, states, actions), by)
    stages = layers if by == "stage" and len(layers) > 1 else None
    if rewards is None:
        reward = reward_tables.paid(sheet, mark, name)[None]
    else:
        with located(rewards[0]):
            reward = reward_tables.rewards_of(*rewards, moves, states, actions, stages)
    cost = None
    if budget is not None and "cost" in sheet.columns:
        cost = read_numbers(sheet, "cost", mark)[None]
    elif budget is not None and rewards is not None:
        with located(rewards[0]):
            cost = reward_tables.rewards_of(*rewards, moves, states, actions, stages, "cost")
    del probability, sheet
    cells.clear()
    _check_final(final, states, moves, reward)
    moves, exits = endings.with_empty_rows(moves, reward[0], empty_rows, (states, actions))

    end = ["(end)"] * bool((terminal := terminal | exits).any())
    shape, initial = (shape[0], shape[1] + len(end), shape[2]), np.pad(initial, (0, len(end)))
    moves = moves._replace(shape=shape, successor=np.where(terminal, len(states), successor))
    horizon = _horizon(horizon, max(len(stages or [0]), len(reward)), name)
    limits.check_array("the reward table", horizon, *shape[1:])
    tables = [  # [H or 1, layers, S, A]
        np.stack([moves.total(one) for one in amounts[:horizon]])
        for amounts in (reward, cost)
        if amounts is not None
    ]
    offered: Any = moves.total() > 0
    shares = None
    _notice_idle(moves, ~offered[: len(stages or [0])].any(2), initial, states, name)
    moves = endings.with_steps(moves, idle := endings.first_actions(offered))
    mask, reward = offered | idle, reward[:horizon]

    if by == "outcome" and len(layers) > 1:
        if support is not None:
            raise InputError("support does not apply to a mixture, whose base kernels are known")
        shares = mixture_weights(weights, horizon, len(layers))
        tables = [
            np.einsum("hl,hlsa->hsa", shares, np.broadcast_to(one, (horizon, *shape)))
            for one in tables
        ]
        mdp = mixture_from(moves, shares, tables[0], initial, mask=mask[0], name=name)
    else:
        if weights is not None:
            mixture_weights(weights, horizon, 1)
        if horizon < shape[0]:
            played = moves.layer < horizon
            reward = reward[:, played[: reward.shape[1]]]
            moves = endings.only(moves, played)._replace(shape=(horizon, *shape[1:]))
        tables = [
            np.broadcast_to(one[0, :horizon] if stages else one[:, 0], (horizon, *shape[1:]))
            for one in tables
        ]
        options: dict[str, Any] = {"mask": mask[:horizon], "support": support or "known"}
        mdp = tabular_from(moves, tables[0], initial, horizon, name=name, **options)
    mdp.state_names, mdp.action_names = (*states, *end), tuple(actions)
    mdp.ended = ended if (ended := ~offered.any((0, 2))).any() else None
    mdp.outcomes = outcomes_of(moves, reward, shares)
    return mdp if budget is None else with_constraint(mdp, tables[1], budget)
