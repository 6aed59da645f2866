"""How well does auto follow rewards and kernels that change?"""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import gmean

from powers_jax.adversaries.oblivious import Alternating, Replay
from powers_jax.errors import Notice
from powers_jax.experiments.experiment import Experiment, sweep_of
from powers_jax.learners.auto import Auto
from powers_jax.reports import style
from powers_jax.reports.selection import View
from powers_jax.reports.statistics import ratio_interval
from powers_jax.reports.tables import Table
from powers_jax.simulation.feedback import Feedback
from powers_jax.studies.common import (
    Findings,
    Resources,
    contests,
    finished,
    grouped_bars,
    learners_of,
    preset,
    searched,
    swept,
)
from powers_jax.sweeps.tuning import tune

_HALVES = {"design": "tracking_design", "held out": "tracking_held_out"}
_KERNELS = {"design": "tracking_kernels", "held out": "tracking_kernels_held_out"}
_MEAN_PERIOD = 40
Rows = list[dict[str, Any]]


def _against(view: View, ours: int, theirs: int, rival: str) -> dict[str, Any]:
    ratio = ratio_interval(view.final[ours], view.final[theirs])
    return {rival: view.interval(theirs), "tracking": view.interval(ours), "ratio": ratio}


def _rivalled(views: list[View]) -> Rows:
    """The rival is the best of two searches, with its stages apart or shared."""
    table = []
    for number, (problem, _) in enumerate(contests(views[0])):
        rows = [contests(view)[number][1] for view in views]
        best = [
            view.ranked([row for label, row in own.items() if label != "auto"])[0]
            for view, own in zip(views, rows, strict=True)
        ]
        means = [view.mean[row] for view, row in zip(views, best, strict=True)]
        at = int(np.argmin(means))
        cells = {"MDP": problem["mdp"], "rewards": problem["rewards"]}
        cells["period"] = problem.get("rewards.period")
        cells |= _against(views[at], rows[at]["auto"], best[at], "OPPO")
        table.append(cells | {"other search": max(means) / min(means)})
    return table


def _irregular(out: Path, resources: Resources) -> Rows:
    """The design MDPs with switches at random times, which no forecast can help with."""
    sweep, table = sweep_of(preset(_HALVES["design"])), []
    learners, episodes = learners_of(sweep), sweep.settings[0].problem.episodes
    mirrored = (np.random.default_rng(0).random(episodes) < 1 / _MEAN_PERIOD).cumsum() % 2
    mdps = dict.fromkeys(setting.problem.example for setting in sweep.settings)
    for number, mdp in enumerate(mdps):
        replay = Replay(tables=np.stack([mdp.rewards, 1 - mdp.rewards])[mirrored])
        sizes: dict[str, Any] = {"episodes": episodes, "seeds": sweep.seeds, "records": 10}
        experiment = Experiment(mdp, learners, adversary=replay, **sizes)
        experiment._tuning = sweep.tuning
        views = [
            View(tune(experiment, out / f"{number}_{search}", search_seed=search, **resources))
            for search in range(2)
        ]
        table += _rivalled(views)
    return [cells | {"rewards": "irregular", "period": _MEAN_PERIOD} for cells in table]


def _alternating(out: Path, resources: Resources) -> Rows:
    sweeps = [sweep_of(preset(name)) for name in _HALVES.values()]
    problems = [setting.problem for sweep in sweeps for setting in sweep.settings]
    mdps = list(dict.fromkeys(problem.example for problem in problems))
    learners = {"auto": Auto(), "tracking": Auto(tracking=True)}
    sizes: dict[str, Any] = {"episodes": problems[0].episodes, "seeds": sweeps[0].seeds}
    sizes |= {"adversary": Alternating(), "records": 10}
    exact = finished(Experiment(mdps, learners, **sizes), out / "alternating", resources)
    # A trace of noise blinds the forecast, and leaves the mix to fend for itself.
    noisy = Experiment(mdps[:2], learners, feedback=Feedback(kind="full", noise=0.01), **sizes)
    views = {0.0: exact, 0.01: finished(noisy, out / "alternating_noisy", resources)}
    return [
        {"MDP": problem["mdp"], "noise": noise} | {k: view.interval(row) for k, row in rows.items()}
        for noise, view in views.items()
        for problem, rows in contests(view)
    ]


def _kernels(name: str, out: Path, resources: Resources) -> Rows:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*changes only the kernel", Notice)
        view = swept(name, out / name, resources)
    table = []
    for rows in view.problems:
        groups, problem = view.by_label(rows), view.rows[rows[0]]
        best, never = view.ranked(groups["restart"])[0], groups["restart"][-1]
        cells = {"change": problem["mdp"], "period": problem.get("mdp.period")}
        cells |= {"auto": view.interval(never), "best every": view.rows[best]["every"]}
        table.append(cells | _against(view, groups["auto"][0], best, "restart"))
    return table


def study(out: Path, resources: Resources) -> Findings:
    halves = {
        half: _rivalled([searched(name, out / f"{name}_{n}", resources, n) for n in range(2)])
        for half, name in _HALVES.items()
    }
    halves["irregular"] = _irregular(out / "irregular", resources)
    rewards: Rows = [{"group": half} | cells for half, rows in halves.items() for cells in rows]
    static = _alternating(out, resources)
    changes = {half: _kernels(name, out, resources) for half, name in _KERNELS.items()}
    kernels: Rows = [{"group": half} | cells for half, rows in changes.items() for cells in rows]
    remarks = ["Regret is dynamic, but for that under alternating rewards, which is static."]
    groups = halves | {"all rewards": rewards}
    groups |= {f"kernels, {half}": rows for half, rows in changes.items()}
    for name, rows in groups.items():
        ratios = [cells["ratio"].estimate for cells in rows]
        remarks.append(f"{name}: geometric mean {gmean(ratios):.2f}, largest {max(ratios):.2f}")

    figure, axes = style.panels(2, columns=2, size=(4.4, 4.2))
    panels = {"tuned OPPO with a fixed share": rewards, "the best restarts": kernels}
    for ax, (rival, rows) in zip(axes, panels.items(), strict=True):
        columns = ("MDP", "rewards", "change", "period")
        names = [", ".join(str(cells[key]) for key in columns if key in cells) for cells in rows]
        grouped_bars(ax, names, {"ratio": [cells["ratio"] for cells in rows]}, start=1)
        style.log_axis(ax, "x")
        ax.axvline(1, color="black", linewidth=0.8)
        ax.set_xlabel(f"dynamic regret, over that of\n{rival}")
    tables = {"tracking": rewards, "alternating": static, "kernels": kernels}
    return Findings(figure, {name: Table(rows) for name, rows in tables.items()}, remarks)
