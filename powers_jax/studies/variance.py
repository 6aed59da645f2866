"""Where does variance weighting pay?"""

from pathlib import Path
from typing import Any

from powers_jax.reports import style
from powers_jax.reports.names import Term
from powers_jax.reports.rankings import difference
from powers_jax.reports.tables import Table
from powers_jax.studies.common import Findings, Resources, contests, grouped_bars, scaled, tuned

_RIVALS = ("powers", "powers, floor tuned", "oppo, second search")


def study(out: Path, resources: Resources) -> Findings:
    table: list[dict[str, Any]] = []
    for preset, folder in (("variance", "families"), ("variance_uneven", "uneven")):
        view = tuned(preset, out / folder, resources)
        at_floor = view.results.final("floor_share").mean(1)
        for problem, rows in contests(view):
            oppo = rows["oppo"]
            cells = {"problem": problem["mdp"], Term("random"): view.mean[rows["random"]]}
            cells[Term("oppo")] = view.interval(oppo)
            for label in _RIVALS:
                cells[Term(f"{label}, %")] = scaled(
                    difference(view, rows[label], oppo), 100 / view.mean[oppo]
                )
            shares = ", ".join(f"{at_floor[rows[label]]:.0%}" for label in _RIVALS[:2])
            table.append(cells | {"at the floor": shares})
    figure, (ax,) = style.panels(1, size=(7, 4.2))
    changes = {label: [cells[f"{label}, %"] for cells in table] for label in _RIVALS}
    style.legend(ax, grouped_bars(ax, [cells["problem"] for cells in table], changes, view))
    ax.axvline(0, color="black", linewidth=0.8)
    ax.set_xlabel("regret above OPPO's, in %")
    return Findings(
        figure, {"variance": Table(table)}, ["Percentages are of OPPO's regret, and above it."]
    )
