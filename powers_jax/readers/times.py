"""The order of time, from the columns of a series that hold dates or episode numbers."""

import contextlib
import datetime
from typing import Any

import numpy as np

from powers_jax.errors import InputError, notice
from powers_jax.readers import ids
from powers_jax.readers.account import line, plain
from powers_jax.readers.cells import Column
from powers_jax.readers.columns import headings_of
from powers_jax.readers.spreadsheet import Grid

# From the largest unit to the least. Any other column of time counts episodes by itself.
CALENDAR = "year quarter month week date day datetime timestamp time hour minute second".split()
_STAGES = ("stage", "idstage", "h", "step", "timestep")
_CYCLES = {"quarter": 4, "month": 12, "week": 53, "day": 31, "hour": 24, "minute": 59}
_DAYS = """%Y/%m/%d|%d.%m.%Y|%d/%m/%Y|%m/%d/%Y|%d/%m/%y|%m/%d/%y|%d.%m.%y|%d-%m-%Y|%m-%d-%Y|\
%d-%b-%Y|%d-%b-%y|%d %b %Y|%b %d, %Y|%B %d, %Y|%d %B %Y|%Y-%m|%b %Y""".split("|")
_CLOCKS = ["%H:%M", "%H:%M:%S", "%H:%M:%S.%f", "%I:%M %p", "%I:%M:%S %p"]
_DATES = [f"{day} {clock}".strip() for day in _DAYS for clock in ("", *_CLOCKS)]
_PARTS = [*_CLOCKS, "%b", "%B", "Q%m"]  # These come round again.


def _parsed(labels: list[str], forms: list[str]) -> list[list[Any]]:
    found = []
    for form in forms:
        with contextlib.suppress(ValueError):
            found.append([datetime.datetime.strptime(label, form) for label in labels])
    return found


def _dates(labels: list[str]) -> list[list[Any]]:
    """Each way of reading all the labels as dates."""
    with contextlib.suppress(ValueError):
        moments = map(datetime.datetime.fromisoformat, labels)
        return [[moment.replace(tzinfo=moment.tzinfo or datetime.UTC) for moment in moments]]
    return _parsed(labels, _DATES)


def _readings(labels: list[str]) -> list[list[Any]]:
    numbers = [ids.value_of(label) for label in labels]
    return [numbers] if None not in numbers else _dates(labels) or _parsed(labels, _PARTS)


def holds_dates(column: Column) -> bool:
    """Or times of day. Its first cells tell, and the last may be a total."""
    top = [ids.spelt(cell) for cell in column.only(slice(max(min(len(column) - 1, 50), 1)))]
    return ids.value_of(top[0]) is None and bool(_dates(top) or _parsed(top, _CLOCKS))


def _ranks(column: Column, lines: np.ndarray) -> tuple[np.ndarray, bool]:
    """Each row's place in time, and whether its label tells. If not, the file's order does."""
    cells = list(column.changed(ids.spelt))
    labels = list(dict.fromkeys(cells))
    if "" in labels:
        raise InputError(f"row {lines[cells.index('')]}: no episode or date")
    orders = {tuple(np.unique(one, return_inverse=True)[1].tolist()) for one in _readings(labels)}
    written = tuple(range(len(labels)))
    # 01/02/2024 has two readings. If one has the file run forwards or backwards, it is that one.
    if len(orders := orders & {written, written[::-1]} or orders) > 1:
        raise InputError(f"the order of dates such as {labels[0]!r} is unclear; write YYYY-MM-DD")
    if not orders and len(labels) > 2 and _readings(labels[:-1]):
        raise InputError(
            f"row {lines[cells.index(labels[-1])]}: {labels[-1]!r} is no date or episode, as the "
            "others are; delete the row if it is a total"
        )
    places = dict(zip(labels, min(orders, default=written), strict=True))
    return np.array([places[cell] for cell in cells]), bool(orders)


def _size(unit: str, column: Column) -> int | None:
    """Its unit's place in the calendar, in which a whole date comes first, or None for a count."""
    first, word = ids.spelt(column[0]), plain(unit)
    if _parsed([first], _CLOCKS):
        return CALENDAR.index("time")
    number = ids.value_of(first)
    if (word in CALENDAR and number > 9999 and word != "time") if number else _dates([first]):
        return -1
    return CALENDAR.index(word) if word in CALENDAR else None


def _comes_round(unit: str, column: Column, ranks: np.ndarray) -> bool:
    """Whether it runs like the months 11, 12, 1, 2, whose year is not in the file."""
    rows = np.sort(np.unique(ranks, return_index=True)[1])
    steps, values = np.diff(ranks[rows]), [ids.value_of(ids.spelt(column[row])) for row in rows]
    turns = min((steps < 0).sum(), (steps > 0).sum())
    if None in values:
        return bool(_parsed([column[0]], _PARTS)) and (turns > 0 or steps.tolist() == [-1])
    numbers, cycle = np.array(values, float), _CYCLES.get(plain(unit), 0)
    if numbers.max() > cycle or not (steps < 0).any():
        return False
    # One great leap is the turn of the year, where many small ones are only a shuffle.
    return bool(turns <= 1 and abs(np.diff(numbers)).max() > cycle / 2)


def episodes_of(grid: Grid, places: list[int], said: list[str | None], name: str) -> np.ndarray:
    """Each row's episode, counted from 0, from these columns and what the user says of them."""
    header, lines = headings_of(grid), grid.lines
    names = [h if header.count(h) == 1 else f"column {n + 1}" for n, h in enumerate(header)]
    when = {names[place]: grid.cells[place] for place in places}
    units = {names[place]: said[place] or header[place] for place in places}
    if [said[n] for n in places].count("episode") > 1:  # They go by their order, like year, month.
        units = {heading: "year" if unit == "episode" else unit for heading, unit in units.items()}
    read = {heading: _ranks(column, lines) for heading, column in when.items()}
    sizes = {heading: _size(units[heading], column) for heading, column in when.items()}

    def ranked(headings: list[str]) -> np.ndarray:
        table = np.stack([read[heading][0] for heading in headings], 1)
        return np.unique(table, axis=0, return_inverse=True)[1].ravel()

    def ignoring(*headings: str) -> str:
        return line("columns", dict.fromkeys(headings, "ignore"))

    # A count of episodes may stand alone, or start again on each date. A stage is neither.
    calendar = sorted((h for h in when if sizes[h] is not None), key=lambda h: sizes[h] or 0)
    counts = sorted((h for h in when if sizes[h] is None), key=lambda h: not read[h][1])
    keys = calendar + counts[:1]
    if counts and calendar and read[counts[0]][1]:
        if plain(units[counts[0]]) in _STAGES:
            keys = calendar
        elif (largest := sizes[calendar[0]] or 0) > 0 or (
            largest < 0 and ranked(counts[:1]).max() == ranked(keys).max()
        ):
            keys = counts[:1]
    if sizes[keys[0]] == -1 and read[keys[0]][1] and ranked(keys[:1]).max() == ranked(keys).max():
        keys = keys[:1]
    order = np.argsort(episode := ranked(keys), kind="stable")
    for other in (h for h in when if sizes[h] in (None, -1) and read[h][1] and h not in keys):
        steps = np.diff(read[other][0][order])
        if (steps < 0).any() or (
            sizes[other] is None and steps[np.diff(episode[order]) == 0].any()
        ):
            raise InputError(
                f"the columns {keys[0]!r} and {other!r} do not agree on the episodes; "
                f"{ignoring(other)} goes by the first, and stages need a long table"
            )
    in_order = (np.diff(episode[np.sort(np.unique(episode, return_index=True)[1])]) > 0).all()
    unread = [heading for heading in keys if not read[heading][1]]
    if not in_order and (unread or _comes_round(units[keys[0]], when[keys[0]], read[keys[0]][0])):
        raise InputError(
            f"the column {(unread or keys)[0]!r} does not tell the order of the rows; "
            f"{ignoring(*when)} keeps the file's order, or else write YYYY-MM-DD"
        )
    if unread:
        label = when[unread[0]][0]
        notice(f"{name}: labels such as {label!r} are no dates, so the file's order is kept")
    elif not in_order:
        notice(f"{name} is not in the order of time, so its rows were sorted")
    return episode
