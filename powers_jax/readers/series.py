"""Reward sequences in a table: a column for each action, or a long table by id."""

from typing import Any

import numpy as np

from powers_jax import limits
from powers_jax.errors import InputError, located, notice
from powers_jax.mdp.base import MDP
from powers_jax.readers import account, columns, ids
from powers_jax.readers.account import plain
from powers_jax.readers.cells import is_gap
from powers_jax.readers.numbers import decimal_mark, read_numbers
from powers_jax.readers.reward_tables import check_distinct, paid
from powers_jax.readers.series_header import WHEN, actions_of, with_header
from powers_jax.readers.spreadsheet import Grid, Sheet, is_number
from powers_jax.readers.tables import Table
from powers_jax.readers.times import CALENDAR, episodes_of, holds_dates

_LONG = columns.Form(
    ["episode", "stage", "state", "action", "reward", "cost"],
    ["episode", "action", "reward or cost"],
)
_INDEX = ("", "index", "unnamed0")


def names_of(mdp: MDP, axis: int) -> list[str]:
    named = getattr(mdp, ("state_names", "action_names")[axis], None)
    return list(named or map(str, range(mdp.reward_table.shape[1 + axis])))


def _roles(grid: Grid, words: list[str], said: list[bool], mdp: MDP) -> list[str]:
    """What each column of a wide table is: "action", "time", "index", "remark" or "ignore".

    A column's cells tell what it is. A short heading alone never does, since it may be a ticker.
    """
    actions, states = names_of(mdp, 1), ids.Finder(getattr(mdp, "state_names", None) or [])
    finder, roles, doubtful = ids.Finder(actions), [], {}
    for place, (heading, column) in enumerate(zip(words, grid.cells, strict=True)):
        word, cells = plain(heading), column.only(slice(1000))
        filled = [cell for cell in cells.distinct if not is_gap(cell)]
        text = 2 * sum(map(is_number, filled)) <= len(filled) and not all(map(is_number, filled))
        if heading == "ignore" or finder.get(heading) is not None:
            roles.append("ignore" if heading == "ignore" else "action")
        elif place == 0 and any(words) and (not heading or word in _INDEX[1:]):
            roles.append("time" if holds_dates(cells) else "index")
        elif account.is_remark(heading) and (text or not filled):
            roles.append("remark")
        elif holds_dates(cells) or (word in WHEN and (said[place] or text)):
            roles.append("time")
        elif text or not filled:
            of_model = word in _LONG.known or all(states.get(cell) is not None for cell in filled)
            of_model = (of_model and text) or account.is_weighty(heading)
            roles.append(
                "index"
                if place == 0 and text and not of_model
                else "action"
                if of_model
                else "remark"
            )
        else:
            values = np.array(
                [float(ids.value_of(cell, ",") or 0) for cell in cells if is_number(cell)]
            )
            steps = np.diff(values)
            counts = not (values % 1).any() or (steps > 0).all() or (steps < 0).all()
            word_of_time = word in WHEN and len(word) > 1 and not heading.isupper()
            roles.append("time" if word_of_time else "action")
            if (
                not word_of_time
                and counts
                and (word in WHEN or (place == 0 and heading and not word))
            ):
                doubtful[place] = "time"
            elif account.is_remark(heading):
                doubtful[place] = "remark"
    if roles.count("action") - len(doubtful) == len(actions):
        return [doubtful.get(place, role) for place, role in enumerate(roles)]
    for place in doubtful:
        top = list(grid.cells[place].only(slice(3)))
        if top in (["0", "1", "2"], ["1", "2", "3"]) and not words[place].isupper():
            roles[place] = doubtful[place]  # It counts the rows, so it is not made an action.
    return roles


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
            return self._long(mdp) if self._is_long(names_of(mdp, 1)) else self._wide(mdp)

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
        repeated = any(len(one.distinct) < len(one) for one in when[:1])
        if len(header) - 1 != len(actions) or "episode" not in found or repeated:
            return len(header) != len(actions) or (repeated and not heading.isupper())
        if len(heading) == 1 and heading.islower():
            raise InputError(
                f"the column {heading!r} could hold actions, or one action's rewards; say "
                f"{account.line('columns', {heading: 'action'})} for the first, or else "
                f"{account.line('columns', {heading: actions[0]})} and so on for each column"
            )
        return not heading.isupper()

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
        episode = episodes_of({header[n] or str(n): grid.cells[n] for n in when}, grid.lines, name)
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

    def _wide(self, mdp: MDP) -> np.ndarray:
        actions, name = names_of(mdp, 1), self._name
        # Numbers in a header look like data, so only ids that are words help to find it.
        grid = columns.grid_of(self._table, [*actions, *(w for w in WHEN if w[2:])], self._given)
        grid = with_header(grid, actions, self._header, name)
        header = columns.headings_of(grid)
        given = columns.given_for(header, self._given, "columns")
        words = [old if new is None else new for old, new in zip(header, given, strict=True)]
        roles = _roles(grid, words, [word is not None for word in given], mdp)

        def places(role: str) -> list[int]:
            return [place for place, one in enumerate(roles) if one == role]

        kept = places("action")
        order = np.argsort(actions_of([words[place] for place in kept], actions, name))
        when = places("time") or places("index")
        unused = [place for place in places("remark") + places("index") if place not in when]
        columns.account_for_others(grid, dict.fromkeys(unused, True), name, "columns")
        # A difference or a return leaves the earliest row without values.
        full = np.flatnonzero(np.any([~grid.cells[place].map(is_gap, bool) for place in kept], 0))
        if len(full):
            ends = [*range(full[0]), *range(full[-1] + 1, len(grid.lines))]
            columns.account_for_rows({int(grid.lines[n]): grid.row(n) for n in ends}, name)
            grid = grid.only(slice(full[0], full[-1] + 1))
        cells = {
            f"reward of {id}": grid.cells[kept[n]] for id, n in zip(actions, order, strict=True)
        }
        sheet = Sheet(cells, grid.lines, grid.delimiter)
        mark = decimal_mark(sheet, None, list(cells))
        table = np.stack([read_numbers(sheet, column, mark) for column in cells], 1)
        if when:
            labels = {header[place] or words[place]: grid.cells[place] for place in when}
            episode = episodes_of(labels, grid.lines, name)
            check_distinct(sheet, episode, "date or episode")
            table = table[np.argsort(episode)]
        return (0 - table if self._costs else table)[:, None, None]
