"""Does a refining search beat random search of the same budget?"""

from pathlib import Path
from typing import Any

import numpy as np

from powers_jax.reports import style
from powers_jax.reports.statistics import Interval, mean_interval
from powers_jax.reports.tables import Table
from powers_jax.studies.common import Findings, Resources, grouped_bars, searched

_REPEATS = 6
# Each rival's method and tuning seeds, and about how many runs it takes for a draw.
_RIVALS = {
    "random, 24 seeds": ("grid", 24, 24),
    "random, 4 seeds": ("grid", 4, 4),
    "random with halving": ("halving", 24, 5),
}


def _ratio(logs: np.ndarray) -> Interval:
    """The geometric mean."""
    return Interval(*np.exp(mean_interval(logs)))


def study(out: Path, resources: Resources) -> Findings:
    logs: dict[str, list[np.ndarray]] = {name: [] for name in _RIVALS}
    runs: dict[str, list[float]] = {name: [] for name in ("refine", *_RIVALS)}
    for repeat in range(_REPEATS):
        ours = searched("search", out / f"refine_{repeat}", resources, repeat)
        runs["refine"].append(budget := ours.results.metadata["tuning"]["runs"] / len(ours.rows))
        for name, (method, seeds, cost) in _RIVALS.items():
            how: Resources = resources | {"method": method, "seeds": seeds}
            folder, draws = out / f"{method}_{seeds}_{repeat}", int(np.ceil(budget / cost))
            theirs = searched("search", folder, how, repeat, draws)
            logs[name].append(np.log(ours.mean / theirs.mean))
            runs[name].append(theirs.results.metadata["tuning"]["runs"] / len(theirs.rows))
    groups = {ours.problem_part(rows[0], "mdp"): rows for rows in ours.problems}
    groups["all"] = list(range(len(ours.rows)))
    table: list[dict[str, Any]] = [
        {"problem": problem}
        | {name: _ratio(np.array(found)[:, rows].mean(1)) for name, found in logs.items()}
        for problem, rows in groups.items()
    ]
    figure, (ax,) = style.panels(1, size=(6.75, 4))
    series = {name: [cells[name] for cells in table] for name in _RIVALS}
    style.legend_below([ax], grouped_bars(ax, list(groups), series), 6.75)
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set_xlabel("regret after refining / regret after the other search")
    costs = "; ".join(f"{name}: {np.mean(counts):.0f}" for name, counts in runs.items())
    remarks = [
        f"Entries are geometric means over POWERS and OPPO and {_REPEATS} searches.",
        f"Runs for one learner on one problem: {costs}.",
    ]
    return Findings(figure, {"search": Table(table)}, remarks, "searches")
