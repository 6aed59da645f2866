"""Finding a table in a CSV file, whatever the program and locale that saved it."""

import csv
import gc
import io
import re
from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from powers_jax.errors import InputError
from powers_jax.readers.account import plain
from powers_jax.readers.cells import Column, split

_HEADER_LINES = 100
_BLOCK = 2**19  # Characters that are split at a time, which keeps the work in the cache.
_DELIMITERS = ",;\t| "
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_NUMERIC = re.compile(r"[-+−(]?[$€£¥]? ?\.?\d[\d.,/ '’]*([eE][-+]?\d+)? ?[%$€£¥)]?")
_MARKUP = ("```", "sep=")
_TIDY = bytes(code for code in range(33, 127) if chr(code) not in "'=")
_Body = tuple[list[Column], np.ndarray]  # The cells by column, and each row's line.


class Grid(NamedTuple):
    """A table as it stands, before its columns have meanings."""

    header: list[str] | None
    above: dict[int, list[str]]  # by line: the header, and titles or other levels of it
    cells: list[Column]
    lines: np.ndarray  # each row's line in the file
    delimiter: str  # empty for a data frame

    def only(self, rows: slice) -> "Grid":
        return self._replace(cells=[c.only(rows) for c in self.cells], lines=self.lines[rows])

    def row(self, place: int) -> list[str]:
        return [column[place] for column in self.cells]


class Sheet(NamedTuple):
    columns: dict[str, Column]  # by meaning
    lines: np.ndarray
    delimiter: str

    def only(self, kept: np.ndarray) -> "Sheet":
        columns = {name: column.only(kept) for name, column in self.columns.items()}
        return Sheet(columns, self.lines[kept], self.delimiter)


def is_number(cell: str) -> bool:
    return bool(_NUMERIC.fullmatch(cell))


def _clean(cell: str) -> str:
    """Without padding, or the quoting by which spreadsheets keep a cell as text."""
    cell = cell.strip() if cell.isascii() else cell.translate(_FULL_WIDTH).strip()
    if cell.startswith('="') and cell.endswith('"'):
        return cell[2:-1]
    return cell[1:].removesuffix("'") if cell.startswith("'") else cell


def _rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    if delimiter == " ":
        text = re.sub(r"(?m)^ +| +$", "", text.replace("\t", " "))
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            yield reader.line_num, row
    except csv.Error as error:
        raise InputError(f"row {reader.line_num}: {error}") from None


def _filled(row: list[str]) -> list[str]:
    """Cleaned, and without the empty cells at its end."""
    cells = [_clean(cell) for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_remark(row: list[str], width: int) -> bool:
    return row[0].startswith(_MARKUP) or (
        row[0].startswith(("#", "%")) and (row[0][1:2] in " #" or len(_filled(row)) != width)
    )


def _by_shape(top: str) -> tuple[str, int]:
    """The delimiter that splits the rows most evenly, and the number of columns that it gives."""
    body = re.sub(r"(?m)^\s*(#|%|```|sep=).*", "", top)

    def evenness(delimiter: str) -> tuple[bool, int, bool, int]:
        rows = [cells for _, row in _rows(body, delimiter) if (cells := _filled(row))]
        width, count = Counter(map(len, rows)).most_common(1)[0] if rows else (0, 0)
        # A last column, such as one of remarks, may be empty in most rows.
        widest = max(map(len, rows), default=0)
        if (written := sum(len(row) == widest for _, row in _rows(body, delimiter))) > count:
            width, count = widest, written
        # A comma splits evenly where it is a decimal mark too, so ; and tabs come first.
        return width > 1, count + 1 >= len(rows), delimiter in ";\t|", width

    best = max(_DELIMITERS, key=evenness)
    return best, evenness(best)[-1]


def _header(top: str, is_known: Callable[[str], bool]) -> tuple[int, int, str, list[str]]:
    """The row with the most known headings: their number, −line, delimiter and cells."""
    bare = re.sub(r"(?m)^[ \t]*[#%]+[ \t]*(?=[^,;|\s])", "", top)  # NumPy's and MATLAB's headers.
    candidates = [
        (len({plain(cell) for cell in cells if is_known(cell)}), -line, delimiter, cells)
        for delimiter in _DELIMITERS
        for line, row in _rows(bare, delimiter)
        if (cells := _filled(row)) and not any(map(is_number, cells))
    ]
    return max(candidates, key=lambda found: found[:2], default=(0, 0, ",", []))


def _regular_body(text: str, skipped: int, width: int, delimiter: str, first: str) -> _Body | None:
    """A body with no remarks, gaps or second header can be split far faster."""
    start, stop, blocks = 0, len(text), []
    for _ in range(skipped):
        start = text.find("\n", start) + 1 or stop
    while text[stop - 1] == "\n":
        stop -= 1
    if width < 2 or delimiter == " " or start >= stop:
        return None
    while start < stop:
        end = end if (end := text.find("\n", start + _BLOCK, stop)) >= 0 else stop
        block = split(text[start:end].encode("utf-8", "backslashreplace") + b"\n", delimiter, width)
        if block is None or (block[0] == first.encode()).any():
            return None
        if np.isin(Column(block[0]).octets[:, 0], list(b"\0#%` ")).any():
            return None
        blocks.append(block)
        start = end + 1
    columns = [Column(np.concatenate(parts)) for parts in zip(*blocks, strict=True)]
    return columns, np.arange(len(columns[0]), dtype=np.int32) + (skipped + 1)


def _any_body(text: str, skipped: int, width: int, delimiter: str, header: list[str]) -> _Body:
    lines, rows, collecting = [], [], gc.isenabled()
    gc.disable()  # Millions of new lists would set off one collection after another.
    try:
        for line, row in _rows(text, delimiter):
            if line <= skipped or not row:
                continue
            if len(row) != width or row[0][:1] in "#%`" or row[:1] == header[:1]:
                cells = _filled(row)
                if not cells or cells == _filled(header) or _is_remark(row, width):
                    continue
                if len(cells) > width:
                    hint = "; quote decimal commas, or use semicolons" * (delimiter == ",")
                    what = "the header" if header else "the others"
                    raise InputError(f"row {line} has more cells than {what}{hint}")
                row = cells + [""] * (width - len(cells))
            lines.append(line)
            rows.append(row)
        return [Column.of(row[place] for row in rows) for place in range(width)], np.array(lines)
    finally:
        if collecting:
            gc.enable()


def _heading_cells(row: list[str]) -> list[str]:
    """Without the mark that NumPy and MATLAB put before a header."""
    return _filled(
        [re.sub(r"^[#%]+ ?", "", row[0]), *row[1:]][row[0] in ("#", "%") :] if row else []
    )


def _tidied(column: Column) -> Column:
    if column.holds(_TIDY).all():
        return column
    if column.cells.dtype != object and column.holds(_TIDY + b" ").all():
        return Column(np.strings.strip(column.cells))
    return column.changed(_clean)


def read_grid(text: str, is_known: Callable[[str], bool]) -> Grid:
    """The header is the row with two known headings or more, or else the last row of words."""
    top = re.match(rf"(?:.*\n?){{0,{_HEADER_LINES}}}", text)[0]  # type: ignore[index]
    if not top.strip(f"{_DELIMITERS}\n"):
        raise InputError("the file is empty")
    (known, before, delimiter, header), (by_shape, width) = _header(top, is_known), _by_shape(top)
    skipped = -before
    if known < 2:
        delimiter, header, skipped = by_shape, [], 0
        # The data starts where the fullest column of numbers does. Dates or notes may follow it.
        rows = list(_rows(top, delimiter))
        full = (_filled(row) for _, row in rows if len(row) >= width)
        numbers = Counter(n for cells in full for n, cell in enumerate(cells) if is_number(cell))
        last = max(range(width), key=lambda n: (numbers[n], n), default=0)
        for line, row in rows:
            cells = _heading_cells(row)
            if len(row) >= width and any(map(is_number, cells[last : last + 1])):
                break
            header, skipped = (cells if len(cells) == width else []), line
    elif top.split("\n")[skipped - 1].lstrip().startswith(("#", "%")) and width == len(header):
        delimiter = by_shape  # savetxt writes a header as it is given, whatever its delimiter.
    rows = [(line, row) for line, row in _rows(top, delimiter) if line <= skipped and row]
    quoted = all(line.startswith('"') for line in top.split("\n")[max(skipped - 1, 0) :][:2])
    if rows and quoted and delimiter == by_shape and len(rows[-1][1]) == width - 1:
        header = ["", *_filled(rows[-1][1])]  # R writes no heading above its row names.
    # Headings at the end may be blank, above columns that are not.
    if header and delimiter == by_shape and len(header) < width <= len(rows[-1][1]):
        header += [""] * (width - len(header))
    width = len(header) or width
    above = {
        line: cells + [""] * (min(len(row), width) - len(cells))
        for line, row in rows
        if (cells := _heading_cells(row)) and not row[0].startswith(_MARKUP)
    }
    shape = (text, skipped, width, delimiter)
    columns, lines = _regular_body(*shape, "".join(header[:1])) or _any_body(*shape, header)
    if not len(lines):
        raise InputError("there are no rows under the header")
    above |= {skipped: header} if header else {}
    return Grid(header or None, above, list(map(_tidied, columns)), lines, delimiter)
