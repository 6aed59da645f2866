"""float32 against float64."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import powers_jax as pj
from benchmarks.timing import POWERS, Rows
from powers_jax.arrays import at_stage, to_device
from powers_jax.parts import regression
from powers_jax.precision import on_host
from powers_jax.simulation.building import SHORT_RUN, build_world
from powers_jax.simulation.draws import Draws
from powers_jax.simulation.world import World

_LOOKS = 100


@jax.jit
def _learn(world: World, learner: pj.Learner, indices: Array, paths: Any) -> Any:
    """Play episodes, or replay `paths`. Returns the paths, and Q and the widths after each row."""
    task = world.task

    def episode(state: Any, given: Any) -> Any:
        index, path = given
        path = path or world.roll_out(learner.policy(task, state), Draws(jnp.uint32(0), index))
        return learner.update(task, state, pj.Episode(path[0], path[1], world.own_rewards))[0], path

    def look(state: Any, given: Any) -> Any:
        state, path = lax.scan(episode, state, given)
        last = pj.Episode(path[0][-1], path[1][-1], world.own_rewards)
        q, ahead, _ = learner.update(task, state, last)[1].values

        def widths(stage: Array) -> Array:
            phi = task.features.integrate(stage, ahead[stage])
            return regression.width(at_stage(state.estimate.hat, stage), phi)

        return state, (path, q, jax.vmap(widths)(jnp.arange(task.horizon, dtype=jnp.int32)))

    return lax.scan(look, learner.init(task), (indices, paths))[1]


def errors(mdp: pj.MDP, learner: pj.Learner, episodes: int) -> tuple[float, float]:
    """The largest relative error of a bonus width, and the largest error of a Q as a share of H."""
    world = build_world(mdp, learner, pj.Fixed(), episodes)
    indices = np.arange(episodes, dtype=np.int32).reshape(_LOOKS, -1)
    with on_host():
        paths, exact_q, exact_widths = jax.device_get(
            _learn(to_device(world), learner, indices, None)
        )
    _, q, widths = jax.device_get(_learn(to_device(world), learner, indices, paths))
    assert (q.dtype, exact_q.dtype) == (np.float32, np.float64)
    relative = abs(widths - exact_widths) / np.maximum(exact_widths, 1e-30)
    return relative.max(), abs(q - exact_q).max() / mdp.horizon


def replay() -> Rows:
    for horizon in (20, 100):
        hard = pj.hard_instance(horizon=horizon, base_probability="theory", gap=0.2 / horizon)
        for mdp in (hard, pj.random_mixture(horizon=horizon), pj.river_swim(horizon=horizon)):
            row: dict[str, Any] = {"problem": mdp.name, "H": horizon}
            for episodes in (SHORT_RUN, 10**5):  # Without compensated sums, and with them.
                width, q = errors(mdp, POWERS, episodes)
                row[f"width, K = {episodes:,}"] = f"{width:.3%}"
                row[f"Q / H, K = {episodes:,}"] = f"{q:.4%}"
            yield row


def drift() -> Rows:
    """With α = 0 the policy stays uniform, so the true regret is known."""
    mdp, episodes = pj.hard_instance(), 10**6
    still = pj.Powers(beta_hat=0.45, beta_tilde=0.1, beta_bar=0.1, learning_rate=0)
    experiment = pj.Experiment(mdp, [still, POWERS], episodes=episodes, seeds=8)
    results = pj.run(experiment, batch_size=8, progress=False)
    truth = episodes * (mdp.optimal_value - mdp.uniform_value)
    missed = episodes * mdp.optimal_value - results.final("return")[1]
    gap = pj.paired_difference(results.final()[1], missed)
    yield {
        "K": f"{episodes:,}",
        "runs that turned NaN": f"{results.failed.sum()} of {results.failed.size}",
        "relative error of the regret at α = 0": f"{abs(results.final()[0] / truth - 1).max():.1e}",
        "regret at α = 1": f"{results.final()[1].mean():,.0f}",
        "less the sampled shortfall": f"{gap.estimate:,.0f} ± {gap.high - gap.estimate:,.0f}",
    }
