"""A search in rounds, each of which draws new settings around the leaders.

CMA-ES makes the draws, from a warm start on the given candidates (Nomura et al. 2021). A round's
settings meet a few seeds, and its leaders then meet all. Each round takes the next few, or the
search would fit their luck. Every step follows from the candidates and their results, so the
search keeps no state: it resumes by replaying.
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
_LEAST_DRAWS, _MOST_FORMS = 12, 2
_DRAWS_PER_LEADER, _LEAST_LEADERS, _LAST_LOOK = 12, 2, 3
_WARM_SHARE = 0.1  # of the given candidates, on which the first draws are centred
_FIRST_STEP, _RIM = 0.1, 0.2  # as shares of a range
REACH = 1000  # the factor by which a value may pass its given range


def _form(learner: Learner) -> Any:
    """What a search cannot move: the class, its words, flags and arrays, and which numbers are 0.

    A 0 switches a term off, or tells a constant from a multiple of "theory".
    """
    leaves, structure = jax.tree.flatten(learner)
    return structure, tuple(bool(leaf) if np.isscalar(leaf) else id(leaf) for leaf in leaves)


class _Strategy:
    """Moves the numbers that vary among some given candidates of one form."""

    def __init__(self, contest: Contest, members: list[int], draws: int, seed: int) -> None:
        """`members` are best first."""
        self._contest, self._draws, self._seed = contest, draws, seed
        self._known = {tuple(numbers_of(contest.learner(one))): one for one in members}
        self._latest = members  # the last round's candidates, best first
        self._example = contest.learner(members[0])
        values = np.array([numbers_of(contest.learner(one)) for one in members], float)
        self._free = np.ptp(values, axis=0) > 0
        self._log = values[:, self._free].min(0) > 0
        scaled = self._scaled(members)
        self._low, span = scaled.min(0), np.ptp(scaled, axis=0)
        reach = np.where(self._log, np.log(REACH), 10 * span)
        self._bounds = self._low - reach, self._low + span + reach
        # Points are in units of the first step, which on a coarse grid is half a cell.
        cells = np.array([len(set(column)) - 1 for column in scaled.T])
        self._unit = span * np.maximum(_FIRST_STEP, 0.5 / cells)
        ranked = [(point, float(rank)) for rank, point in enumerate(self._points(members))]
        self._start(*cmaes.get_warm_start_mgd(ranked, max(_WARM_SHARE, 1.5 / len(ranked)), 1.0))
        self._asked: list[tuple[np.ndarray, int | None]] = []

    def _start(self, mean: np.ndarray, sigma: float, covariance: np.ndarray) -> None:
        seed = (self._seed + len(self._known)) % 2**32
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

    def _stride_outwards(self) -> None:
        """Start afresh if the leaders crowd the rim of all that was tried. CMA-ES would creep."""
        tried = self._points(list(self._known.values()))
        top = self._points(self._latest[: max(1, len(self._latest) // 8)])
        low, high = tried.min(0), tried.max(0)
        rim = (top[0] == low) & (top.max(0) <= low + _RIM * (high - low))
        rim |= (top[0] == high) & (top.min(0) >= high - _RIM * (high - low))
        if rim.any():
            self._start(top[0], 1.0, np.diag(np.where(rim, (high - low) / 2, 1) ** 2))

    def ask(self) -> list[int]:
        """A round's candidates. Those that are new are added to the contest."""
        self._stride_outwards()
        self._asked = []
        for point in [self._cma.ask() for _ in range(self._draws)]:
            if (learner := self._learner(point)) is None:
                self._asked.append((point, None))
                continue
            if (numbers := tuple(numbers_of(learner))) not in self._known:
                self._known[numbers] = self._contest.add(learner)
            self._asked.append((point, self._known[numbers]))
        return [one for _, one in self._asked if one is not None]

    def tell(self, scores: np.ndarray) -> None:
        """Refused and failed settings come last."""
        losses = np.array([np.nan if one is None else scores[one] for _, one in self._asked])
        ranked = [self._asked[place] for place in best_first(losses)]
        self._cma.tell([(point, rank) for rank, (point, _) in enumerate(ranked)])
        self._latest = [one for _, one in ranked if one is not None] or self._latest


def _strategies(contest: Contest, draws: int, search_seed: int) -> list[_Strategy]:
    """One for each of the leading forms that have a number to move."""
    forms = defaultdict(list)
    for candidate in best_first(contest.scores()).tolist():
        forms[_form(contest.learner(candidate))].append(candidate)
    numbers = [tuple(numbers_of(contest.learner(one))) for one in range(contest.given)]
    movable = [one for one in forms.values() if len({numbers[c] for c in one}) > 1][:_MOST_FORMS]
    seed = zlib.crc32(np.concatenate([[search_seed], *numbers]).astype("<f8").tobytes())
    return [_Strategy(contest, members, draws // len(movable), seed) for members in movable]


def _promote(contest: Contest, among: Any, scores: np.ndarray, count: int) -> bool:
    """Have the best few meet all the seeds. It tells whether any sound ones were left to do so."""
    among = np.unique(np.array(among, int))
    among = among[~contest.met[among].all(1) & np.isfinite(scores[among])]
    contest.met[among[best_first(scores[among])[:count]]] = True
    return len(among) > 0


def refine(contest: Contest, tuning: Tuning) -> Search:
    if contest.given == 1:
        return 0
    few, draws = -(-tuning.seeds // _FIRST_SHARE), max(contest.given // 2, _LEAST_DRAWS)
    leaders = max(draws // _DRAWS_PER_LEADER, _LEAST_LEADERS)
    contest.met[:] = seeds = np.arange(tuning.seeds) < few
    yield
    strategies, latest = _strategies(contest, draws, tuning.search_seed), [*range(contest.given)]
    scores = contest.scores()
    for _ in range(tuning.rounds):
        _promote(contest, latest, scores, leaders)
        latest = [one for strategy in strategies for one in strategy.ask()] or latest
        contest.met[latest] |= (seeds := np.roll(seeds, few))
        yield
        scores = contest.scores(seeds)
        for strategy in strategies:
            strategy.tell(scores)
    # A last look at the leaders, and at further ones for as long as all of those fail.
    _promote(contest, latest, scores, _LAST_LOOK * leaders)
    while True:
        yield
        scores = contest.scores()
        sure = np.where(contest.met.all(1), scores, np.nan)
        if np.isfinite(sure).any() or not _promote(contest, range(len(sure)), scores, draws):
            return int(best_first(sure)[0])
