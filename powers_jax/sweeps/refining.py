"""A search in rounds, each of which draws new settings around the leaders.

CMA-ES makes the draws, from a warm start on the given candidates (Nomura et al. 2021). New settings
meet a few seeds, and leaders meet all. Every step follows from the candidates and their results,
so the search keeps no state: it resumes by replaying.
"""

import zlib
from collections import defaultdict
from typing import Any

import cmaes
import jax
import numpy as np

from powers_jax.batching.runner import numbers_of
from powers_jax.errors import InputError
from powers_jax.experiments.experiment import Tuning
from powers_jax.experiments.grids import rounded, with_numbers
from powers_jax.learners.base import Learner
from powers_jax.sweeps.contests import Contest, Search
from powers_jax.sweeps.criteria import best_first

_FIRST_SHARE = 12  # of the seeds, which a new setting meets
_LEAST_DRAWS, _DRAWS_PER_LEADER, _MOST_FORMS = 12, 6, 2
_WARM_SHARE = 0.1  # of the given candidates, on which the first draws are centred
_FIRST_STEP, _RIM = 0.1, 0.2  # as shares of a range
_REACH = 1000  # the factor by which a value may pass its given range


def _form(learner: Learner) -> Any:
    """What a search cannot move: the class, its words, flags and arrays, and which numbers are 0.

    A 0 switches a term off, or tells a constant from a multiple of "theory".
    """
    leaves, structure = jax.tree.flatten(learner)
    return structure, tuple(bool(leaf) if np.isscalar(leaf) else id(leaf) for leaf in leaves)


class _Strategy:
    """Moves the numbers that vary among some given candidates of one form."""

    def __init__(self, contest: Contest, members: list[int], draws: int, seed: int) -> None:
        self.members, self._contest, self._draws, self._seed = members, contest, draws, seed
        self._example = contest.learner(members[0])
        values = np.array([numbers_of(contest.learner(one)) for one in members], float)
        self._free = np.ptp(values, axis=0) > 0
        self._log = values[:, self._free].min(0) > 0
        scaled = self._scaled(members)
        self._low, span = scaled.min(0), np.ptp(scaled, axis=0)
        reach = np.where(self._log, np.log(_REACH), 10 * span)
        self._bounds = self._low - reach, self._low + span + reach
        # Points are in units of the first step, which on a coarse grid is half a cell.
        cells = np.array([len(set(column)) - 1 for column in scaled.T])
        self._unit = span * np.maximum(_FIRST_STEP, 0.5 / cells)
        ranks = best_first(best_first(contest.scores()[members]))
        known = list(zip(self._points(members), ranks.tolist(), strict=True))
        self._start(*cmaes.get_warm_start_mgd(known, max(_WARM_SHARE, 1.5 / len(known)), 1.0))
        self._asked: list[tuple[np.ndarray, int | None]] = []

    def _start(self, mean: np.ndarray, sigma: float, covariance: np.ndarray) -> None:
        seed = (self._seed + len(self.members)) % 2**32
        self._cma = cmaes.CMA(mean, sigma, seed=seed, population_size=self._draws, cov=covariance)

    def _scaled(self, candidates: list[int]) -> np.ndarray:
        learners = map(self._contest.learner, candidates)
        values = np.array([numbers_of(learner) for learner in learners], float)[:, self._free]
        return np.log(values, out=values, where=self._log)

    def _points(self, candidates: list[int]) -> np.ndarray:
        return (self._scaled(candidates) - self._low) / self._unit

    def _learner(self, point: np.ndarray) -> Learner | None:
        """None if the learner refuses those values."""
        values = (self._low + self._unit * point).clip(*self._bounds)
        numbers = np.array(numbers_of(self._example), float)
        numbers[self._free] = rounded(np.exp(values, out=values, where=self._log))
        try:
            learner = with_numbers(self._example, numbers.tolist())
        except InputError:
            return None
        return learner if _form(learner) == _form(self._example) else None

    def ask(self, order: np.ndarray, seeds: int) -> None:
        """Add a round's candidates to the contest. `order` has all of its own, best first."""
        points = self._points(order[np.isin(order, self.members)].tolist())
        low, high, top = points.min(0), points.max(0), points[: max(1, len(points) // 8)]
        rim = (points[0] == low) & (top.max(0) <= low + _RIM * (high - low))
        rim |= (points[0] == high) & (top.min(0) >= high - _RIM * (high - low))
        if rim.any():  # The leaders crowd the rim of all that was tried, and CMA-ES would creep.
            self._start(points[0], 1.0, np.diag(np.where(rim, (high - low) / 2, 1) ** 2))
        known = {tuple(numbers_of(self._contest.learner(one))): one for one in self.members}
        self._asked = []
        for point in [self._cma.ask() for _ in range(self._draws)]:
            learner = self._learner(point)
            if learner is not None and (numbers := tuple(numbers_of(learner))) not in known:
                self.members.append(self._contest.add(learner, seeds))
                known[numbers] = self.members[-1]
            self._asked.append((point, None if learner is None else known[numbers]))

    def tell(self, scores: np.ndarray) -> None:
        """Refused and failed settings come last."""
        losses = np.array([np.nan if one is None else scores[one] for _, one in self._asked])
        self._cma.tell([(self._asked[one][0], rank) for rank, one in enumerate(best_first(losses))])


def _strategies(contest: Contest, draws: int, search_seed: int) -> list[_Strategy]:
    """One for each of the leading forms that have a number to move."""
    forms = defaultdict(list)
    for candidate in best_first(contest.scores()).tolist():
        forms[_form(contest.learner(candidate))].append(candidate)
    numbers = [tuple(numbers_of(contest.learner(one))) for one in range(contest.given)]
    movable = [one for one in forms.values() if len({numbers[c] for c in one}) > 1][:_MOST_FORMS]
    seed = zlib.crc32(np.concatenate([[search_seed], *numbers]).astype("<f8").tobytes())
    return [_Strategy(contest, members, draws // len(movable), seed) for members in movable]


def _standing(contest: Contest, few: int, seeds: int) -> np.ndarray:
    """The candidates, best first, with those seen on few seeds put on the others' footing.

    A good score on few seeds is partly luck, and those seeds may be easy or hard ones. The
    candidates that have met all the seeds show how much both are worth.
    """
    scores, full = contest.scores(), contest.seeds == seeds
    shifts = (scores - contest.scores(few))[full & np.isfinite(scores)]
    return best_first(np.where(full, scores, scores + (np.median(shifts) if len(shifts) else 0)))


def refine(contest: Contest, tuning: Tuning) -> Search:
    if contest.given == 1:
        return 0
    few, draws = -(-tuning.seeds // _FIRST_SHARE), max(contest.given // 2, _LEAST_DRAWS)
    leaders = draws // _DRAWS_PER_LEADER
    contest.seeds[:] = few
    yield
    strategies = _strategies(contest, draws, tuning.search_seed)
    for _ in range(tuning.rounds):
        order = _standing(contest, few, tuning.seeds)
        contest.seeds[order[:leaders]] = tuning.seeds
        for strategy in strategies:
            strategy.ask(order, few)
        yield
        for strategy in strategies:
            strategy.tell(contest.scores(few))
    order = _standing(contest, few, tuning.seeds)
    while True:  # A second look at the leaders, until the best has met every seed.
        contest.seeds[order[: 2 * leaders]] = tuning.seeds
        yield
        order = _standing(contest, few, tuning.seeds)
        if contest.seeds[order[0]] == tuning.seeds:
            return int(order[0])
