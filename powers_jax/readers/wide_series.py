"""Reward sequences with a row for each episode and a column for each action."""

import re
from collections.abc import Sequence

import numpy as np

from powers_jax.errors import InputError, notice
from powers_jax.readers import account, columns, ids
from powers_jax.readers.account import plain
from powers_jax.readers.cells import Column, is_gap
from powers_jax.readers.numbers import decimal_mark, read_numbers
from powers_jax.readers.reward_tables import check_distinct
from powers_jax.readers.series_header import WHEN, actions_of, with_header
from powers_jax.readers.spreadsheet import Grid, Sheet, is_number
from powers_jax.readers.tables import Table
from powers_jax.readers.times import episodes_of, holds_dates

_TOTALS = re.compile(
    r"(?i)(grand |sub)?(totals?|sum|mean|average|median|std\.?( ?dev)?|m(ax|in)):?"
)
_OF_MODEL = columns.Form(["state", "action"], []).known


def _role(heading: str, cells: Column, first: bool, states: ids.Finder) -> tuple[str, str | None]:
    """What a column that names no action is, and what else it may be if there is one to spare.

    Its cells tell. A short heading alone never does, since it may be a ticker.
    """
    word, filled = plain(heading), [cell for cell in cells.distinct if not is_gap(cell)]
    if holds_dates(cells):
        return "time", None
    if first and (not heading or word in ("index", "unnamed0")):
        return "index", None
    if 2 * sum(map(is_number, filled)) <= len(filled):  # It holds text, or nothing.
        if filled and word in WHEN:
            return "time", None
        known = word in _OF_MODEL or all(states.get(cell) is not None for cell in filled)
        if not account.is_remark(heading) and filled and (known or account.is_weighty(heading)):
            return "action", None  # It will be refused as none.
        return "index" if first and filled and not account.is_remark(heading) else "remark", None
    if word in WHEN and len(word) > 1 and not heading.isupper():
        return "time", None
    values = np.array([float(ids.value_of(cell, ",") or 0) for cell in cells])
    counts = not (values % 1).any() or len(set(np.sign(np.diff(values)))) == 1
    if counts and (word in WHEN or (first and not word)):  # The heading may be in another script.
        numbers_rows = values[:3].tolist() in ([0, 1, 2], [1, 2, 3]) and not heading.isupper()
        return "time" if numbers_rows else "action", "time"
    return "action", "remark" if account.is_remark(heading) else None


def _roles(
    grid: Grid, words: list[str], said: list[bool], states: Sequence[str], actions: Sequence[str]
) -> list[str]:
    """What each column is: "action", "time", "index", "remark" or "ignore"."""
    finder, state_finder, found = (
        ids.Finder(actions),
        ids.Finder(states),
        list[tuple[str, str | None]](),
    )
    for place, (heading, column) in enumerate(zip(words, grid.cells, strict=True)):
        cells = column.only(slice(1000))
        if heading == "ignore" or finder.get(heading) is not None:
            found.append(("ignore" if heading == "ignore" else "action", None))
        elif said[place] and plain(heading) in WHEN:
            found.append(("time", None))
        else:  # With no header at all, a first column of numbers is no index.
            first = place == 0 and (any(words) or columns.is_text(cells))
            found.append(_role(heading, cells, first, state_finder))
    for spared in ([True] * len(words), [not word.isupper() for word in words]):
        roles = [
            other if spare and other else role
            for (role, other), spare in zip(found, spared, strict=True)
        ]
        if roles.count("action") == len(actions):
            return roles
    return [role for role, _ in found]


def _check_totals(grid: Grid, rows: np.ndarray, timed: bool) -> None:
    """A spreadsheet sums its columns in the last row, which `powers check` does not show."""
    above, last = rows[:-1], rows[-1]
    sums = len(above) > 2 and np.allclose(above.sum(0), last) and (above != 0).sum(0).min() > 2
    if (sums and not timed and last.size > 1) or any(map(_TOTALS.fullmatch, grid.row(-1))):
        raise InputError(
            f"row {grid.lines[-1]}: {grid.row(-1)[0]!r} is no date or episode, as the row looks "
            "like a total; delete it, or else number the episodes in a column `episode`"
        )


def read_wide(
    table: Table,
    states: Sequence[str],
    actions: Sequence[str],
    given: columns.Columns | None,
    has_header: bool | None,
) -> np.ndarray:
    """[N, A], in the order of time."""
    name = table.name
    # Numbers in a header look like data, so only ids that are words help to find it.
    grid = columns.grid_of(table, [*actions, *(w for w in WHEN if w[2:])], given)
    grid = with_header(grid, actions, has_header, name)
    header = columns.headings_of(grid)
    said = columns.given_for(header, given, "columns")
    words = [old if new is None else new for old, new in zip(header, said, strict=True)]
    roles = _roles(grid, words, [word is not None for word in said], states, actions)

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
    cells = {f"reward of {id}": grid.cells[kept[n]] for id, n in zip(actions, order, strict=True)}
    sheet = Sheet(cells, grid.lines, grid.delimiter)
    mark = decimal_mark(sheet, None, list(cells))
    rows = np.stack([read_numbers(sheet, column, mark) for column in cells], 1)
    _check_totals(grid, rows, bool(when))
    if when:
        episode = episodes_of(grid, when, said, name)
        check_distinct(sheet, episode, "date or episode")
        rows = rows[np.argsort(episode)]
    elif gaps := grid.lines[-1] - grid.lines[0] + 1 - len(rows):
        notice(f"{name}: skipping {gaps:,} lines with no values between its episodes")
    return rows
