"""What should a user run without tuning?"""

import copy
from pathlib import Path
from typing import Any

import numpy as np

from powers_jax import parts
from powers_jax.adversaries.adaptive import AgainstHistory, AgainstPolicy
from powers_jax.adversaries.oblivious import Alternating, Drifting, Fixed, Independent, Switching
from powers_jax.environments.mixtures import random_mixture
from powers_jax.experiments.experiment import Experiment
from powers_jax.learners.auto import Auto
from powers_jax.learners.powers import Powers
from powers_jax.learners.recommended import Recommended
from powers_jax.learners.ucrl_vtr import UcrlVtr
from powers_jax.mdp.features import MixtureFeatures
from powers_jax.mdp.task import Task
from powers_jax.reports import style
from powers_jax.reports.names import shown
from powers_jax.reports.selection import View
from powers_jax.reports.statistics import Interval, mean_interval, ratio_interval
from powers_jax.reports.tables import Table
from powers_jax.studies.common import (
    Findings,
    Resources,
    contests,
    finished,
    grouped_bars,
    preset,
    tuned,
)
from powers_jax.sweeps.worst_case import worst_case

_HALVES = {"design": "design", "held out": "held_out"}
_RATIOS = {"stages apart": "powers", "stages shared": "powers, shared"}


class _PlainPrior(Auto):
    """θ ∼ N(0, B²/d), as ridge regression assumes, in place of the law on valid kernels."""

    prunable = True

    def survey(self, task: Task) -> parts.Gaussian | None:
        if not isinstance(task.features, MixtureFeatures):
            return None
        dim = task.features.dim
        return parts.Gaussian(np.zeros(dim), np.eye(dim) * float(task.theta_bound) / dim**0.5)


def _ablations() -> dict[str, Auto]:
    apart: dict[str, Any] = {"share_stages": False}
    return {
        "no optimism": Auto(**apart, optimism=0),
        "no temperature": Auto(**apart, temperature=0),
        "no foresight": Auto(**apart, foresight=0),
        "prior weight 1": Auto(**apart, prior_weight=1),
        "plain prior": _PlainPrior(**apart),
    }


def _geometric(ratios: Any) -> float:
    return float(np.exp(np.log(np.array(ratios, float)).mean()))


def _half(name: str, out: Path, resources: Resources) -> tuple[list[dict[str, Any]], View]:
    reference = tuned(f"auto_{name}", out / name, resources)
    source = preset(f"auto_{name}")
    mdps = list(dict.fromkeys(setting.problem.example for setting in source._settings))
    loose = [copy.copy(mdp) for mdp in mdps]
    for mdp in loose:
        mdp.theta_bound *= 10
    learners = {"stages apart": Auto(share_stages=False), "stages shared": Auto(share_stages=True)}
    learners |= {"auto": Auto(), **(_ablations() if name == "design" else {})}
    sizes: dict[str, Any] = {
        "episodes": reference.rows[0]["episodes"],
        "seeds": source.seeds,
        "records": 1,
    }
    view = finished(Experiment(mdps, learners, **sizes), out / f"{name}_auto", resources)
    wide = finished(
        Experiment(loose, learners["stages apart"], **sizes), out / f"{name}_loose", resources
    )
    table = []
    for number, ((problem, theirs), (_, ours)) in enumerate(
        zip(contests(reference), contests(view), strict=True)
    ):
        cells = {"problem": problem["mdp"], "POWERS": reference.interval(theirs["powers"])}
        cells["auto"] = view.interval(ours["stages apart"])
        for label, rival in _RATIOS.items():
            cells[label] = ratio_interval(view.final[ours[label]], reference.final[theirs[rival]])
        cells["B × 10"] = ratio_interval(wide.final[number], reference.final[theirs["powers"]])
        best = reference.final[reference.ranked(list(theirs.values()))[0]]
        table.append(cells | {"default": ratio_interval(view.final[ours["auto"]], best)})
    return table, view


def _adversaries(out: Path, resources: Resources, episodes: int, seeds: int) -> View:
    adversaries = [
        Fixed(),
        Independent(),
        Switching(),
        Drifting(),
        Alternating(),
        AgainstPolicy(),
        AgainstHistory(),
    ]
    learners = {
        "auto": Auto(),
        "no temperature": Auto(temperature=0),
        "no foresight": Auto(foresight=0),
    }
    sizes: dict[str, Any] = {"episodes": 10 * episodes, "seeds": seeds, "records": [episodes]}
    return finished(
        Experiment(random_mixture(), learners, adversary=adversaries, **sizes), out, resources
    )


def _attacks(out: Path, episodes: int) -> Table:
    radii: dict[str, Any] = {"beta_hat": 0.3, "beta_tilde": 0.01, "beta_bar": 0.01}
    targets = {"UCRL-VTR": UcrlVtr(beta=0.3), "recommended": Recommended(), "auto": Auto()}
    targets["POWERS, theorem's α"] = Powers(**radii, learning_rate="theory")
    table = []
    for name, learner in targets.items():
        file = out / f"{learner.kind}.npy"
        found = worst_case(
            random_mixture(), learner, episodes=episodes, budget=2 * episodes, out=file
        )
        table.append(
            {
                "learner": name,
                "in the search": found.searched,
                "on fresh seeds": mean_interval(found.regret),
            }
        )
    return Table(table)


def study(out: Path, resources: Resources) -> Findings:
    halves = {half: _half(name, out, resources) for half, name in _HALVES.items()}
    table: list[dict[str, Any]] = []
    remarks, compared = [], [*_RATIOS, "B × 10", "default"]
    for half, (rows, _) in halves.items():
        table += [{"half": half} | cells for cells in rows]
        for column in compared:
            ratios = [cells[column].estimate for cells in rows]
            remarks.append(
                f"{half}, {column}: geometric mean {_geometric(ratios):.2f}, largest "
                f"{max(ratios):.2f}"
            )

    design, ablation = halves["design"][1], []
    for label in (*_ablations(), "auto"):
        cells: dict[str, Any] = {"change": "sharing learned" if label == "auto" else label}
        for kind in ("mixtures", "tabular"):
            chosen = [
                rows
                for p, rows in contests(design)
                if (p.get("mdp.support") is None) == (kind == "mixtures")
            ]
            ratios = [
                design.mean[rows[label]] / design.mean[rows["stages apart"]] for rows in chosen
            ]
            cells |= {kind: _geometric(ratios), f"{kind}, worst": max(ratios)} if ratios else {}
        ablation.append(cells)

    episodes, hostile = design.rows[0]["episodes"], []
    view = _adversaries(
        out / "adversaries", resources, episodes, len(design.results.seeds) // 3 + 1
    )
    for problem, settings in contests(view):
        early = mean_interval(view.results.curves(settings["auto"]).iloc[0])
        late = {
            f"{label}, K = {10 * episodes:,}": view.interval(row) for label, row in settings.items()
        }
        hostile.append({"rewards": problem["rewards"], f"auto, K = {episodes:,}": early} | late)

    figure, (ax,) = style.panels(1, size=(6.75, 6.5))
    names = [f"{shown(cells['problem'])} ({cells['half']})" for cells in table]
    series: dict[str, list[Interval]] = {
        label: [cells[label] for cells in table] for label in _RATIOS
    }
    style.legend(ax, grouped_bars(ax, names, series))
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set_xlabel("regret of auto / regret of POWERS tuned for the problem")
    tables = {"auto": Table(table), "ablation": Table(ablation), "adversaries": Table(hostile)}
    return Findings(
        figure, tables | {"worst_case": _attacks(out / "worst_case", episodes)}, remarks
    )
