"""Sets of kernels: one known kernel, a box, or an L1 ball, for each stage, state and action.

Each set answers two questions: the best case of p·f, and the member nearest to some weights in KL.
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from powers_jax.arrays import at_stage
from powers_jax.parts.counts import Support

NEVER = -1e30  # The logarithm of 0, in a form that can be added and subtracted.
_SLACK = 1e-4  # A set is at least this wide, so that it has an inside.
_COMPARED = 12  # Up to this many successors, comparing all pairs beats sorting.
_PAIRED = 6  # Up to this many, it also beats clipping in rounds.


class Nearest(NamedTuple):
    log_p: Array  # [H, S, A, J]
    groups: tuple[Array, ...]  # [H, S, A, J] each: entries that move together with the weights


def log_of(values: Array) -> Array:
    return jnp.where(values > 0, jnp.log(jnp.where(values > 0, values, 1)), NEVER)


def log_sum(logs: Array, axis: Any = -1) -> Array:
    """log Σ exp, with the axes kept."""
    top = logs.max(axis, keepdims=True)
    return top + jnp.log(jnp.exp(logs - top).sum(axis, keepdims=True))


def _filled(values: Array, room: Array, amount: Array) -> Array:
    """Σ x·values, for `amount` handed out to the largest values first and within `room`."""
    if (count := room.shape[-1]) <= _COMPARED:
        mine, others, place = values[..., None], values[..., None, :], jnp.arange(count)
        ahead = (others > mine) | ((others == mine) & (place < place[:, None]))
        used = jnp.where(ahead, room[..., None, :], 0).sum(-1)
    else:
        order = jnp.argsort(-values, axis=-1)
        values = jnp.take_along_axis(values, order, -1)
        room = jnp.take_along_axis(room, jnp.broadcast_to(order, room.shape), -1)
        used = room.cumsum(-1) - room
    return ((amount[..., None] - used).clip(0, room) * values).sum(-1)


def _shared_out(log_w: Array, free: Array, fixed: Array, total: Any) -> Array:
    """log c·w, with the c at which the free entries and the fixed amounts give this total."""
    rest = jnp.maximum(total - fixed.sum(-1, keepdims=True), 1e-30)
    logs = jnp.where(free, log_w, NEVER)
    logs -= logs.max(-1, keepdims=True)
    return logs + jnp.log(rest / jnp.exp(logs).sum(-1, keepdims=True))


def _within(values: Array, low: Any, high: Any) -> Array:
    """`clip`, without the care for NaN that makes it several times as slow."""
    return jnp.where(values < low, low, jnp.where(values > high, high, values))


def _bounds_by_pairs(log_w: Array, low: Array, high: Array, total: Any) -> tuple[Array, Array]:
    """An entry is held at a bound if the c that just takes it there gives too much or little."""
    logs, lows, highs = (
        [jnp.broadcast_to(table, log_w.shape)[..., j] for j in range(log_w.shape[-1])]
        for table in (log_w, low, high)
    )
    ratios = {}
    for i, j in itertools.combinations(range(len(logs)), 2):
        ratios[i, j] = jnp.exp(_within(logs[i] - logs[j], -80, 80))
        ratios[j, i] = 1 / ratios[i, j]

    def reached(bounds: list[Array]) -> Array:
        def entry(i: int, j: int) -> Array:
            return bounds[j] if i == j else _within(bounds[j] * ratios[i, j], lows[i], highs[i])

        places = range(len(logs))
        return jnp.stack([sum(entry(i, j) for i in places) for j in places], -1)

    # The bounds themselves may add up to the total. Then one of these tests has to hold, so both
    # add in the same order, and one takes the tie.
    return reached(lows) >= total, reached(highs) < total


def _bounds_in_rounds(log_w: Array, low: Array, high: Array, total: Any) -> tuple[Array, Array]:
    """Each round fixes the entries of the side that is violated more (Bitran and Hax, 1981)."""

    def round(carry: Any) -> Any:
        under, over, _ = carry
        free, fixed = (
            (log_w > NEVER / 2) & ~under & ~over,
            jnp.where(under, low, jnp.where(over, high, 0)),
        )
        p = jnp.exp(_shared_out(log_w, free, fixed, total))
        short, excess = (jnp.where(free, jnp.maximum(x, 0), 0) for x in (low - p, p - high))
        lift = short.sum(-1, keepdims=True) > excess.sum(-1, keepdims=True)
        fix = jnp.where(lift, short, excess) > 0
        return under | (fix & lift), over | (fix & ~lift), fix.any()

    none = jnp.zeros(log_w.shape, bool)
    return lax.while_loop(lambda carry: carry[-1], round, (none, none, jnp.array(True)))[:2]


def _clipped(log_w: Array, low: Any, high: Any, total: Any) -> tuple[Array, Array]:
    """log clip(c·w, low, high) with the c that gives this total, and the entries not clipped."""
    live = log_w > NEVER / 2
    low, high = jnp.asarray(low, float), jnp.asarray(high, float)
    find = _bounds_by_pairs if log_w.shape[-1] <= _PAIRED else _bounds_in_rounds
    under, over = find(log_w, low, high, total)
    free, fixed = live & ~under & ~over, jnp.where(under, low, jnp.where(over, high, 0))
    held = jnp.where(live, jnp.where(under, log_of(low), log_of(high)), NEVER)
    return jnp.where(free, _shared_out(log_w, free, fixed, total), held), free


class KnownSet(NamedTuple):
    """The one true kernel."""

    support: Support
    probabilities: Array  # [H or 1, S, A, J]

    def nearest(self, log_w: Array) -> Nearest:
        """The kernel itself."""
        return Nearest(jnp.broadcast_to(log_of(self.probabilities), log_w.shape), ())


class BoxSet(NamedTuple):
    """The kernels with low ≤ p ≤ high."""

    support: Support
    low: Array  # [H or 1, S, A, J]
    high: Array

    @classmethod
    def around(cls, support: Support, centre: Array, width: Array) -> "BoxSet":
        """|p − centre| ≤ width. A box that holds no distribution is stretched until it does."""
        low = jnp.where(support.possible, (centre - width).clip(0, 1), 0)
        high = jnp.where(support.possible, (centre + width).clip(_SLACK**2, 1), 0)
        low /= jnp.maximum(low.sum(-1, keepdims=True) * (1 + _SLACK), 1)
        return cls(support, low, high / jnp.minimum(high.sum(-1, keepdims=True) * (1 - _SLACK), 1))

    def best(self, stage: Any, values: Array) -> Array:
        """[S, A]: the largest p·V in the set, for V [S]."""
        (low, high), ahead = at_stage(self[1:], stage), self.support.ahead(stage, values)
        return (low * ahead).sum(-1) + _filled(ahead, high - low, 1 - low.sum(-1))

    def nearest(self, log_w: Array) -> Nearest:
        """argmin Σ p log(p/w) = clip(c·w, low, high)."""
        log_p, free = _clipped(log_w, self.low, self.high, 1.0)
        return Nearest(log_p, (free,))


class BallSet(NamedTuple):
    """The kernels with ‖p − centre‖₁ ≤ radius."""

    support: Support
    centre: Array  # [H or 1, S, A, J]
    radius: Array  # [H or 1, S, A]

    def best(self, stage: Any, values: Array) -> Array:
        """[S, A]: the largest p·V in the set: half the radius moves from the worst to the best."""
        (centre, radius), ahead = at_stage(self[1:], stage), self.support.ahead(stage, values)
        moved = jnp.minimum(radius / 2, 1)
        gained = moved * self.support.largest(stage, values) + _filled(-ahead, centre, moved)
        return (centre * ahead).sum(-1) + gained

    def nearest(self, log_w: Array) -> Nearest:
        """argmin Σ p log(p/w): w/Σw if that is inside, and else clip(centre, c₁w, c₂w)."""
        half, plain = self.radius[..., None].clip(_SLACK, 2) / 2, log_w - log_sum(log_w)
        inside = jnp.abs(jnp.exp(plain) - self.centre).sum(-1, keepdims=True) <= 2 * half
        inside |= half >= 1
        searched = jnp.where(inside, NEVER, log_w)
        raised, up = _clipped(searched, self.centre, 2.0, 1 + half)
        lowered, down = _clipped(searched, 0.0, self.centre, 1 - half)
        log_p = jnp.where(up, raised, jnp.where(down, lowered, log_of(self.centre)))
        groups = jnp.where(inside, log_w > NEVER / 2, up), down & ~up
        return Nearest(jnp.where(inside, plain, log_p), groups)


def bernstein_box(support: Support, counts: Array, logarithm: Any, scale: Any = 1.0) -> BoxSet:
    """|p − P̄| ≤ scale · (2√(P̄ι/n) + 14ι/(3n)), with ι the logarithm and n = max(1, N − 1).

    A row that was never visited may be anything.
    """
    mean, visits = support.kernel(counts).probabilities, counts.sum(-1, keepdims=True)
    ratio = logarithm / jnp.maximum(visits - 1, 1).astype(float)
    width = scale * (2 * jnp.sqrt(mean * ratio) + 14 * ratio / 3)
    return BoxSet.around(support, mean, jnp.where(visits > 0, width, 1))


def l1_ball(support: Support, counts: Array, logarithm: Any, scale: Any = 1.0) -> BallSet:
    """‖p − P̄‖₁ ≤ scale · √(2Sι/N), with S the row's number of possible successors.

    A row that was never visited may be anything.
    """
    visits, places = counts.sum(-1).astype(float), support.possible.astype(float).sum(-1)
    radius = scale * jnp.sqrt(2 * places * logarithm / jnp.maximum(visits, 1))
    return BallSet(support, support.kernel(counts).probabilities, jnp.where(visits > 0, radius, 2))


def reach_bound(
    kernels: BoxSet | BallSet, initial: Array, policy: Array, states: Array, upper: bool = True
) -> Array:
    """[H, n]: the largest (or least) chance in the set that `policy` meets `states[h]` at stage h.

    Times π_h(a|s) this is the upper (or lower) occupancy.
    """
    stages, sign = jnp.arange(len(policy), dtype=jnp.int32), 1 if upper else -1

    def bound(goal: Array, state: Array) -> Array:
        marked = jax.nn.one_hot(state, len(initial), dtype=float)

        def step(chance: Array, stage: Array) -> tuple[Array, None]:
            earlier = (at_stage(policy, stage) * sign * kernels.best(stage, sign * chance)).sum(-1)
            return jnp.where(stage < goal, earlier, marked), None

        return (initial * lax.scan(step, marked, stages[:-1], reverse=True)[0]).sum()

    return jax.vmap(jax.vmap(bound, (None, 0)))(stages, states).clip(0, 1)
