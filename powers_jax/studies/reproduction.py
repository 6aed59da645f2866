"""The paper's experiment, on its instance and on the one that the authors' script runs."""

from pathlib import Path

from powers_jax.reports import style
from powers_jax.reports.curves import draw_curves
from powers_jax.reports.rankings import difference, verdict
from powers_jax.reports.tables import Table, text_of
from powers_jax.studies.common import Findings, Resources, contests, tuned

# The mean over their 20 runs of (the optimal policy's total reward − the learner's), from the
# logs in github.com/uclaml/POWERS, 591fddd.
_PUBLISHED = {"powers, authors' settings": 1836, "oppo, authors' settings": 1998, "random": 3393}
INSTANCES = {"hard_instance": "the paper's", "authors_instance": "the script's"}


def reproduce(out: Path, resources: Resources) -> Findings:
    view = tuned("reproduce", out, resources)
    figure, axes = style.panels(2, size=(5.2, 3.8))
    table, remarks = [], []
    for ax, (problem, rows) in zip(axes, contests(view), strict=True):
        instance, theirs = INSTANCES[problem["mdp"]], problem["mdp"] == "authors_instance"
        shown = [(row, label) for label, row in rows.items() if theirs or "authors" not in label]
        entries = draw_curves(ax, view, shown, "regret")
        for row, label in shown:
            published = _PUBLISHED.get(label) if theirs else None
            cells = {"instance": instance, "learner": label, "chosen": view.parameters(row)}
            table.append(cells | {"regret": view.interval(row), "published": published})
        if theirs:
            points = ax.plot(
                [problem["episodes"]] * 3, list(_PUBLISHED.values()), "kx", clip_on=False
            )
            entries.append((points[0], "published"))
        style.legend(ax, entries)
        style.title(ax, f"{instance} instance".capitalize())
        for suffix in ["", ", authors' settings"][: 1 + theirs]:
            gap = difference(view, rows[f"powers{suffix}"], rows[f"oppo{suffix}"])
            remarks.append(
                f"On {instance} instance{suffix or ', both tuned'}: "
                f"POWERS - OPPO = {text_of(gap)}; {verdict(gap, 'POWERS', 'OPPO')}."
            )
    return Findings(figure, {"regret": Table(table)}, remarks)
