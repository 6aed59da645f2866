"""How does regret scale in K, d and H?"""

from pathlib import Path
from typing import Any

from powers_jax.reports import style
from powers_jax.reports.names import Term
from powers_jax.reports.statistics import log_log_slope
from powers_jax.reports.tables import Table
from powers_jax.studies.common import Findings, Resources, contests, tuned

# Each axis's column, and its exponent in dH√T = d H^1.5 √K. The others stay at the paper's values.
_AXES = {"K": ("episodes", 0.5), "d": ("mdp.dim", 1.0), "H": ("mdp.horizon", 1.5)}
_PAPER = {"mdp.dim": 5, "mdp.horizon": 20}


def study(out: Path, resources: Resources) -> Findings:
    by_episodes = tuned("scaling_episodes", out / "episodes", resources)
    by_size = tuned("scaling", out / "sizes", resources)
    figure, axes = style.panels(6, size=(3.6, 2.9))
    table, panel = [], iter(axes)
    for family in ("fixed", "lower bound"):
        for symbol, (column, exponent) in _AXES.items():
            view, ax = by_episodes if symbol == "K" else by_size, next(panel)
            held = {"mdp": family} | {key: value for key, value in _PAPER.items() if key != column}
            line = {p[column]: rows for p, rows in contests(view) if held.items() <= p.items()}
            sizes, entries = sorted(line), []
            cells: dict[str, Any] = {"family": family, "axis": symbol, "theorems": exponent}
            for label, number in view.looks.items():
                rows = [line[size][label] for size in sizes]
                cells[Term(label)] = log_log_slope(sizes, view.final[rows])
                entries.append(
                    (
                        style.with_bars(ax, sizes, list(map(view.interval, rows)), number),
                        Term(label),
                    )
                )
            table.append(cells)
            style.log_axis(ax, "x")
            style.log_axis(ax, "y")
            ax.set_xticks(sizes)
            ax.set(xlabel=symbol, ylabel="regret")
            style.title(ax, f"{family} family")
            style.legend(ax, entries)
    return Findings(figure, {"exponents": Table(table)})
