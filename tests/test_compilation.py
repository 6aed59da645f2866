"""What is asked of XLA for speed changes no result, also for code that the package never wrote."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import run, small_mdp
from jax import lax

import powers_jax as pj
from powers_jax import parts


def counted(count, body, value):
    return lax.fori_loop(0, count, body, value)


def from_an_array(count, body, value):
    return lax.fori_loop(jnp.int32(0), jnp.int32(count), body, value)


def with_while(count, body, value):
    return lax.while_loop(lambda c: c[0] < count, lambda c: (c[0] + 1, body(*c)), (0, value))[1]


def hedge(add):
    class Hedge(pj.Learner):
        def init(self, task):
            return jnp.zeros(task.shape)

        def policy(self, task, state):
            return parts.softmax_policy(task, state)

        def update(self, task, state, episode):
            return add(state, episode.rewards), None

    return Hedge()


@pytest.mark.parametrize("loop", [counted, from_an_array, with_while])
def test_a_learner_may_nest_its_loops(loop):
    """With `xla_cpu_copy_insertion_use_region_analysis`, XLA gets these loops wrong."""

    def in_nine_parts(logits, rewards):
        return loop(3, lambda i, x: loop(3, lambda j, y: y + rewards * (i + j) / 18, x), logits)

    found, expected = (
        run(small_mdp(), hedge(add), episodes=6, seeds=2).final()
        for add in (in_nine_parts, jnp.add)
    )
    np.testing.assert_allclose(found, expected, rtol=1e-5)
