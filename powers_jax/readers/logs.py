"""Logged steps (state, action, reward, next state), which give the empirical MDP."""

from collections.abc import Sequence

import numpy as np

from powers_jax.errors import InputError, notice
from powers_jax.mdp.transitions import Transitions
from powers_jax.readers import columns
from powers_jax.readers.account import listing, plain
from powers_jax.readers.numbers import read_numbers
from powers_jax.readers.spreadsheet import Grid, Sheet

# These say when a step was taken, or that the log was cut there, and nothing of the model.
_WHEN = {*columns.HEADINGS["episode"].split(), "t", "step", "timestep", "time", "truncated"}
_WHEN |= {"episodeid", "run", "trial", "trajectory", "traj"}


def pooled(
    grid: Grid, found: Sequence[str | None], given: columns.Columns | None, name: str
) -> list[str | None]:
    """The meanings of a log's columns, in which a step's time is no stage unless the user says."""
    found, header, times = list(found), columns.headings_of(grid), []
    for place, word in enumerate(columns.given_for(header, given, "columns")):
        if word is None and plain(header[place]) in _WHEN:
            found[place] = "ignore"
            times.append(header[place])
        elif found[place] == "outcome":
            found[place] = None
    if times:
        notice(
            f"{name}: steps were pooled whatever their {listing(times)}; a column that `columns` "
            'calls "stage" gives each stage its own model'
        )
    return found


def frequencies(sheet: Sheet, mark: str, steps: Transitions, name: str) -> Transitions:
    """Each step with its share of those from its state and action."""
    if "count" in sheet.columns:
        steps = steps._replace(probability=read_numbers(sheet, "count", mark))
        for row in np.flatnonzero(steps.probability < 0)[:1]:
            raise InputError(f"row {sheet.lines[row]}: the count is negative")
    visits = steps.total()
    seen = visits > 0
    notice(
        f"{name} has no column of probabilities, so it was read as a log of {visits.sum():,.0f} "
        "steps, with their frequencies as probabilities and their mean rewards. "
        f"{(~seen).sum():,} of the {seen.size:,} pairs of a state and an action were never seen"
        + ", and those actions are not available there"
        * (not seen.all())
    )
    return steps._replace(probability=steps.probability / np.where(visits, visits, 1)[steps[1:4]])
