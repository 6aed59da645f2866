"""Which row of a series names its columns, and which action each heading stands for."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from powers_jax.errors import InputError, notice
from powers_jax.readers import columns, ids
from powers_jax.readers.account import line, listing, plain
from powers_jax.readers.cells import Column, is_gap
from powers_jax.readers.spreadsheet import Grid, is_number
from powers_jax.readers.times import CALENDAR, holds_dates

_WORDS = r"(?:(?<![^\W_])-)?\d+(?:\.\d+)?|[^\W\d_]+"  # A minus after a letter is a hyphen.
WHEN = {*CALENDAR, *columns.HEADINGS["episode"].split(), *columns.HEADINGS["stage"].split()}


def _is_words(row: list[str]) -> bool:
    return not any(map(is_number, row)) and not holds_dates(Column.of(row[:1]))


def _value(cell: str) -> float:
    return float(ids.value_of(cell, ",") or 0)


def _looks_like_names(table: np.ndarray) -> bool:
    """Whether the first row differs from all others as years, product codes or prices would."""
    steps, width = np.diff(table, axis=1), table.shape[1]
    decimals: Any = sum((table.round(digits) != table).any(1) for digits in range(7))
    even: Any = (steps > 0).all(1) & np.isclose(steps, steps[:, :1]).all(1)
    rounder = (steps[0] > 0).all() and decimals[0] < min(*decimals[1:], 1 + (width > 2))
    spaced = width > 2 and even[0] and not even[1:].any() and 0 in (decimals[0], max(decimals[1:]))
    larger = not decimals[0] and table[0].min() > 10 * abs(table[1:]).max() > 0
    return width > 1 and bool(rounder or spaced or larger)


def _is_header(grid: Grid, actions: Sequence[str], name: str) -> bool:
    """Whether a first row of numbers names the columns. Where that is unclear, it is refused."""
    first, rest = grid.row(0), grid.only(slice(1, 1000))
    if any(holds_dates(Column.of([cell])) for cell in first):
        return False
    for place, (cell, column) in enumerate(zip(first, rest.cells, strict=True)):
        # A word or a blank corner that stands above dates or numbers is a heading.
        word = (len(first) > len(actions) and not is_gap(cell)) or not (cell or place)
        if not is_number(cell) and word and not _is_words([column[-1]]):
            return True
        if plain(cell) in (*WHEN, "index", "unnamed0", "name", "label") and not place:
            return True
    kept = [place for place, cell in enumerate(first) if is_number(cell)]
    labelled, first = 0 not in kept, [first[place] for place in kept]
    if len(first) < len(actions) or len(set(first)) < len(first):
        return False
    finder, below = ids.Finder(actions), {cell for n in kept for cell in rest.cells[n].distinct}
    stands_out, spelt = not set(first) <= below, sorted(first) == sorted(actions)
    if spelt and stands_out and not labelled:
        notice(f"{name}: its first row was taken for the actions' ids")
        return True
    counting = first == [str(number) for number in range(max(len(first), 2))]
    alike = stands_out and all(finder.get(cell) is not None for cell in first)
    table = np.stack([grid.cells[n].only(slice(1000)).map(_value, float) for n in kept], 1)
    doubtful = counting or alike or (spelt and not labelled) or _looks_like_names(table)
    if doubtful:
        raise InputError(
            f"row {grid.lines[0]} ({listing(first)}) could be a header or an episode; say "
            "header = true or header = false"
        )
    return False


def _split(
    grid: Grid, actions: Sequence[str], header: bool | None, name: str
) -> tuple[dict[int, list[str]], Grid]:
    """The rows above the episodes, by line, and the episodes."""
    heads, width = dict(grid.above), len(grid.cells)
    if not grid.delimiter:  # A data frame knows its headings.
        return heads, grid
    for number, row in reversed(grid.above.items()):  # A first episode may have gaps.
        if _is_words(row) or len(row) > width or (_is_words(row[:1]) and not is_gap(row[0])):
            break
        cells = zip(heads.pop(number) + [""] * (width - len(row)), grid.cells, strict=True)
        grid = grid._replace(
            cells=[Column.of([cell, *column]) for cell, column in cells],
            lines=np.append(number, grid.lines),
        )
    while len(grid.lines) > 1:
        # Numbers may name the columns as long as no row above tells them apart.
        named = any(len(row) == width == len({"", *row[1:]}) for row in heads.values())
        if not _is_words(row := grid.row(0)) and (
            named or not (_is_header(grid, actions, name) if header is None else header)
        ):
            break
        heads[int(grid.lines[0])], grid = row, grid.only(slice(1, None))
    return heads, grid


def _named_in(heading: str, actions: Sequence[str]) -> int | None:
    """The action whose id is a word of the heading, as in "price_tea", "Tea (EUR)" or "arm2"."""

    def words(text: str) -> str:
        return " ".join(["", *re.findall(_WORDS, text.casefold()), ""])

    text = words(heading)
    found = sorted((len(id), n) for n, id in enumerate(map(words, actions)) if id in text != " ")
    return found[-1][1] if len(found) == 1 or (found and found[-1][0] > found[-2][0]) else None


def with_header(grid: Grid, actions: Sequence[str], header: bool | None, name: str) -> Grid:
    """The episodes, under the level of the header that names the actions."""
    (heads, grid), finder = _split(grid, actions, header, name), ids.Finder(actions)
    width = len(grid.cells)
    spare = max(width - len(actions), 0)

    def named(row: list[str]) -> int:
        return len(set(map(finder.get, row)) - {None})

    def is_level(row: list[str]) -> bool:
        filled = any(row[max(width - spare - 1, spare) :])
        return len(row) == width and filled and not all(map(is_gap, row[spare > 0 :]))

    levels = {number: row for number, row in heads.items() if is_level(row)}
    best = max(
        reversed(levels), key=lambda n: (named(levels[n]), len(set(levels[n][1:]))), default=None
    )
    chosen = [] if best is None else list(heads.pop(best))
    if len(levels) > 1 and spare and plain(chosen[0]) not in WHEN and not named(chosen[:1]):
        chosen[0] = ""  # Here the corner names the level, not the column.
    for number, row in heads.items():
        below, shown = best is not None and number > best, f"row {number} ({listing(row)})"
        if number in levels:
            if below and grid.delimiter and (not spare or chosen[0]):
                raise InputError(
                    f"row {number}: {listing(row)} are no rewards; delete the row if it gives units"
                )
            chosen[1:] = [old or new for old, new in zip(chosen[1:], row[1:], strict=True)]
        elif named(row) > max(named(chosen), 1) or (below and not _is_words(["", *row[1:]])):
            raise InputError(f"{shown} does not have a cell for each of the {width} columns")
        elif below:  # pandas gives the names of the index a row of their own.
            for place, cell in enumerate(row[:spare]):
                chosen[place] = cell if plain(cell) in WHEN else chosen[place]
    columns.account_for_rows(heads, name)
    return grid._replace(header=chosen or None)


def actions_of(headings: list[str], actions: Sequence[str], name: str) -> list[int]:
    """Each heading's action: by its id, by an id within it, or else by its place."""
    finder, in_order = ids.Finder(actions), list(range(len(actions)))
    exact = [finder.get(heading) for heading in headings]
    if sorted(place for place in exact if place is not None) == in_order:
        if extra := [h for h, place in zip(headings, exact, strict=True) if place is None]:
            skip = line("columns", dict.fromkeys(extra, "ignore"))
            raise InputError(
                f'the column {extra[0]!r} is no action; {skip} skips it, and "episode" in place of '
                '"ignore" says that it tells the time'
            )
        return [place or 0 for place in exact]
    within = [_named_in(heading, actions) for heading in headings]
    found = [place for place in within if place is not None]
    # Numbered headings may count from 1 where the actions count from 0.
    numbered = all(map(str.isdecimal, actions)) and found == sorted(set(found))
    agree = numbered or all(place in (None, n) for n, place in enumerate(within))
    complete = len(headings) == len(actions) and sorted(found) == in_order
    counted = [[str(n + shift) for n in in_order] for shift in (0, 1)]
    free = set(exact) == {None} or sorted([headings, list(actions)]) == counted
    if len(headings) != len(actions) or not (complete or (agree and free)):
        raise InputError(
            f"its columns ({listing([heading or 'no heading' for heading in headings])}) are not "
            f"the MDP's actions ({listing(actions)}); `columns` can list, for every column of the "
            'file, its action, "episode" or "ignore". If a column holds the actions, say so, as in '
            'columns = { "its heading" = "action" }'
        )
    places = found if complete else in_order
    pairs = [
        f"{h} as {actions[a]}" if h else actions[a] for h, a in zip(headings, places, strict=True)
    ]
    name += " has no header, so" if not any(headings) else ":"
    how = "by the ids in their headings" if complete else "in order"
    notice(f"{name} its columns were taken {how} for the actions: {listing(pairs)}")
    return places
