"""Do PD-POWERS and `auto` keep a budget, and at what regret?"""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import gmean

from powers_jax.adversaries.adaptive import AgainstPolicy
from powers_jax.adversaries.base import Adversary
from powers_jax.adversaries.oblivious import Drifting, Fixed, Independent, Switching
from powers_jax.environments.classic import garnet, grid_world, river_swim
from powers_jax.environments.mixtures import random_mixture
from powers_jax.experiments.experiment import Experiment
from powers_jax.experiments.grids import LogUniform, grid
from powers_jax.learners.auto import Auto
from powers_jax.learners.pd_powers import PdPowers
from powers_jax.mdp.base import MDP
from powers_jax.readers.costs import constrained
from powers_jax.reports import style
from powers_jax.reports.selection import View
from powers_jax.reports.statistics import Interval, mean_interval
from powers_jax.reports.tables import Table
from powers_jax.store.results import Results
from powers_jax.studies.common import Findings, Resources, grouped_bars
from powers_jax.sweeps.tuning import tune

EPISODES, SEEDS, DRAWS, TUNING_SEEDS = 4000, 32, 128, 24
_RANGES = {
    "beta_hat": LogUniform(0.003, 1),
    "regularization": LogUniform(0.001, 1),
    "learning_rate": LogUniform(0.1, 30),
    "dual_rate": LogUniform(0.001, 0.3),
    "fixed_share": LogUniform(1e-5, 0.01),
}
_IGNORING: dict[str, Any] = {
    "beta_hat": 0.3,
    "regularization": 0.1,
    "learning_rate": 1.0,
    "dual_rate": 0.0,
    "fixed_share": 1e-5,
}
_SLOW, _SCORE = "slow rewards", "regret + 2 × violation"


def _binding(mdp: MDP, costs: np.ndarray) -> MDP:
    """With the budget halfway from the least cost to that of the best policy."""
    free = constrained(mdp, costs, float(mdp.horizon * costs.max()))
    assert free.constraint is not None
    least = low = free.constraint.least_cost
    high = free.constraint.budget
    while high - low > 1e-4:
        limit = constrained(free, budget=(middle := (low + high) / 2)).constraint
        low, high = (middle, high) if limit and limit.binds else (low, middle)
    return constrained(free, budget=round((least + high) / 2, 2))


def problems() -> dict[str, tuple[str, MDP, Adversary]]:
    """With their groups. Each MDP also meets changing rewards that are built on its own."""
    random = np.random.default_rng(0)

    def dear_where_it_pays(mdp: MDP) -> MDP:
        return _binding(mdp, (mdp.rewards + random.random(mdp.rewards.shape)) / 2)

    def around(mdp: MDP) -> np.ndarray:
        room = np.minimum(mdp.rewards, 1 - mdp.rewards)
        swing = room * random.uniform(-1, 1, room.shape)
        return np.stack([mdp.rewards + swing, mdp.rewards - swing])

    small = dear_where_it_pays(random_mixture(6, 3, 3, 5))
    sparse = dear_where_it_pays(random_mixture(6, 3, 3, 5, concentration=0.02, seed=1))
    branching = dear_where_it_pays(garnet(6, 3, 2, 5))
    river = _binding(river_swim(4, 8), np.tile([0.0, 1.0], (4, 1)))
    design = {
        "mixture": (small, Switching(tables=around(small), period=10)),
        "sparse mixture": (sparse, AgainstPolicy(strength=0.5)),
        "Garnet": (branching, Drifting(tables=around(branching), period=50)),
        "RiverSwim": (river, Independent(noise=0.5)),
    }
    wide = dear_where_it_pays(random_mixture(5, 4, 5, 4, concentration=0.1, seed=7))
    rare = dear_where_it_pays(random_mixture(8, 2, 4, 6, reward_power=3, seed=8))
    blind = dear_where_it_pays(garnet(4, 3, 2, 6, support="unknown", seed=9))
    room = _binding(grid_world(2, 2, 5), np.tile([0.0, 1.0, 0.5, 0.0], (4, 1)))
    held_out = {
        "wide mixture": (wide, Switching(tables=around(wide), period=1)),
        "rare rewards": (rare, Independent(noise=0.5)),
        "unknown Garnet": (blind, AgainstPolicy(strength=0.3)),
        "small grid": (room, Independent(noise=0.3)),
    }
    found = {}
    for half, own in {"design": design, "held out": held_out}.items():
        for name, (mdp, changing) in own.items():
            for rewards in (Fixed(), changing):
                period = getattr(rewards, "period", 0)
                words = "alternating" if period == 1 else rewards.kind.replace("_", " ")
                found[f"{name}, {words}"] = _SLOW if period > 1 else half, mdp, rewards
    return found


def _slope(results: Results, row: int, metric: str) -> float | None:
    """Of the mean curve on log-log axes, over the last three quarters; None if it ends low."""
    curve = results.curves(row, metric).mean(axis=1).loc[EPISODES // 4 :]
    if curve.iloc[-1] < 0.005 * EPISODES:
        return None
    return float(np.polyfit(np.log(curve.index), np.log(curve.clip(lower=1)), 1)[0])


def _searched(mdp: MDP, adversary: Adversary, search: int, out: Path, resources: Resources) -> View:
    """Without its dual step, PD-POWERS shows what ignoring the constraint would overspend."""
    given: dict[str, Any] = {"beta_tilde": 0.01, "beta_bar": 0.01, "share_stages": mdp.stationary}
    draws: dict[str, Any] = _RANGES | {"samples": DRAWS, "sample_seed": search}
    learners: dict[str, Any] = {"pd_powers": grid(PdPowers, **draws, **given)}
    if not search:
        learners |= {"ignoring": [PdPowers(**_IGNORING, **given)], "auto": [Auto()]}
        if getattr(adversary, "period", 0) > 1:
            learners |= {"auto, tracking": [Auto(tracking=True)]}
    sizes: dict[str, Any] = {"episodes": EPISODES, "seeds": SEEDS, "records": 16}
    experiment = Experiment(mdp, learners, adversary=adversary, **sizes)
    how: dict[str, Any] = {"method": "refine", "seeds": TUNING_SEEDS, "search_seed": search}
    return View(tune(experiment, out, **how, **resources))


def _cells(view: View, row: int) -> dict[str, Any]:
    results = view.results
    regret, violation = (results.final(metric)[row] for metric in ("regret", "violation"))
    return {
        "regret": mean_interval(regret),
        "slope": _slope(results, row, "regret"),
        "violation": mean_interval(violation),
        "its slope": _slope(results, row, "violation"),
        "strong violation": mean_interval(results.final("strong_violation")[row]),
        _SCORE: mean_interval(regret + 2 * violation),
    }


def study(out: Path, resources: Resources) -> Findings:
    table: list[dict[str, Any]] = []
    for number, (name, (group, mdp, adversary)) in enumerate(problems().items()):
        first, second = (
            _searched(mdp, adversary, n, out / f"{number}_{n}", resources) for n in range(2)
        )
        rows = {first.label(row): _cells(first, row) for row in range(len(first.rows))}
        searches = sorted([rows["pd_powers"], _cells(second, 0)], key=lambda cells: cells[_SCORE])
        rows["pd_powers"] = searches[0] | {"other search": searches[1][_SCORE]}
        start = {"group": group, "problem": name}
        table += [start | {"learner": label} | cells for label, cells in rows.items()]

    def scores(label: str, *groups: str) -> dict[str, Interval]:
        own = (cells for cells in table if cells["learner"] == label and cells["group"] in groups)
        return {cells["problem"]: cells[_SCORE] for cells in own}

    # A learner that follows slow rewards can beat every fixed policy, and has no logarithm.
    labels, halves = ("pd_powers", "auto"), ("design", "held out")
    remarks = [
        f"{half}: the geometric mean of {label} is {gmean(np.maximum(own, 1)):.3g}."
        for half in halves
        for label in labels
        if (own := [one.estimate for one in scores(label, half).values()])
    ]
    series = {label: [*scores(label, *halves).values()] for label in labels}
    figure, (ax,) = style.panels(1, size=(7, 5))
    style.legend_below([ax], grouped_bars(ax, [*scores("auto", *halves)], series, first), 7)
    ax.set_xlabel(_SCORE)
    remarks += ["A score below 1 counts as 1. pd_powers is the better of its two searches."]
    return Findings(figure, {"constraints": Table(table)}, remarks)
