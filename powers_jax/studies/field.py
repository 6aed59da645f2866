"""What does bandit feedback cost, and do occupancy methods beat policy optimisation?"""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from powers_jax.reports import style
from powers_jax.reports.names import shown
from powers_jax.reports.rankings import standings
from powers_jax.reports.selection import View
from powers_jax.reports.statistics import Interval, mean_interval, paired_difference
from powers_jax.reports.tables import Best, Table
from powers_jax.studies.common import Findings, Resources, contests, searched

_FEEDBACKS = {"full": "full information", "bandit": "bandit feedback"}
_SEARCHES = {"first": "", "second": "_second"}  # and the ends of their folders' names

Regrets = dict[str, dict[str, np.ndarray]]  # by learner and MDP: [seeds]


def _adversary(problem: dict[str, Any]) -> str:
    if problem["rewards"] == "switching":
        return "alternating" if problem["rewards.period"] == 1 else "switching"
    return "against policy" if problem["rewards.strength"] else "fixed"


def _worst(view: View) -> Regrets:
    """Each learner's regret on each MDP against its worst adversary there, and their "mean"."""
    found: dict[str, dict[str, list[int]]] = {}
    for problem, rows in contests(view):
        for label, row in rows.items():
            found.setdefault(label, {}).setdefault(problem["mdp"], []).append(row)
    regrets = {
        label: {mdp: view.final[view.ranked(rows)[-1]] for mdp, rows in own.items()}
        for label, own in found.items()
    }
    return {label: own | {"mean": np.mean([*own.values()], 0)} for label, own in regrets.items()}


def _details(view: View, start: dict[str, str]) -> list[dict[str, Any]]:
    """A row for each MDP and learner, and a column for each adversary."""
    table: dict[tuple[str, str], dict[str, Any]] = {}
    for (problem, _), rows in zip(contests(view), view.problems, strict=True):
        for one in sorted(standings(view, rows)):
            label = view.label(one.row)
            cells = start | {"MDP": problem["mdp"], "learner": label}
            cell = (Best if one.tied else Interval)(*view.interval(one.row))
            table.setdefault((problem["mdp"], label), cells)[_adversary(problem)] = cell
    return list(table.values())


def _unranked(order: list[str], searches: list[Regrets]) -> Iterator[str]:
    """The pairs in which one is not clearly ahead whichever search each learner is given."""
    for ahead, behind in itertools.combinations(order, 2):
        pairs = itertools.product(searches, repeat=2)
        if any(paired_difference(a[ahead]["mean"], b[behind]["mean"]).high >= 0 for a, b in pairs):
            yield f"{shown(ahead)} and {shown(behind)}"


def _draw(ax: Axes, view: View, order: list[str], searches: list[Regrets]) -> None:
    for (place, label), (number, regrets) in itertools.product(
        enumerate(order), enumerate(searches)
    ):
        mean, _, high = mean_interval(regrets[label]["mean"])
        colour, y = style.line(view.looks[label])["color"], place + 0.4 * number - 0.2
        ax.barh(y, mean, 0.4, xerr=high - mean, color=colour, alpha=1 - number / 2)
        text = f"{mean:.0f}" if np.isfinite(mean) else "has failed runs"
        ax.annotate(
            text, (np.fmax(high, 0), y), (3, 0), textcoords="offset points", va="center", fontsize=7
        )
    ax.set_yticks(range(len(order)), list(map(shown, order)))
    ax.invert_yaxis()
    ax.margins(x=0.15)
    ax.grid(False, axis="y")
    ax.set_xlabel("regret against its worst adversary, mean over MDPs")


def study(out: Path, resources: Resources) -> Findings:
    figure, axes = style.panels(2, size=(4.4, 4.6))
    table, details = [], []
    remarks = ["The first table has each one's worst adversary. * marks the best and its ties."]
    for ax, (feedback, title) in zip(axes, _FEEDBACKS.items(), strict=True):
        views = {
            search: searched(f"field_{feedback}", out / (feedback + end), resources, number)
            for number, (search, end) in enumerate(_SEARCHES.items())
        }
        searches = [_worst(view) for view in views.values()]
        both = {label: np.mean([one[label]["mean"] for one in searches]) for label in searches[0]}
        order = sorted(both, key=lambda label: np.nan_to_num(both[label], nan=np.inf))
        table += [
            {"feedback": feedback, "learner": label, "search": search}
            | {mdp: mean_interval(values) for mdp, values in regrets[label].items()}
            for label in order
            for search, regrets in zip(views, searches, strict=True)
        ]
        for search, view in views.items():
            details += _details(view, {"feedback": feedback, "search": search})
        _draw(ax, view, order, searches)
        style.title(ax, f"{title.capitalize()}; the second search is paler", 60)
        unranked = "; ".join(_unranked(order, searches)) or "none"
        remarks.append(f"Pairs that the two searches do not rank under {title}: {unranked}.")
    return Findings(figure, {"field": Table(table), "field_by_adversary": Table(details)}, remarks)
