"""Exponential weights over whole trajectories, with AdaHedge's temperature."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from powers_jax.arrays import at_stage, masked
from powers_jax.mdp.kernel import Collapse, Kernel, Values, true_values, under
from powers_jax.mdp.task import Task


def _softened(allowed: Any, q: Array, temperature: Array, even: bool = True) -> tuple[Array, Array]:
    """T log Σ_a exp(Q/T) as [S], with the mean for the sum if `even`; and log softmax(Q/T)."""
    q = masked(allowed, q, -jnp.inf)
    best = q.max(-1)
    scaled = (q - best[:, None]) * (1 / temperature)
    spread = jnp.log(jnp.exp(scaled).sum(-1))
    count = float(q.shape[-1]) if allowed is None else allowed.sum(-1, dtype=q.dtype)
    values = best + temperature * (spread - jnp.log(count) if even else spread)
    return values, masked(allowed, scaled - spread[:, None], 0)


def soft(mask: Any, temperature: Array, log_weights: Array | None = None) -> Collapse:
    """V_h(s) = T log Σ_a w(a) exp(Q_h(s, a)/T), over the available actions.

    `log_weights` [H, S, A] is log w; by default w is uniform. The temperature must be positive.
    """

    def collapse(stage: Array, q: Array) -> Array:
        if log_weights is None:
            return _softened(at_stage(mask, stage), q, temperature)[0]
        q += temperature * at_stage(log_weights, stage)
        return _softened(at_stage(mask, stage), q, temperature, even=False)[0]

    return collapse


def soft_plan(task: Task, backup: Callable[[Array, Array], Array], temperature: Array) -> Array:
    """[H, S, A]: log π ∝ Q/T, where Q is that of `backward` with `soft`; 0 where not available."""

    def step(ahead: Array, stage: Array) -> tuple[Array, Array]:
        return _softened(at_stage(task.features.mask, stage), backup(stage, ahead), temperature)

    stages: Any = np.arange(task.horizon, dtype=np.int32)
    return lax.scan(step, jnp.zeros(task.shape[1]), stages, reverse=True)[1]


def mixability_gap(
    kernel: Kernel, mask: Any, log_policy: Array, policy: Array, rewards: Array, temperature: Array
) -> Array:
    """[S]: how far the soft value of one episode's rewards lies above their mean, from each start.

    Both are taken under the policy that was played, so no two large sums are subtracted.
    """
    mixed: Values = true_values(kernel, rewards, soft(mask, temperature, log_policy))
    return jnp.maximum(mixed.first - true_values(kernel, rewards, under(policy)).first, 0)
