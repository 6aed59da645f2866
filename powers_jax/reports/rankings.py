"""The tables that answer "which is better?"."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from powers_jax.reports.names import shown
from powers_jax.reports.selection import REGRETS, View
from powers_jax.reports.statistics import (
    Interval,
    log_log_slope,
    mean_interval,
    paired_difference,
    seeds_needed,
    unpaired_difference,
)
from powers_jax.reports.tables import Best, Entry, Table, digits_apart, text_of
from powers_jax.simulation.metrics import BUILT_IN, OF_CONSTRAINTS

_UNKNOWN = Interval(np.nan, np.nan, np.nan)
_MOST = {"less": "least", "more": "greatest"}


def _losses(view: View, first: int, second: int) -> tuple[np.ndarray, np.ndarray, bool]:
    """Each one's losses, and whether they are on the same seeds."""
    ours, theirs = view.results.done[[first, second]]
    return view.losses[first, ours], view.losses[second, theirs], bool((ours == theirs).all())


def difference(view: View, first: int, second: int, level: float = 0.95) -> Interval:
    """How much worse the first is: paired if both have the same seeds. Rounding counts as 0."""
    ours, theirs, paired = _losses(view, first, second)
    gap = (paired_difference if paired else unpaired_difference)(ours, theirs, level)
    noise = view.noise[[first, second]].max() * (view.criterion.metric in (*REGRETS, "return"))
    same = abs(gap.estimate) <= noise and not gap.high - gap.estimate > 10 * noise
    return Interval(0.0, 0.0, 0.0) if same else gap


class Standing(NamedTuple):
    """A learner's best setting on one problem, against the best of all."""

    row: int
    gap: Interval | None  # corrected for the number of comparisons; None for the best itself
    tied: bool  # never so for want of an interval
    seeds: float  # that it would take to tell a tied one from the best


def standings(view: View, rows: Sequence[int]) -> list[Standing]:
    """Best first. All the comparisons with the best hold together at 95% (Bonferroni)."""
    best, *others = view.ranked(view.leaders(rows))
    level = 1 - 0.05 / max(int((~np.isnan(view.mean[others])).sum()), 1)  # Of those ranked.
    found = [Standing(best, None, not np.isnan(view.mean[best]), np.nan)]
    for row in others:
        gap = difference(view, row, best, level)
        tied, sides = bool(gap.low <= 0), _losses(view, row, best)[:2]
        found.append(
            Standing(
                row, gap, tied, seeds_needed(*sides, level) if tied and gap.estimate else np.nan
            )
        )
    return found


def _entries(view: View, found: Sequence[Standing], bold: bool = True) -> dict[int, Entry]:
    """Each row's result, with the best and its ties marked."""
    cells = {o.row: (Best if bold and o.tied else Entry)(*view.interval(o.row)) for o in found}
    more = digits_apart(cells[found[0].row], [cells[o.row] for o in found[1:] if not o.tied])
    for cell in cells.values():
        cell.more = more
    return cells


def rounded_seeds(count: float) -> str:
    if np.isnan(count):
        return ""
    return "over a million" if count > 1e6 else f"about {float(f'{count:.2g}'):,.0f}"


def verdict(gap: Interval, first: str, second: str, merit: str = "less regret") -> str:
    """In words, from the interval of how much worse the first is."""
    if gap.high < 0 or gap.low > 0:
        return f"{first if gap.high < 0 else second} has {merit}"
    return "no clear difference" if gap.low <= 0 else "no interval"


def late_slope(view: View, row: int, start: float = 0.1) -> Interval:
    """Of the regret curve, from the share `start` of the episodes on."""
    curves = view.results.curves(row, view.criterion.metric)
    late = curves[curves.index >= start * curves.index[-1]]
    if len(late) < 2:
        return _UNKNOWN
    slope = log_log_slope(late.index, late, floor=10 * float(view.noise[row]))
    if np.isnan(slope.low) and late.shape[1] > 1:  # Without one of the seeds, it changes sign.
        return _UNKNOWN
    return Interval(0.0, 0.0, 0.0) if np.abs(slope).max() < 5e-4 else slope


def _start(view: View, row: int, whole: bool = False) -> dict[str, Any]:
    cells = {"problem": view.problem_name(row, short=True)} if len(view.problems) > 1 else {}
    return cells | {
        "learner": view.label(row),
        "hyperparameters": view.parameters(row, whole=whole),
    }


def _why_no_mean(view: View, row: int) -> str:
    failed = view.results.failed[row].any()
    return "has failed runs" if failed else f"has no {shown(view.quantity([row]))}"


def ranking(view: View, rows: Sequence[int], *, brief: bool = False) -> Table:
    """Intervals are 95% over seeds. `brief` has only regret, the criterion and users' metrics."""
    results = view.results
    same = all(setting["rewards"] == "fixed" for setting in view.rows)
    shipped = [] if brief else [name for name in BUILT_IN if name != "dynamic_regret" or not same]
    limits = OF_CONSTRAINTS[: 1 if brief else None] * view.constrained
    names = [
        "regret",
        *limits,
        view.criterion.metric,
        *shipped,
        *results.metadata.get("metrics", []),
    ]
    finals = {view.quantity(metric=n): view.values(n) for n in names if n in results.metrics}
    table, failures = [], results.failed.any()
    for row in rows:
        done = results.done[row]
        cells = {"setting": row} | _start(view, row, whole=not brief) | {"seeds": int(done.sum())}
        cells |= {name: mean_interval(values[row, done]) for name, values in finals.items()}
        table.append(cells | ({"failed": int(results.failed[row].sum())} if failures else {}))
    return Table(table, "problem")


def _beside(view: View, row: int) -> dict[str, Any]:
    """Under a constraint, neither regret nor violation means much without the other.

    Under changing rewards it can pay to overspend now and save later, which the sum would hide.
    """
    changing = any(one["rewards"] != "fixed" for one in view.rows)
    names = ("regret", "violation", *["strong_violation"] * changing) * view.constrained
    done = view.results.done[row]
    return {view.quantity(metric=n): mean_interval(view.values(n)[row, done]) for n in names}


def comparison(view: View, *, bold: bool = False) -> Table:
    """The best setting of each label against the best of all, on each problem."""
    table: list[dict[str, Any]] = []
    (metric, better), quantity = view.criterion, view.quantity()
    distance = f"{'above' if better == 'less' else 'below'} the best"
    for rows in view.problems:
        what = shown(view.quantity(rows))
        entries = _entries(view, found := standings(view, rows), bold)
        for row, gap, _, seeds in found:
            cells = _start(view, row) | _beside(view, row)
            cells |= {quantity: entries[row]}
            cells[distance] = gap
            if np.isnan(view.mean[row]):
                words = _why_no_mean(view, row)
            elif gap is None:
                words = f"{_MOST[better]} mean {what}"
            else:
                words = verdict(gap, "it", "the best", f"{better} {what}")
            cells |= {"verdict": words, "seeds to tell": rounded_seeds(seeds)}
            table.append(
                cells | ({"late slope": late_slope(view, row)} if metric in REGRETS else {})
            )
    return Table(table, "problem")


def bold_leaders(view: View, rows: Sequence[int]) -> dict[str, Interval]:
    """Each label's best on one problem, with the best of all and its ties marked."""
    entries = _entries(view, standings(view, rows))
    return {view.label(row): entries[row] for row in view.leaders(rows)}


def by_problem(view: View, what: str, cells: Sequence[dict[str, Any]]) -> Table:
    """A row of `cells` for each problem. Its corner says `what` they are, unless that is regret."""
    heading = "problem" if what == "regret" else f"problem ({what})"
    heading += " " * (heading in view.labels)
    named = zip(view.problems, cells, strict=True)
    return Table([{heading: view.problem_name(rows[0], short=True)} | own for rows, own in named])


def main_table(view: View) -> Table:
    """Problems by learners. Under a constraint each learner has a row, with its violation."""
    if view.constrained:
        table = [
            _start(view, row) | _beside(view, row) | {view.quantity(): cell}
            for rows in view.problems
            for row, cell in zip(view.leaders(rows), bold_leaders(view, rows).values(), strict=True)
        ]
        return Table(table, "problem").without("hyperparameters")
    cells = [bold_leaders(view, rows) for rows in view.problems]
    return by_problem(view, shown(view.quantity()), cells)


def step_times(view: View) -> Table:
    """Problems by learners, in microseconds to two digits. It has no rows if nothing was timed."""
    seconds = view.results.step_seconds
    cells = [
        {view.label(row): float(f"{1e6 * seconds[row]:.2g}") for row in view.leaders(rows)}
        for rows in view.problems
    ]
    return by_problem(view, "µs a step", cells) if np.isfinite(seconds).any() else Table([])


def answer(view: View, rows: Sequence[int]) -> str:
    """Which learner is best on one problem, in plain words."""

    def named(group: list[Standing]) -> str:
        first = f"{shown(view.label(group[0].row))} ({text_of(entries[group[0].row])})"
        return first + f" and {len(group) - 1} more" * (len(group) > 1)

    (best, *others), what = standings(view, rows), shown(view.quantity(rows))
    entries = _entries(view, [best, *others])
    name, value = shown(view.label(best.row)), text_of(entries[best.row])
    if not best.tied:
        return f"Every learner {_why_no_mean(view, best.row)}, so none can be named the best."
    words = [f"{name} has the {_MOST[view.criterion.better]} {what}, {value}."]
    if np.isnan(view.mean[[one.row for one in others]]).all():
        words = [f"The {what} of {name} is {value}."]
    if (beside := _beside(view, best.row)) and not np.isnan(beside["violation"].estimate):
        words.append(f"Its {' and its '.join(f'{k} is {text_of(v)}' for k, v in beside.items())}.")
    groups: dict[str, list[Standing]] = {"clear": [], "unsure": [], "absent": []}
    for one in others:
        if one.tied:
            effort = f"; that would take {rounded_seeds(one.seeds)} seeds" * bool(one.seeds > 0)
            words.append(f"It cannot be told apart from {named([one])}{effort}.")
        elif np.isnan(view.mean[one.row]):
            groups["absent"].append(one)
        else:
            groups["clear" if one.gap and one.gap.low > 0 else "unsure"].append(one)
    if groups["clear"]:
        words.append(f"It is clearly ahead of {named(groups['clear'])}.")
    if groups["unsure"]:
        words.append(
            f"It is ahead of {named(groups['unsure'])}, but one seed gives no interval, so that "
            "may be luck."
        )
    words += [
        f"{shown(view.label(one.row))} {_why_no_mean(view, one.row)}, and is not ranked."
        for one in groups["absent"]
    ]
    return " ".join(words)


def negative_regret(view: View, rows: Sequence[int]) -> str:
    """A sentence of explanation, if any of these settings has it."""
    if not (np.nan_to_num(view.values("regret")[list(rows)]).sum(1) < 0).any():
        return ""
    if view.constrained:
        return (
            "A negative regret means that a learner earned more than the best fixed policy that "
            "keeps the constraint. It can do so by breaking it, or by following changing rewards."
        )
    return (
        "A negative regret means that a learner earned more than the best fixed policy in "
        "hindsight. It can do so by following rewards that change."
    )
