"""Reward sequences in a table: a column for each action, or a long table by id."""

import re
from typing import Any

import numpy as np

from powers_jax import limits
from powers_jax.errors import InputError, located, notice
from powers_jax.mdp.base import MDP
from powers_jax.readers import account, columns, ids
from powers_jax.readers.account import plain
from powers_jax.readers.numbers import decimal_mark
from powers_jax.readers.reward_tables import check_distinct, paid
from powers_jax.readers.series_header import WHEN
from powers_jax.readers.tables import Table
from powers_jax.readers.times import CALENDAR, episodes_of, holds_dates
from powers_jax.readers.wide_series import read_wide

_LONG = columns.Form(
    ["episode", "stage", "state", "action", "reward", "cost"],
    ["episode", "action", "reward or cost"],
)


def names_of(mdp: MDP, axis: int) -> list[str]:
    named = getattr(mdp, ("state_names", "action_names")[axis], None)
    return list(named or map(str, range(mdp.reward_table.shape[1 + axis])))


class RewardSeries:
    """A table's rewards by id. `tables_for` lays them out for an MDP, without repeating any."""

    def __init__(
        self,
        table: Table,
        given: columns.Columns | None,
        costs: bool,
        header: bool | None,
    ) -> None:
        self._table, self._place, self._name = table, table.place, table.name
        self._given, self._costs, self._header = given, costs, header
        with located(table.place):
            self._grid = columns.grid_of(table, [*_LONG.known, "value"], given)

    def __repr__(self) -> str:
        return f"<reward series {self._name}: {len(self._grid.lines):,} rows>"

    def tables_for(self, mdp: MDP) -> np.ndarray:
        """[N, H or 1, S or 1, A]."""
        with located(self._place):
            if mdp.rewards.shape != mdp.reward_table.shape:
                raise InputError(
                    f"{mdp.name} has a reward function, whose parameters must be an .npy file"
                )
            if self._is_long(actions := names_of(mdp, 1)):
                return self._long(mdp)
            states = getattr(mdp, "state_names", None) or []
            rows = read_wide(self._table, states, actions, self._given, self._header)
            words = " ".join(cell for row in self._grid.above.values() for cell in row)
            if not self._costs and re.search(r"(?<![a-z])([Cc]osts?|[Ll]oss(es)?)(?![a-z])", words):
                notice(f"{self._name}: its numbers are played as rewards; costs need costs = true")
            return (0 - rows if self._costs else rows)[:, None, None]

    def _is_long(self, actions: list[str]) -> bool:
        """Headings such as A and C may be tickers, so the cells must bear a long table out."""
        grid, finder, known = self._grid, ids.Finder(actions), _LONG.known | {"value": "reward"}
        given = self._given or []
        said = [*given, *given.values()] if isinstance(given, dict) else given
        if "action" in map(plain, said):
            return True
        header = columns.headings_of(grid)
        if isinstance(given, dict):
            words = [given.get(heading, heading) for heading in header]
        else:
            words = given if len(given) == len(header) else header
        found = [known.get(plain(word)) for word in words]
        if "action" not in found or not {"reward", "cost"} & set(found):
            return False
        heading, column = words[place := found.index("action")], grid.cells[place]
        if len(set(map(finder.get, words)) - {None}) == len(actions) > 1:
            return False
        if "action" in plain(heading) or columns.is_text(column):
            return True
        if any(finder.get(cell) is None for cell in column.distinct):
            return False
        when = [grid.cells[n] for n, word in enumerate(words) if plain(word) in WHEN]
        # A wide table has a column for each action, and never repeats an episode.
        repeats = len(set(zip(*when, strict=True))) < len(column)
        if not when:
            return heading == "a" and "r" in words
        if heading.isupper():
            return repeats and len(header) != len(actions)
        if repeats or len(header) != len(actions) + 1:
            return True
        if heading == "a" and "r" in words:
            raise InputError(
                f"the column {heading!r} could hold actions, or one action's rewards; say "
                f"{account.line('columns', {heading: 'action'})} for the first, or else "
                f"{account.line('columns', {heading: actions[0]})} and so on for each column"
            )
        return len(heading) > 1

    def _long(self, mdp: MDP) -> np.ndarray:
        name, grid, header = self._name, self._grid, columns.headings_of(self._grid)
        found = columns.meanings_of(grid, _LONG, self._given, name)
        said = columns.given_for(header, self._given, "columns")
        for place, word in enumerate(map(plain, header)):
            counts = word in ("t", "time", "period", "step", "timestep") and "episode" not in found
            clock = word in CALENDAR and (found[place] is None or holds_dates(grid.cells[place]))
            if said[place] is None and (counts or clock):
                found[place] = "episode"
        when = [place for place, meaning in enumerate(found) if meaning == "episode"]
        found = ["ignore" if place in when[1:] else one for place, one in enumerate(found)]
        sheet = columns.sheet_of(grid, _LONG, found, name)
        mark = decimal_mark(sheet, None, ["reward", "cost"])
        values = paid(sheet, mark, name)
        episode = episodes_of(grid, when, said, name)
        stage = state = np.zeros_like(episode)
        shape = [episode.max() + 1, 1, 1, mdp.reward_table.shape[2]]
        if "stage" in sheet.columns:
            stages, stage = ids.stages_of(sheet, mark)
            if len(stages) != mdp.horizon:
                raise InputError(f"it has {len(stages)} stages, and the MDP has {mdp.horizon}")
            shape[1] = mdp.horizon
        if "state" in sheet.columns:
            state, shape[2] = (
                ids.Finder(names_of(mdp, 0)).column(sheet, "state", "state"),
                len(mdp.initial),
            )
        action = ids.Finder(names_of(mdp, 1)).column(sheet, "action", "action")
        limits.check_array("the reward sequence", *shape)
        codes = np.ravel_multi_index((episode, stage, state, action), shape)
        check_distinct(sheet, codes, "episode, state and action")
        tables = np.full(shape, np.nan)
        tables.flat[codes] = 0 - values if self._costs and "reward" in sheet.columns else values
        needed: Any = (
            np.ones((1, *mdp.reward_table.shape[1:]), bool) if mdp.mask is None else mdp.mask.copy()
        )
        if (ended := getattr(mdp, "ended", None)) is not None:
            needed[:, ended] = False
        needed = needed.any(tuple(axis for axis in (0, 1) if shape[1 + axis] == 1), keepdims=True)
        if missing := int((np.isnan(tables) & needed).sum()):
            notice(
                f"{name} has no row for {missing:,} of its episodes' states and actions, so they "
                "pay 0"
            )
        return np.nan_to_num(tables)
