"""The report: figures, tables and report.html."""

import contextlib
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from powers_jax import files
from powers_jax.arguments import check_value
from powers_jax.errors import InputError, notice
from powers_jax.experiments.experiment import Better
from powers_jax.reports import rankings, sensitivity, style
from powers_jax.reports.curves import MOST_PANELS, Options, regret_figure
from powers_jax.reports.names import Term, shown
from powers_jax.reports.page import Page
from powers_jax.reports.selection import REGRETS, View, criterion_for, tunings_of
from powers_jax.reports.tables import Table
from powers_jax.store.results import Results
from powers_jax.sweeps.criteria import Criterion
from powers_jax.sweeps.results import opened, warnings_of

_MOST_ANSWERS, _MOST_LISTED, _MOST_GRIDS = 6, 2000, 8
_SEARCHES = {"grid": "grid search", "halving": "successive halving", "refine": "a refining search"}


_CANDIDATES = (
    " The candidates of a search are shown on its tuning seeds. Those that met only some of them "
    "may just have been lucky, so they are left off the line, and are in brackets in a heat map."
)
_ACROSS = (
    " Each learner has one setting for all the adversaries: the one that did best against its "
    "worst."
)
_PENALTY = (
    "The penalty charges a run more than its summed violation can have earned under fixed rewards, "
    "and tuning uses it too. Under changing rewards a learner may also gain by overspending in "
    "good episodes and saving in poor ones. That shows only in its strong violation."
)


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _searches(view: View) -> Iterator[str]:
    for tuning in tunings_of(view.results):
        metric = shown(view.quantity(metric=(name := tuning.get("metric", "regret"))))
        metric += " with penalty" * bool(Criterion(name).charged(view.results).any())
        whose = f" of {tuning['folder']}" if "folder" in tuning else ""
        yield (
            f"The settings{whose} were chosen "
            f"for {tuning.get('better', 'less')} {metric}, by {_SEARCHES[tuning['method']]} on "
            f"{_count(tuning['seeds'], 'other seed')} ({tuning['runs']:,} runs)."
            + _ACROSS
            * bool(tuning.get("across"))
        )


def _warnings(view: View, trials: Results | None) -> Iterator[str]:
    results = view.results
    yield from (f"{caveat}." for caveat in warnings_of(results))
    if len(failed := np.argwhere(results.failed)):
        named = "; ".join(f"setting {row}, seed {results.seeds[seed]}" for row, seed in failed[:10])
        named += f"; and {len(failed) - 10:,} more" * (len(failed) > 10)
        yield f"{len(failed):,} runs failed, so their settings have no mean: {named}."
    for tuning in tunings_of(results):
        where = f" (in {tuning['folder']})" if "folder" in tuning else ""
        for label, on, doubt in (warning.partition(" on ") for warning in tuning["warnings"]):
            yield f"{shown(Term(label))}{on}{doubt}{where}."
    told = any(
        "fail" in warning for tuning in tunings_of(results) for warning in tuning["warnings"]
    )
    if trials and trials.failed.any() and not told:  # Earlier versions did not record it.
        yield f"{trials.failed.any(1).sum():,} candidates were dropped in tuning for failed runs."
    if any(len(view.leaders(rows)) < len(rows) for rows in view.problems):
        yield (
            "The best settings were picked on the seeds that they are reported on, which flatters "
            "them. The command powers tune reports on fresh seeds."
        )


def _file_name(text: str, taken: set[str]) -> str:
    stem = re.sub(r"[^a-z0-9]+", "_", text.lower()).strip("_")[:80]
    name = next(
        n for n in (stem, *(f"{stem}_{i}" for i in range(2, len(taken) + 3))) if n not in taken
    )
    taken.add(name)
    return name


def _add_answer(page: Page, view: View) -> None:
    if len(view.problems) == 1:
        page.answer(rankings.answer(view, view.problems[0]))
    elif len(view.problems) <= _MOST_ANSWERS:
        for rows in view.problems:
            name = view.problem_name(rows[0], short=True)
            page.answer(f"On {name}: {rankings.answer(view, rows)}")
    else:
        tied = (
            one.row for rows in view.problems for one in rankings.standings(view, rows) if one.tied
        )
        counts = Counter(shown(view.label(row)) for row in tied).most_common(5)
        leaders = ", ".join(f"{name} on {count}" for name, count in counts)
        page.answer(
            f"Of {len(view.problems):,} problems, these are best or tied for best: {leaders}."
        )


def _add_curves(page: Page, view: View, folder: Path, name: str, options: Options) -> None:
    """One figure for the folder, and for the page a panel each, which a phone can stack."""
    wide = view.problems[1:] or len(options.metrics(view)) > 1
    style.save(
        regret_figure(view, view.problems, options, "page" if wide else "column"), folder, name
    )
    panels = (
        (regret_figure(view, [rows], options), view.problem_name(rows[0]))
        for rows in view.problems[:MOST_PANELS]
    )
    page.images(
        *(
            (
                style.encoded(f, "png"),
                f"{shown(view.quantity(metric=options.metric))} against the episode on {on}",
            )
            for f, on in panels
        )
    )


def _add_grids(page: Page, views: list[View], folder: Path, maths: bool) -> None:
    grids = [
        (view, label, group, columns)
        for view in views
        for rows in view.problems
        for label, group in view.by_label(rows).items()
        if (columns := view.varying(group, view.learner_columns))
    ]
    if not grids:
        return
    page.add("h2", "Hyperparameters")
    page.add(
        "p",
        "Grey points are settings, and the line joins the best at each value. A heat map's cell "
        "has the best mean over the other hyperparameters."
        + _CANDIDATES * (len(views) > 1)
        + f" These are the first {_MOST_GRIDS} of {len(grids)} grids." * (len(grids) > _MOST_GRIDS),
    )
    taken: set[str] = set()
    for view, label, rows, columns in grids[:_MOST_GRIDS]:
        heading = f"{shown(view.label(rows[0]))} on {view.problem_name(rows[0])}"
        stem = _file_name(f"{label} on {view.problem_name(rows[0])}", taken)
        page.add("h3", heading)
        figures = {"hyperparameters": sensitivity.hyperparameter_figure(view, rows, columns)}
        if len(columns) > 1:
            figures["heat_maps"] = sensitivity.heat_map_figure(view, rows, columns)
        for name, figure in figures.items():
            title = style.plain(heading, int(11 * figure.get_figwidth()), maths=maths)
            figure.suptitle(title, fontsize=10)
            page.images((style.save(figure, folder, f"{name}_{stem}"), f"{name} of {heading}"))


def _add_table(page: Page, table: Table, name: str) -> None:
    if len(table.rows) > _MOST_LISTED:
        page.add("p", f"These are the first {_MOST_LISTED:,} rows; report/{name}.csv has them all.")
    page.table(table._replace(rows=table.rows[:_MOST_LISTED]))


def _add_provenance(page: Page, view: View) -> None:
    metadata = view.results.metadata
    page.add("h2", "How this was made")
    options = {key.replace("_", " "): value for key, value in metadata["options"].items()}
    page.table(Table([options | found for found in metadata["environments"]]))
    if metadata["inputs"]:
        page.table(
            Table([{"input": path, "SHA-256": sha} for path, sha in metadata["inputs"].items()])
        )
    if metadata["source"]:
        page.add("pre", metadata["source"])


def _turnable(table: Table, maths: bool) -> str:
    return table.latex(maths, corner=table.columns[0].replace("problem", "learner"))


def _add_times(page: Page, view: View, folder: Path, maths: bool) -> None:
    page.add("h2", "Time a step")
    if not (times := rankings.step_times(view)).rows:
        page.add("p", "The version that stored these runs did not time them.")
        return
    page.add(
        "p",
        "Microseconds for one stage of one episode of one run in a full batch, with the simulation "
        "and the exact regret but without compilation. They were taken as the sweep ran, so "
        "other work on the machine lengthens them, and so does a very short run.",
    )
    times.save(folder, "times", _turnable(times, maths))
    _add_table(page, times, "times")


def _add_rankings(page: Page, view: View, folder: Path, maths: bool) -> None:
    (metric, better), what = view.criterion, shown(view.quantity())
    page.add("h2", "Which is better?")
    page.add(
        "p",
        f"The final {what} of each learner's best setting, with its 95% interval over seeds; "
        f"{better} is better. Bold marks the best, and any whose gap to it is within its interval.",
    )
    page.table(main := rankings.main_table(view))
    main.save(folder, "main", main.latex(maths) if view.constrained else _turnable(main, maths))
    if view.criterion.charged(view.results).any():
        page.add("p", _PENALTY)
    leaders = [row for rows in view.problems for row in view.leaders(rows)]
    if negative := rankings.negative_regret(view, leaders):
        page.add("p", negative)
    if metric != "regret":
        _add_curves(
            page, view, folder, _file_name(f"metric {metric}", set()), Options(metric, maths=maths)
        )
    _add_curves(page, view, folder, "regret", Options(maths=maths))
    page.add("h2", "Each learner against the best")
    slope = (
        f" The late slope is that of log {shown(view.quantity(metric=metric))} on log episode over "
        "the last nine tenths of the run, where 1 is linear growth; there is none if it changes "
        "sign or is only rounding noise."
    )
    page.add(
        "p",
        "Differences are paired where both have the same seeds. On each problem their intervals "
        "are widened so that all hold together at 95%." + slope * (metric in REGRETS),
    )
    compared = rankings.comparison(view)
    # For a column of a paper, in which bold stands for the verdicts.
    printed = rankings.comparison(view, bold=True).without("verdict", "hyperparameters")
    compared.save(folder, "comparison", printed.latex(maths))
    _add_table(page, compared, "comparison")


def report(
    results: Any,
    out: files.PathLike | None = None,
    *,
    maths: bool = False,
    metric: str | None = None,
    better: Better | None = None,
) -> Path:
    """Write report.html, with its figures (PNG, PDF) and tables (CSV, LaTeX) in report/.

    It returns the page's path. The table for a paper is report/main.tex.

    Args:
        results: Results, the folder that holds them, or a list of folders.
        out: Where to write; by default that one folder.
        maths: Whether $...$ in your labels is mathematics in the figures and in LaTeX.
        metric: What to rank by; by default what the results were tuned by, or else the regret.
        better: Whether "more" or "less" of the metric is better, where that is not known.

    Example:
        >>> results = pj.run(pj.Experiment(pj.river_swim(), pj.Random(), episodes=50, seeds=3))
        >>> page = pj.report(results, "results/first")
    """
    results = results if isinstance(results, Results) else opened(results)
    for caveat in warnings_of(results):
        notice(caveat)
    if (home := out or results.folder) is None:
        raise InputError("these results have no one folder, so give `out` (--out)")
    given = check_value(report, "metric", metric), check_value(report, "better", better)
    view = View(results, criterion_for(results, *given))
    with _each_warning_once():
        return _written(view, Path(home), maths)


@contextlib.contextmanager
def _each_warning_once() -> Iterator[None]:
    """Matplotlib warns of a missing glyph every time that it draws it."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            yield
    finally:
        for one in {str(one.message): one for one in caught}.values():
            warnings.warn_explicit(one.message, one.category, one.filename, one.lineno)


def _written(view: View, home: Path, maths: bool) -> Path:
    results, folder, metadata = view.results, home / "report", view.results.metadata
    page = Page(metadata["name"])
    _add_answer(page, view)
    firsts = [rows[0] for rows in view.problems]
    scope = [view.shared_name(firsts), f"{len(firsts):,} problems" * (len(firsts) > 1)]
    most, seeds = "up to " * (len(set(results.done.sum(1))) > 1), int(results.done.sum(1).max())
    sizes = f"{_count(sum(map(len, view.problems)), 'setting')}, {most}{_count(seeds, 'seed')}"
    page.add("p", f"{'; '.join(filter(None, scope))}: {sizes} each.")
    for sentence in _searches(view):
        page.add("p", sentence)
    for warning in _warnings(view, trials := results.tuning):
        page.warn(warning)

    _add_rankings(page, view, folder, maths)
    _add_times(page, view, folder, maths)
    taken = {_file_name(f"metric {view.criterion.metric}", set())}
    for own in metadata.get("metrics", ()):
        if own != view.criterion.metric:
            page.add("h2", shown(view.quantity(metric=own)))
            name = _file_name(f"metric {own}", taken)
            _add_curves(page, view, folder, name, Options(own, maths=maths))
    if across := sensitivity.problem_figure(view, maths):
        page.add("h2", "Across problems")
        page.images((style.save(across, folder, "problems"), "each learner across problems"))
    views = [view]
    if trials and trials.done.any():
        recorded = view.criterion.metric in trials.metrics
        views.insert(0, View(trials, view.criterion if recorded else None))
    _add_grids(page, views, folder, maths)

    page.add("h2", "All settings")
    ranked = rankings.ranking(view, [row for rows in view.problems for row in view.ranked(rows)])
    ranked.save(folder, "settings", ranked.latex(maths))
    _add_table(page, ranked, "settings")
    _add_provenance(page, view)
    files.write_whole(path := home / "report.html", page.encoded())
    return path
