"""Does the paper's figure hold?"""

from pathlib import Path

from powers_jax.reports import style
from powers_jax.reports.rankings import difference, verdict
from powers_jax.reports.tables import Table
from powers_jax.studies.common import Findings, Resources, contests, draw_learners, tuned
from powers_jax.studies.reproduction import INSTANCES

_PROTOCOLS = ("authors' settings", "radii tuned", "all tuned")


def study(out: Path, resources: Resources) -> Findings:
    view = tuned("paper", out, resources)
    figure, axes = style.panels(6, size=(3.6, 2.9))
    at_floor, table, panel = view.results.final("floor_share").mean(1), [], iter(axes)
    for problem, rows in contests(view):
        for protocol in _PROTOCOLS:
            ours, theirs = rows[f"powers, {protocol}"], rows[f"oppo, {protocol}"]
            gap, instance, ax = (
                difference(view, ours, theirs),
                INSTANCES[problem["mdp"]],
                next(panel),
            )
            style.legend(ax, draw_learners(ax, view, [ours, theirs, rows["random"]]))
            style.title(ax, f"{instance} instance, {protocol}")
            table.append(
                {
                    "instance": instance,
                    "settings": protocol,
                    "POWERS": view.interval(ours),
                    "OPPO": view.interval(theirs),
                    "difference": gap,
                    "at the floor": f"{at_floor[ours]:.1%}",
                    "verdict": verdict(gap, "POWERS", "OPPO"),
                }
            )
    return Findings(figure, {"paper": Table(table)})
