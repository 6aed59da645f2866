"""Every layout agrees with plain `vmap`, on odd shapes too; and plans keep every device busy."""

import math
import os
from collections import Counter

import jax
import numpy as np
import pytest
from helpers import ADVERSARIES, RADII, run, small_mdp

import powers_jax as pj
from field_oracles import ORACLES
from powers_jax.batching.hardware import Hardware, host_memory
from powers_jax.batching.layouts import ACCELERATOR_WIDTHS, Layout, batch_bytes, choose_layout
from powers_jax.batching.runner import Batch, Recipe, Runner, numbers_of
from powers_jax.compiler.footprint import peak_numbers
from powers_jax.compiler.jaxprs import primitives
from powers_jax.compiler.single import for_one_run
from powers_jax.experiments.experiment import sweep_of
from powers_jax.experiments.kinds import LEARNERS
from powers_jax.simulation.problem import Problem
from powers_jax.store import states
from powers_jax.sweeps import dividing
from powers_jax.sweeps.planning import plan_of

# For a long search by hand: POWERS_JAX_CASES=300 scripts/test -k odd_shapes
CASES = range(int(os.environ.get("POWERS_JAX_CASES", "12")))
OPTIONS = {kind: options for kind, (_, options) in ORACLES.items()}
OPTIONS |= {
    "powers": RADII,
    "ucrl_vtr_plus": RADII,
    "oppo": {"beta": 0.5},
    "ucrl_vtr": {"beta": 0.5},
}


def odd_case(seed):
    random = np.random.default_rng(seed)
    states, actions, dim, horizon = (int(n) for n in random.choice([1, 1, 2, 3, 5], 4))
    mask = random.random((states, actions)) < random.choice([0.6, 1])
    mask[range(states), random.integers(actions, size=states)] = True
    kernels = random.dirichlet(np.full(states, random.choice([1e-3, 1])), (dim, states, actions))
    kernels = np.where(kernels > 1e-3, kernels, 0)
    kernels /= kernels.sum(-1, keepdims=True)
    rewards = random.random((states, actions)) * random.choice([0, 1, 1, -7])
    shape = {"horizon": horizon, "mask": mask, "layout": "SAS"}
    mdp = [
        lambda: pj.kernel_mixture(kernels, rewards, **shape),
        lambda: pj.tabular_mdp(kernels[0], rewards, **shape),
        lambda: pj.tabular_mdp(kernels[0], rewards, **shape, support="unknown"),
        lambda: pj.hard_instance(min(dim, 3), horizon, base_probability=0.3, gap=0.1),
    ][random.integers(4)]()
    kind = sorted(LEARNERS)[seed * 7 % len(LEARNERS)]
    options = dict(OPTIONS.get(kind, {}))
    if hasattr(LEARNERS[kind], "share_stages"):
        options["share_stages"] = bool(random.integers(2))
    learner = LEARNERS[kind](**options)
    feedback = "bandit" if random.integers(2) and not learner.needs_full_information else "full"
    return Problem(mdp, ADVERSARIES[random.integers(7)], 6, feedback), learner


def values_in(runner, layout):
    numbers = np.array([numbers_of(runner.recipe.learner)] * 3, float)[: layout.width]
    batch = Batch(np.arange(len(numbers)), numbers, layout)
    return runner.advance(batch, None, math.inf, jax.devices()[0]).values


@pytest.mark.slow
@pytest.mark.parametrize("seed", CASES)
def test_odd_shapes_in_every_layout(seed):
    runner = Runner(Recipe(*odd_case(seed), (3, 6), "float64"))
    expected = values_in(runner, Layout(3, lanes=False))
    assert np.isfinite(expected).all()
    layouts = [
        Layout(96, True),
        Layout(1, True),
        Layout(4, True),
        Layout(5, True, True),
        Layout(3, False, True),
    ]
    for layout in (layouts[seed % 5], layouts[(seed + 2) % 5]):
        found = values_in(runner, layout)
        np.testing.assert_allclose(found, expected[: len(found)], atol=1e-7)


@pytest.mark.parametrize(
    ("dim", "learner", "lanes"),
    [(4, pj.Powers(**RADII), True), (33, pj.Powers(**RADII), False), (4, pj.Pomd(), False)],
)
@pytest.mark.slow
def test_a_gpu_has_the_runs_last_where_the_costliest_product_is_phi(dim, learner, lanes):
    problem = Problem(pj.random_mixture(20, 2, dim, 4, concentration=1), pj.Fixed(), 6)
    runner = Runner(Recipe(problem, learner, (3, 6), "float64"))
    layout = choose_layout(runner.traces, Hardware("gpu", 1, 1e10), 3, None)
    assert layout == Layout(3, lanes, gpu=True)
    if lanes:
        expected = values_in(runner, Layout(3, lanes=False))
        np.testing.assert_allclose(values_in(runner, layout), expected, atol=1e-9)


@pytest.mark.slow
def test_one_run_with_phi_written_out_agrees_with_a_batch(float64):
    problem = Problem(pj.random_mixture(5, 2, 70, 3, concentration=1), pj.Fixed(), 6)
    runner = Runner(Recipe(problem, pj.Oppo(beta=0.1), (3, 6), "float64"))
    traced = runner.traces.play
    before, after = (
        Counter(primitives(play))["dot_general"] for play in (traced, for_one_run(traced))
    )
    assert after == before - 1
    expected = values_in(runner, Layout(3, lanes=False))
    np.testing.assert_allclose(values_in(runner, Layout(1, lanes=False)), expected[:1], atol=1e-9)


@pytest.mark.parametrize(
    ("mdp", "learner", "numbers"),
    [
        (pj.hard_instance(), pj.Powers(**RADII), 3258),
        (pj.river_swim(), pj.Powers(**RADII), 8758),
        (pj.river_swim(), pj.UcrlVtr(beta=0.3), 4595),
        (pj.river_swim(), pj.UcOReps(), 18_356),
        (pj.hard_instance(), pj.OReps(), 112_885),
        (pj.hard_instance(), pj.DilatedBonuses(), 148_818),
    ],
)
def test_the_gpu_estimate_lies_above_the_compilers_figure(mdp, learner, numbers):
    """`numbers` is what XLA (JAX 0.10.2) allots to a run on an A100, by `benchmarks.gpu`."""
    runner = Runner(Recipe(Problem(mdp, pj.Fixed(), 1000), learner, (1000,)))
    assert 1 <= batch_bytes(runner.traces, 8192, gpu=True) / (4 * 8192 * numbers) <= 2


def test_fused_results_take_no_room():
    def peak(function, varying=True):
        return peak_numbers(jax.make_jaxpr(function)(np.ones(100)), [varying], lanes=False)

    assert peak(lambda x: (x[:, None] * x).sum(0) + 1) == 100
    assert peak(lambda x: (x[:, None] * x) @ x + 1) == 100 * 100 + 100
    assert peak(lambda x: (x[:, None] * x) @ x + 1, varying=False) == 0


def test_a_two_armed_bandit_does_not_abort():
    bandit = pj.tabular_mdp(np.ones((1, 2, 1)), np.array([[1.0, 0.0]]), horizon=1)
    regret = run(bandit, pj.Oppo(beta=1), episodes=20, seeds=1).final()
    assert regret == pytest.approx(np.sum(1 / (1 + np.exp(np.arange(20)))))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mdp", "learner"),
    [
        (pj.hard_instance(), pj.Powers(**RADII)),
        (pj.river_swim(support="unknown"), pj.Auto()),
        (pj.grid_world(horizon=20), pj.Oppo(beta=1)),
    ],
)
def test_a_narrow_batch_changes_no_bit(mdp, learner):
    wide, *narrow = (run(mdp, learner, episodes=500, seeds=n).final()[0] for n in (100, 1, 20, 60))
    for found in narrow:
        np.testing.assert_array_equal(found, wide[: len(found)])


@pytest.mark.parametrize("adversary", [pj.Independent(), pj.AgainstHistory(), pj.Alternating()])
@pytest.mark.slow
def test_adversaries_on_pruned_rows_play_the_same_rewards(adversary):
    class Unpruned(pj.MdpE):
        pass

    mdp = pj.hard_instance(2, 4, base_probability=0.3, gap=0.1)
    results = run(mdp, [pj.MdpE(), Unpruned()], adversary=adversary, episodes=9, seeds=2)
    np.testing.assert_allclose(*results.final("return"), rtol=1e-6)
    np.testing.assert_allclose(*results.final(), atol=1e-5)


def planned(plan, missing, devices, saved=()):
    cohorts = dividing.cohorts_of(plan, missing, list(saved), Hardware("gpu", devices, 2e10))
    return list(dividing.jobs(cohorts, plan))


def check_plan(jobs, runs, devices):
    every = Counter(run for job in jobs for run in zip(job.keys, job.batch.seeds, strict=True))
    assert len(every) == runs and set(every.values()) == {1}
    assert sum(job.batch.layout.width for job in jobs) < 1.25 * runs and len(jobs) >= devices
    assert all(job.batch.layout.width in ACCELERATOR_WIDTHS for job in jobs)


@pytest.mark.parametrize("seeds", [334, 1067, 2667])
def test_plans_for_accelerators(seeds, tmp_path):
    learners = [*pj.grid(pj.Oppo, beta=[1, 2, 3, 4, 5]), pj.Random()]
    sweep = sweep_of(pj.Experiment(small_mdp(), learners, episodes=40, seeds=seeds))
    plan, everything = plan_of(sweep), np.ones((6, seeds), bool)
    a_round = everything & (np.arange(6) % 2 == 0)[:, None] & (np.arange(seeds) >= seeds // 3)
    for devices in (1, 2, 3, 8, 16, 37, 64):
        for missing in (everything, a_round):
            jobs = planned(plan, missing, devices)
            check_plan(jobs, missing.sum(), devices)
            assert len({(id(job.runner), job.batch.layout) for job in jobs}) <= 2

            shares = dividing.shares(plan, missing, devices)  # As SLURM jobs, with a GPU each.
            assert len(shares) == devices and max(map(len, shares)) < 2.1 * missing.sum() / devices
            assert sorted(np.concatenate(shares)) == np.flatnonzero(missing).tolist()
            mine = np.isin(np.arange(missing.size), shares[-1]).reshape(missing.shape)
            check_plan(planned(plan, mine, 1), mine.sum(), 1)

        saved = [
            states.Saved(
                tmp_path / str(n),
                j.keys,
                j.batch.seeds.tolist(),
                n + 1,
                (),
                dividing.shapes_of(j.runner),
            )
            for n, j in enumerate(planned(plan, everything, 5))
        ]
        jobs = planned(plan, everything, devices, saved)
        check_plan(jobs, everything.sum(), devices)
        assert all(job.cohort.saved for job in jobs)


@pytest.mark.parametrize(
    ("membership", "limits"),
    [
        ("0::/job/step", {"job/memory.max": "2000000", "job/step/memory.max": "max"}),
        ("3:cpu:/\n4:memory:/job", {"memory/job/memory.limit_in_bytes": "2000000"}),
    ],
)
def test_memory_follows_the_control_group(membership, limits, tmp_path):
    texts = {f"sys/fs/cgroup/{name}": text for name, text in limits.items()}
    for name, text in (texts | {"proc/self/cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert host_memory(tmp_path) == 2_000_000 < host_memory(tmp_path / "elsewhere")
