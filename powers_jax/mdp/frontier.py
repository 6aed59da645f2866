"""The most reward that a budget allows: a linear program with one constraint, and no solver.

Each policy is a point (cost, reward), and the best ones form a concave frontier. Given a point on
each side of the budget, the plan for r − λc, with λ the slope between them, is the point that lies
farthest above their line. It replaces the one on its side, until none lies above.

Costs here are *extra* costs: the advantages over the cheapest policy. They are never negative, and
exactly 0 along that policy, so rounding cannot make a tight budget look as if it were not kept.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from powers_jax.arrays import at_stage
from powers_jax.mdp.kernel import Kernel

_MOST_PLANS = 200  # About ten are needed. A search that uses them all gives NaN.
_STEEPEST = 1e30


class Point(NamedTuple):
    reward: Any
    cost: Any


class Best(NamedTuple):
    value: Any
    multiplier: Any  # λ: what one more unit of budget would earn


class _Bracket(NamedTuple):
    within: Point
    beyond: Point
    open: Any  # whether a point may still lie above their line
    plans: Any


class Program(NamedTuple):
    """max E Σ rewards, subject to E Σ extra ≤ slack. NumPy arrays are solved in float64."""

    kernel: Kernel
    initial: Any  # [S]
    mask: Any
    rewards: Any  # [H, S, A]
    extra: Any  # [H, S, A]
    slack: Any

    @property
    def _library(self) -> Any:
        return np if isinstance(self.rewards, np.ndarray) else jnp

    def _plan(self, score: Callable[[Point], Any]) -> Point:
        """The point of the policy that is greedy for this score of its two Q functions."""
        xp, (horizon, states, actions) = self._library, self.rewards.shape

        def step(ahead: Point, stage: Any) -> tuple[Point, None]:
            here = zip(at_stage((self.rewards, self.extra), stage), ahead, strict=True)
            q = Point(*(now + self.kernel.expect(stage, later) for now, later in here))
            scores = score(q)
            if self.mask is not None:
                scores = xp.where(at_stage(self.mask, stage), scores, -np.inf)
            chosen = scores.argmax(-1)[:, None] == xp.arange(actions)[None]
            return Point(*(xp.where(chosen, one, 0).sum(-1) for one in q)), None

        values = Point(xp.zeros(states), xp.zeros(states))
        if xp is np:
            for stage in reversed(range(horizon)):
                values, _ = step(values, stage)
        else:
            values, _ = lax.scan(step, values, jnp.arange(horizon, dtype=jnp.int32), reverse=True)
        return Point(*((self.initial * one).sum() for one in values))

    def _slope(self, bracket: _Bracket) -> Any:
        xp, (within, beyond, *_) = self._library, bracket
        run = xp.maximum(beyond.cost - within.cost, 1 / _STEEPEST)
        return xp.clip((beyond.reward - within.reward) / run, 0, _STEEPEST)

    def _narrowed(self, bracket: _Bracket) -> _Bracket:
        xp, (within, beyond, _, plans), slope = self._library, bracket, self._slope(bracket)
        new = self._plan(lambda q: q.reward - slope * q.cost)
        height = (new.reward - within.reward) - slope * (new.cost - within.cost)
        noise = np.finfo(height.dtype).eps * (abs(within.reward) + abs(beyond.reward))
        # Only rounding can put a point outside the bracket, and to take it could go in circles.
        better = (height > noise) & (within.cost <= new.cost) & (new.cost < beyond.cost)

        def replaced(side: Any, old: Point) -> Point:
            return jax.tree.map(lambda *both: xp.where(better & side, *both), new, old)

        kept = new.cost <= self.slack
        return _Bracket(replaced(kept, within), replaced(~kept, beyond), better, plans + 1)

    def solve(self) -> Best:
        xp = self._library
        cheapest, richest = self._plan(lambda q: -q.cost), self._plan(lambda q: q.reward)
        binds = richest.cost > self.slack
        bracket = _Bracket(cheapest, richest, binds, xp.int32(0))

        def going(bracket: _Bracket) -> Any:
            return bracket.open & (bracket.plans < _MOST_PLANS)

        if xp is np:
            while going(bracket):
                bracket = self._narrowed(bracket)
        else:
            bracket = lax.while_loop(going, self._narrowed, bracket)
        slope = xp.where(binds, self._slope(bracket), 0)
        value = bracket.within.reward + slope * (self.slack - bracket.within.cost)
        value = xp.where(binds, value, richest.reward)
        return Best(xp.where(bracket.open, np.nan, value), slope)
