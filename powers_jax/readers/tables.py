"""Where a table comes from: a text file, or a pandas DataFrame, which reads like its CSV."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from powers_jax import files, limits
from powers_jax.errors import InputError
from powers_jax.readers.cells import Column
from powers_jax.readers.spreadsheet import Grid, read_grid


class Table(NamedTuple):
    place: str  # its path, for errors
    content: str | Grid

    @property
    def name(self) -> str:
        return Path(self.place).name

    def grid(self, is_known: Callable[[str], bool]) -> Grid:
        return self.content if isinstance(self.content, Grid) else read_grid(self.content, is_known)


def is_frame(source: Any) -> bool:
    return hasattr(source, "iloc")


def path_of(source: Any, key: str) -> Path:
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"{key} should be a file's name or a pandas DataFrame, not a {type(source).__name__}; "
            "an object that holds a table or arrays goes to from_gymnasium"
        )
    return Path(source)


def _column(values: Any) -> Column:
    """A missing value is an empty cell."""
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf":
        cells = np.where(values.isna(), b"", values.to_numpy().astype("S"))
        return Column(cells.astype(f"S{max(np.strings.str_len(cells).max(), 1)}"))
    pairs = zip(values.tolist(), values.isna().tolist(), strict=True)
    return Column.of("" if missing else str(value).strip() for value, missing in pairs)


def _grid_of_frame(frame: Any) -> Grid:
    """Its rows are counted from 0, and its index is a column unless it only counts them."""
    frame = frame.to_frame() if frame.ndim == 1 else frame
    if frame.empty:
        raise InputError("the data frame is empty")
    index, headings, own = frame.index, frame.columns, []
    for level, name in enumerate(index.names):
        labels = index.get_level_values(level).to_series()
        counts = labels.dtype.kind in "iu" and (
            labels.is_monotonic_increasing or not labels.is_unique
        )
        if not (counts if name is None else name in headings):
            own.append(("" if name is None else str(name), labels))
    levels = {
        level - headings.nlevels: [name for name, _ in own]
        + [str(heading).strip() for heading in headings.get_level_values(level)]
        for level in range(headings.nlevels)
    }
    if list(headings) == list(range(len(headings))) and not own:  # The frame of a bare array.
        levels = {}
    columns = [labels for _, labels in own] + [values for _, values in frame.items()]
    return Grid(levels.get(-1), levels, list(map(_column, columns)), np.arange(len(frame)), "")


def table_of(source: Any, encoding: str | None) -> Table:
    if is_frame(source):
        return Table("frame", _grid_of_frame(source))
    return Table(str(source), files.read_text(Path(source), limits.TEXT_FILE_BYTES, encoding))
