"""Do PD-POWERS and `auto` keep a budget, and at what regret?"""

from pathlib import Path
from typing import Any

import numpy as np

from powers_jax.adversaries.adaptive import AgainstPolicy
from powers_jax.adversaries.base import Adversary
from powers_jax.adversaries.oblivious import Drifting, Fixed, Independent, Switching
from powers_jax.environments.classic import garnet, river_swim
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

EPISODES, SEEDS, DRAWS, TUNING_SEEDS = 4000, 32, 96, 12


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


def problems() -> dict[str, tuple[MDP, Adversary]]:
    """Each MDP also meets changing rewards that are built on its own."""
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
    changing = {
        "mixture": (small, Switching(tables=around(small), period=10)),
        "sparse mixture": (sparse, AgainstPolicy(strength=0.5)),
        "Garnet": (branching, Drifting(tables=around(branching), period=50)),
        "RiverSwim": (river, Independent(noise=0.5)),
    }
    return {
        f"{name}, {rewards.kind.replace('_', ' ')}": (mdp, rewards)
        for name, (mdp, adversary) in changing.items()
        for rewards in (Fixed(), adversary)
    }


def _slope(results: Results, row: int, metric: str) -> float | None:
    """Of the mean curve on log-log axes, over the last three quarters; None if it ends low."""
    curve = results.curves(row, metric).mean(axis=1).loc[EPISODES // 4 :]
    if curve.iloc[-1] < 0.005 * EPISODES:
        return None
    return float(np.polyfit(np.log(curve.index), np.log(curve.clip(lower=1)), 1)[0])


def study(out: Path, resources: Resources, search: int = 0) -> Findings:
    ranges: dict[str, Any] = {
        "beta_hat": LogUniform(0.003, 1),
        "regularization": LogUniform(0.001, 1),
        "learning_rate": LogUniform(0.1, 30),
        "dual_rate": LogUniform(0.001, 0.3),
        "fixed_share": LogUniform(1e-5, 0.01),
    }
    ranges |= {"beta_tilde": 0.01, "beta_bar": 0.01, "samples": DRAWS, "sample_seed": search}
    table: list[dict[str, Any]] = []
    scores: dict[str, dict[str, Interval]] = {}
    for number, (name, (mdp, adversary)) in enumerate(problems().items()):
        learners: dict[str, Any] = {
            "pd_powers": grid(PdPowers, **ranges, share_stages=mdp.stationary)
        }
        learners |= {"auto": [Auto()]}
        if isinstance(adversary, Switching | Drifting):
            learners |= {"auto, tracking": [Auto(tracking=True)]}
        sizes: dict[str, Any] = {"episodes": EPISODES, "seeds": SEEDS, "records": 16}
        experiment = Experiment(mdp, learners, adversary=adversary, **sizes)
        how: dict[str, Any] = {"method": "refine", "seeds": TUNING_SEEDS, "search_seed": search}
        results = tune(experiment, out / str(number), **how, **resources)
        regret, violation = (results.final(metric) for metric in ("regret", "violation"))
        scores[name] = dict(zip(learners, map(mean_interval, regret + 2 * violation), strict=True))
        table += [
            {"problem": name, "learner": label}
            | {"regret": mean_interval(regret[row]), "slope": _slope(results, row, "regret")}
            | {"violation": mean_interval(violation[row])}
            | {"its slope": _slope(results, row, "violation")}
            | {"strong violation": mean_interval(results.final("strong_violation")[row])}
            | {"regret + 2 × violation": scores[name][label]}
            for row, label in enumerate(learners)
        ]

    # A learner that follows changing rewards can beat every fixed policy, and has no logarithm.
    positive = {k: v for k, v in scores.items() if min(one.estimate for one in v.values()) > 0}
    series = {label: [one[label] for one in positive.values()] for label in ("pd_powers", "auto")}
    figure, (ax,) = style.panels(1, size=(7, 4))
    style.legend_below([ax], grouped_bars(ax, list(positive), series, View(results)), 7)
    ax.set_xlabel("regret + 2 × violation")
    remarks = [
        f"Over the {len(found)} problems with no negative score, the geometric mean of {label} is "
        f"{np.exp(np.log([one.estimate for one in found]).mean()):.3g}."
        for label, found in series.items()
    ]
    return Findings(figure, {"constraints": Table(table)}, remarks)
