"""Online weighted ridge regression in O(d²) an update.

The state holds the lower-triangular W with Σ⁻¹ = WᵀW, so a bonus width is ‖Wφ‖ and needs no
solve. Summing Σ itself, or applying Sherman–Morrison to Σ⁻¹, squares the condition number and
fails in float32 on the nearly collinear rows that value-targeted regression produces.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from powers_jax.arrays import contract, sum_before

# Up to this dimension, skipping W's zeros by hand beats a matrix product.
_SMALL = 8


class Ridge(NamedTuple):
    """Any number of independent regressions; leading axes broadcast against the features'."""

    root: Array  # [..., d, d]  W
    theta: Array  # [..., d]     Σ⁻¹b
    log_det: Array  # [...]        log(det Σ / det λI)

    def covariance(self) -> np.ndarray:
        """Σ, in float64 on the host."""
        factor = np.linalg.inv(np.asarray(self.root, np.float64))
        return factor @ factor.swapaxes(-1, -2)

    def moment(self) -> np.ndarray:
        """b = Σθ, in float64 on the host."""
        return np.einsum("...ij,...j->...i", self.covariance(), np.asarray(self.theta))


def start(shape: tuple[int, ...], dim: int, regularization: ArrayLike) -> Ridge:
    """Σ = λI, b = θ = 0."""
    root = jnp.broadcast_to(jnp.eye(dim) / jnp.sqrt(regularization), (*shape, dim, dim))
    return Ridge(root, jnp.zeros((*shape, dim)), jnp.zeros(shape))


def predict(ridge: Ridge, features: Array) -> Array:
    """⟨θ, φ⟩."""
    return contract("...i,...i->...", features, ridge.theta)


def width(ridge: Ridge, features: Array) -> Array:
    """‖Σ^{-1/2} φ‖."""
    dim = features.shape[-1]
    if dim > _SMALL:
        whitened = contract("...i,...ji->...j", features, ridge.root)
        return jnp.sqrt(jnp.square(whitened).sum(-1))
    columns = [features[..., i] for i in range(dim)]
    rows = (sum(ridge.root[..., j, i] * columns[i] for i in range(j + 1)) for j in range(dim))
    return jnp.sqrt(sum(jnp.square(row) for row in rows))


def observe(ridge: Ridge, features: Array, target: Array, variance: ArrayLike = 1.0) -> Ridge:
    """Σ += φφᵀ/σ², b += φy/σ², θ = Σ⁻¹b.

    With p = Wφ and t_j = σ² + Σ_{i<j} p_i², the Givens rotations that restore the triangle give
    row j of the new W as √(t_j / t_{j+1}) · (W_j − p_j / t_j · Σ_{i<j} p_i W_i).
    """
    whitened = contract("...ji,...i->...j", ridge.root, features)[..., None]
    squares = jnp.square(whitened)
    before = jnp.asarray(variance)[..., None, None] + sum_before(squares)
    after = before + squares
    cosine = jnp.sqrt(before / after)
    scaled_rows = whitened * ridge.root
    correction = cosine * whitened / before * sum_before(scaled_rows)
    # Late in a run the cosine rounds to 1, so subtract the small complement instead. Early it can
    # be near 0, where that subtraction would cancel.
    complement = squares / (after * (1 + cosine))
    early = cosine < 0.5
    kept, shed = jnp.where(early, cosine, 1), jnp.where(early, 0, complement)
    root = kept * ridge.root - (shed * ridge.root + correction)

    leverage = squares[..., 0].sum(-1)
    step = (target - predict(ridge, features)) / (variance + leverage)
    theta = ridge.theta + step[..., None] * scaled_rows.sum(-2)
    return Ridge(root, theta, ridge.log_det + jnp.log1p(leverage / variance))
