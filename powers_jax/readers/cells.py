"""A column of a table's cells, held as bytes so that millions of them cost little."""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

WIDEST = 64  # Bytes. One longer cell would make every cell of its column as long.
_MIXER = np.uint64(0x9E3779B97F4A7C15)
_GAPS = {"", "-", "na", "n/a", "#n/a", "<na>", "nan", "none", "null"}


def is_gap(cell: str) -> bool:
    """Whether it is how some program writes that a value is missing."""
    return cell.lower() in _GAPS


class Column:
    def __init__(self, cells: np.ndarray) -> None:
        self.cells = cells  # UTF-8, of one width, or else Python's bytes

    @classmethod
    def of(cls, cells: Iterable[str]) -> "Column":
        coded = [cell.encode("utf-8", "backslashreplace") for cell in cells]
        return cls(np.array(coded, object if max(map(len, coded), default=0) > WIDEST else "S"))

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, row: Any) -> str:
        return self.cells[row].decode()

    def __iter__(self) -> Iterator[str]:
        return map(bytes.decode, self.cells.tolist())

    def only(self, rows: Any) -> "Column":
        return Column(self.cells[rows])

    @property
    def octets(self) -> np.ndarray:
        """[rows, width]: each cell's first bytes, padded with zeros."""
        cells = self.cells.astype(f"S{WIDEST + 1}") if self.cells.dtype == object else self.cells
        return np.ascontiguousarray(cells).view(np.uint8).reshape(len(cells), cells.itemsize)

    def holds(self, allowed: bytes) -> np.ndarray:
        """[rows]: whether a cell is made of these bytes alone."""
        if self.cells.dtype == object:
            return np.array([not cell.translate(None, allowed) for cell in self.cells], bool)
        if not self.cells.tobytes().translate(None, allowed + b"\0"):
            return np.ones(len(self), bool)
        return np.isin(np.arange(256), [0, *allowed])[self.octets].all(1)

    @functools.cached_property
    def _distinct(self) -> tuple[list[str], np.ndarray]:
        if self.cells.dtype != object and len(self):
            # Numbers sort far faster than text, so each cell is hashed, and the result checked.
            words = self.cells.astype(f"S{-(-self.cells.itemsize // 8) * 8}").view(np.uint64)
            keys = functools.reduce(
                lambda key, word: key * _MIXER + word, words.reshape(len(self), -1).T
            )
            codes = np.searchsorted(found := np.unique(keys), keys).astype(np.int32)
            (cells := np.zeros(len(found), self.cells.dtype))[codes] = self.cells
            if self.cells.itemsize <= 8 or cells[codes].tobytes() == self.cells.tobytes():
                return list(Column(cells)), codes
        places = {cell: place for place, cell in enumerate(dict.fromkeys(self))}
        return list(places), np.fromiter(map(places.get, self), np.int32, len(self))

    @property
    def distinct(self) -> list[str]:
        return self._distinct[0]

    def map(self, function: Callable[[str], Any], dtype: Any) -> np.ndarray:
        """[rows, ...]: `function` of each cell, worked out once for equal cells."""
        cells, codes = self._distinct
        return np.array([function(cell) for cell in cells], dtype)[codes]

    def changed(self, function: Callable[[str], str]) -> "Column":
        cells, codes = self._distinct
        return Column.of(map(function, cells)).only(codes)

    def first(self, test: Callable[[str], Any]) -> int | None:
        """The first row whose cell passes the test."""
        passed = self.map(lambda cell: bool(test(cell)), bool)
        return int(passed.argmax()) if passed.any() else None


def split(block: bytes, delimiter: str, width: int) -> list[np.ndarray] | None:
    """The columns of whole lines, if each has `width` short cells."""
    octets = np.frombuffer(block + bytes(WIDEST), np.uint8)
    ends = np.flatnonzero((octets == ord(delimiter)) | (octets == ord("\n")))
    last = octets[ends[width - 1 :: width]]
    if len(ends) != width * block.count(b"\n") or (last != ord("\n")).any():
        return None
    starts = np.concatenate([[0], ends[:-1] + 1]).reshape(-1, width)
    lengths, columns = ends.reshape(-1, width) - starts, []
    if quotes := block.count(b'"'):  # They may only enclose whole cells, as R writes names.
        quoted = (octets[starts] == ord('"')) & (octets[starts + lengths - 1] == ord('"'))
        if 2 * (quoted := quoted & (lengths > 1)).sum() != quotes:
            return None
        starts, lengths = starts + quoted, lengths - 2 * quoted
    if lengths.max() > WIDEST:
        return None
    for start, length in zip(starts.T, lengths.T, strict=True):
        size = max(int(length.max()), 1)
        cells = np.lib.stride_tricks.sliding_window_view(octets, size)[start]
        cells *= np.tri(size + 1, size, -1, np.uint8)[length]
        columns.append(cells.view(f"S{size}")[:, 0])
    return columns
