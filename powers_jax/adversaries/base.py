"""The interface of an adversary."""

import abc
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from jax import Array

from powers_jax.components import Component
from powers_jax.mdp.base import MDP


class Arena(NamedTuple):
    """What an adversary knows of the MDP. Rewards are in the user's units.

    Example:
        >>> arena = pj.Arena(jnp.zeros((2, 3, 2)), low=0.0, high=1.0, mask=None)
    """

    rewards: Array  # the MDP's own: [H, S, A], or the parameters of its reward function
    low: Array  # every reward played must lie in [low, high]
    high: Array
    mask: Array | None  # [H or 1, S, A]: the available actions, or None for all


class Round(NamedTuple):
    """What an adversary sees before an episode: the policy, but none of the draws to come.

    Example:
        >>> round = pj.Round(episode=0, policy=jnp.full((2, 3, 2), 0.5), key=None)
    """

    episode: Array  # from 0
    policy: Array  # [H, S, A]
    key: Array  # the adversary's own randomness for this episode


class Adversary(Component, abc.ABC):
    """Chooses each episode's rewards. Only `rewards` is required; fields are its parameters.

    Args:
        terminal_pays: False makes the MDP's terminal states pay 0, whatever is played. By default
            they pay what is played, with a notice; True does so without one.

    Example:
        >>> class Halved(pj.Adversary):
        ...     def rewards(self, arena, memory, round):
        ...         return arena.rewards / 2
    """

    needs_table: ClassVar[bool] = False
    """True if it cannot work on the parameters of a reward function."""

    by_row: ClassVar[bool] = False
    """For the package's own classes: true if `on_rows` can play on the states that were kept."""

    terminal_pays: bool | None = None

    def for_mdp(self, mdp: MDP) -> Self:
        """The adversary as it plays on this MDP. It is called once, before anything is traced."""
        return self

    def reward_range(self, own: np.ndarray, low: float, high: float) -> tuple[float, float]:
        """The interval its rewards stay in, given the MDP's own rewards and their interval."""
        return low, high

    def init(self, arena: Arena) -> Any:
        """Its memory before the first episode: any pytree of arrays."""
        return ()

    @abc.abstractmethod
    def rewards(self, arena: Arena, memory: Any, round: Round) -> Array:
        """The episode's rewards, in the shape of `arena.rewards`."""

    def on_rows(self, arena: Arena, memory: Any, round: Round, places: Array) -> Array:
        """`rewards` on a pruned table, whose entries have these flat `places` in the whole one."""
        return self.rewards(arena, memory, round)

    def update(self, arena: Arena, memory: Any, round: Round, states: Array, actions: Array) -> Any:
        """Its memory after an episode with these states [H + 1] and actions [H]."""
        return memory
