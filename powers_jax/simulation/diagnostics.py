"""Checks of the theory against the true θ, which only a simulation can make."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from powers_jax.arrays import masked
from powers_jax.mdp.task import Episode
from powers_jax.parts import regression
from powers_jax.parts.optimism import Info
from powers_jax.parts.value_regression import Estimate
from powers_jax.simulation.metrics import SHARES
from powers_jax.simulation.world import World

NAMES = (*SHARES, "i2")

_SLACK = 1e-5


def inspect(
    world: World, before: Any, episode: Episode, info: Any, value: Array
) -> dict[str, Array]:
    """One episode's terms; NaN for those that the learner has no counterpart of.

    `before` is the learner's state when it played, and `value` the true value of its policy.
    """
    terms = dict.fromkeys(NAMES, jnp.array(jnp.nan))
    # A wrapper or a subclass may hold the estimate inside a state of its own.
    nodes = jax.tree.leaves(before, is_leaf=lambda node: isinstance(node, Estimate))
    estimates = [node for node in nodes if isinstance(node, Estimate)]
    if not isinstance(info, Info) or not estimates:
        return terms
    task, hat = world.task, estimates[0].hat
    features, horizon = task.features, task.horizon
    stages = jnp.arange(horizon, dtype=jnp.int32)
    theta = jnp.broadcast_to(world.theta, (horizon, *hat.theta.shape[1:]))

    # ‖Σ̂^{1/2}(θ − θ̂)‖ ≤ β̂ at every stage (Lemma 4.1).
    distance = jnp.linalg.norm(regression.distance(hat, theta).reshape(horizon, -1), axis=1)
    terms["coverage"] = (distance <= info.radius * (1 + _SLACK)).all()

    # Q_k ≥ r + P V_k at every stage, state and action, which makes Q_k ≥ Q^π.
    ahead = world.measured(info.values.ahead)
    expected = jax.vmap(world.yardsticks[0].kernel.expect)(stages, ahead)
    margin = world.measured(info.values.q - info.rewards) - expected
    reachable = world.reachable[..., None]
    margin = jnp.where(reachable, masked(features.mask, margin, 0), 0)
    terms["optimism"] = (margin >= -_SLACK * horizon).all()

    terms["i2"] = (world.initial * world.measured(info.values.first[None])[0]).sum() - value

    if info.variance is not None:
        visits = (episode.states[:-1], episode.actions)
        here = jax.vmap(features.read_block)(theta, *visits)
        first, second = (
            (here * jax.vmap(features.integrate_at)(stages, values, *visits)).sum(-1)
            for values in (info.values.ahead, info.values.ahead**2)
        )
        wrong_by = jnp.abs(info.variance.estimate - (second - first**2))
        terms["variance_coverage"] = (wrong_by <= info.variance.error + _SLACK * horizon**2).all()
        terms["floor_share"] = info.variance.at_floor.astype(float).mean()
    return {name: term.astype(float) for name, term in terms.items()}


def report(
    sums: dict[str, Array], episodes: Array, regret: Array, scale: Array
) -> dict[str, Array]:
    """Shares of the episodes so far, and the split of regret into I₁ + I₂ (section 6)."""
    i2 = scale * sums["i2"]
    return {name: sums[name] / episodes for name in SHARES} | {"i1": regret - i2, "i2": i2}
