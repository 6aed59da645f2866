"""The reward of the transition that happened, where an MDP's rewards are the means of such."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from powers_jax.mdp.features import row_of
from powers_jax.mdp.transitions import Transitions
from powers_jax.simulation.draws import draw


class Outcomes(NamedTuple):
    """The n outcomes are sorted by stage, state and action. Several may have one successor."""

    successors: Any  # [n]
    chances: Any  # [n]
    rewards: Any  # [n], scaled
    spans: Any  # [H or 1, S, A, 2]: where each row begins and ends
    places: Any  # [J]: 0 up to the longest row

    @classmethod
    def of(cls, listed: Transitions, rewards: np.ndarray) -> "Outcomes":
        rows = np.ravel_multi_index((listed.layer, listed.state, listed.action), listed.shape)
        order = np.flatnonzero(listed.probability > 0)
        order = order[np.argsort(rows[order], kind="stable")]
        counts = np.bincount(rows[order], minlength=np.prod(listed.shape))
        spans = np.stack([counts.cumsum() - counts, counts.cumsum()], -1).astype(np.int32)
        entries = (
            listed.successor[order].astype(np.int32),
            listed.probability[order],
            rewards[order],
        )
        return cls(*entries, spans.reshape(*listed.shape, 2), np.arange(counts.max(), dtype="i4"))

    def draw(self, states: Array, actions: Array, uniforms: Array) -> Array:
        """[H]: a reward for each step, given where it led. An unlisted move pays any of its row."""

        def one(stage: Array, state: Array, action: Array, after: Array, uniform: Array) -> Array:
            start, end = row_of(self.spans, stage, state, action)
            places = jnp.minimum(start + self.places, end - 1)
            there = self.successors[places] == after
            fits = (start + self.places < end) & (there | ~there.any())
            return self.rewards[places[draw(jnp.where(fits, self.chances[places], 0), uniform)]]

        stages = jnp.arange(len(actions), dtype=jnp.int32)
        return jax.vmap(one)(stages, states[:-1], actions, states[1:], uniforms)
