"""How loose is the theory?"""

from pathlib import Path
from typing import Any

import numpy as np

from powers_jax.reports import style
from powers_jax.reports.names import Term, metric_name
from powers_jax.reports.selection import View, brief
from powers_jax.reports.statistics import mean_interval
from powers_jax.reports.tables import Table
from powers_jax.studies.common import Findings, Resources, scaled, swept

_CHECKS = ("coverage", "optimism", "variance_coverage")


def _shrinking(view: View, rows: list[int], axes: Any) -> list[dict[str, Any]]:
    """The full radii, the least that pass each check in 95% of runs, and the best for regret."""
    *rows, random = rows
    scales = [view.rows[row]["radius_scale"] for row in rows]
    finals = {name: view.results.final(name) for name in (*_CHECKS, "regret", "i1", "i2")}
    for ax, names in zip(axes, (_CHECKS, ("regret", "i1", "i2")), strict=True):
        entries: list[tuple[Any, str]] = [
            (
                style.with_bars(ax, scales, [mean_interval(finals[name][r]) for r in rows], look),
                metric_name(name),
            )
            for look, name in enumerate(names, style.other(0))
        ]
        if "regret" in names:
            entries.append((ax.axhline(view.mean[random], color=style.GREY), "Random's regret"))
            ax.set_yscale("symlog", linthresh=100)
        style.log_axis(ax, "x")
        ax.set(
            xlabel="multiple of the theory radii",
            ylabel="" if "regret" in names else "share of episodes",
        )
        style.legend(ax, entries)
        style.title(ax, view.problem_part(random, "mdp"))

    marked = {"the theory's": rows[-1]}
    for check in _CHECKS:
        passing = [row for row in rows if (finals[check][row] == 1).mean() >= 0.95]
        marked |= {
            Term(f"least with {check}", f"least with {metric_name(check)}"): row
            for row in passing[:1]
        }
    marked["least regret"] = view.ranked(rows)[0]
    return [
        {
            "problem": view.problem_part(row, "mdp"),
            "radii": why,
            "multiple": view.rows[row]["radius_scale"],
        }
        | {metric_name(name): mean_interval(finals[name][row]) for name in ("regret", "i1", "i2")}
        for why, row in marked.items()
    ]


def _overtaking(view: View, rows: list[int], ax: Any) -> list[dict[str, Any]]:
    """The first recorded episode from which the whole interval stays below a share of Random's."""
    *rows, random = rows
    baseline, table, entries = view.results.curves(random), [], []
    for number, row in enumerate(rows, style.other(0)):
        share = mean_interval(view.results.curves(row) / baseline)
        rate = Term(
            f"learning_rate={(alpha := brief(view.rows[row]['learning_rate']))}", f"α={alpha}"
        )
        entries.append((ax.plot(baseline.index, share.estimate, **style.line(number))[0], rate))
        ax.fill_between(baseline.index, *share[1:], color=style.line(number)["color"], alpha=0.2)
        cells: dict[str, Any] = {"problem": view.problem_part(row, "mdp"), "setting": rate}
        for name, most in (("1% below Random from", 0.99), ("50% below from", 0.5)):
            below = np.minimum.accumulate((share.high < most)[::-1])[::-1]
            cells[name] = (
                f"{baseline.index[int(below.argmax())]:,}" if below.any() else "not reached"
            )
        table.append(cells | {"final share": scaled(view.interval(row), 1 / view.mean[random])})
    style.log_axis(ax, "x")
    ax.set(xlabel="episode", ylabel="regret / Random's")
    style.legend(ax, entries)
    style.title(ax, f"{view.problem_part(random, 'mdp')}, theory radii")
    return table


def study(out: Path, resources: Resources) -> Findings:
    short, long = (
        swept("theory", out / "shrunk", resources),
        swept("theory_long", out / "long", resources),
    )
    figure, axes = style.panels(6, size=(3.9, 3.1))
    radii, overtaking = [], []
    for number, (rows, long_rows) in enumerate(zip(short.problems, long.problems, strict=True)):
        radii += _shrinking(short, rows, axes[3 * number : 3 * number + 2])
        overtaking += _overtaking(long, long_rows, axes[3 * number + 2])
    return Findings(figure, {"radii": Table(radii), "overtaking": Table(overtaking)})
