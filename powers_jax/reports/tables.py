"""Tables, as CSV, LaTeX, HTML and plain text. In each form a user's text stays text."""

import html
import math
import re
from pathlib import Path
from typing import Any, NamedTuple

from powers_jax import files
from powers_jax.reports.latex import COLUMN, LINE, Cells, fits, tabular
from powers_jax.reports.names import shown
from powers_jax.reports.statistics import Interval
from powers_jax.store.csv_text import csv_bytes

_LARGE = 1e6  # From here on, a number gets a power of ten.
_ONE_SEED = "† One seed gives no interval, so this rank may be luck."


class Entry(Interval):
    """A learner's result in a contest."""

    more = 0  # the further digits that tell the best from those behind it


class Best(Entry):
    """An interval that is the best of its row, or tied with it: a page sets it in bold."""


def _of_one_seed(cell: Any) -> bool:
    return isinstance(cell, Entry) and math.isnan(cell.low) and math.isfinite(cell.estimate)


def text_of(value: Any, more: int = 0) -> str:
    """An interval has two digits of its half width, or fewer if its mean would get over four."""
    if isinstance(value, Interval):
        half, more = value.high - value.estimate, more or getattr(value, "more", 0)
        if not half > 1e-6 * abs(value.estimate):
            return text_of(float(value.estimate), more)
        first = math.floor(math.log10(max(half, abs(value.estimate) / 100)))
        if first < -5 or max(half, abs(value.estimate)) >= _LARGE:
            power = math.floor(math.log10(max(half, abs(value.estimate))))
            scaled = Interval(*(bound / 10**power for bound in value))
            return f"({text_of(scaled, more)})e{power:+03d}"
        digits = max(0, 1 - first) + more
        return f"{value.estimate:.{digits}f} ± {max(half, 10**-digits):.{digits}f}"
    if isinstance(value, float):
        if math.isnan(value):
            return "n/a"
        form = f".{more}f" if 1e3 <= abs(value) < _LARGE else f"{'#' * bool(more)}.{4 + more}g"
        return format(value, form)
    return "" if value is None else "".join(s if s.isprintable() else " " for s in str(value))


def digits_apart(best: Interval, behind: list[Interval]) -> int:
    """How many more digits it takes for no mean that is behind to read as the best does."""

    def mean(value: Interval, more: int) -> float:
        return float(re.sub(r" ± [\d.]+|[()]", "", text_of(value, more)))

    rivals = [one for one in behind if math.isfinite(one.estimate - best.estimate)]
    return next((n for n in range(13) if all(mean(one, n) != mean(best, n) for one in rivals)), 0)


class Table(NamedTuple):
    """Rows may lack columns. A cell is text, a number or an `Interval`.

    On a page, the column `group` becomes a heading above the rows that share its value.
    """

    rows: list[dict[str, Any]]
    group: str | None = None

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(column for row in self.rows for column in row))

    @property
    def note(self) -> str:
        return _ONE_SEED * any(_of_one_seed(cell) for row in self.rows for cell in row.values())

    def without(self, *columns: str) -> "Table":
        rows = [{key: cell for key, cell in row.items() if key not in columns} for row in self.rows]
        return self._replace(rows=rows)

    def _cells(self, on_a_page: bool = True) -> Cells:
        """Columns with nothing in them are left out."""

        def text(cell: Any) -> str:
            words = text_of(shown(cell) if on_a_page and isinstance(cell, str) else cell)
            return words + "†" * _of_one_seed(cell)

        texts = {c: [text(row.get(c)) for row in self.rows] for c in self.columns}
        names = texts.pop(self.group, []) if on_a_page and self.group else []
        groups = {n + 1: name for n, name in enumerate(names) if not n or name != names[n - 1]}
        columns = [column for column in texts if any(texts[column])]
        grid = [list(row) for row in zip(*([text(c), *texts[c]] for c in columns), strict=True)]
        numeric = [not any(isinstance(row.get(c), str) for row in self.rows) for c in columns]
        bold = {
            (number, place)
            for number, row in enumerate(self.rows, 1)
            for place, column in enumerate(columns)
            if isinstance(row.get(column), Best)
        }
        return Cells(grid, numeric, bold, groups)

    def text(self) -> str:
        grid, numeric, bold, _ = self._cells(on_a_page=False)
        for row, column in bold:
            grid[row][column] = f"*{grid[row][column]}"
        widths = [max(map(len, column)) for column in zip(*grid, strict=True)]
        forms = [
            f"{'>' if right else '<'}{width}" for right, width in zip(numeric, widths, strict=True)
        ]
        return "\n".join("  ".join(map(format, row, forms)).rstrip() for row in grid)

    def csv(self) -> bytes:
        flat: list[dict[str, Any]] = [{} for _ in self.rows]
        for row, cells in zip(self.rows, flat, strict=True):
            for column, value in row.items():
                names = (column, f"{column} low", f"{column} high")
                spread = map(float, value) if isinstance(value, Interval) else [value]
                cells.update(zip(names, spread, strict=False))
        return csv_bytes(Table(flat).columns, flat)

    def latex(self, maths: bool = False, corner: str | None = None) -> str:
        """With `maths`, $...$ in the text is left for LaTeX to set.

        With a `corner`, the table may be turned to fit a narrower line, and then has that heading.
        """
        forms = [cells := self._cells()]
        if corner is not None:
            forms.append(cells.transposed())
            forms[1].grid[0][0] = corner
        tries = ((form, line) for line in (COLUMN, LINE) for form in forms)
        cells, line = next((one for one in tries if fits(*one)), (cells, LINE))
        return tabular(cells, maths, line, self.note)

    def html(self) -> str:
        """Each cell carries its heading, so that a phone can show a row as a card."""
        (header, *body), numeric, bold, groups = self._cells()
        kinds = [' class="n"' if right else "" for right in numeric]
        top = "".join(f"<th{k}>{html.escape(c)}</th>" for k, c in zip(kinds, header, strict=True))

        def cell(row: int, column: int, text: str) -> str:
            inner = (
                f"<strong>{html.escape(text)}</strong>"
                if (row, column) in bold
                else html.escape(text)
            )
            return f'<td{kinds[column]} data-label="{html.escape(header[column])}">{inner}</td>'

        headings = {
            number: f'<tr><th colspan="{len(header)}">{html.escape(name)}</th></tr>\n'
            for number, name in groups.items()
        }
        rows = "".join(
            headings.get(number, "")
            + f"<tr>{''.join(cell(number, *one) for one in enumerate(cells))}</tr>\n"
            for number, cells in enumerate(body, 1)
        )
        table = f'<div class="scroll"><table><thead><tr>{top}</tr></thead>{rows}</table></div>'
        return table + f"<p>{self.note}</p>" * bool(self.note)

    def save(self, folder: Path, name: str, latex: str | None = None) -> None:
        files.write_for_reading(folder / f"{name}.csv", self.csv())
        files.write_for_reading(folder / f"{name}.tex", (latex or self.latex()).encode())
