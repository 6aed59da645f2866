"""Peak host memory, each figure from a process of its own."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

import powers_jax as pj
from benchmarks import timing
from benchmarks.timing import Rows


def sweeps() -> Rows:
    for runs, episodes in ((10**4, 10**3), (10**5, 10**3), (192, 10**3), (192, 10**5)):
        peak = timing.powers_run(runs, episodes).peak
        yield {
            "runs": f"{runs:,}",
            "K": f"{episodes:,}",
            "peak": f"{peak / 1e6:.0f} MB",
        }


def learn(count: int, episodes: int = 300, horizon: int = 8) -> float:
    """Seconds for a learner alone to take in episodes on `count` states, with 256 oracle nodes."""

    def bumps(position: Array) -> Array:
        return 1 + jnp.cos(2 * jnp.pi * (position - jnp.arange(8) / 8))

    features = pj.FactoredFeatures(
        psi=lambda state: bumps(state / count) / count,
        mu=lambda state, action: bumps(state / count + action / 8) / 8,
        space=count,
        actions=3,
        oracle="monte_carlo",
        nodes=256,
        form="lazy",
    )
    task = pj.make_task(
        features,
        horizon=horizon,
        episodes=episodes,
        reward=lambda weight, stage, state, action: weight * state / count,
        reward_shape=(),
    )
    visited = jax.random.randint(jax.random.key(0), (episodes, horizon + 1), 0, count)
    played = pj.Episode(visited, visited[:, 1:] % 3, jnp.ones(episodes))

    @jax.jit
    def work(task: pj.Task, played: pj.Episode) -> Any:
        learner = timing.POWERS
        return jax.lax.scan(
            lambda s, e: (learner.update(task, s, e)[0], None), learner.init(task), played
        )[0]

    return timing.seconds(lambda: jax.block_until_ready(work(task, played)), 20)


def states() -> Rows:
    for count in (10**3, 10**4, 10**5, 10**6):
        peak, (took,) = timing.child(f"from benchmarks.memory import learn; print(learn({count}))")
        yield {
            "states": f"{count:,}",
            "300 episodes": f"{1e3 * float(took):.0f} ms",
            "peak": f"{peak / 1e6:.0f} MB",
        }
