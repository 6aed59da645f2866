"""The final metric against hyperparameters, one or two at a time, and along the problem's axes."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from powers_jax.reports import style
from powers_jax.reports.curves import MOST_CURVES, MOST_PANELS
from powers_jax.reports.names import Term, shown, symbol
from powers_jax.reports.selection import REGRETS, View
from powers_jax.store.names import readable_values

_MOST_LEVELS, _MOST_CELLS = 14, 8


class _Axis(NamedTuple):
    """Some settings' values of one column, sorted into a readable number of levels."""

    level: np.ndarray  # of each setting
    names: list[str]  # of each level
    numbers: np.ndarray | None  # of each setting, if all are numbers


def _axis(view: View, rows: Sequence[int], column: str, most: int = _MOST_LEVELS) -> _Axis:
    values = [view.rows[row].get(column) for row in rows]
    notes: dict[Any, str] = {}  # They are added last, since a long name is cut short.
    if column in ("mdp", "rewards"):
        values = [view.problem_part(row, column) for row in rows]
        notes = dict(zip(values, map(view.regret_note, rows), strict=True))
    numeric = all(type(value) in (int, float) for value in values)
    distinct: list[Any] = list(dict.fromkeys(values))
    if numeric:
        distinct.sort()
    per_level = -(-len(distinct) // most) if numeric else 1
    place = {value: number // per_level for number, value in enumerate(distinct)}
    texts = readable_values(distinct) | {None: "none"}
    names = [
        shown(Term(texts[v])) if per_level == 1 else f"≥{v:.3g}" for v in distinct[::per_level]
    ]
    level = np.array([place[value] for value in values])
    names = [
        style.plain(n.replace("log_det", "log det"), 20, 3) + notes.get(v, "").replace(", ", ",\n")
        for n, v in zip(names, distinct[::per_level], strict=True)
    ]
    return _Axis(level, names, np.array(values) if numeric else None)


def _thin(view: View, rows: Sequence[int]) -> np.ndarray:
    """How many fewer seeds each has met than the others, as the losers of a search have."""
    seeds = view.results.done[list(rows)].sum(1)
    return np.where(np.isnan(view.mean[list(rows)]), seeds.max(), seeds.max() - seeds)


def _best_per_level(view: View, rows: Sequence[int], level: np.ndarray) -> list[int]:
    """Places in `rows`. Those that met more seeds go first: on few, the best is the luckiest."""
    places = {row: place for place, row in enumerate(rows)}
    thin = _thin(view, rows)
    ranked = sorted(view.ranked(rows), key=lambda row: thin[places[row]])
    order = np.array([places[row] for row in ranked])
    return order[np.unique(level[order], return_index=True)[1]].tolist()


def _positions(axis: _Axis) -> np.ndarray:
    """True to scale where a linear or logarithmic axis can show the values; else evenly spaced."""
    if axis.numbers is None or (axis.numbers.min() <= 0 and len(set(axis.numbers)) <= _MOST_LEVELS):
        return axis.level
    return axis.numbers


def _name_axis(ax: Axes, axis: _Axis, column: str, quantity: str) -> None:
    x = _positions(axis)
    if x is axis.level:
        step = -(-len(axis.names) // _MOST_LEVELS)
        ax.set_xticks(range(0, len(axis.names), step), axis.names[::step], rotation=30, ha="right")
    elif x.min() > 0 and x.max() >= 8 * x.min():
        style.log_axis(ax, "x")
    ax.set(xlabel=style.plain(symbol(column)), ylabel=style.plain(f"final {shown(quantity)}"))


def hyperparameter_figure(view: View, rows: list[int], columns: list[str]) -> Figure:
    """Grey points are settings. The line joins the best at each value, with its 95% interval."""
    figure, axes = style.panels(len(columns), 2, (3.6, 2.8))
    look = view.looks[view.rows[rows[0]]["label"]]
    for ax, column in zip(axes, columns, strict=True):
        axis = _axis(view, rows, column)
        x, best = _positions(axis), _best_per_level(view, rows, axis.level)
        best = [place for place in best if not _thin(view, rows)[place]]
        ax.scatter(
            x, view.mean[rows], s=8, color=style.GREY, alpha=0.4, linewidths=0, rasterized=True
        )
        style.with_bars(
            ax,
            x[best],
            [view.interval(rows[place]) for place in best],
            look,
            axis.numbers is not None,
        )
        _name_axis(ax, axis, column, view.quantity(rows))
    return figure


def _best_cells(view: View, rows: list[int], across: _Axis, up: _Axis) -> np.ndarray:
    """[2, up, across]: each cell's best mean, and whether that is of fewer seeds than others."""
    cells = np.full((2, len(up.names), len(across.names)), np.nan)
    best = _best_per_level(view, rows, up.level * len(across.names) + across.level)
    cells[:, up.level[best], across.level[best]] = view.mean[rows][best], _thin(view, rows)[best]
    return cells


def heat_map_figure(view: View, rows: list[int], columns: list[str]) -> Figure:
    """Each cell has the best mean over the other hyperparameters. All panels share one scale."""
    pairs = list(itertools.combinations(columns, 2))[:MOST_PANELS]
    figure, axes = style.panels(len(pairs), 2, (4.6, 3.9))
    sides = {column: _axis(view, rows, column, _MOST_CELLS) for column in columns}
    maps = [_best_cells(view, rows, sides[across], sides[up]) for across, up in pairs]
    known = np.concatenate(
        [cells[np.isfinite(cells) & (thin == 0)] for cells, thin in maps]
    ).tolist() or [0.0]
    norm = (LogNorm if max(known) > 10 * min(known) > 0 else Normalize)(min(known), max(known))
    less = view.criterion.better == "less"  # The best cells are the lightest.
    for ax, pair, (cells, thin) in zip(axes, pairs, maps, strict=True):
        across, up = (sides[column] for column in pair)
        colours = "cividis_r" if less else "cividis"
        ax.imshow(
            np.where(thin == 0, cells, np.nan),
            origin="lower",
            aspect="auto",
            cmap=colours,
            norm=norm,
        )
        for (y, x), value in np.ndenumerate(cells):
            if np.isfinite(value):
                shade = "white" if (np.asarray(norm(value)) > 0.5) == less else "black"
                text = f"{value:.0f}" if 100 <= abs(value) < 1e5 else f"{value:.3g}"
                text, shade = (f"({text})", style.GREY) if thin[y, x] else (text, shade)
                ax.text(
                    x,
                    y,
                    text,
                    color=shade,
                    ha="center",
                    va="center",
                    fontsize=8 - (len(across.names) > 6),
                )
        style.title(ax, f"best final {shown(view.quantity(rows))}")
        ax.set_xticks(range(len(across.names)), across.names, rotation=45, ha="right", fontsize=8)
        ax.set_yticks(range(len(up.names)), up.names, fontsize=8)
        ax.set(xlabel=style.plain(symbol(pair[0])), ylabel=style.plain(symbol(pair[1])))
        ax.grid(False)
    return figure


def _has_arrays(view: View, column: str) -> bool:
    return any(str(view.rows[rows[0]].get(column)).startswith("array[") for rows in view.problems)


def problem_figure(view: View, maths: bool = False) -> Figure | None:
    """Each label's best setting, along each axis of the problem that varies by itself."""
    lines = []
    for column in view.varying([rows[0] for rows in view.problems], view.problem_columns):
        if column == "mdp.regret" or _has_arrays(view, column):
            continue
        rest = [other for other in view.problem_columns if other != column]
        if "." not in column:  # Another kind has other parameters.
            rest = [other for other in rest if not other.startswith(f"{column}.")]
        slices: dict[Any, list[int]] = {}
        for rows in view.problems:
            key = tuple(view.rows[rows[0]].get(other) for other in rest)
            slices.setdefault(key, []).extend(view.leaders(rows))
        lines += [(column, rows) for rows in slices.values() if view.varying(rows, [column])]
    if not lines:
        return None
    figure, axes = style.panels(min(len(lines), MOST_PANELS), 2, (4.2, 3.0))
    looks, handles = view.looks, dict[str, Any]()
    contests = []
    for ax, (column, rows) in zip(axes, lines, strict=False):
        axis, entries = _axis(view, rows, column), list[Any]()
        x = dict(zip(rows, _positions(axis), strict=True))
        for label, group in list(view.by_label(rows).items())[:MOST_CURVES]:
            group.sort(key=x.__getitem__)
            joined = axis.numbers is not None
            # Side by side, where no line tells one learner's points from another's.
            shift = 0 if joined else 0.6 * ((len(entries) + 0.5) / len(view.by_label(rows)) - 0.5)
            places, intervals = [x[row] + shift for row in group], list(map(view.interval, group))
            entries.append(
                (style.with_bars(ax, places, intervals, looks[label], joined), view.label(group[0]))
            )
        _name_axis(ax, axis, column, view.quantity(rows))
        means = view.mean[rows]
        contests += [means[axis.level == level].tolist() for level in set(axis.level)]
        handles |= {name: handle for handle, name in entries}
        style.title(ax, view.shared_name(rows) or f"each {symbol(column)}", maths=maths)
    if view.criterion.metric in REGRETS:
        style.spread_out(axes, contests)
    over_k = [(ax, rows) for ax, (c, rows) in zip(axes, lines, strict=False) if c == "episodes"]
    positive = not any((view.mean[rows] <= 0).any() for _, rows in over_k)
    for ax, _ in over_k:  # Linear growth is straight only if both axes have one kind of scale.
        if ax.get_yscale() != "linear":
            style.log_axis(ax, "x")
        elif ax.get_xscale() == "log" and positive:
            style.log_axis(ax, "y")
            ax.set_ylabel(f"{ax.get_ylabel()} (log)")
        else:
            ax.set_xscale("linear")
    style.legend_below(
        axes, [(h, name) for name, h in handles.items()], figure.get_figwidth(), maths
    )
    return figure
