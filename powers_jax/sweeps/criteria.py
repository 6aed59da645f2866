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
    "violation": "less",
    "strong_violation": "less",
    "penalty": "less",
    "grid_error": "less",
    "coverage": "more",
    "optimism": "more",
    "variance_coverage": "more",
    "theta_error": "less",
}

# Those that a learner can improve by breaking a constraint, and what its penalty does to each.
_CHARGED = {"regret": 1, "dynamic_regret": 1, "return": -1}


class Criterion(NamedTuple):
    metric: str = "regret"
    better: Better = "less"

    def charged(self, results: Results) -> np.ndarray:
        """[settings]: whether a setting's losses include a penalty for breaking its constraint."""
        if self.metric not in _CHARGED or "penalty" not in results.metrics:
            return np.zeros(len(results.done), bool)
        # Elsewhere a metric of that name would be the user's own.
        own = "penalty" in results.metadata.get("metrics", [])
        return np.isfinite(results.final("penalty")).any(1) & (not own)

    def losses(self, results: Results) -> np.ndarray:
        """[settings, seeds]: less is better, and NaN has no place in a ranking.

        Every choice, ranking and tie is made on these numbers. Under a constraint they include
        the `penalty`, which is more than the violation can have bought.
        """
        final = results.final(self.metric)
        if (charged := self.charged(results)).any():
            penalty = np.where(charged[:, None], results.final("penalty"), 0)
            final = final + _CHARGED[self.metric] * penalty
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
