"""A run's result is its own, whatever batch and layout it is computed in."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import RADII, run, small_mdp
from jax import lax

import powers_jax as pj
from powers_jax.arrays import less_earlier_rows
from powers_jax.batching import programs
from powers_jax.batching.runner import Recipe, Runner
from powers_jax.compiler.fusion import fits_one_kernel
from powers_jax.compiler.jaxprs import equations
from powers_jax.compiler.lanes import RULES, run_in_lanes
from powers_jax.compiler.values import Lanes, Value
from powers_jax.simulation.problem import Problem

pytestmark = pytest.mark.quick


@pytest.mark.parametrize("mdp", [pj.hard_instance(), pj.random_mixture(20, 3, 4, 3)])
def test_neighbours_change_no_bit(mdp):
    alone = run(mdp, pj.Powers(**RADII), episodes=150, seeds=[3, 90], records=1)
    learners = pj.grid(pj.Powers, **RADII | {"beta_hat": [1e6, 0.45, "theory"]})
    crowded = run(mdp, learners, episodes=150, seeds=101)
    np.testing.assert_array_equal(alone.final()[0], crowded.final()[1, [3, 90]])


def test_more_settings_seeds_episodes_and_instances_compile_nothing():
    compiled = []

    def listen(event, *_, **__):
        compiled.append(event.endswith(("backend_compile_duration", "jaxpr_trace_duration")))

    jax.monitoring.register_event_duration_secs_listener(listen)
    run(pj.random_mixture(2, 2, 2, 7), pj.Powers(**RADII), episodes=5, seeds=2)
    assert any(compiled)
    compiled.clear()
    learners = pj.grid(
        pj.Powers, beta_hat=[0, 2, "theory"], learning_rate=[1, "theory"], delta=[0.1, 0.2]
    )
    run(
        pj.grid(pj.random_mixture, states=2, actions=2, dim=2, horizon=7, seed=[1, 2]),
        learners,
        episodes=[9, 11],
        seeds=30,
    )
    assert not any(compiled)


@pytest.mark.slow
def test_a_fresh_instance_for_each_seed_is_that_seeds_instance():
    options = {"episodes": 30, "precision": "float64"}
    fresh = run(pj.PerSeed(small_mdp), pj.Powers(**RADII), seeds=3, **options).final()[0]
    for seed in range(3):
        single = run(small_mdp(seed), pj.Powers(**RADII), seeds=[seed], **options).final()
        assert fresh[seed] == pytest.approx(single.item(), abs=1e-9)


@pytest.mark.slow
def test_a_users_own_vmap_over_a_hyperparameter():
    task = small_mdp().task(2)
    episode = task.episode([0, 1, 2, 0], [0, 1, 0], np.full(task.shape, 0.2))

    def q(beta):
        learner = pj.Oppo(beta=beta)
        return learner.update(task, learner.init(task), episode)[1].values.q

    np.testing.assert_allclose(jax.vmap(q)(jnp.array([0.1, 0.7])), [q(0.1), q(0.7)], atol=1e-6)


def stacked(x):
    """Four tables of 18 different rows."""
    return x[:, None] + jnp.arange(18)[:, None]


@jax.vmap
def picked(table, index):
    return lax.dynamic_index_in_dim(table, index, keepdims=False, allow_negative_indices=False)


FUNCTIONS = {
    "products": lambda x, i, c: (
        x @ c,
        c.T @ x.T,
        x @ x.T,
        jnp.einsum("ij,ij->i", x, x),
        jnp.ones((2, 40)) @ jnp.tile(x, (10, 1)),
    ),
    "products of other types": lambda x, i, c: (
        x @ jnp.arange(3),
        x @ (c > 0),
        (x > 0) @ c,
        (x > 0) @ (c > 0),
        (i + jnp.arange(3)) @ jnp.arange(6).reshape(3, 2),
        x @ c.astype(jnp.float16),
        c.T @ jnp.arange(3),
    ),
    "shared products": lambda x, i, c: (
        x[:2, :2] + c.T @ c,
        jnp.einsum("ij,ij->i", c, c),
        jnp.tile(c, (3, 1)).T @ jnp.tile(c, (3, 1)),
        lax.scan(lambda v, row: (c[:2] @ v + row, v), c[0], c),
        lax.while_loop(lambda s: s[0] < 3, lambda s: (s[0] + 1, c[:2] @ s[1]), (0, c[0])),
    ),
    "reductions": lambda x, i, c: (
        x.sum(),
        x.max(0),
        (x > 0).all(1),
        jnp.tile(x, 20).sum(1),
        x.argmax(1),
    ),
    "extremes": lambda x, i, c: [
        pick(a, b)
        for odd in (jnp.nan, jnp.inf, -jnp.inf)
        for own, shared in [(jnp.where(x > 1, odd, x), jnp.where(c[:, 0] > 0, odd, c[:, 1]))]
        for a, b in [(own, shared), (shared, own), (own, 0.0), (x, odd), (own, own[::-1])]
        for pick in (jnp.maximum, jnp.minimum)
    ],
    "extremes of rows": lambda x, i, c: [
        pick(jnp.where(jnp.eye(4)[:, :n] * (i > 0), odd, x[:, :1] * x[:n, 1]), axis)
        for odd in (jnp.nan, jnp.inf, -jnp.inf)
        for n, axis in [(1, 1), (2, 1), (3, 1), (4, 1), (3, None)]
        for pick in (jnp.max, jnp.min)
    ],
    "indexing": lambda x, i, c: (
        x[i],
        c[i],
        x[jnp.array([2, 0])],
        x[::2, 1:],
        x.at[i].set(0.0),
        x.at[1].add(c[:, 0]),
    ),
    "short tables": lambda x, i, c: (
        jax.vmap(lambda row, j: row[j])(x, (i + jnp.arange(4)) % 3),
        lax.dynamic_index_in_dim(x, 5 * i - 6, allow_negative_indices=False),
        jnp.take(x, 3 * i, axis=0, mode="fill", fill_value=7),
        jnp.take_along_axis(x, x.argmax(1)[:, None], 1, mode="clip"),
        x.at[i, 2 - i].get(mode="clip"),
        x.at[:, i].get(mode="clip"),
        x.at[jnp.array([i, 3 - i])].get(mode="clip"),
        x.at[jnp.array([i])].get(mode="clip"),
        jnp.tile(x, (5, 1))[9 * i],
    ),
    "long tables": lambda x, i, c: (
        picked(long := stacked(x), 9 * i + jnp.arange(4) * 3 - 4),
        picked(long, 9 * i + jnp.arange(4) * 3 - 4) * picked(long, 9 * i + jnp.arange(4) * 3 - 3),
        picked(long[..., 0], i + jnp.arange(4)),
        picked(long > 0, i + jnp.arange(4)),
        picked(long, (i + jnp.arange(4)).astype(jnp.uint8)),
        jax.vmap(picked, (1, None))(long.reshape(4, 1, 18, 3), i + jnp.arange(4)),
        jax.vmap(lambda table, j: table[j, 1:])(long, i + jnp.arange(4)),
    ),
    "rows set": lambda x, i, c: (
        (long := stacked(x)).at[i, 9 * i].set(c[:, 0], mode="clip"),
        long.at[i, 9 * i].set(x[0], mode="drop"),
        long.at[3 - i].set(-long[i], mode="promise_in_bounds"),
        long.at[i, :2].set(1.0, mode="clip"),
        long.at[:, i].set(x, mode="clip"),
        long.at[jnp.array([i, 3])].set(0.0, mode="clip"),
        c.at[i, 1].set(x[0, 0], mode="clip"),
        jax.vmap(lambda t, j, row: t.at[j].set(row, mode="clip"))(long, 7 * i + jnp.arange(4), x),
        jax.vmap(lambda t, row: t.at[i].set(row, mode="clip"))(long, x),
    ),
    "shared rows": lambda x, i, c: (
        lax.dynamic_index_in_dim(c, 5 * i - 6, allow_negative_indices=False),
        jax.vmap(lambda j: jnp.stack([c, -c], 1)[j])(jnp.array([i, 2 - i])),
        c.at[jnp.array([[i, 4 * i], [0, 1]])].get(mode="clip"),
        c.at[jnp.array([i, 1]), :1].get(mode="clip"),
        c.at[:, i].get(mode="clip"),
        c.at[i, 1 - i].get(mode="clip"),
        jnp.take(c, 3 * i, axis=0, mode="fill", fill_value=7),
        lax.dynamic_slice(c, (i, i), (1, 2)),
        lax.dynamic_slice(c, (3 - 2 * i, i), (2, 2)),
        lax.dynamic_slice(c, (i, i), (2, 1)),
        lax.dynamic_slice(c[None] * c[:, None], (i, 2 - i, i), (1, 2, 2)),
        jax.vmap(jax.vmap(lambda j: c[j]), out_axes=1)((i + jnp.arange(6).reshape(2, 3)) % 3),
        jax.vmap(lambda row, j: row[j])(c, (i + jnp.arange(3)) % 2),
        c.at[(i - 1).astype(jnp.uint32)].get(mode="clip"),
        jnp.tile(c, 70)[i],
        (c > 0)[i],
        c[i + jnp.zeros(0, int)],
        jax.random.key_data(jax.random.split(jax.random.key(0), 3)[i]),
    ),
    "triangles": lambda x, i, c: (
        less_earlier_rows(jnp.tril(x[1:], -1) + jnp.eye(3), x[0], x[1]),
        less_earlier_rows(jnp.tril(c[1:], -1) + jnp.eye(2), c[0], x[1, :2]),
        *(
            jax.vmap(less_earlier_rows, (0, axis, 0))(
                jnp.tril(x[1:, None] * x[1:], -1) + jnp.eye(3), x[:3], x[1:]
            )
            for axis in (0, 1)
        ),
        less_earlier_rows(jnp.tri(3), x[:3], x[1:]),
    ),
    "rows combined": lambda x, i, c: (
        *(getattr(x.at[i, 2 - i], how)(c[0, 0]) for how in ("add", "multiply", "min", "max")),
        x.at[jnp.array([i, i, 7])].add(x[0]),
        x.at[jnp.array([3, 0, 3])].subtract(x[1:]),
        x.at[jnp.array([3, 0]), 1:].set(x[2:, :2]),
        c.at[i].max(x[0, :2], mode="clip"),
        x.at[i].apply(jnp.sin),
        x.at[i].apply(jnp.sin, mode="clip"),
        x.at[1].apply(jnp.cos),
    ),
    "narrow types": lambda x, i, c: (
        (jnp.ones(30, jnp.bfloat16) + (i > 9)).at[0].set(256) @ jnp.ones(30, jnp.bfloat16) > 280,
        (jnp.ones(30, jnp.float16) + (i > 9)).at[0].set(2048).sum() > 2070,
        jnp.tile(x, (9, 1))[i.astype(jnp.int8)],
        x.at[i.astype(jnp.uint8)].add(1),
        lax.dot(x * 9, c * 9, preferred_element_type=jnp.float32),
        abs((x + 1j) @ c),
    ),
    "shared scalars": lambda x, i, c: (
        jax.grad(lambda a: a * x[0, 0] - a * c[0, 0])(c[1, 1]),
        lax.clamp(x[0, 0] - 9, c[0, 0], x[0, 1] + 9),
        lax.select(c[0, 0] > 0, x, -x),
        2**i,
    ),
    "shapes": lambda x, i, c: (
        jnp.concatenate([x, c.T]),
        jnp.stack([x, x**2], 1),
        x.T.reshape(2, 6),
        jnp.pad(x, 1),
        c,
    ),
    "scan": lambda x, i, c: lax.scan(
        lambda s, row: ((s[1], s[0] + row.sum()), s[0]), (0.0, 1.0), x, reverse=True
    ),
    "while": lambda x, i, c: lax.while_loop(
        lambda s: s[0] < i, lambda s: (s[0] + 1, s[1] * x), (0, x)
    ),
    "others": lambda x, i, c: (
        lax.cond(i > 0, jnp.sin, jnp.sort, x),
        jax.nn.softmax(x),
    ),
    "random": lambda x, i, c: (
        jax.random.normal(jax.random.key(i), (2,)),
        jax.random.uniform(jax.random.PRNGKey(i), (3, 1, 5)),
        jax.random.uniform(jax.random.fold_in(jax.random.key(1), i)),
        jax.random.bits(jax.random.key(i), (7,), jnp.uint8),
        jax.vmap(jax.random.uniform)(jax.random.split(jax.random.key(i), 3)),
        lax.bitcast_convert_type(x, jnp.uint8),
    ),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_lanes_give_what_vmap_gives(name):
    random, function = np.random.default_rng(0), FUNCTIONS[name]
    x, c = jnp.array(random.normal(size=(4, 3, 5))), jnp.array(random.normal(size=(3, 2)))
    i = jnp.array([0, 2, 1, 1, 0])
    expected = jax.tree.leaves(jax.jit(jax.vmap(function, (-1, -1, None), -1))(x, i, c))
    jaxpr = jax.make_jaxpr(function)(x[..., 0], i[0], c)
    ours = jax.jit(
        lambda *a: run_in_lanes(jaxpr, a, [True, True, False], [True] * len(expected), 5)
    )
    for found, wanted in zip(ours(x, i, c), expected, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("adversary", [pj.Fixed(), pj.Switching(), pj.Alternating()])
def test_rewards_that_all_runs_share_leave_the_episode_one_kernel(adversary):
    traces = Runner(Recipe(Problem(small_mdp(), adversary, 5), pj.Powers(**RADII), (5,))).traces
    varying = [*traces.signature.varying, *traces.carried, False]
    arguments = [
        jax.ShapeDtypeStruct(one.shape + (8,) * varies, one.dtype)
        for one, varies in zip(traces.play.in_avals, varying, strict=True)
    ]
    episode = jax.make_jaxpr(lambda *a: run_in_lanes(traces.play, a, varying, traces.carried, 8))
    assert fits_one_kernel(episode(*arguments))


@pytest.mark.slow
def test_compiled_programs_are_kept_on_disk(tmp_path):
    script = """if True:
        import sys, powers_jax as pj
        from powers_jax.batching import programs
        from powers_jax.compiler import cache
        cache.MOST_BYTES, compile, count = float(sys.argv[1]), programs.Program._compile, []
        programs.Program._compile = lambda *given: count.append(1) or compile(*given)
        experiment = pj.Experiment(pj.random_mixture(3, 2, 3, 3), pj.Random(), episodes=9, seeds=2)
        print(pj.run(experiment, progress=False).final("return").sum(), len(count))"""
    plain = {key: value for key, value in os.environ.items() if not key.startswith("JAX_COMP")}
    folder = tmp_path / "cache"

    def compilations(place=folder, most=1e8):
        environment = plain | {"POWERS_JAX_CACHE": str(place)}
        total, count = subprocess.check_output(
            [sys.executable, "-c", script, str(most)], env=environment
        ).split()
        totals.add(total)
        return int(count)

    totals = set()
    assert [compilations(), compilations(), compilations("off")] == [1, 0, 1]
    folder.chmod(0o777)  # Anyone could now have put code there.
    assert compilations() == 1
    folder.chmod(0o700)
    (file,) = folder.iterdir()
    file.write_bytes(file.read_bytes()[:-9])
    assert compilations(most=10) == 1 and not list(folder.iterdir()) and len(totals) == 1


def test_a_program_is_not_reused_for_another_random_stream():
    def best(partitionable):
        with jax.threefry_partitionable(partitionable):
            options = {"adversary": pj.Independent(), "episodes": 7, "seeds": 2}
            return run(small_mdp(), pj.Random(), **options).final("regret").tolist()

    usual = best(True)
    assert best(False) != usual == best(True)


@pytest.mark.slow
def test_the_lazy_history_is_written_in_place(monkeypatch):
    texts = []

    def compiled(*arguments, original=programs.Program._compile_advance):
        texts.append((program := original(*arguments)).as_text())
        return program

    monkeypatch.setenv("POWERS_JAX_CACHE", "off")
    monkeypatch.setattr(programs.Program, "_compile_advance", compiled)
    mdp = pj.continuous(horizon=2)
    pj.run(pj.Experiment(mdp, pj.Powers(**RADII), episodes=7 * 32, seeds=32), progress=False)
    history = [line for text in texts for line in text.splitlines() if "= f32[7,32," in line]
    assert history
    assert not [line for line in history if " copy(" in line]


@pytest.mark.parametrize("name", ["reshape", "reduce_sum", "sin", "gather", "scatter-add"])
def test_a_rule_leaves_a_parameter_that_it_does_not_name_to_vmap(name):
    def function(x, i):
        return jnp.sin(x.reshape(-1)).sum(), x[jnp.array([i, 0])], x.at[i].add(1)

    traced, batch = jax.make_jaxpr(function)(np.ones((2, 3), "f"), 0), Lanes(4, gpu=False)
    equation = next(one for one in equations(traced) if one.primitive.name == name)
    inputs = [Value(jnp.zeros((*v.aval.shape, 4), v.aval.dtype), True) for v in equation.invars]
    assert RULES[name](batch, equation, inputs) is not None
    newer = equation.replace(params=equation.params | {"novelty": 1})
    assert RULES[name](batch, newer, inputs) is None
