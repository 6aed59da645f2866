"""Numbers in a table's cells, whatever the locale that wrote them."""

import re
from collections.abc import Sequence
from decimal import Decimal

import numpy as np

from powers_jax.errors import InputError
from powers_jax.readers.cells import Column
from powers_jax.readers.spreadsheet import Sheet

_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,3})?")
_CURRENCY = re.compile(r"^([+-]?) ?[$€£¥] ?| ?[$€£¥]$")


def _compact(cell: str) -> str:
    """Without grouping by spaces or apostrophes, and with a plain minus sign."""
    cell = _CURRENCY.sub(lambda found: found[1] or "", cell)
    cell = re.sub(r"(?<=\d)[\s'’](?=\d{3}(\D|$))|\s+(?=%)", "", cell).replace("−", "-")
    return f"-{cell[1:-1]}" if cell.startswith("(") and cell.endswith(")") else cell


def _mark_shown(written: str, small: bool) -> str | None:
    """The decimal mark that a cell shows, "?" if it could be a thousands separator, or None."""
    cell = _compact(written)
    if not (found := re.findall("[.,]", cell)) or re.search(r"[^-+\d.,eE%]", cell):
        return None
    if small or not _GROUPED.fullmatch(cell):
        return found[-1]
    return "?" if len(found) == 1 else "," if found[0] == "." else "."


def decimal_mark(sheet: Sheet, fractions: str | None, others: Sequence[str]) -> str:
    """ "." or ",". In the column `fractions` no number is large enough to be grouped."""
    columns = {name: sheet.columns[name] for name in (fractions, *others) if name in sheet.columns}
    if sheet.delimiter != ";" and not any((c.octets == ord(",")).any() for c in columns.values()):
        return "."
    marks: dict[str | None, str] = {}  # Where each was first shown.
    for name, column in columns.items():
        points, commas = ((column.octets == ord(m)).sum(1, np.uint8) for m in ".,")
        # A cell with one point can show no other mark, so the first that shows it is enough.
        for enough, rows in (
            (".", (points == 1) & (commas == 0)),
            (",", (commas == 1) & (points == 0)),
            ("", points + commas > 1),
        ):
            for row in np.flatnonzero(rows):
                if enough in marks:
                    break
                shown = _mark_shown(column[row], name == fractions)
                if shown != "?" or sheet.delimiter == ";" or commas[row]:
                    marks.setdefault(shown, f"{column[row]!r} in row {sheet.lines[row]}")
    if "." in marks and "," in marks:
        raise InputError(f"{marks['.']} and {marks[',']} differ in decimal mark")
    if marks.keys() - {None} == {"?"}:
        raise InputError(
            f"{marks['?']} may have a decimal mark or a thousands separator; "
            "write it without separators, or with another number of decimals"
        )
    return "," if "," in marks else "."


def _number(cell: str, mark: str) -> tuple[float, float]:
    """A cell's value, and half a unit of its last digit."""
    text, scale = _compact(cell), 0
    if text.endswith("%"):
        text, scale = text[:-1], -2
    if re.fullmatch(r"[+-]?\d{1,15}/[1-9]\d{0,14}", text):
        top, bottom = map(int, text.split("/"))
        return top / bottom * 10.0**scale, 0.0
    text = text.replace("," if mark == "." else ".", "").replace(",", ".")
    if not _NUMBER.fullmatch(text):
        return np.nan, 0.0
    value = Decimal(text).scaleb(scale)
    return float(value), float(Decimal("0.5").scaleb(int(value.as_tuple().exponent)))


def read_numbers(sheet: Sheet, name: str, mark: str) -> np.ndarray:
    column = sheet.columns[name]
    values, simple = np.zeros(len(column)), column.holds(b"0123456789+-eE" + mark.encode())
    simple &= column.cells.dtype != object
    try:  # Plain decimals are read at NumPy's speed, and the rest one by one.
        octets = column.octets[simple]
        octets[octets == ord(mark)] = ord(".")
        values[simple] = octets.view(f"S{octets.shape[1]}")[:, 0].astype(float)
    except ValueError:
        simple[:] = False
    values[~simple] = column.only(~simple).map(lambda cell: _number(cell, mark)[0], float)
    for row in np.flatnonzero(~np.isfinite(values))[:1]:
        problem = f"{column[row][:40]!r} is not a finite number" if column[row] else "is empty"
        raise InputError(f"row {sheet.lines[row]}: the {name} {problem}")
    return values


def rounding(column: Column, mark: str) -> np.ndarray:
    """How far rounding may have moved each number."""
    return column.map(lambda cell: _number(cell, mark)[1], float)
