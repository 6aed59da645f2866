"""What does bandit feedback cost, and do occupancy methods beat policy optimisation?"""

from pathlib import Path
from typing import Any

import numpy as np

from powers_jax.reports import style
from powers_jax.reports.names import Term, shown
from powers_jax.reports.rankings import standings
from powers_jax.reports.selection import View
from powers_jax.reports.statistics import Interval, mean_interval
from powers_jax.reports.tables import Best, Table
from powers_jax.studies.common import Findings, Resources, contests, tuned

_FEEDBACKS = {"full": "full information", "bandit": "bandit feedback"}


def _adversary(problem: dict[str, Any]) -> str:
    if problem["rewards"] == "switching":
        return "alternating" if problem["rewards.period"] == 1 else "switching"
    return "against policy" if problem["rewards.strength"] else "fixed"


def _by_learner(view: View) -> dict[str, dict[str, np.ndarray]]:
    """For each learner, each seed's regret on each MDP, against its worst adversary there."""
    found: dict[str, dict[str, list[int]]] = {label: {} for label in view.labels}
    for problem, rows in contests(view):
        for label, row in rows.items():
            found[label].setdefault(problem["mdp"], []).append(row)
    return {
        label: {mdp: view.final[view.ranked(rows)[-1]] for mdp, rows in own.items()}
        for label, own in found.items()
    }


def _details(view: View, feedback: str) -> list[dict[str, Any]]:
    """A row for each MDP and learner, and a column for each adversary."""
    table: dict[tuple[str, str], dict[str, Any]] = {}
    for (problem, _), rows in zip(contests(view), view.problems, strict=True):
        for one in sorted(standings(view, rows)):
            label = view.label(one.row)
            start = {"feedback": feedback, "MDP": problem["mdp"], "learner": label}
            cell = (Best if one.tied else Interval)(*view.interval(one.row))
            table.setdefault((problem["mdp"], label), start)[_adversary(problem)] = cell
    return list(table.values())


def study(out: Path, resources: Resources) -> Findings:
    views = {
        feedback: tuned(f"field_{feedback}", out / feedback, resources) for feedback in _FEEDBACKS
    }
    figure, axes = style.panels(2, size=(4.2, 3.9))
    table, details = [], []
    for ax, (feedback, view) in zip(axes, views.items(), strict=True):
        regrets = _by_learner(view)
        overall = {
            label: mean_interval(np.mean(list(own.values()), 0)) for label, own in regrets.items()
        }
        order = sorted(
            overall, key=lambda label: np.nan_to_num(overall[label].estimate, nan=np.inf)
        )
        looks = view.looks
        for place, label in enumerate(order):
            cells: dict[str, Any] = {"feedback": feedback, "learner": Term(label)}
            table.append(
                cells
                | {mdp: mean_interval(v) for mdp, v in regrets[label].items()}
                | {"mean": overall[label]}
            )
            mean, _, high = overall[label]
            ax.barh(place, mean, xerr=high - mean, color=style.line(looks[label])["color"])
            ax.annotate(
                f"{mean:.0f}" if np.isfinite(mean) else "has failed runs",
                (np.fmax(high, 0), place),
                (3, 0),
                textcoords="offset points",
                va="center",
                fontsize=8,
            )
        ax.set_yticks(range(len(order)), [shown(Term(label)) for label in order])
        ax.invert_yaxis()
        ax.margins(x=0.15)
        ax.grid(False, axis="y")
        ax.set_xlabel("regret against its worst adversary, mean over MDPs")
        style.title(ax, _FEEDBACKS[feedback].capitalize())
        details += _details(view, feedback)
    remark = "The first table has each one's worst adversary. * marks the best and its ties."
    return Findings(figure, {"field": Table(table), "field_by_adversary": Table(details)}, [remark])
