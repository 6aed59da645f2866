"""What "best" means. Tuning and reports both ask here, so they cannot disagree."""

from typing import NamedTuple

import numpy as np

from powers_jax.errors import InputError
from powers_jax.experiments.experiment import Better
from powers_jax.store.results import Results

_BETTER: dict[str, Better] = {
    "regret": "less",
    "dynamic_regret": "less",
    "return": "more",
    "grid_error": "less",
    "coverage": "more",
    "optimism": "more",
    "variance_coverage": "more",
    "theta_error": "less",
}


class Criterion(NamedTuple):
    metric: str = "regret"
    better: Better = "less"

    def losses(self, results: Results) -> np.ndarray:
        """[settings, seeds]: less is better, and NaN has no place in a ranking.

        Every choice, ranking and tie is made on these numbers.
        """
        final = results.final(self.metric)
        return final if self.better == "less" else -final


def criterion_of(metric: str, better: Better | None = None) -> Criterion:
    """A guess at the direction could crown the worst setting, so an unknown one must be given."""
    if (direction := better or _BETTER.get(metric)) is None:
        raise InputError(
            f"is more {metric} better, or less? Give better = 'more' or 'less' (--better)"
        )
    return Criterion(metric, direction)


def best_first(losses: np.ndarray) -> np.ndarray:
    """The order of mean losses. NaN is last, so a setting with a failed run is never preferred."""
    return np.argsort(losses, kind="stable")
