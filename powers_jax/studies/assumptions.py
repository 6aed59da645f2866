"""What does each broken assumption cost?"""

from pathlib import Path
from typing import Any

import numpy as np

from powers_jax.environments.altering import changing, misspecified
from powers_jax.experiments.experiment import Experiment, sweep_of
from powers_jax.mdp.finite import LinearMixtureMDP
from powers_jax.reports import style
from powers_jax.reports.selection import View
from powers_jax.reports.tables import Table
from powers_jax.simulation.feedback import AnyFeedback, in_full
from powers_jax.studies.common import (
    Findings,
    Resources,
    contests,
    grouped_bars,
    learners_of,
    preset,
)
from powers_jax.sweeps.tuning import tune

_SEARCHES = 2


def _words(feedback: AnyFeedback) -> str:
    given = in_full(feedback)
    words = ["bandit feedback"] * (given.kind == "bandit")
    words += [f"delay {given.delay}"] * bool(given.delay)
    words += [f"random delay up to {given.longest_wait}"] * bool(given.jitter)
    words += [f"noise {given.noise}"] * bool(given.noise)
    return ", ".join(words) or "none"


def _experiments() -> list[tuple[list[str], Experiment]]:
    """The preset, and its learners under other kernels, each with the names of its problems."""
    sweep = sweep_of(source := preset("assumptions"))
    problems = list(dict.fromkeys(setting.problem for setting in sweep.settings))
    learners = learners_of(sweep)
    mdp, episodes = problems[0].example, problems[0].episodes
    assert isinstance(mdp, LinearMixtureMDP)
    thetas = [np.roll(mdp.theta, shift, 1) for shift in range(mdp.dim)]
    phases: Any = [LinearMixtureMDP(mdp.features, one, mdp.rewards, mdp.initial) for one in thetas]
    kernels = {f"misspecified, error {error}": misspecified(mdp, error) for error in (0.1, 0.3)}
    kernels[f"new θ every {episodes // 4} (dynamic regret)"] = changing(phases, episodes // 4)
    altered = Experiment(
        kernels, learners, episodes=episodes, seeds=sweep.seeds.tolist(), records=10
    )
    altered._tuning = sweep.tuning
    return [([_words(problem.feedback) for problem in problems], source), (list(kernels), altered)]


def study(out: Path, resources: Resources) -> Findings:
    table: list[dict[str, Any]] = []
    apart = []
    for number, (names, experiment) in enumerate(_experiments()):
        view, again = (
            View(tune(experiment, out / f"{number}_{search}", search_seed=search, **resources))
            for search in range(_SEARCHES)
        )
        for name, (_, rows), (_, others) in zip(
            names, contests(view), contests(again), strict=True
        ):
            table.append({"broken": name} | {one: view.interval(row) for one, row in rows.items()})
            apart += [abs(np.log(again.mean[others[one]] / view.mean[rows[one]])) for one in rows]
    figure, (ax,) = style.panels(1, size=(6.75, 5.5))
    series = {label: [cells[label] for cells in table] for label in view.labels}
    style.legend_below([ax], grouped_bars(ax, [one["broken"] for one in table], series, view), 6.75)
    style.log_axis(ax, "x")
    ax.set_xlabel("regret")
    remark = (
        f"A second search changes a tuned regret by a factor of {np.exp(max(apart)):.2f} at most."
    )
    return Findings(figure, {"assumptions": Table(table)}, [remark])
