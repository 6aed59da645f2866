"""What does robustness cost and buy?"""

from pathlib import Path
from typing import Any

from powers_jax.reports import style
from powers_jax.reports.tables import Table
from powers_jax.studies.common import Findings, Resources, contests, grouped_bars, tuned


def study(out: Path, resources: Resources) -> Findings:
    view = tuned("robustness", out, resources)
    table: list[dict[str, Any]] = [
        {"rewards": problem["rewards"]} | {label: view.interval(row) for label, row in rows.items()}
        for problem, rows in contests(view)
    ]
    figure, (ax,) = style.panels(1, size=(7, 7.5))
    series = {label: [cells[label] for cells in table] for label in view.labels}
    style.legend_below(
        [ax], grouped_bars(ax, [cells["rewards"] for cells in table], series, view), 7
    )
    ax.axvline(0, color="black", linewidth=0.8)
    ax.set_xscale("symlog", linthresh=10)
    ax.set_xlabel("regret against the best fixed policy (logarithmic beyond 10)")
    return Findings(figure, {"robustness": Table(table)})
