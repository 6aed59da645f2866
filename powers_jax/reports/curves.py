"""Regret, or any other metric, against the episode."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from powers_jax.arguments import check_index, checked
from powers_jax.errors import InputError
from powers_jax.reports import style
from powers_jax.reports.names import shown
from powers_jax.reports.selection import REGRETS, View
from powers_jax.reports.statistics import mean_interval
from powers_jax.store.results import Results, mean_and_error

MOST_CURVES, MOST_PANELS = 18, 12


class Options(NamedTuple):
    metric: str = "regret"
    log: bool = False
    scale: str = "auto"
    maths: bool = False

    def metrics(self, view: View) -> list[str]:
        """What each problem gets a panel of. Regret under a constraint has violation beside it."""
        return [self.metric, *["violation"] * (view.constrained and self.metric == "regret")]


def _curves(view: View, row: int, metric: str) -> Any:
    curves = view.results.curves(row, metric)
    only_noise = metric in REGRETS and (curves.abs() <= view.noise[row]).all(axis=None)
    return curves * 0 if only_noise else curves


def draw_curves(
    ax: Axes,
    view: View,
    named: Sequence[tuple[int, str]],
    metric: str = "regret",
    looks: Mapping[str, int] | None = None,
) -> list[Any]:
    """Means with 95% bands, and the legend's entries. A label's first line has its own look."""
    looks, entries = looks or view.looks, []
    unused, spare = dict(looks), style.spare(list(looks.values()))
    for row, name in named:
        curves, label = _curves(view, row, metric), view.rows[row]["label"]
        mean, low, high = mean_interval(curves)
        look = style.line(unused.pop(label) if label in unused else next(spare))
        (handle,) = ax.plot(curves.index, mean, marker="o" if len(mean) == 1 else None, **look)
        ax.fill_between(curves.index, low, high, color=look["color"], alpha=0.2, linewidth=0)
        failed = view.results.failed[row].sum()
        entries.append((handle, f"{shown(name)} [{failed} runs failed]" if failed else name))
    ax.set_xlabel("episode")
    ax.set_ylabel(style.plain(view.quantity([row for row, _ in named], metric)))
    return entries


def _scale(axes: Sequence[Axes], view: View, panels: list[list[int]], options: Options) -> None:
    """One kind of scale for all the `panels` of a figure, of which `axes` may be only some."""
    both = options.log
    if not both and options.scale == "auto" and options.metric in REGRETS and not view.constrained:
        means = mean_and_error(view.values(options.metric), view.results.done)[0]
        # With only the regret's axis logarithmic, linear growth would seem to level off.
        both = style.spread_out(axes, [means[rows].tolist() for rows in panels])
    for ax in axes if both else ():
        style.log_axis(ax, "x")
        if options.log:
            style.log_axis(ax, "y")
        else:
            ax.set_xlabel("episode (log)")


def _drawn(view: View, rows: list[int], every: bool) -> list[int]:
    if every:
        return rows
    leaders = view.leaders(rows)
    best = set(view.ranked(leaders)[:MOST_CURVES])
    return [row for row in leaders if row in best]


def _draw_problem(
    ax: Axes, view: View, rows: list[int], every: bool, options: Options, inches: float
) -> list[Any]:
    drawn = _drawn(view, rows, every)
    # One line for each learner needs only its name, and the tables have the rest.
    named = [(row, view.name(row) if every else view.label(row)) for row in drawn]
    title = view.problem_name(rows[0], short=len(view.problems) > 1)
    part = "; each learner's best" * (len(drawn) < len(rows))
    style.title(ax, title + part, int(12 * inches), options.maths)
    return draw_curves(ax, view, named, options.metric)


def regret_figure(
    view: View,
    problems: list[list[int]],
    options: Options,
    size: style.Size | None = None,
    every: bool = False,
) -> Figure:
    """A panel for each problem."""
    metrics = options.metrics(view)
    first = problems[: MOST_PANELS // len(metrics)]
    panels = list(itertools.product(first, metrics))
    columns = 1 if size == "column" or len(panels) == 1 else 2
    inches = style.WIDTHS[size] / columns if size else 4.6 if columns == 1 else 4.2
    figure, axes = style.panels(len(panels), columns, (inches, min(0.62 * inches, 3) + 0.6))
    drawn = (
        _draw_problem(ax, view, rows, every, options._replace(metric=metric), inches)
        for ax, (rows, metric) in zip(axes, panels, strict=True)
    )
    handles = {name: handle for entries in drawn for handle, name in entries}
    _scale(axes, view, [_drawn(view, rows, every) for rows in view.problems[:MOST_PANELS]], options)
    style.legend_below(
        axes, [(h, name) for name, h in handles.items()], columns * inches, options.maths
    )
    if len(first) < len(problems):
        figure.suptitle(f"The first {len(first)} of {len(problems)} problems", fontsize=10)
    return figure


@checked
def plot_regret(
    results: Results,
    settings: Any = None,
    *,
    metric: str = "regret",
    log: Any = False,
    scale: Literal["auto", "linear"] = "auto",
    size: style.Size | None = None,
    ax: Axes | None = None,
    maths: bool = False,
) -> Figure:
    """Mean regret against the episode, with pointwise 95% bands, as a Matplotlib figure.

    Args:
        results: From `run`, `tune` or `load_results`.
        settings: The numbers of the settings to draw together. By default each problem gets a
            panel with each learner's best setting, and "all" draws every setting there.
        metric: Any of `results.metrics`.
        log: Whether both axes are logarithmic.
        scale: "auto" makes the axes logarithmic if the leaders' regret would otherwise be lost.
        size: "column" is 3.25 inches wide and "page" 6.75, for a paper with two columns.
        ax: Your own axes to draw on, in place of a new figure.
        maths: Whether $...$ in your labels is mathematics. By default it is text.

    Example:
        >>> results = pj.run(pj.Experiment(pj.river_swim(), pj.Random(), episodes=50, seeds=3))
        >>> pj.plot_regret(results, size="column").savefig("regret.pdf")
    """
    view, options = View(results), Options(metric, bool(log), scale, maths)
    if settings is None or (isinstance(settings, str) and settings == "all"):
        if ax is None:
            return regret_figure(view, view.problems, options, size, settings is not None)
        if len(view.problems) > 1:
            raise InputError(f"one `ax` cannot hold {len(view.problems)} problems; give `settings`")
        entries = _draw_problem(ax, view, view.problems[0], settings is not None, options, 4)
        _scale([ax], view, [_drawn(view, view.problems[0], settings is not None)], options)
        style.legend(ax, entries, width=40, maths=maths)
        return ax.figure  # type: ignore[return-value]
    if not (rows := [check_index("setting", row, len(results)) for row in settings]):
        raise InputError("settings is empty")
    mixed, inches = len(set(map(view.problem_name, rows))) > 1, style.WIDTHS[size] if size else 4.6
    named = [(row, view.name(row)) for row in rows]
    if mixed:
        named = [(row, f"{name} on {view.problem_name(row, short=True)}") for row, name in named]
    if ax is None:
        (ax,) = style.panels(1, size=(inches, min(0.62 * inches, 3) + 0.6))[1]
        style.legend_below([ax], draw_curves(ax, view, named, metric), inches, maths)
    else:
        style.legend(ax, draw_curves(ax, view, named, metric), width=40, maths=maths)
    _scale([ax], view, [rows], options)
    style.title(ax, "" if mixed else view.problem_name(rows[0]), int(12 * inches), maths)
    return ax.figure  # type: ignore[return-value]
