"""What a learner is run against."""

import dataclasses
import functools
from collections.abc import Callable

from powers_jax.adversaries.base import Adversary
from powers_jax.errors import InputError
from powers_jax.helptext import Documented
from powers_jax.mdp.base import MDP
from powers_jax.mdp.listed import ListedMDP
from powers_jax.simulation.feedback import AnyFeedback, in_short


@dataclasses.dataclass(frozen=True, eq=False)
class PerSeed(metaclass=Documented):
    """A fresh MDP for each seed: `make(seed)`. All of them must have the same shapes.

    Args:
        make: A function from the seed to an MDP.

    Example:
        >>> mdps = pj.PerSeed(lambda seed: pj.random_mixture(seed=seed))
    """

    make: Callable[[int], MDP]

    def __call__(self, seed: int) -> MDP:
        mdp = self._made(seed)
        # The runs of a batch need arrays of one shape, which uneven lists would not have.
        listed = isinstance(mdp, ListedMDP) and not mdp.features.vast
        return mdp.padded() if listed and not self._regular else mdp  # type: ignore[attr-defined]

    @functools.cached_property
    def _regular(self) -> bool:
        return isinstance(mdp := self._made(0), ListedMDP) and mdp.regular

    def _made(self, seed: int) -> MDP:
        if not isinstance(mdp := self.make(seed), MDP):
            raise InputError(f"PerSeed's function gave a {type(mdp).__name__}, not an MDP")
        return mdp

    @functools.cached_property
    def example(self) -> MDP:
        return self(0)


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    mdp: MDP | PerSeed
    adversary: Adversary
    episodes: int
    feedback: AnyFeedback = "full"
    names: dict[str, str] = dataclasses.field(default_factory=dict)  # of its "mdp" and "rewards"

    def __post_init__(self) -> None:
        vars(self)["adversary"] = self.adversary.for_mdp(self.example)
        vars(self)["feedback"] = in_short(self.feedback)

    @property
    def example(self) -> MDP:
        """The MDP, or the one that seed 0 meets."""
        return self.mdp.example if isinstance(self.mdp, PerSeed) else self.mdp
