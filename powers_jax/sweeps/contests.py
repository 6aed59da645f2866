"""The choices that tuning has to make, and the two searches among given candidates."""

import dataclasses
from collections import defaultdict
from collections.abc import Generator, Iterator
from typing import Any

import numpy as np

from powers_jax.experiments.experiment import Method, Setting, Sweep, Tuning
from powers_jax.learners.base import Learner
from powers_jax.store.results import mean_and_error
from powers_jax.sweeps.criteria import best_first

# Halving starts on a twelfth of the seeds, then keeps a third of the settings for three times as
# many. That costs about a fifth of the full grid.
_FIRST_SHARE, _FACTOR = 12, 3

# A search changes its contest, and yields to have the runs done. It returns the best candidate.
Search = Generator[None, None, int]


@dataclasses.dataclass
class Contest:
    """The candidates of one label, on one problem or on several that share the choice."""

    settings: list[Setting]  # of the tuning sweep, which all contests share and add to
    rows: np.ndarray  # [candidates, problems]: places in `settings`
    given: int  # the first so many candidates are the experiment's own
    met: np.ndarray  # [candidates, seeds]: which tuning seeds each is to meet
    losses: np.ndarray  # [candidates, problems, seeds], on those seeds, and NaN on others

    def learner(self, candidate: int) -> Learner:
        return self.settings[int(self.rows[candidate, 0])].learner

    def add(self, learner: Learner) -> int:
        """A new candidate, and its number."""
        first = len(self.settings)
        self.settings += [self.settings[row]._replace(learner=learner) for row in self.rows[0]]
        self.rows = np.vstack([self.rows, np.arange(first, len(self.settings))])
        self.met = np.vstack([self.met, np.zeros_like(self.met[0])])
        return len(self.rows) - 1

    def scores(self, seeds: Any = True) -> np.ndarray:
        """[candidates]: the mean loss on the worst problem, over those of `seeds` that each met."""
        count, problems, width = self.losses.shape
        met = (self.met & seeds).repeat(problems, axis=0)
        return mean_and_error(self.losses.reshape(-1, width), met)[0].reshape(count, -1).max(1)


def contests_of(sweep: Sweep) -> list[Contest]:
    found: dict[Any, dict[Any, list[int]]] = defaultdict(lambda: defaultdict(list))
    for row, (problem, _, label) in enumerate(sweep.settings):
        whichever = (problem.mdp, problem.episodes, problem.feedback)
        found[whichever if sweep.tuning.across else problem, label][problem].append(row)
    contests = []
    for problems in found.values():
        rows = np.array(list(problems.values())).T
        unknown = np.full((*rows.shape, len(sweep.seeds)), np.nan)
        met = np.zeros((len(rows), len(sweep.seeds)), bool)
        contests.append(Contest(sweep.settings, rows, len(rows), met, unknown))
    return contests


def rounds(seeds: int, method: Method) -> Iterator[int]:
    """How many seeds the surviving settings have met after each round."""
    count = max(1, seeds // _FIRST_SHARE)
    while method == "halving" and count < seeds:
        yield count
        count *= _FACTOR
    yield seeds


def eliminate(contest: Contest, tuning: Tuning) -> Search:
    """Successive halving, of which the full grid is the case with one round."""
    alive = np.arange(contest.given)
    for seeds in rounds(tuning.seeds, tuning.method):
        if len(alive) > 1:
            contest.met[alive, :seeds] = True
            yield
            alive = alive[best_first(contest.scores()[alive])][: -(-len(alive) // _FACTOR)]
    return int(alive[0])
