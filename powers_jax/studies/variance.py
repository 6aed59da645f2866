"""Where does variance weighting pay?"""

from pathlib import Path
from typing import Any

from powers_jax.reports import style
from powers_jax.reports.rankings import difference
from powers_jax.reports.statistics import Interval
from powers_jax.reports.tables import Table
from powers_jax.studies.common import Findings, Resources, contests, grouped_bars, scaled, tuned


def study(out: Path, resources: Resources) -> Findings:
    view = tuned("variance", out, resources)
    at_floor, table = view.results.final("floor_share").mean(1), []
    changes: dict[str, list[Interval]] = {"powers": [], "powers, floor tuned": []}
    for problem, rows in contests(view):
        cells: dict[str, Any] = {"problem": problem["mdp"], "random": view.mean[rows["random"]]}
        cells["oppo"] = view.interval(rows["oppo"])
        for label, floor in zip(changes, ("paper's floor", "tuned floor"), strict=True):
            gap = difference(view, rows[label], rows["oppo"])
            changes[label].append(scaled(gap, 100 / view.mean[rows["oppo"]]))
            outcome = "wins" if gap.high < 0 else "loses" if gap.low > 0 else "ties"
            cells[label] = view.interval(rows[label])
            cells[floor] = f"{outcome}; at it {at_floor[rows[label]]:.0%}"
        table.append(cells)
    figure, (ax,) = style.panels(1, size=(7, 4.2))
    style.legend(ax, grouped_bars(ax, [cells["problem"] for cells in table], changes))
    ax.axvline(0, color="black", linewidth=0.8)
    ax.set_xlabel("regret against OPPO's, in % (below 0, weighting pays)")
    return Findings(figure, {"variance": Table(table)})
