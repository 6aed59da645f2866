"""Skipping the factors that are still the identity changes no result, whatever writes to them."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import RADII
from jax import lax

import powers_jax as pj
from powers_jax.arrays import at_stage, folded_product
from powers_jax.batching import programs
from powers_jax.batching.layouts import Layout
from powers_jax.batching.runner import Batch, Recipe, Runner, numbers_of
from powers_jax.compiler.identities import changed_factors, with_notes
from powers_jax.simulation.problem import Problem

DIM = 33
# Small integers keep every sum exact.
VECTORS = np.random.default_rng(0).integers(-3, 4, (2, DIM)).astype(np.float32)
FACTOR = np.tri(DIM, dtype=np.float32)


def by_stage(table, k):
    return lax.map(lambda h: folded_product(at_stage(table, h), VECTORS), jnp.arange(3))


def one_block(table, k):
    return table.at[k % 3, k % 2].set(FACTOR)


def each_stage(table, k):
    return jax.vmap(lambda stage, j: stage.at[j].set(FACTOR))(table, jnp.array([k, 0, k]) % 2)


def against_many(table, k):
    many = jax.vmap(folded_product, (None, 0))
    return many(at_stage(table, k % 3), np.stack([VECTORS, -VECTORS]))


def in_a_loop(write):
    return lambda table, k: lax.fori_loop(0, 2, lambda j, old: write(old, j + k), table)


# How the table is read, how it is written, and whether identities are still skipped afterwards.
CASES = {
    "one block": (by_stage, one_block, True),
    "a block of each stage": (by_stage, each_stage, True),
    "two writes": (by_stage, lambda t, k: one_block(one_block(t, k), k + 1), True),
    "no write": (by_stage, lambda t, k: t, True),
    "out of range": (by_stage, lambda t, k: t.at[3 * k, k].set(FACTOR, mode="clip"), True),
    "a stage out of range": (
        lambda t, k: folded_product(at_stage(t, 4 * k - 3), VECTORS),
        one_block,
        True,
    ),
    "read after a write": (lambda t, k: by_stage(one_block(t, k + 1), k), one_block, True),
    "all at once": (lambda t, k: folded_product(t, np.stack([VECTORS] * 3)), one_block, True),
    "reshaped": (
        by_stage,
        lambda t, k: t.reshape(6, DIM, DIM).at[k].set(FACTOR).reshape(t.shape),
        True,
    ),
    "in a loop": (by_stage, in_a_loop(one_block), True),
    "one entry": (by_stage, lambda t, k: t.at[k % 3, 0, 5, k].set(2), False),
    "a whole stage": (by_stage, lambda t, k: t.at[k % 3].set(FACTOR), False),
    "added to": (by_stage, lambda t, k: t.at[k % 3, 0].add(FACTOR), False),
    "reversed": (by_stage, lambda t, k: t[::-1], False),
    "rewritten in a loop": (by_stage, in_a_loop(lambda t, k: 2 * t), False),
    "transposed": (
        lambda t, k: by_stage(lax.reshape(t, t.shape, (1, 0, 2, 3)), k),
        one_block,
        False,
    ),
    "many vectors": (against_many, one_block, False),
}


@pytest.mark.quick
@pytest.mark.parametrize(("read", "write", "skips"), CASES.values(), ids=CASES)
def test_notes_follow_the_writes_or_are_not_used(read, write, skips):
    def play(table, products, k):
        return write(table, k), read(table, k)

    table = np.tile(np.eye(DIM, dtype=np.float32), (3, 2, 1, 1))
    table[2, 1, 7, 3] = 2  # As a user's prior might have it.
    products = np.zeros(jax.eval_shape(read, table, 0).shape, np.float32)
    traced, noted = with_notes(jax.make_jaxpr(play)(table, products, np.int32(0)), range(2))
    step, plain = jax.jit(jax.extend.core.jaxpr_as_fun(traced)), jax.jit(play)
    notes = [changed_factors(table) for _ in noted]
    for k in np.arange(3, dtype=np.int32):
        expected = plain(table, products, k)
        table, products, *notes = step(table, products, k, *notes)
        np.testing.assert_array_equal(table, expected[0])
        np.testing.assert_array_equal(products, expected[1])
    assert any(not changed.all() for changed in notes) == skips


def test_any_difference_from_the_identity_is_noted():
    table = np.tile(np.eye(DIM, dtype=np.float32), (5, 1, 1))
    table[1, -1, 0], table[2, 3, -1], table[3, 4, :2] = 1e-30, np.nan, (1, -1)
    assert changed_factors(table).tolist() == [False, True, True, True, False]


@pytest.mark.slow
@pytest.mark.parametrize(("shared", "refused"), [(False, False), (True, False), (False, True)])
def test_one_run_agrees_with_a_batch(float64, monkeypatch, shared, refused):
    """Also where XLA refuses the program that skips."""
    random, tried = np.random.default_rng(1), []
    kernel, rewards = random.dirichlet(np.ones(DIM), (DIM, 2)), random.random((DIM, 2)) / 9
    mdp = pj.tabular_mdp(kernel, rewards, horizon=3, layout="SAS", support="unknown")
    learner = pj.Powers(**RADII, share_stages=shared)
    runner = Runner(Recipe(Problem(mdp, pj.Fixed(), 40), learner, (20, 40), "float64"))

    def compiled(lowered, *options, original=jax.stages.Lowered.compile):
        tried.append("_changed_products" in lowered.as_text())
        if refused and tried[-1]:
            raise jax.errors.JaxRuntimeError("refused")
        return original(lowered, *options)

    monkeypatch.setenv("POWERS_JAX_CACHE", "off")
    monkeypatch.setattr(jax.stages.Lowered, "compile", compiled)
    monkeypatch.setattr("powers_jax.batching.forms.program_for", programs.Program)
    alone, together = (
        runner.advance(
            Batch(np.arange(1), np.array([numbers_of(learner)], float), Layout(width, False)),
            None,
            math.inf,
            jax.devices()[0],
        )
        for width in (1, 2)
    )
    assert sum(tried) == 1 + refused  # With its options, and then without.
    assert alone.form == ("plain" if refused else "fast")
    np.testing.assert_allclose(alone.values, together.values, atol=1e-9)
    for found, expected, own in zip(
        alone.state, together.state, runner.traces.carried, strict=True
    ):
        np.testing.assert_allclose(found, expected[:1] if own else expected, atol=1e-9)
