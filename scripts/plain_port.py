"""The benchmark's JAX baseline: Algorithm 1 as one would first write it.

Dense φ, `inv`, `scan` over stages and episodes, `vmap` over runs, and exact regret.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


def _one_run(key: Array, problem: Any, radii: Any, episodes: int) -> Array:
    phi, kernel, rewards, initial, optimal = problem
    beta_hat, beta_tilde, beta_bar = radii
    horizon, states, actions = rewards.shape
    dim = phi.shape[-1]

    def act(state: Array, inputs: Any) -> Any:
        key, policy, transitions = inputs
        first, second = jax.random.split(key)
        action = jax.random.categorical(first, jnp.log(policy[state]))
        after = jax.random.categorical(second, jnp.log(transitions[state, action]))
        return after, (state, action, after)

    def evaluate(carry: Any, inputs: Any) -> Any:
        value, true_value = carry
        left, policy, reward, transitions, (s, a, after), (sigma, b, sigma2, b2) = inputs
        # One call: two batched LAPACK calls side by side can deadlock XLA's thread pool.
        inverse, inverse2 = jnp.linalg.inv(jnp.stack([sigma, sigma2]))
        theta, theta2 = inverse @ b, inverse2 @ b2
        phi_v = jnp.einsum("satd,t->sad", phi, value)
        widths = jnp.sqrt(jnp.einsum("sai,ij,saj->sa", phi_v, inverse, phi_v).clip(0))
        q = (reward + phi_v @ theta + beta_hat * widths).clip(0, left)
        x, x2 = phi_v[s, a], value**2 @ phi[s, a]
        variance = (x2 @ theta2).clip(0, horizon**2) - (x @ theta).clip(0, horizon) ** 2
        error = jnp.minimum(beta_tilde * jnp.sqrt((x2 @ inverse2 @ x2).clip(0)), horizon**2)
        error += jnp.minimum(2 * horizon * beta_bar * widths[s, a], horizon**2)
        weight = 1 / jnp.maximum(horizon**2 / dim, variance + error)
        sums = (
            sigma + weight * jnp.outer(x, x),
            b + weight * x * value[after],
            sigma2 + jnp.outer(x2, x2),
            b2 + x2 * value[after] ** 2,
        )
        true_q = reward + transitions @ true_value
        return ((policy * q).sum(-1), (policy * true_q).sum(-1)), (q, sums)

    def episode(carry: Any, key: Array) -> Any:
        logits, sums = carry
        policy = jax.nn.softmax(logits)
        keys = jax.random.split(key, horizon + 1)
        start = jax.random.categorical(keys[0], jnp.log(initial))
        _, path = lax.scan(act, start, (keys[1:], policy, kernel))
        inputs = (jnp.arange(horizon, 0, -1.0), policy, rewards, kernel, path, sums)
        zero = jnp.zeros(states)
        (_, value), (q, sums) = lax.scan(evaluate, (zero, zero), inputs, reverse=True)
        return (logits + q, sums), optimal - initial @ value

    sigma, b = jnp.tile(jnp.eye(dim), (horizon, 1, 1)), jnp.zeros((horizon, dim))
    start = (jnp.zeros((horizon, states, actions)), (sigma, b, sigma, b))
    return lax.scan(episode, start, jax.random.split(key, episodes))[1].sum()


@functools.partial(jax.jit, static_argnames="episodes")
def regrets(keys: Array, problem: Any, radii: Any, episodes: int) -> Array:
    """`problem` is (φ [S, A, S, d], P [H, S, A, S], r [H, S, A], the start distribution, V*)."""
    return jax.vmap(lambda key: _one_run(key, problem, radii, episodes))(keys)
