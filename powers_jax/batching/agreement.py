"""Whether two results of one step differ by more than rounding can explain.

Sound programs add in different orders. Mostly that changes a last digit, but an ill-conditioned
solve magnifies it, and at a tie or on a draw's knife edge it changes everything. So a difference is
held against what a few last digits of the inputs do to the reference itself.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

Arrays = Sequence[np.ndarray]

TOLERANCE = 1e-4  # Of a number's change. The number itself may be off by a tenth of that.
_JIGGLE = 2.0**-19  # 16 last digits of float32.
_TRIALS, _MARGIN = 6, 4


def _is_float(array: np.ndarray) -> bool:
    return bool(jnp.issubdtype(array.dtype, jnp.inexact))


def _numbers(array: np.ndarray) -> np.ndarray:
    return np.asarray(array, complex if array.dtype.kind == "c" else float)


def _size(array: np.ndarray) -> np.ndarray:
    """Magnitudes, with 0 for those that are not finite."""
    return np.nan_to_num(np.abs(_numbers(array)), posinf=0)


def distance(found: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """0 between equal infinities or two NaNs, and infinite between a NaN and anything else."""
    found, expected = _numbers(found), _numbers(expected)
    with np.errstate(invalid="ignore"):
        gap = np.nan_to_num(np.abs(found - expected), nan=np.inf, posinf=np.inf)
    return np.where((found == expected) | (np.isnan(found) & np.isnan(expected)), 0, gap)


def allowance(expected: np.ndarray, before: np.ndarray, tolerance: float) -> Any:
    """What plain rounding may do. It follows the change, so a large sum hides no small step."""
    if not _is_float(expected):
        return 0
    size = _size(expected)
    # A sum that cancels is only as exact as its terms, which its neighbours stand in for.
    usual = np.median(size[size > 0]) if size.any() else 0
    change = np.minimum(_size(distance(expected, before)), size)
    return tolerance * (change + 0.1 * (size + min(usual, 1e6)) + 1e-3)


def jiggled(arrays: Arrays, random: np.random.Generator, *, ties: bool, whole: bool) -> list[Any]:
    """With their last digits changed. `ties` keeps equal numbers equal, and `whole` keeps those."""
    salt = 1e9 * (1 + random.random())

    def jiggle(array: np.ndarray) -> np.ndarray:
        if not _is_float(array):
            return array
        size = _size(array)
        shift = np.sin(salt * np.frexp(size)[0]) if ties else random.uniform(-1, 1, array.shape)
        factor = 1 + _JIGGLE * shift * (size != size.round() if whole else 1)
        return np.asarray(_numbers(array) * factor).astype(array.dtype)

    return [jiggle(np.asarray(array)) for array in arrays]


def sensitivity(
    step: Callable[[Arrays], Arrays], inputs: Arrays, random: np.random.Generator
) -> list[np.ndarray]:
    """For each number that `step` gives, how far the rounding of its inputs can move it."""
    expected = step(inputs)

    def spread(**kept: bool) -> list[np.ndarray]:
        trials = [step(jiggled(inputs, random, **kept)) for _ in range(_TRIALS)]
        return [
            np.max([distance(one, wanted) for one in found], axis=0)
            for wanted, *found in zip(expected, *trials, strict=True)
        ]

    # Breaking a tie or a counter changes what a step does, so then only slight moves count.
    careful, free = spread(ties=True, whole=True), spread(ties=False, whole=False)
    sizes = [_size(one) for one in expected]
    largest = max((size[size < 1e6].max(initial=0) for size in sizes), default=0)
    found = []
    for size, sure, slight in zip(sizes, careful, free, strict=True):
        smooth = np.where(slight <= 0.01 * size.max(initial=0), slight, 0)
        # What is nothing but rounding error may happen not to move in a few trials.
        noise = np.where((slight >= 0.1 * size) & (slight <= 1e-5 * largest), slight, 0)
        found.append(_MARGIN * np.maximum(np.maximum(sure, smooth), noise.max(initial=0)))
    return found
