"""Exponential weights over whole trajectories, with AdaHedge's temperature."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from powers_jax.arrays import at_stage, masked
from powers_jax.mdp.kernel import Collapse, Kernel, Values, true_values, under


def soft(mask: Any, temperature: Array, log_weights: Array | None = None) -> Collapse:
    """V_h(s) = T log Σ_a w(a) exp(Q_h(s, a)/T), over the available actions.

    `log_weights` [H, S, A] is log w; by default w is uniform. The temperature must be positive.
    """

    def collapse(stage: Array, q: Array) -> Array:
        allowed = at_stage(mask, stage)
        if log_weights is None:
            base = -jnp.log(float(q.shape[-1]) if mask is None else allowed.sum(-1, dtype=q.dtype))
        else:
            q, base = q + temperature * at_stage(log_weights, stage), jnp.zeros(())
        q = masked(allowed, q, -jnp.inf)
        best = q.max(-1)
        spread = jnp.log(jnp.exp((q - best[:, None]) / temperature).sum(-1))
        return best + temperature * (spread + base)

    return collapse


def mixability_gap(
    kernel: Kernel, mask: Any, log_policy: Array, policy: Array, rewards: Array, temperature: Array
) -> Array:
    """[S]: how far the soft value of one episode's rewards lies above their mean, from each start.

    Both are taken under the policy that was played, so no two large sums are subtracted.
    """
    mixed: Values = true_values(kernel, rewards, soft(mask, temperature, log_policy))
    return jnp.maximum(mixed.first - true_values(kernel, rewards, under(policy)).first, 0)
