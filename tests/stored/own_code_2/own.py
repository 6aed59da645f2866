import jax
import jax.numpy as jnp
from own_steps import step

import powers_jax as pj


class Own(pj.Learner):
    rate: float = 1.0

    def init(self, task):
        return jnp.int32(0), jnp.zeros(task.shape)

    def policy(self, task, state):
        return pj.TablePolicy(jax.nn.softmax(state[1]))

    def update(self, task, state, episode):
        count, logits = state
        return (count + 1, logits + step(self.rate, count, episode.rewards)), None


class Wider(pj.Oppo):
    def radius(self, task, estimate):
        return 2 * super().radius(task, estimate)


class Narrow(pj.Learner):
    """Version 0.2.1 read another run's table here, from the 129th run of a batch on."""

    def init(self, task):
        return jnp.zeros(())

    def policy(self, task, state):
        return pj.parts.uniform_policy(task)

    def update(self, task, state, episode):
        return jax.random.uniform(episode.key, (40,))[episode.actions[0].astype(jnp.int8)], None


def picked(run):
    return run.state
