"""A table that is written inside the loop that it comes from is the same table."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import RADII
from jax import lax
from jax.extend.core import jaxpr_as_fun

import powers_jax as pj
from powers_jax.batching.runner import Recipe, Runner
from powers_jax.compiler.jaxprs import equations, scan_layout
from powers_jax.compiler.stages import in_place
from powers_jax.simulation.problem import Problem

pytestmark = pytest.mark.quick
SHAPE = (3, 3, 3)  # Equal lengths let no mistake of axes show in a shape.


def centred(table):
    return table - table.max(-1, keepdims=True)


# What becomes of the old table, given the loop's rows, its last carry and another table.
BY_ROWS = {
    "replaced": lambda old, rows, last, other: rows,
    "stepped": lambda old, rows, last, other: centred(old + jnp.sin(other[0, 0, 0]) * rows),
    "masked": lambda old, rows, last, other: jnp.where(other[:1] > 0, old + rows, -9.0),
    "old rows": lambda old, rows, last, other: old[::-1] + rows * old.sum(0, keepdims=True),
    "other axes": lambda old, rows, last, other: old.T * rows + other[0] + other[:, 0, 0],
    "row totals": lambda old, rows, last, other: old / jnp.exp(rows).sum((1, 2))[:, None, None],
    "in a call": lambda old, rows, last, other: jax.jit(centred)(rows) + old,
}
ACROSS_ROWS = {
    "reversed": lambda old, rows, last, other: old + rows[::-1],
    "transposed": lambda old, rows, last, other: old + rows.T,
    "summed": lambda old, rows, last, other: old + rows.sum(0),
    "all summed": lambda old, rows, last, other: old + rows / rows.max(),
    "spread": lambda old, rows, last, other: old + rows.sum(1),
    "last carry": lambda old, rows, last, other: old + rows * last[..., None],
    "cumulative": lambda old, rows, last, other: old + rows.cumsum(0),
    "spread in a call": lambda old, rows, last, other: jax.jit(lambda x, y: x + y)(rows, rows[0]),
    "constant in a call": lambda old, rows, last, other: jax.jit(
        lambda x: x * np.arange(27, dtype="f").reshape(SHAPE)
    )(rows),
}


def carried_shapes(closed):
    loops = [one for one in equations(closed) if one.primitive.name == "scan"]
    return [var.aval.shape for one in loops for var in one.outvars[: scan_layout(one)[1]]]


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("name", BY_ROWS | ACROSS_ROWS)
def test_the_same_results(name, reverse):
    @jax.jit
    def update(other, old):
        def step(carry, given):
            row = jnp.cos(carry + given)
            return carry + row.T, (row, row.sum())

        last, (rows, totals) = lax.scan(step, other[0], other, reverse=reverse)
        new = (BY_ROWS | ACROSS_ROWS)[name](old, rows, last, other)
        return totals, new, new[0] + old[1], rows

    given = jnp.asarray(np.random.default_rng(0).normal(size=(2, *SHAPE)), "f")
    rewritten = in_place(jax.make_jaxpr(lambda *a: update(*a))(*given), {1: 1})
    if name != "constant in a call":  # Which way that goes depends on how JAX keeps constants.
        assert (SHAPE in carried_shapes(rewritten)) == (name in BY_ROWS)
    for found, wanted in zip(jax.jit(jaxpr_as_fun(rewritten))(*given), update(*given), strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("learner", [pj.Powers(**RADII), pj.Auto(), pj.MdpE()])
def test_the_logits_of_shipped_learners_are_written_in_place(learner):
    traces = Runner(Recipe(Problem(pj.hard_instance(), pj.Fixed(), 5), learner, (5,))).traces
    first, shape = len(traces.signature.leaves), traces.run.world.task.shape
    rewritten = in_place(traces.play, {i: first + i for i in range(len(traces.carried))})
    assert shape in carried_shapes(rewritten) and shape not in carried_shapes(traces.play)
