"""The KL projection on the occupancy measures whose kernels lie in a set.

The projection of q̃ is q = m·p, where w = q̃ exp(v_{h+1}(s′) − v_h(s)), p is the member of the set
nearest to w, and m = exp Σ p log(w/p). The potentials v make each state's outflow equal its inflow.
Newton's method finds them from log outflow − log inflow, which is well scaled however rare a state
is. Its matrix is block tridiagonal in the stages, so an iteration costs O(HS(S² + AJ²)).
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from powers_jax.arrays import IN_RANGE, at_stage, contract, masked, per_stage
from powers_jax.mdp.task import Task
from powers_jax.parts.confidence_sets import (
    NEVER,
    BallSet,
    BoxSet,
    KnownSet,
    Nearest,
    log_of,
    log_sum,
)
from powers_jax.parts.counts import Support

KernelSet = KnownSet | BoxSet | BallSet
MOST_ITERATIONS = 400
_SHORTEST_STEP = 2.0**-4
_COMPARED = 16  # Up to this many states, comparing each successor with all of them beats a scatter.
_WRITTEN_OUT = 4  # Up to this many unknowns, an elimination needs no loop.
_PANEL = 10  # Rows that are eliminated from all the others in one matrix product.


class _Flows(NamedTuple):
    log_q: Array  # [H, S, A, J]
    log_out: Array  # [H, S]
    log_in: Array  # [H, S]
    groups: tuple[Array, ...]  # as `Nearest` has them
    p: Array  # [H, S, A, J]
    policy: Array  # [H, S, A]  each action's share of its state's outflow
    origin: Array  # [H − 1, S, A, J]  each transition's share of its next state's inflow


def _stages(like: Array) -> Array:
    return jnp.arange(len(like), dtype=jnp.int32)


def _each_stage(function: Callable[..., Array], *tables: Array) -> Array:
    return jax.vmap(function)(_stages(tables[0]), *tables)


def _ahead(support: Support, values: Array) -> Array:
    """[stages, S] in a shape that broadcasts to [stages, S, A, J]."""
    ahead = _each_stage(support.ahead, values)
    return ahead if ahead.ndim == 4 else ahead[:, None, None]


def _scattered(support: Support, entries: Array) -> bool:
    return support.successors is not None and entries.shape[-3] > _COMPARED


def _between_states(support: Support, entries: Array) -> Array:
    """[stages, S, A, J] → [stages, S, S]: the sum over the actions, by state and next state."""

    def summed(stage: Array, rows: Array) -> Array:
        if not _scattered(support, rows):
            return support.by_state(stage, rows).sum(1)
        places = _stages(rows)[:, None, None], at_stage(support.successors, stage)
        return jnp.zeros((len(rows), len(rows))).at[places].add(rows, **IN_RANGE)

    return _each_stage(summed, entries)


def _arriving(support: Support, entries: Array, logs: bool = False) -> Array:
    """[stages, S, A, J] → [stages, S]: the sum by next state, or for `logs` the largest."""

    def gathered(stage: Array, rows: Array) -> Array:
        if not _scattered(support, rows):
            spread = support.by_state(stage, rows, NEVER * logs)
            return spread.max((0, 1)) if logs else spread.sum((0, 1))
        places = jnp.full(len(rows), NEVER * logs, float).at[at_stage(support.successors, stage)]
        return (places.max if logs else places.add)(rows, **IN_RANGE)

    return _each_stage(gathered, entries)


def _summed_products(support: Support, pairs: list[tuple[Array, Array]]) -> Array:
    """Σ_{s, a} left(s′) right(s″) for the first pair of tables less the others: [stages, S, S].

    No entry may be negative, which `by_state` would take for an absent one.
    """
    count, states = pairs[0][0].shape[:2]
    if _scattered(support, pairs[0][0]):

        def summed(stage: Array, products: Array) -> Array:
            after = at_stage(support.successors, stage)
            places = after[..., None], after[..., None, :]
            return jnp.zeros((states, states)).at[places].add(products, **IN_RANGE)

        products = (x[..., None] * y[..., None, :] for x, y in pairs)
        return _each_stage(summed, functools.reduce(jnp.subtract, products))

    def rows(table: Array) -> Array:  # A sum over one axis batches better.
        return _each_stage(support.by_state, table).reshape(count, -1, states)

    products = (contract("hit,hiu->htu", rows(left), rows(right)) for left, right in pairs)
    return functools.reduce(jnp.subtract, products)


def _log_mass(log_w: Array, p: Array, log_p: Array) -> Array:
    """[H, S, A]: log m = Σ p log(w/p)."""
    return jnp.where(log_w.max(-1) > NEVER / 2, (p * (log_w - log_p)).sum(-1), NEVER)


def _flows(kernels: KernelSet, initial: Array, log_w: Array) -> _Flows:
    support = kernels.support
    if isinstance(kernels, KnownSet):
        nearest = Nearest(log_of(kernels.probabilities), ())
        p, log_m = per_stage(kernels.probabilities, len(log_w)), log_w[..., 0]
    else:
        nearest = kernels.nearest(log_w)
        p = jnp.where(log_w > NEVER / 2, jnp.exp(nearest.log_p), 0)
        log_m = _log_mass(log_w, p, nearest.log_p)
    log_q = log_m[..., None] + nearest.log_p
    top = log_m.max(-1, keepdims=True)
    outflow = (leaving := jnp.exp(log_m - top)).sum(-1, keepdims=True)
    log_out, policy = (top + jnp.log(outflow))[..., 0], leaving / outflow
    # What arrives after the last stage is not constrained.
    top = _arriving(support, log_q[:-1], logs=True)
    arriving = jnp.where(log_q[:-1] > NEVER / 2, jnp.exp(log_q[:-1] - _ahead(support, top)), 0)
    inflow = jnp.maximum(_arriving(support, arriving), 1)
    log_in = jnp.concatenate([log_of(initial)[None], top + jnp.log(inflow)])
    origin = arriving * _ahead(support, 1 / inflow)
    return _Flows(log_q, log_out, log_in, nearest.groups, p, policy, origin)


def _derivatives(support: Support, flows: _Flows) -> tuple[Array, Array, Array]:
    """∂ log_out_h/∂ v_{h+1}, −∂ log_in_{h+1}/∂ v_h and ∂ log_in_{h+1}/∂ v_{h+1}: [stages, S, S]."""
    origin, p = flows.origin, flows.p[:-1]
    pairs, moved = [(origin, p)], jnp.zeros_like(origin)
    for group in flows.groups:
        moving, free = (jnp.where(group[:-1], table, 0) for table in (origin, p))
        pairs += [(moving, free * (1 / (free.sum(-1, keepdims=True) + 1e-35)))]
        moved += moving
    across = _summed_products(support, pairs)
    if flows.groups:
        across += _arriving(support, moved)[..., None] * jnp.eye(origin.shape[1])
    onward = _between_states(support, flows.policy[..., None] * flows.p)
    return onward, _between_states(support, origin).swapaxes(1, 2), across


def _eliminated(rows: Array, first: Any) -> Array:
    """Gauss–Jordan on a few rows, whose pivots lie in the columns from `first` on."""

    def eliminate(rows: Array, place: Array) -> tuple[Array, None]:
        column, row = at_stage(rows.T, first + place), at_stage(rows, place)
        row /= at_stage(column, place)
        return jnp.where(_stages(rows)[:, None] == place, row, rows - column[:, None] * row), None

    return lax.scan(eliminate, rows, _stages(rows))[0]


def _solved(matrix: Array, right: Array) -> Array:
    """matrix⁻¹ right, by Gauss–Jordan elimination: XLA's batched solvers can deadlock."""
    if (size := len(matrix)) <= _WRITTEN_OUT:
        rows = list(jnp.concatenate([matrix, right], 1))
        for place in range(size):
            pivot = rows[place][1:] / rows[place][0]
            rows = [pivot if i == place else row[1:] - row[0] * pivot for i, row in enumerate(rows)]
        return jnp.stack(rows)
    if size <= 2 * _PANEL:
        return _eliminated(jnp.concatenate([matrix, right], 1), 0)[:, size:]

    def eliminate(rows: Array, first: Array) -> tuple[Array, None]:
        panel = _eliminated(lax.dynamic_slice_in_dim(rows, first, _PANEL), first)
        rows -= contract("ik,kj->ij", lax.dynamic_slice_in_dim(rows, first, _PANEL, 1), panel)
        return lax.dynamic_update_slice_in_dim(rows, panel, first, 0), None

    whole = size + -size % _PANEL
    square = jnp.eye(whole).at[:size, :size].set(matrix)
    both = jnp.concatenate([square, jnp.pad(right, ((0, whole - size), (0, 0)))], 1)
    return lax.scan(eliminate, both, jnp.arange(0, whole, _PANEL, jnp.int32))[0][:size, whole:]


def _newton_step(support: Support, flows: _Flows, residual: Array) -> Array:
    """[H + 1, S]: the change of v, by eliminating the stages forwards and substituting back."""
    identity, last = jnp.eye(residual.shape[1]), jnp.zeros(residual.shape[1])
    if len(residual) == 1:
        return jnp.stack([residual[0], last])
    onward, back, across = _derivatives(support, flows)

    def forward(before: Array, stage: tuple[Array, ...]) -> tuple[Array, Array]:
        right, back, across = stage
        carried = contract("ts,su->tu", back, before)
        first = jnp.arange(right.shape[1]) == 0
        rule = _solved(identity + across - carried[:, 1:], right + jnp.where(first, carried, 0))
        return rule, before  # v_h = rule · (1, v_{h+1})

    def backward(after: Array, rule: Array) -> tuple[Array, Array]:
        here = rule[:, 0] + contract("st,t->s", rule[:, 1:], after)
        return here, here

    rights = jnp.concatenate([residual[..., None], onward], 2)
    rule, rules = lax.scan(forward, rights[0], (rights[1:], back, across))
    earlier = lax.scan(backward, rule[:, 0], rules, reverse=True)[1]
    return jnp.concatenate([earlier, rule[None, :, 0], last[None]])


class _Search(NamedTuple):
    log_w: Array  # the last point accepted, with its potentials absorbed
    direction: Array  # [H + 1, S]
    length: Array
    weights: Array  # [H, S] of the squared residuals
    merit: Array
    solved: Array  # whether `log_w` holds the answer
    going: Array
    iterations: Array


def project(kernels: KernelSet, initial: Array, log_weights: Array) -> Array:
    """log q [H, S, A, J] of the occupancy measure nearest to exp(`log_weights`) in KL.

    The weights must vanish just where those of `reachable_logs` do. The result is NaN if at some
    stage the flows still differ by more than 2·10⁻⁵ in all (10⁻¹⁰ in float64). Where the
    logarithms are so large that rounding explains more, up to 50 times that is allowed.
    """
    tolerance = 2e-5 if log_weights.dtype == jnp.float32 else 1e-10

    def iterate(search: _Search) -> _Search:
        change = search.length * search.direction
        ahead = _ahead(kernels.support, change[1:])
        if isinstance(kernels, KnownSet):
            ahead = (kernels.probabilities * ahead).sum(-1, keepdims=True)
        log_w = search.log_w + (ahead - change[:-1, :, None, None])
        flows = _flows(kernels, initial, log_w)
        reached = flows.log_out > NEVER / 2
        residual = jnp.where(reached, flows.log_out - flows.log_in, 0)
        error = jnp.abs(jnp.exp(flows.log_out) - jnp.exp(flows.log_in)).sum(1).max()
        size = jnp.abs(log_w[..., 0]) if known else (flows.p * jnp.abs(log_w)).sum(-1)
        size = (flows.policy * size).sum(-1)
        size = (jnp.exp(flows.log_out) * size).sum()
        error /= (size / 20).clip(1, 50)
        solved = error <= tolerance
        # The residual has kinks where an entry meets its bound, so a short step is taken anyway.
        better = (search.weights * residual**2).sum() < search.merit
        accept = better | ((search.length <= _SHORTEST_STEP) & jnp.isfinite(residual).all())
        # Rare states weigh little. No weight ever falls, or two steps could undo each other.
        rarity = 1 - jnp.maximum(flows.log_out, flows.log_in).clip(-1e6, 0)
        weights = jnp.maximum(search.weights, rarity**-4)
        # A loop of one turn or none. Unlike `cond`, a batch skips it if all of its runs do.
        _, direction = lax.while_loop(
            lambda carry: carry[0],
            lambda _: (jnp.array(False), _newton_step(kernels.support, flows, residual)),
            (accept & ~solved, search.direction),
        )
        fresh: Any = (log_w, direction, 1.0, weights, (weights * residual**2).sum())
        halved = search._replace(length=search.length / 2)
        log_w, *rest = (
            jnp.where(accept | solved, new, old) for new, old in zip(fresh, halved, strict=False)
        )
        if not known:
            log_w = jnp.where(solved, flows.log_q, log_w)
        hopeless = jnp.isnan(error) & (accept | (search.iterations == 0))
        going = ~solved & ~hopeless & (search.iterations + 1 < MOST_ITERATIONS)
        return _Search(log_w, *rest, solved, going, search.iterations + 1)  # type: ignore[call-arg]

    live, (horizon, states) = log_weights > NEVER / 2, log_weights.shape[:2]
    if known := isinstance(kernels, KnownSet):  # p is fixed, so the search needs only m.
        log_p = log_of(kernels.probabilities)
        log_weights = _log_mass(log_weights, jnp.where(live, kernels.probabilities, 0), log_p)[
            ..., None
        ]
    zeros, endless = jnp.zeros((horizon + 1, states)), jnp.full((), jnp.inf, float)
    start = (
        log_weights,
        zeros,
        jnp.ones(()),
        zeros[1:],
        endless,
        jnp.array(False),
        jnp.array(True),
    )
    found = lax.while_loop(lambda search: search.going, iterate, _Search(*start, jnp.int32(0)))
    log_q = found.log_w + log_p if known else found.log_w
    return jnp.where(found.solved, jnp.where(live, log_q, NEVER), jnp.nan)


def reachable_logs(task: Task, support: Support, initial: Array) -> Array:
    """[H, S, A, J]: log 1 where a transition is possible, available and can be reached."""
    mask = None if task.features.mask is None else task.features.mask[..., None]
    possible = per_stage(masked(mask, support.possible, False), task.horizon)

    def step(here: Array, stage: Array) -> tuple[Array, Array]:
        live = at_stage(possible, stage) & here[:, None, None]
        now = jax.tree.map(lambda leaf: leaf[None], at_stage(support, stage))
        return _arriving(now, live.astype(float)[None])[0] > 0, live

    return jnp.where(lax.scan(step, initial > 0, _stages(possible))[1], jnp.zeros(()), NEVER)


def action_logits(log_q: Array) -> Array:
    """[H, S, A]: log Σ_s′ q, for `softmax_policy`; equal in a state that is never reached."""
    logits = log_sum(log_q)[..., 0]
    # NaN marks a failed projection, and the `maximum` of XLA's CPU library would drop it.
    return jnp.where(logits < NEVER, NEVER, logits)
