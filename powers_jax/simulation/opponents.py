"""An adversary as the episode meets it: in the learner's units, and on the learner's rows.

An adversary thinks in the user's states and reward units. A learner's rewards are scaled, and its
states may have been pruned. All that translates between the two is here.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from powers_jax.adversaries.base import Adversary, Arena, Round
from powers_jax.adversaries.oblivious import Fixed
from powers_jax.arguments import check_shape
from powers_jax.components import is_builtin
from powers_jax.simulation.world import World


class Opponent:
    """It plays on the whole MDP."""

    def __init__(self, adversary: Adversary, world: World) -> None:
        self.adversary, self.world = adversary, world

    @property
    def arena(self) -> Arena:
        return self.world.arena

    def init(self) -> Any:
        return self.adversary.init(self.arena)

    def round(self, index: Array, table: Array, key: Array) -> Round:
        """What it sees of the episode in which the learner plays `table`."""
        return Round(index, self.world.policy_for_adversary(table), key)

    def played(self, memory: Any, round: Round) -> Array:
        """The rewards as the adversary gives them."""
        rewards = jnp.asarray(self.adversary.rewards(self.arena, memory, round), float)
        name = f"what the adversary {self.adversary.kind!r} plays"
        check_shape(name, rewards, "as the MDP's rewards", self.arena.rewards.shape)
        return rewards

    def rewards(self, memory: Any, round: Round) -> Array:
        return self.world.for_learner(self.played(memory, round))

    def update(self, memory: Any, round: Round, states: Array, actions: Array) -> Any:
        seen = self.world.states_for_adversary(states)
        return self.adversary.update(self.arena, memory, round, seen, actions)


class _OnRows(Opponent):
    """It skips the states that were pruned, too."""

    @property
    def arena(self) -> Arena:
        whole, mask = self.world.arena, self.world.task.features.mask
        return whole._replace(rewards=self.world.kept(whole.rewards), mask=mask)

    def round(self, index: Array, table: Array, key: Array) -> Round:
        return Round(index, table, key)

    def rewards(self, memory: Any, round: Round) -> Array:
        whole = self.world.arena.rewards
        places = self.world.kept(jnp.arange(whole.size, dtype=jnp.uint32).reshape(whole.shape))
        return self.world.scaled(self.adversary.on_rows(self.arena, memory, round, places))

    def update(self, memory: Any, round: Round, states: Array, actions: Array) -> Any:
        return self.adversary.update(self.arena, memory, round, states, actions)


class _AlreadyPruned(Opponent):
    """It plays the MDP's own rewards, which the world holds on the learner's rows."""

    def rewards(self, memory: Any, round: Round) -> Array:
        return self.world.own_rewards


def is_fixed(adversary: Adversary) -> bool:
    return type(adversary) is Fixed


def opponent_in(world: World, adversary: Adversary) -> Opponent:
    if world.rows is None:
        return Opponent(adversary, world)
    if is_builtin(type(adversary)) and adversary.by_row and jax.threefry_partitionable.value:
        return _OnRows(adversary, world)
    return (_AlreadyPruned if is_fixed(adversary) else Opponent)(adversary, world)
