"""Tables of rewards or costs, and their scale."""

from typing import Any

import numpy as np

from powers_jax import limits
from powers_jax.arguments import check_shape, real_array
from powers_jax.errors import InputError


def reward_range(rewards: np.ndarray) -> tuple[float, float]:
    """The interval that is mapped to [0, 1] for learning; [0, 1] itself if the rewards fit."""
    low, high = min(0.0, float(rewards.min())), max(0.0, float(rewards.max()))
    return (0.0, 1.0) if low == 0 and high <= 1 else (low, high)


def stage_table(name: str, given: Any, shape: tuple[int, ...], mask: Any) -> np.ndarray:
    """[H, S, A], with 0 for unavailable actions, whatever they were given."""
    limits.check_array(f"the {name.removesuffix('s')} table", *shape)
    table = real_array(name, given, "H, S, A", "S, A", finite=False)
    check_shape(name, table, "H, S, A"[9 - 3 * table.ndim :], shape[-table.ndim :])
    if mask is not None:
        if len(mask) not in (1, shape[0]):
            raise InputError(f"mask has {len(mask)} stages, but the horizon is {shape[0]}")
        table = np.where(mask[0] if len(mask) == 1 else mask, table, 0)
    return np.broadcast_to(real_array(name, table), shape)
