"""What should a user run without tuning?"""

from pathlib import Path
from typing import Any

import numpy as np

from powers_jax.experiments.experiment import sweep_of
from powers_jax.experiments.presets import PRESETS
from powers_jax.experiments.toml_file import load_experiment
from powers_jax.learners.recommended import Recommended
from powers_jax.reports import style
from powers_jax.reports.names import shown
from powers_jax.reports.rankings import difference
from powers_jax.reports.selection import View
from powers_jax.reports.statistics import Interval
from powers_jax.reports.tables import Table
from powers_jax.store.chunks import open_store
from powers_jax.store.describing import describe_component
from powers_jax.studies.common import Findings, Resources, contests, grouped_bars, tuned
from powers_jax.sweeps.contests import rounds
from powers_jax.sweeps.dispatch import complete
from powers_jax.sweeps.resources import Resources as Machines
from powers_jax.sweeps.results import conclude
from powers_jax.sweeps.resuming import join
from powers_jax.sweeps.tuning import FIRST_TUNING_SEED

_AIM = 1.25


def _choose(out: Path, resources: Resources, references: dict[str, float]) -> tuple[View, int]:
    """Successive halving on a candidate's worst ratio to the regret of tuned POWERS."""
    sweep = sweep_of(load_experiment(PRESETS / "recommended_candidates.toml"))
    sweep = sweep._replace(seeds=FIRST_TUNING_SEED + sweep.seeds)
    machines = Machines(**resources)
    plan = join(open_store(out), sweep, machines)
    names = list(dict.fromkeys(setting.problem.example.name for setting in sweep.settings))
    wanted = np.zeros((len(names), len(sweep.settings) // len(names), len(sweep.seeds)), bool)
    alive = np.arange(wanted.shape[1])
    for seeds in rounds(len(sweep.seeds), "halving"):
        wanted[:, alive, :seeds] = True
        flat = wanted.reshape(len(sweep.settings), -1)
        complete(plan, machines, flat)
        view = View(conclude(plan))
        regret = view.final.reshape(wanted.shape)[:, alive, :seeds].mean(2)
        worst = (regret / np.array([references[name] for name in names])[:, None]).max(0)
        alive = alive[np.argsort(worst, kind="stable")][: -(-len(alive) // 3)]
    return view, int(alive[0])


def study(out: Path, resources: Resources) -> Findings:
    view = tuned("recommended", out, resources)
    trials = view.results.tuning
    assert trials is not None
    on_tuning_seeds = View(trials).mean[view.results.metadata["tuning"]["chosen"]]
    references = {p["mdp"]: on_tuning_seeds[rows["powers"]] for p, rows in contests(view)}
    candidates, best = _choose(out / "candidates", resources, references)
    seen = {row["mdp"] for row in candidates.rows}

    table: list[dict[str, Any]] = []
    for problem, rows in contests(view):
        gap, reference = (
            difference(view, rows["recommended"], rows["powers"]),
            view.mean[rows["powers"]],
        )
        table.append(
            {
                "problem": problem["mdp"],
                "half": "chosen on" if problem["mdp"] in seen else "held out",
            }
            | {label: view.interval(row) for label, row in rows.items()}
            | {"ratio": Interval(*(1 + bound / reference for bound in gap))}
        )
    figure, (ax,) = style.panels(1, size=(7, 3.2))
    names = [f"{shown(cells['problem'])} ({cells['half']})" for cells in table]
    grouped_bars(ax, names, {"ratio": [cells["ratio"] for cells in table]})
    style.legend(ax, [(ax.axvline(_AIM, color="black", linestyle="--"), f"the aim, {_AIM}")])
    ax.set_xlabel("regret of the recommended configuration / that of tuned POWERS")
    shipped = describe_component(Recommended(), {}).parameters
    same = all(candidates.rows[best].get(name) == value for name, value in shipped.items())
    remark = (
        f"This search chose {candidates.parameters(best)}: {'' if same else 'not '}the one shipped."
    )
    return Findings(figure, {"recommended": Table(table)}, [remark])
