"""Online weighted ridge regression in O(d²) an update.

The state factors Σ⁻¹ = Lᵀ diag(1/e) L with L unit lower triangular (Bierman's form), so a bonus
width needs no solve. Summing Σ itself, or applying Sherman–Morrison to Σ⁻¹, squares the condition
number and fails in float32 on the nearly collinear rows that value-targeted regression produces.
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from powers_jax.arrays import (
    FOLD,
    FUSED,
    Sum,
    contract,
    folded_product,
    less_earlier_rows,
    sum_before,
)

# Up to this dimension, skipping L's zeros by hand beats a matrix product.
_SMALL = 16
_HALVED = 64  # From this dimension on, skipping L's empty quarter pays for a second product.
_ROWS = 8  # Of L, that an update takes together.


class Ridge(NamedTuple):
    """Any number of independent regressions; leading axes broadcast against the features'."""

    lower: Array  # [..., d, d]  L
    pivots: Array  # [..., d]     e, whose product is det Σ
    theta: Array  # [..., d]     Σ⁻¹b
    # What rounding has added to those three. Late updates are smaller than float32's last digit.
    excess: tuple[Array, Array, Array] | None = None

    def covariance(self) -> Any:
        """Σ: in float64 on the host, or as a traced array inside compiled code."""
        if isinstance(self.lower, jax.core.Tracer):
            factor = _solve(self.lower[..., None, :, :], jnp.eye(self.lower.shape[-1]))
            return contract("...ik,...jk->...ij", factor * self.pivots[..., None, :], factor)
        inverse = np.linalg.inv(np.asarray(self.lower, np.float64))
        return inverse * np.asarray(self.pivots)[..., None, :] @ inverse.swapaxes(-1, -2)

    def moment(self) -> Any:
        """b = Σθ, likewise."""
        traced = isinstance(self.theta, jax.core.Tracer)
        theta = self.theta if traced else np.asarray(self.theta)
        return contract("...ij,...j->...i", self.covariance(), theta)


def start(
    shape: tuple[int, ...], dim: int, regularization: ArrayLike, compensated: bool = False
) -> Ridge:
    """Σ = λI, b = θ = 0."""
    zeros, identity = jnp.zeros((*shape, dim)), jnp.broadcast_to(jnp.eye(dim), (*shape, dim, dim))
    excess = (jnp.zeros_like(identity), zeros, zeros) if compensated else None
    return Ridge(identity, zeros + regularization, zeros, excess)


def _many_wide(ridge: Ridge, features: Array) -> bool:
    """Whether one wide regression meets many φ, which is work for a library's product."""
    return features.shape[-1] > FUSED and ridge.theta.ndim == 1 and features.ndim > 1


def _columns(features: Array) -> Array:
    return features.reshape(-1, features.shape[-1]).T


def predict(ridge: Ridge, features: Array) -> Array:
    """⟨θ, φ⟩, for features [..., d]."""
    if _many_wide(ridge, features):
        return contract("i,in->n", ridge.theta, _columns(features)).reshape(features.shape[:-1])
    return contract("...i,...i->...", features, ridge.theta)


def _decorrelate(lower: Array, features: Array) -> Array:
    """Lφ. A library's product would first copy L, which costs more than it saves for one φ."""
    dim = features.shape[-1]
    if lower.shape[:-1] != features.shape or not FUSED < dim <= FUSED * FOLD:
        return contract("...ji,...i->...j", lower, features)
    return folded_product(lower, features)


def _squared_widths(lower: Array, weights: Array, features: Array) -> Array:
    """With L on the left, the library multiplies by it as it lies in memory."""
    dim, columns = len(lower), _columns(features)
    cuts = (0, dim // (2 * FOLD) * FOLD, dim) if dim >= _HALVED else (0, dim)
    total: Any = 0
    for start, stop in itertools.pairwise(cuts):
        product = contract("ji,in->jn", lower[start:stop, :stop], columns[:stop])
        total += (jnp.square(product) * weights[start:stop, None]).sum(0)
    return total.reshape(features.shape[:-1])


def width(ridge: Ridge, features: Array) -> Array:
    """‖Σ^{-1/2} φ‖, for features [..., d]."""
    dim, weights = features.shape[-1], 1 / ridge.pivots
    if _many_wide(ridge, features):
        return jnp.sqrt(_squared_widths(ridge.lower, weights, features))
    if dim > _SMALL:
        decorrelated = _decorrelate(ridge.lower, features)
        return jnp.sqrt((jnp.square(decorrelated) * weights).sum(-1))
    parts = [features[..., i] for i in range(dim)]
    rows = [
        sum((ridge.lower[..., j, i] * parts[i] for i in range(j)), parts[j]) for j in range(dim)
    ]
    return jnp.sqrt(sum(jnp.square(row) * weights[..., j] for j, row in enumerate(rows)))


def _solve(lower: Array, right: Array) -> Array:
    """x with xL = `right`, by substitution: XLA's batched triangular solve can deadlock."""

    def eliminate(x: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
        entries, unit = row
        return x - (x * unit).sum(-1, keepdims=True) * (entries - unit), None

    rows = (jnp.moveaxis(lower, -2, 0), jnp.eye(right.shape[-1]))
    first = jnp.broadcast_to(right, jnp.broadcast_shapes(right.shape, lower.shape[:-1]))
    return lax.scan(eliminate, first, rows, reverse=True)[0]


def distance(ridge: Ridge, theta: Array) -> Array:
    """‖Σ^{1/2} (θ − Σ⁻¹b)‖: how far `theta` lies from the estimate, in the radius's units."""
    solved = _solve(ridge.lower, theta - ridge.theta)  # Σ = L⁻¹ diag(e) L⁻ᵀ.
    return jnp.sqrt((jnp.square(solved) * ridge.pivots).sum(-1))


def sample(ridge: Ridge, key: Array, scale: ArrayLike = 1.0) -> Ridge:
    """The regression with its θ drawn from the posterior N(Σ⁻¹b, `scale`² Σ⁻¹)."""
    # Drawn in float32 so that both precisions meet the same numbers.
    noise = jax.random.normal(key, ridge.theta.shape, jnp.float32).astype(float)
    shift = contract("...j,...ji->...i", noise * lax.rsqrt(ridge.pivots), ridge.lower)
    return ridge._replace(theta=ridge.theta + scale * shift)


def _row_sums(lower: Array, weights: Array) -> tuple[Array, Array]:
    """Σ_{i<j} v_i L_i for every j, and the sum over all i."""
    *batch, dim = weights.shape
    if dim <= _SMALL:
        rows = weights[..., None] * lower
        return sum_before(rows), rows.sum(-2)
    # Written out for a few rows at a time, this takes two passes over L rather than six.
    padding = [(0, 0)] * len(batch) + [(0, -dim % _ROWS), (0, 0)]
    blocks = jnp.pad(lower, padding).reshape(*batch, -1, _ROWS, dim)
    factors = jnp.pad(weights[..., None], padding).reshape(*batch, -1, _ROWS, 1)
    sums: Any = sum(factors[..., i, :] * blocks[..., i, :] for i in range(_ROWS))
    before = sum_before(sums, block=dim)
    earlier = before[..., None, :]
    for i in range(_ROWS - 1):
        later = jnp.where(np.arange(_ROWS)[:, None] > i, factors[..., i, None, :], 0)
        earlier += later * blocks[..., i, None, :]
    return earlier.reshape(*batch, -1, dim)[..., :dim, :], before[..., -1, :] + sums[..., -1, :]


def observe(ridge: Ridge, features: Array, target: Array, variance: ArrayLike = 1.0) -> Ridge:
    """Σ += φφᵀ/σ², b += φy/σ², θ = Σ⁻¹b.

    With f = Lφ, v = f/e and t_j = σ² + Σ_{i<j} f_i v_i, pivot j grows by f_j²/t_j, and row j of L
    loses f_j/t_j · Σ_{i<j} v_i L_i.
    """
    decorrelated = _decorrelate(ridge.lower, features)
    scaled = decorrelated / ridge.pivots
    leverages = decorrelated * scaled
    before = jnp.asarray(variance)[..., None] + sum_before(leverages[..., None])[..., 0]
    gain = decorrelated / before
    earlier, every = _row_sums(ridge.lower, scaled)
    step = (target - predict(ridge, features)) / (before[..., -1] + leverages[..., -1])
    changes = (-gain[..., None] * earlier, gain * decorrelated, step[..., None] * every)
    if ridge.excess is None:
        few = features.shape[-1] <= _ROWS
        new = less_earlier_rows(ridge.lower, gain, scaled) if few else ridge.lower + changes[0]
        return Ridge(new, ridge.pivots + changes[1], ridge.theta + changes[2])
    lower, pivots, theta = map(Sum.add, map(Sum, ridge[:3], ridge.excess), changes)
    return Ridge(
        lower.total, pivots.total, theta.total, (lower.excess, pivots.excess, theta.excess)
    )
