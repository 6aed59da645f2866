"""The field's learners against their NumPy oracles and their theory, and bandit feedback."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ADVERSARIES, RADII, dense_mixture, random_episodes, run, small_mdp

import powers_jax as pj
from field_oracles import ORACLES, oracle_for, softmax
from powers_jax import parts
from powers_jax.arrays import to_device
from powers_jax.experiments.kinds import LEARNERS
from powers_jax.simulation.building import build_world

CASES = [(kind, {}) for kind in ORACLES if kind != "auto"]
CASES += [("o_reps", {"feedback": "bandit"}), ("ucbvi", {"bonus": "bernstein"})]


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "changes"), CASES, ids=str)
def test_each_learner_follows_its_oracle(kind, changes, float64):
    mdp, options = dense_mixture(), ORACLES[kind][1] | changes
    feedback, oracle = options.pop("feedback", "full"), oracle_for(kind, mdp, 30, **changes)
    learner = LEARNERS[kind](**options)
    task = to_device(build_world(mdp, learner, pj.Fixed(), 30, feedback=feedback).task)
    state = learner.init(task)
    for number, episode in enumerate(random_episodes(mdp, 30)):
        np.testing.assert_allclose(learner.policy(task, state).table, oracle.policy, atol=2e-5)
        key, drawn = jax.random.key(number), []
        state, _ = learner.update(task, state, task.episode(*episode, key))
        if kind == "fpop":
            drawn = [np.asarray(jax.random.exponential(key, task.shape, jnp.float32), float)]
        if kind == "psrl":
            weights = oracle.counts + 1 / 3
            weights[range(3), episode[0][:-1], episode[1], episode[0][1:]] += 1
            drawn = [np.asarray(draw_kernel(parts.support_of(task), weights, key).probabilities)]
        oracle.update(*episode, *drawn)
    assert abs(oracle.policy - 0.5).max() > 0.1


draw_kernel = jax.jit(parts.sample_kernel)


def test_sampled_kernels_are_dirichlet():
    weights = np.array([0.05, 0.7, 4, 0, 9])
    support = parts.Support(jnp.tile(weights > 0, (1, 200, 200, 1)), None)
    drawn = draw_kernel(support, jnp.tile(weights, (1, 200, 200, 1)), jax.random.key(0))
    rows, mean = np.asarray(drawn.probabilities).reshape(-1, 5), weights / weights.sum()
    np.testing.assert_allclose(rows.mean(0), mean, atol=2e-3)
    np.testing.assert_allclose(rows.var(0), mean * (1 - mean) / (weights.sum() + 1), rtol=0.15)


def test_psrl_on_river_swim():
    """A separate NumPy PSRL has 41.3 ± 2.2, and 74.1 ± 1.8 with a prior of 1 on each state."""
    learners = pj.grid(pj.Psrl, share_stages=True, prior_weight=[1, 6])
    regret = run(pj.river_swim(support="unknown"), learners, episodes=500, seeds=96).final()
    assert regret.mean(1) == pytest.approx([41.3, 74.1], abs=4.5)


def test_o_reps_is_hedge_on_a_bandit():
    gains = np.random.default_rng(0).random((40, 1, 1, 3))
    mdp = pj.tabular_mdp(np.ones((1, 3, 1)), np.zeros((1, 3)), horizon=1, layout="SAS")
    regret = run(mdp, pj.OReps(), adversary=pj.Replay(tables=gains), episodes=40, seeds=1).final()
    gains = gains[:, 0, 0]
    played = softmax(np.sqrt(np.log(3) / 40) * (gains.cumsum(0) - gains))
    assert regret.item() == pytest.approx(gains.sum(0).max() - (played * gains).sum(), abs=1e-4)


@pytest.mark.slow
def test_o_reps_keeps_its_bound_on_every_run():
    mdp, episodes = pj.random_mixture(4, 3, 3, 4, reward_power=4), 10_000
    regret = run(mdp, pj.OReps(), adversary=ADVERSARIES, episodes=episodes, seeds=8).final()
    bound = 2 * 4 * np.sqrt(episodes * np.log(12))
    assert regret.max() < bound < episodes * (mdp.optimal_value - mdp.uniform_value) / 3


class Peeking(pj.Learner):
    def init(self, task):
        return jnp.zeros(2)

    def policy(self, task, state):
        return parts.uniform_policy(task)

    def update(self, task, state, episode):
        earned = episode.rewards[jnp.arange(3), episode.states[:-1], episode.actions].sum()
        return state + jnp.array([earned, episode.rewards.sum() - earned]), None


@pytest.mark.slow
def test_a_learner_sees_only_what_it_earned():
    metrics = {"earned": lambda run: run.state[0], "other": lambda run: run.state[1]}
    options = {"metrics": metrics, "feedback": ["full", "bandit"], "adversary": pj.Independent()}
    results = run(small_mdp(), Peeking(), episodes=20, seeds=3, **options)
    (full, bandit), regret = results.final("other"), results.final()
    assert (full > 100).all() and abs(bandit).max() < 1e-5 and (regret[0] == regret[1]).all()
    np.testing.assert_allclose(results.final("earned"), results.final("return"), rtol=1e-5)
    assert results.summary().feedback.tolist() == ["full", "bandit"]

    task = small_mdp().task(5, "bandit")
    table, earned = (
        task.episode([0, 1, 2, 0], [1, 0, 1], r) for r in (np.ones((3, 3, 2)), [1] * 3)
    )
    assert table.rewards.sum() == 3 and (table.rewards == earned.rewards).all()


@pytest.mark.parametrize("kind", ["ucrl_vtr", "ucrl_vtr_plus", "mdp_e", "uc_o_reps", "fpop"])
def test_full_information_learners_are_refused_by_name(kind):
    with pytest.raises(pj.InputError, match=f"{kind} needs full information"):
        run(small_mdp(), LEARNERS[kind](), episodes=5, feedback="bandit")
    if kind != "mdp_e":
        with pytest.raises(pj.InputError, match=f"{kind} needs full information"):
            LEARNERS[kind]().init(small_mdp().task(5, "bandit"))


def test_feedback_names_a_run(tmp_path):
    run(small_mdp(), pj.Random(), tmp_path, episodes=5)
    with pytest.raises(pj.InputError, match="feedback was 'full' and is now 'bandit'"):
        run(small_mdp(), pj.Random(), tmp_path, episodes=5, feedback="bandit")
    with pytest.raises(pj.InputError, match="needs reward tables"):
        run(pj.continuous(2, grid=8), pj.Oppo(), episodes=5, feedback="bandit")


def test_the_centred_estimate_has_the_mean_of_implicit_exploration():
    task = pj.make_task(pj.tabular_features(1, 3), horizon=1, episodes=1, feedback="bandit")
    chance, rewards = np.array([[[0.6, 0.3, 0.1]]]), np.array([[[0.2, 0.9, 0.5]]])
    seen = parts.SeenLosses(jnp.array([[[0.4, 0.0, 1.0]]]), None)
    mean = sum(
        share
        * sum(parts.centred_rewards(task, task.episode([0, 0], [a], rewards), seen, chance, 0.1))
        for a, share in enumerate(chance[0, 0])
    )
    np.testing.assert_allclose(mean, 1 - (1 - rewards) * chance / (chance + 0.1), atol=1e-6)


@pytest.mark.slow
def test_a_projection_that_does_not_converge_fails_the_run(monkeypatch):
    class Hasty(pj.OReps):
        def update(self, task, state, episode):
            with monkeypatch.context() as patch:
                patch.setattr("powers_jax.parts.projection.MOST_ITERATIONS", 1)
                return super().update(task, state, episode)

    with pytest.warns(pj.Notice, match="did not converge"):
        results = run(small_mdp(), Hasty(learning_rate=1), episodes=5, seeds=2)
    assert results.failed.all()


def test_what_a_step_by_step_task_lacks_is_named():
    task = pj.make_task(pj.tabular_features(2, 2), horizon=1, episodes=5)
    with pytest.raises(pj.InputError, match="uob_reps needs the start distribution"):
        pj.UobReps().init(task)
    with pytest.raises(pj.InputError, match="psrl draws random numbers"):
        pj.Psrl().update(task, pj.Psrl().init(task), task.episode([0, 1], [0], np.zeros((1, 2, 2))))


RATES = {"learning_rate": pj.log_grid(0.001, 1, 7)}
SETS = RATES | {"radius_scale": [0.003, 0.1], "implicit_exploration": [0.002, 0.02]}
BANDIT = {
    "o_reps": pj.grid(pj.OReps, **RATES),
    "uob_reps": pj.grid(pj.UobReps, **SETS),
    "vlsuob_reps": pj.grid(pj.VlsuobReps, **SETS),
    "pomd": pj.grid(pj.Pomd, **SETS),
    "dilated_bonuses": pj.grid(pj.DilatedBonuses, **SETS),
    "powers": pj.grid(pj.Powers, **RADII, **RATES),
    "oppo": pj.grid(pj.Oppo, beta=0.3, **RATES),
    "auto": [pj.Auto()],
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", BANDIT)
def test_tuned_bandit_learners_have_a_slope_under_four_fifths(kind):
    mdp, sizes = dense_mixture(2, 2, 2, 2), [100, 1000, 10_000]
    options = {"adversary": pj.Independent(noise=0.3), "feedback": "bandit", "records": 1}
    experiment = pj.Experiment(mdp, BANDIT[kind], episodes=sizes, seeds=24, **options)
    slope = pj.log_log_slope(sizes, pj.tune(experiment, seeds=3, progress=False).final())
    print(kind, slope)
    assert slope.high < 0.8


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["o_reps", "uc_o_reps", "uob_reps"])
def test_projections_hold_in_float32_over_long_runs(kind):
    def imbalance(run):
        q = jnp.exp(run.state.log_q)
        return abs(q[:-1].sum((1, 2)) - q[1:].sum((2, 3))).sum() + abs(q.sum() - len(q))

    mdp, base = dense_mixture(), LEARNERS[kind](**ORACLES[kind][1])
    learners = [dataclasses.replace(base, learning_rate=rate) for rate in (0.01, 0.3, 3)]
    options = {"adversary": pj.Switching(period=7000), "metrics": {"imbalance": imbalance}}
    results = run(mdp, learners, episodes=10**5, seeds=2, **options)
    assert not results.failed.any() and results.to_pandas().imbalance.max() < 1e-4


def test_psrl_splits_ties_that_rounding_would_break():
    mdp = pj.tabular_mdp(np.full((3, 2, 3), 1 / 3), np.full((3, 2), 0.7), horizon=4, layout="SAS")
    np.testing.assert_array_equal(pj.train(mdp, pj.Psrl(), episodes=5).table, 0.5)
