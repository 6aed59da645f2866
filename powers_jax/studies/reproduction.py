"""The paper's figure at the authors' settings, and then the comparison with everything tuned."""

from pathlib import Path
from typing import Any

from powers_jax.reports import style
from powers_jax.reports.names import Term
from powers_jax.reports.rankings import difference, rounded_seeds, verdict
from powers_jax.reports.statistics import seeds_needed
from powers_jax.reports.tables import Table, text_of
from powers_jax.studies.common import Findings, Resources, contests, draw_learners, tuned

# The mean over their 20 runs of (the optimal policy's total reward − the learner's), from the
# logs in github.com/uclaml/POWERS, 591fddd.
_PUBLISHED = {"powers, authors' settings": 1836, "oppo, authors' settings": 1998, "random": 3393}
INSTANCES = {"hard_instance": "the paper's", "authors_instance": "the script's"}
_TUNED = ("powers", "oppo", "auto", "random")
_PANELS = (
    ("The paper's figure, at the authors' settings", "authors_instance", tuple(_PUBLISHED)),
    ("Everything tuned, on the paper's instance", "hard_instance", _TUNED),
    ("Everything tuned, on the script's instance", "authors_instance", _TUNED),
)


def reproduce(out: Path, resources: Resources) -> Findings:
    view = tuned("reproduction", out, resources)
    settings = {problem["mdp"]: rows for problem, rows in contests(view)}
    figure, axes = style.panels(3, size=(3.3, 3.1))
    table: dict[int, dict[str, Any]] = {}  # By setting, since Random is in two panels.
    remarks = []
    for ax, (title, mdp, labels) in zip(axes, _PANELS, strict=True):
        rows, theirs = [settings[mdp][label] for label in labels], labels != _TUNED
        entries = draw_learners(ax, view, rows)
        for row, label in zip(rows, labels, strict=True):
            cells = {
                "instance": INSTANCES[mdp],
                "learner": Term(label),
                "regret": view.interval(row),
            }
            table.setdefault(row, cells | {"published": _PUBLISHED[label] if theirs else None})
        if theirs:
            ends = [view.rows[rows[0]]["episodes"]] * len(labels)
            entries.append(
                (ax.plot(ends, list(_PUBLISHED.values()), "kx", clip_on=False)[0], "published")
            )
        style.legend(ax, entries)
        style.title(ax, title)
        gap = difference(view, *rows[:2])
        words = verdict(gap, "POWERS", "OPPO")
        if gap.low <= 0 <= gap.high:
            words += f" (it would take {rounded_seeds(seeds_needed(*view.final[rows[:2]]))} seeds)"
        remarks.append(f"{title}: POWERS - OPPO = {text_of(gap)}; {words}.")
    remarks += [
        "The script's instance is the one that the authors' code runs; it differs from the "
        "paper's.",
        "POWERS and OPPO each had the same search, on other seeds than these "
        f"{len(view.results.seeds)}. "
        "auto was not tuned.",
    ]
    return Findings(figure, {"regret": Table(list(table.values()))}, remarks)
