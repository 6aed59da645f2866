"""What a user should know about a choice: candidates that failed, and values on an edge."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from powers_jax.store.results import Results, mean_and_error
from powers_jax.sweeps.contests import Contest
from powers_jax.sweeps.criteria import Criterion, best_first
from powers_jax.sweeps.refining import REACH

Parameters = dict[str, Any]


def _magnitude(value: Any) -> tuple[str, float] | None:
    """A number, or a multiple of a formula, as (formula, number)."""
    if isinstance(value, str):
        factor, _, name = value.rpartition("*")
        return (name, float(factor or 1)) if name in ("theory", "log_det") else None
    return None if value is None or isinstance(value, bool) else ("", value)


def _side(values: list[Any], value: Any) -> tuple[str, bool] | None:
    """The edge of `values` that `value` is on or past, if any, and whether it is past it."""
    if (chosen := _magnitude(value)) is None or chosen[1] == 0:  # Nothing lies below 0.
        return None
    line = sorted({one for one in map(_magnitude, values) if one and one[0] == chosen[0]})
    if len(line) < 2 or line[0] < chosen < line[-1]:
        return None
    return "lower" if chosen <= line[0] else "upper", chosen not in line


def _at_the_limit(given: list[Any], value: Any) -> bool:
    name, chosen = _magnitude(value) or ("", 0)
    line = [one[1] for one in map(_magnitude, given) if one and one[0] == name and one[1] > 0]
    reach = 0.999 * REACH  # Values are rounded.
    return bool(line) and chosen > 0 and not min(line) / reach < chosen < max(line) * reach


def _edges(contest: Contest, tried: list[Parameters], best: int) -> Iterator[str]:
    scores = contest.scores()
    for name, value in tried[best].items():
        values = [parameters.get(name) for parameters in tried]
        rivals = scores[[other != value for other in values]]
        # An edge says nothing if no other value could be judged, or if another did just as well.
        if np.isnan(rivals).all() or (rivals == scores[best]).any():
            continue
        if side := _side(values[: contest.given], value):
            start = f"the best {name}, {value}, is"
            if not side[1]:
                if _side(values, value):  # Or else the search has looked beyond it.
                    yield f"{start} on the {side[0]} edge of its grid"
            elif _at_the_limit(values[: contest.given], value):
                yield (
                    f"{start} past the {side[0]} edge of its grid, as far as a search may go; move "
                    "the range to look further"
                )
            elif _side(values, value):
                yield f"{start} past the {side[0]} edge of its grid, and may lie further out still"
            else:
                yield f"{start} past the {side[0]} edge of its grid, where the search followed it"


def _better_failure(contest: Contest, failed: np.ndarray, best: int) -> int | None:
    """The failed candidate that was furthest ahead of the best on the runs that did not fail."""
    shape = (-1, contest.losses.shape[2])
    sound = np.isfinite(contest.losses + contest.losses[best]).reshape(shape)
    ours, theirs = (
        mean_and_error(losses.reshape(shape), sound)[0].reshape(len(failed), -1).max(1)
        for losses in np.broadcast_arrays(contest.losses, contest.losses[best])
    )
    gaps = np.where(failed, ours - theirs, np.nan)
    return int(first) if gaps[first := best_first(gaps)[0]] < 0 else None


def doubts_about(
    contest: Contest, tried: list[Parameters], best: int, trials: Results, criterion: Criterion
) -> Iterator[str]:
    """`tried` has the hyperparameters that tell the candidates apart."""
    if len(tried) == 1:
        return
    failed = (trials.failed[contest.rows] & contest.met[:, None]).any((1, 2))
    if np.isnan(contest.scores()[best]):
        why = "failed runs" if failed[best] else f"no {criterion.metric}"
        yield f"the candidates that were left all had {why}, so the choice is arbitrary"
        return
    ahead = _better_failure(contest, failed, best)
    if count := int(failed.sum()):
        text = f"{count} of {len(tried)} candidates " + (
            "was dropped because runs of it failed"
            if count == 1
            else "were dropped because runs of them failed"
        )
        if ahead is not None:
            named = ", ".join(f"{name}={value}" for name, value in tried[ahead].items())
            text += f"; where it did not fail, the one with {named} beat the chosen one"
        yield text
    if ahead is None:  # Or else the better values lie towards it, whatever edge the choice is on.
        yield from _edges(contest, tried, best)
