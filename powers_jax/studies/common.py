"""What the studies share."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from powers_jax.errors import Detached
from powers_jax.experiments.experiment import Experiment, Sweep
from powers_jax.experiments.presets import PRESETS
from powers_jax.experiments.toml_file import experiment_in, load_experiment
from powers_jax.learners.base import Learner
from powers_jax.reports import style
from powers_jax.reports.curves import draw_curves
from powers_jax.reports.names import Term, shown
from powers_jax.reports.selection import View
from powers_jax.reports.statistics import Interval
from powers_jax.reports.tables import Table
from powers_jax.store.names import mdp_title, rewards_title
from powers_jax.sweeps.run import run
from powers_jax.sweeps.tuning import tune

Resources = dict[str, Any]


class Findings(NamedTuple):
    figure: Figure
    tables: dict[str, Table]
    remarks: Sequence[str] = ()
    over: str = "seeds"  # what its intervals are taken over

    def publish(self, folder: Path, name: str) -> str:
        """Write the figure and the tables, and return what to print."""
        style.save(self.figure, folder, name)
        for title, table in self.tables.items():
            table.save(folder, title)
        closing = [
            *self.remarks,
            f"Intervals are 95% over {self.over}. The figure is {folder / name}.png",
        ]
        return "\n\n".join([*(table.text() for table in self.tables.values()), "\n".join(closing)])


def preset(name: str) -> Experiment:
    return load_experiment(PRESETS / f"{name}.toml")


def learners_of(sweep: Sweep) -> dict[str, list[Learner]]:
    """By label, to be tried on other problems."""
    learners: dict[str, list[Learner]] = {}
    for problem, learner, label in sweep.settings:
        if problem is sweep.settings[0].problem:
            learners.setdefault(label, []).append(learner)
    return learners


def tuned(name: str, out: Path, resources: Resources) -> View:
    return View(tune(preset(name), out, **resources))


def searched(
    name: str, out: Path, resources: Resources, number: int, draws: int | None = None
) -> View:
    """As `tuned`. Searches of different numbers share neither draws nor tuning seeds."""
    path = PRESETS / f"{name}.toml"
    text = re.sub(
        r"(?m)^samples = (\d+)",
        lambda found: f"samples = {draws or found[1]}\nsample_seed = {number}",
        path.read_text("utf-8"),
    )
    return View(tune(experiment_in(text, path, {}), out, search_seed=number, **resources))


def finished(experiment: Experiment, out: Path, resources: Resources) -> View:
    results = run(experiment, out, **resources)
    if not results.done.all():
        raise Detached("The study's jobs are under way")
    return View(results)


def swept(name: str, out: Path, resources: Resources) -> View:
    return finished(preset(name), out, resources)


def contests(view: View) -> list[tuple[dict[str, Any], dict[str, int]]]:
    """For each problem, its columns and the setting of each label. Names are in words on a page."""

    def columns(row: dict[str, Any]) -> dict[str, Any]:
        titles = {"mdp": mdp_title(row["mdp"]), "rewards": rewards_title(row["rewards"])}
        return row | {part: Term(row[part], title) for part, title in titles.items()}

    return [
        (columns(view.rows[rows[0]]), {view.label(row): row for row in rows})
        for rows in view.problems
    ]


def draw_learners(ax: Axes, view: View, rows: Sequence[int]) -> list[Any]:
    """The regret of settings whose labels are the study's own affair, each as its learner."""
    kinds = {view.rows[row]["label"]: view.kind(row) for row in rows}
    named = [(row, Term(view.kind(row))) for row in rows]
    return draw_curves(ax, view, named, looks=style.looks(kinds))


def scaled(interval: Interval, factor: float) -> Interval:
    return Interval(*(bound * factor for bound in interval))


def grouped_bars(
    ax: Axes,
    groups: Sequence[str],
    series: dict[str, list[Interval]],
    view: View | None = None,
    start: float = 0,
) -> list[Any]:
    """A row of bars for each group, with their intervals. Returns the legend's entries.

    Series that are labels of `view` have their learners' colours. Bars begin at `start`.
    """
    height, entries = 0.8 / len(series), []
    for number, (label, intervals) in enumerate(series.items()):
        means, _, highs = np.array(intervals).T
        places = np.arange(len(groups)) - 0.4 + (number + 0.5) * height
        colour = style.line(view.looks[label] if view else style.other(number))["color"]
        entries.append(
            (
                ax.barh(places, means - start, height, start, xerr=highs - means, color=colour),
                Term(label),
            )
        )
    ax.set_yticks(range(len(groups)), list(map(shown, groups)))
    ax.invert_yaxis()
    ax.grid(False, axis="y")
    return entries
