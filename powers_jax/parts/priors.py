"""The θ that give a valid kernel, as a Gaussian prior. It is found once, in NumPy."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from powers_jax.errors import InputError
from powers_jax.mdp.features import MixtureFeatures

_SWEEPS, _DAMPING = 120, 0.15
_PARALLEL = 0.787  # The cosine from which two faces count as one.
_FACES = 8  # The most for each dimension.


class Gaussian(NamedTuple):
    """θ ∼ N(mean, root rootᵀ). Leading axes, if any, are stages."""

    mean: Any  # [..., d]
    root: Any  # [..., d, d − 1]: rows of P sum to 1, which fixes at least one direction


def _truncated(normals: np.ndarray, offsets: np.ndarray, breadth: float) -> tuple[Any, Any]:
    """The mean and covariance of N(0, breadth·I) on normals·z + offsets ≥ 0.

    By expectation propagation (Minka, 2001), which is deterministic and needs no valid start.
    """
    precisions, shifts = np.zeros((2, len(normals)))
    for sweep in range(_SWEEPS + 1):
        precision = np.eye(normals.shape[1]) / breadth + normals.T * precisions @ normals
        covariance = np.linalg.inv(precision)
        mean = covariance @ (shifts @ normals)
        if sweep == _SWEEPS:
            break
        variance = (normals @ covariance * normals).sum(1)
        # Each constraint's marginal without its own factor, and then with the constraint itself.
        spread = 1 / np.maximum(1 / variance - precisions, 1e-9 / variance)
        centre = spread * (normals @ mean / variance - shifts)
        margin = ((centre + offsets) / np.sqrt(spread)).clip(-30, 30)
        pull = np.sqrt(2 / np.pi) / special.erfcx(-margin / np.sqrt(2))
        after = spread * (1 - pull * (pull + margin)).clip(1e-4, 1)
        moved = centre + np.sqrt(spread) * pull
        precisions += _DAMPING * (np.minimum(1 / after - 1 / spread, 1e12) - precisions)
        shifts += _DAMPING * (
            moved * np.minimum(1 / after, 1e12 + 1 / spread) - centre / spread - shifts
        )
    return mean, covariance


def _distinct(normals: np.ndarray, offsets: np.ndarray, mean: Any, covariance: Any) -> list[int]:
    """The nearest of each bunch of nearly parallel faces. The fit would count every one of them."""
    whitened = normals @ np.linalg.cholesky(covariance)
    lengths = np.linalg.norm(whitened, axis=1)
    left = np.argsort(((normals @ mean + offsets) / lengths).round(6), kind="stable")
    whitened, kept = whitened / lengths[:, None], list[int]()
    while len(left) and len(kept) < _FACES * len(mean):
        kept.append(left[0])
        left = left[whitened[left] @ whitened[left[0]] < _PARALLEL]
    return kept


def valid_kernels(features: MixtureFeatures) -> Gaussian:
    """About the mean and covariance of the uniform law on the θ whose kernel is valid.

    It is worked out among kernels, so it is the same however the features are scaled or mixed.
    """
    vectors = np.asarray(features.vectors, np.float64).swapaxes(3, 4)
    rows = vectors.reshape(-1, *vectors.shape[3:])
    if features.mask is not None:
        used = features.mask if len(vectors) > 1 else features.mask.any(0)
        rows = rows[np.broadcast_to(used, vectors.shape[:3]).ravel()]
    entries, dim = rows.reshape(-1, features.dim), features.dim
    entries = entries[entries.any(1)]
    # θ = basis · y, for y the coordinates of the kernel in an orthonormal basis of kernels.
    sizes = np.linalg.norm(entries, axis=0).clip(1e-300)
    _, singular, directions = np.linalg.svd(entries / sizes, full_matrices=False)
    kept = singular > 1e-6 * singular.max(initial=0)
    basis = directions[kept].T / singular[kept] / sizes[:, None]
    # Rows sum to 1 on the plane y = centre + free · z. The cut-off allows for rounded features.
    sums = rows.sum(1) @ basis
    centre = np.linalg.lstsq(sums, np.ones(len(sums)), rcond=1e-3)[0]
    if abs(sums @ centre - 1).max() > 0.02:
        raise InputError("no theta makes these features' probabilities sum to 1 for every action")
    squares, axes = np.linalg.eigh(sums.T @ sums)
    free = basis @ axes[:, squares < 1e-6 * squares.max()]
    centre, root = basis @ centre, np.zeros((dim, max(dim - 1, 1)))
    if not free.size:
        return Gaussian(centre, root)

    lengths = np.linalg.norm(entries @ free, axis=1)
    moving = lengths > 1e-6 * lengths.max()
    faces = entries[moving] @ np.column_stack([free, centre]) / lengths[moving, None]
    normals, offsets, breadth = faces[:, :-1], faces[:, -1], float(len(rows))
    # The first fit only gives the geometry in which to judge which faces are alike.
    mean, covariance = np.zeros(free.shape[1]), np.eye(free.shape[1])
    for _ in range(2):
        distinct = _distinct(normals, offsets, mean, covariance)
        mean, covariance = _truncated(normals[distinct], offsets[distinct], breadth)
    variances, axes = np.linalg.eigh(covariance)
    root[:, : len(mean)] = free @ axes * np.sqrt(variances.clip(0))
    return Gaussian(centre + free @ mean, root)
