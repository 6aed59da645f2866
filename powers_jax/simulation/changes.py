"""The kernel of each episode, where it changes."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from powers_jax.arrays import STATIC, at_stage
from powers_jax.mdp.kernel import FiniteKernel


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Changes:
    """N kernels that take turns. All that is here is linear in the kernel, so it can be blended."""

    probabilities: Any  # [N, H or 1, S, A, J]
    cumulative: Any  # the same, summed along each row
    thetas: Any  # [N, H or 1, d], or None for tabular features
    period: Any
    smooth: bool = dataclasses.field(metadata=STATIC)

    def at(self, episode: Array) -> tuple[Array, Array, Any]:
        """The first three fields, in this episode."""
        tables, count = (self.probabilities, self.cumulative, self.thetas), len(self.probabilities)
        turn, into = jnp.divmod(episode, self.period)
        now = at_stage(tables, turn % count)
        if not self.smooth:
            return now
        share = into.astype(float) / jnp.asarray(self.period, float)
        after = at_stage(tables, (turn + 1) % count)
        return jax.tree.map(lambda old, new: (1 - share) * old + share * new, now, after)


def tabular_theta(features: Any, kernel: FiniteKernel) -> Array:
    """[H or 1, S, A, J]: the θ that gives the kernel, as far as these features can."""
    if getattr(features, "vast", False):
        return jnp.full((1, 1, 1, 1), jnp.nan)
    states = jnp.arange(features.shape[0], dtype=jnp.int32)
    own, true = (states if x is None else x for x in (features.successors, kernel.successors))
    same = own[..., None] == true[..., None, :]
    chances = jnp.where(same, kernel.probabilities[..., None, :], 0).sum(-1)
    return jnp.where(features.scales > 0, chances / features.scales.max(), 0)
