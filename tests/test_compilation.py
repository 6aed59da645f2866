"""What is asked of XLA for speed changes no result, also for code that the package never wrote."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import run, small_mdp
from jax import lax

import powers_jax as pj
from powers_jax import parts
from powers_jax.arrays import less_earlier_rows

# For a long search by hand: POWERS_JAX_CASES=300 scripts/test -k random_programs
CASES = range(int(os.environ.get("POWERS_JAX_CASES", "4")))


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
@pytest.mark.slow
def test_a_learner_may_nest_its_loops(loop):
    """With `xla_cpu_copy_insertion_use_region_analysis`, XLA gets these loops wrong."""

    def in_nine_parts(logits, rewards):
        return loop(3, lambda i, x: loop(3, lambda j, y: y + rewards * (i + j) / 18, x), logits)

    found, expected = (
        run(small_mdp(), hedge(add), episodes=6, seeds=2).final()
        for add in (in_nine_parts, jnp.add)
    )
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def random_program(random, depth=0):
    """(turn, memory) → memory, of loops and writes in place. Small integers keep it exact."""

    def places(i, rows):
        return (rows[:, 0] + 5 * i).astype(jnp.int32) % 18

    def read(i, table, other, rows, lower):
        row = jax.vmap(lambda t, j: lax.dynamic_index_in_dim(t, j, keepdims=False))
        return table, other, (rows + row(table, places(i, rows))) % 17, lower

    def write(i, table, other, rows, lower):
        new = jax.vmap(lambda t, j, row: t.at[j].set(row, mode="clip"))(
            table, places(i, rows), rows
        )
        return new, other, (rows + table.sum(1)) % 17, lower  # The old table is still needed.

    def write_slice(i, table, other, rows, lower):
        new = lax.dynamic_update_index_in_dim(other, rows + 1, i % 18, 1)
        return table, new, (rows + other[:, 1]) % 17, lower

    def triangle(i, table, other, rows, lower):
        new = less_earlier_rows(lower % 3, rows % 2, rows % 3)
        return table, other, (rows + lower.sum(1)) % 17, new

    def swap(i, table, other, rows, lower):
        return other, table, rows, lower

    def mix(i, table, other, rows, lower):
        return (table + other * rows[:, None] + i) % 17, table, rows, lower

    def looped(kind, body, count):
        def loop(i, *memory):
            def turn(j, old):
                return body(i + j, old)

            if kind == 0:
                return counted(count, turn, memory)
            if kind == 1:
                return with_while(memory[2][0, 0] % 3, turn, memory)
            new, seen = lax.scan(lambda old, j: (turn(j, old), old[2]), memory, jnp.arange(count))
            return *new[:2], (new[2] + seen.sum(0)) % 17, new[3]

        return loop

    steps = [
        looped(random.integers(3), random_program(random, depth + 1), int(random.integers(2, 4)))
        if depth < 2 and random.random() < 0.35
        else random.choice([read, write, write_slice, triangle, swap, mix])
        for _ in range(random.integers(2, 6 - depth))
    ]

    def program(i, memory):
        for step in steps:
            memory = step(i, *memory)
        return memory

    return program


@pytest.mark.slow
@pytest.mark.parametrize("seed", CASES)
def test_random_programs_give_what_they_give_uncompiled(seed):
    program = random_program(np.random.default_rng(seed))

    class Scribbler(pj.Random):
        start: float = 0.0

        def init(self, task):
            table = (jnp.arange(2 * 18 * 3).reshape(2, 18, 3) * 7 + self.start) % 17
            return 0, (table, table[:, ::-1], table[:, 3], jnp.tril(table[:, :3], -1) + jnp.eye(3))

        def policy(self, task, state):
            scores = jnp.full(task.shape, self.start)  # A sort rules out one kernel.
            return parts.softmax_policy(task, scores if seed % 3 else jnp.sort(scores))

        def update(self, task, state, episode):
            return (state[0] + 1, program(*state)), None

    def checksum(state):
        return sum((x.ravel() % 17 * (1 + jnp.arange(x.size) % 7)).sum() for x in state[1])

    learners, metrics = pj.grid(Scribbler, start=[0, 1, 5]), {"sum": lambda r: checksum(r.state)}
    experiment = pj.Experiment(small_mdp(), learners, episodes=3, seeds=1, metrics=metrics)
    found = pj.run(experiment, batch_size=[4, 96][seed % 2], progress=False).final("sum")[:, 0]
    with jax.disable_jit():
        for learner, total in zip(learners, found, strict=True):
            state = learner.init(None)
            for _ in range(3):
                state, _ = learner.update(None, state, None)
            assert total == checksum(state)
