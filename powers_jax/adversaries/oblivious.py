"""Reward sequences that ignore the learner."""

import dataclasses
from collections.abc import Callable
from typing import Annotated, Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from pydantic import PlainValidator

from powers_jax.adversaries.base import Adversary, Arena, Round
from powers_jax.arguments import Count, Probability, Real, check_shape, real_array
from powers_jax.arrays import at_stage, hashed
from powers_jax.components import static
from powers_jax.errors import InputError, notice
from powers_jax.mdp.amounts import reward_range
from powers_jax.mdp.base import MDP


def _tables(value: Any) -> Any:
    """An array, or a series by id that waits for its MDP."""
    waits = value is None or hasattr(value, "tables_for") or hasattr(value, "columns")
    return value if waits else real_array("tables", value)


def _by_action(rows: Any, states: int, actions: int) -> np.ndarray:
    """[N, 1, 1, A] from [N, A]."""
    if hasattr(rows, "columns"):
        raise InputError("tables is a DataFrame; give pj.load_rewards(frame) to read its headings")
    if rows.shape[1] != actions:
        raise InputError(
            f"the rewards have shape {list(rows.shape)}; expected [N, A] = [N, {actions}]"
        )
    if len(rows) == states > 1:
        raise InputError(
            f"the rewards have shape {list(rows.shape)}, and there are {states} states: give "
            "tables[:, None, None] if each row is an episode, or tables[None, None] if a state"
        )
    notice("each row of the rewards [N, A] was taken for an episode, at every stage and state")
    return rows[:, None, None]


Tables = Annotated[Any, PlainValidator(_tables)]


class Fixed(Adversary):
    """The MDP's own rewards in every episode.

    Example:
        >>> adversary = pj.Fixed()
    """

    prunable = True

    def rewards(self, arena: Arena, memory: Any, round: Round) -> Array:
        return arena.rewards


class Independent(Adversary):
    """Fresh uniform rewards in each episode, with weight `noise` against the MDP's own.

    Args:
        noise: From 0, for the MDP's own rewards, to 1, for pure noise.

    Example:
        >>> adversary = pj.Independent(noise=0.5)
    """

    kind = "random"
    prunable = True
    by_row = True
    noise: Probability = 1.0

    def rewards(self, arena: Arena, memory: Any, round: Round) -> Array:
        # Drawn in float32 so that both precisions meet the same rewards.
        return self._mixed(arena, jax.random.uniform(round.key, arena.rewards.shape, jnp.float32))

    def on_rows(self, arena: Arena, memory: Any, round: Round, places: Array) -> Array:
        """The same numbers: JAX hashes each entry's flat index, and keeps 23 bits."""
        first, second = hashed(round.key, 0, places)
        return self._mixed(
            arena, ((first ^ second) >> 9).astype(jnp.int32).astype(float) * 2.0**-23
        )

    def _mixed(self, arena: Arena, unit: Array) -> Array:
        drawn = arena.low + (arena.high - arena.low) * unit.astype(float)
        return (1 - self.noise) * arena.rewards + self.noise * drawn


class _Cycle(Adversary):
    """Goes round `tables` [N, H, S, A]; by default the MDP's rewards and their mirror image."""

    tables: Tables = None
    silent: Tables = None  # [S]: 1 for a state that pays nothing, such as the end of an episode

    def for_mdp(self, mdp: MDP) -> Self:
        if self.silent is not None:
            if self.tables is None:
                raise InputError(
                    "silent needs `tables`; for terminal states give terminal_pays = False"
                )
            if np.shape(self.silent) != (1,):
                check_shape("silent", self.silent, "S", mdp.reward_table.shape[1:2])
        if hasattr(self.tables, "tables_for"):
            tables = self.tables.tables_for(mdp)
        elif np.ndim(self.tables) == 2 and mdp.rewards.ndim == 3:
            tables = _by_action(self.tables, *mdp.rewards.shape[1:])
        elif hasattr(self.tables, "columns"):
            return dataclasses.replace(self, tables=real_array("tables", self.tables))
        else:
            return self
        ended = getattr(mdp, "ended", None) if tables.shape[2] == 1 else None
        if self.silent is not None:
            ended = self.silent if ended is None else np.maximum(self.silent, ended)
        return dataclasses.replace(self, tables=tables, silent=ended)

    def reward_range(self, own: np.ndarray, low: float, high: float) -> tuple[float, float]:
        if self.tables is None:
            return low, high
        given = self.tables.shape[1:]
        # Stages, or stages and states, may share a table: long series are not expanded.
        shared = [(1, *own.shape[1:]), (1, 1, own.shape[-1])] if own.ndim == 3 else []
        if given not in (own.shape, *shared):
            raise InputError(
                f"the reward tables have shape {list(self.tables.shape)}; expected N tables "
                f"like the MDP's own, [N, {', '.join(map(str, own.shape))}]"
            )
        return reward_range(self.tables)

    def _table(self, arena: Arena, turn: Array) -> Array:
        if self.tables is None:
            return jnp.where(turn % 2 == 0, arena.rewards, arena.low + arena.high - arena.rewards)
        table = jnp.broadcast_to(
            at_stage(self.tables, turn % len(self.tables)), arena.rewards.shape
        )
        return table if self.silent is None else table * (1 - self.silent[:, None])


class Replay(_Cycle):
    """Episode k (from 0) gets `tables[k mod N]`.

    Args:
        tables: Reward tables [N, H, S, A] or [N, A], or what `load_rewards` gives.
        silent: [S], 1 for a state where `tables` are to pay nothing. A series adds final states.

    Example:
        >>> adversary = pj.Replay(tables=np.random.default_rng(0).random((7, 20, 6, 2)))
    """

    prunable = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.tables is None:
            raise InputError("the key 'tables' is missing")

    def rewards(self, arena: Arena, memory: Any, round: Round) -> Array:
        return self._table(arena, round.episode)


class Switching(_Cycle):
    """Jumps to the next of `tables` every `period` episodes.

    Without `tables` it switches between the MDP's rewards r and low + high − r.

    Args:
        period: Episodes from one switch to the next.
        tables: Reward tables [N, H, S, A] or [N, A], or what `load_rewards` gives.
        silent: [S], 1 for a state where `tables` are to pay nothing. A series adds final states.

    Example:
        >>> adversary = pj.Switching(period=150)
    """

    prunable = True
    period: Count = 100

    def rewards(self, arena: Arena, memory: Any, round: Round) -> Array:
        return self._table(arena, round.episode // self.period)


class Drifting(_Cycle):
    """Moves in a straight line to the next of `tables` over each `period` episodes.

    Args:
        period: Episodes from one table to the next.
        tables: Reward tables [N, H, S, A] or [N, A], or what `load_rewards` gives.
        silent: [S], 1 for a state where `tables` are to pay nothing. A series adds final states.

    Example:
        >>> adversary = pj.Drifting(period=400)
    """

    prunable = True
    period: Count = 100

    def rewards(self, arena: Arena, memory: Any, round: Round) -> Array:
        turn, into = jnp.divmod(round.episode, self.period)
        share = into.astype(float) / jnp.asarray(self.period, float)
        return (1 - share) * self._table(arena, turn) + share * self._table(arena, turn + 1)


class Alternating(Adversary):
    """The sequence that defeats follow-the-leader, in every state.

    Even-numbered actions earn ½, 0, 1, 0, 1, … and odd-numbered ones 0, 1, 0, 1, 0, …, so the
    action that has done best so far always earns nothing.

    Example:
        >>> adversary = pj.Alternating()
    """

    prunable = True
    needs_table = True
    by_row = True

    def rewards(self, arena: Arena, memory: Any, round: Round) -> Array:
        actions = jnp.arange(arena.rewards.shape[-1], dtype=jnp.int32)
        paid = (actions + round.episode) % 2 == 0
        unit = jnp.where(paid, jnp.where(round.episode == 0, 0.5, 1.0), 0.0)
        return jnp.broadcast_to(arena.low + (arena.high - arena.low) * unit, arena.rewards.shape)


class RewardFunction(Adversary):
    """Your own JAX function (episode, key) → rewards, which must lie in [low, high].

    Args:
        function: From the episode, counted from 0, and a random key to a table [H, S, A].
        low: The least reward that it gives.
        high: The largest.

    Example:
        >>> adversary = pj.RewardFunction(function=lambda k, key: jnp.full((20, 6, 2), k % 2))
    """

    kind = "function"
    prunable = True
    function: Callable[[Array, Array], Array]
    low: Real = static(0.0)
    high: Real = static(1.0)

    def reward_range(self, own: np.ndarray, low: float, high: float) -> tuple[float, float]:
        return self.low, self.high

    def rewards(self, arena: Arena, memory: Any, round: Round) -> Array:
        return self.function(round.episode, round.key)
