"""Learners that hold another, or add to another's state."""

import jax
import numpy as np
import pytest
from helpers import random_episodes, run, small_mdp
from scipy.special import softmax

import powers_jax as pj
from powers_jax.experiments.experiment import sweep_of
from powers_jax.simulation.building import build_world
from powers_jax.simulation.metrics import theta_error
from powers_jax.store.describing import describe_component
from powers_jax.sweeps.dividing import _suggest_wrappers
from powers_jax.sweeps.planning import groups_of

GAINS = np.random.default_rng(0).random((24, 3))


class Passing(pj.Wrapper):
    beta: float = 7.0


class Exploring(pj.Wrapper):
    def policy(self, task, state):
        return pj.TablePolicy((super().policy(task, state).table + 1 / task.shape[2]) / 2)


def counting(parent):
    class Counting(parent):
        def init(self, task):
            return super().init(task), 0

        def policy(self, task, state):
            return super().policy(task, state[0])

        def update(self, task, state, episode):
            inner, info = super().update(task, state[0], episode)
            return (inner, state[1] + 1), info

    return Counting


def stepped(learner, task, episodes):
    state = learner.init(task)
    for recorded in episodes:
        state, _ = learner.update(task, state, task.episode(*recorded, jax.random.key(0)))
    return state


def test_restarted_hedge_has_its_closed_form_and_compiles_once():
    mdp = pj.tabular_mdp(np.ones((1, 3, 1)), np.zeros((1, 3)), horizon=1)
    learners = pj.grid(pj.Restart, base=pj.grid(pj.Oppo, learning_rate=[0.5, 2]), every=[1, 5, 99])
    options = {"episodes": 24, "seeds": 1, "adversary": pj.Replay(tables=GAINS[:, None, None])}
    experiment = pj.Experiment(mdp, learners, **options)
    assert pj.check(experiment, trial=False)["compilations"] == 1
    summary = pj.run(experiment, progress=False).summary()
    assert set(summary.label) == {"restart(oppo)"} and set(summary.base) == {"oppo"}
    for row in summary.itertuples():
        sums = np.array([GAINS[k - k % row.every : k].sum(0) for k in range(24)])
        earned = (softmax(row.learning_rate * sums, 1) * GAINS).sum()
        assert row.regret_mean == pytest.approx(GAINS.sum(0).max() - earned, abs=1e-4)


@pytest.mark.slow
def test_a_restart_is_a_fresh_run_of_its_own_length():
    mdp, base = small_mdp(), pj.Oppo(beta=0.3, learning_rate="theory")
    episodes = list(random_episodes(mdp, 8))
    restarted = stepped(pj.Restart(base, every=5), mdp.task(100), episodes)
    fresh = stepped(base, mdp.task(5), episodes[5:])
    jax.tree.map(np.testing.assert_allclose, restarted.base, fresh)
    np.testing.assert_allclose(restarted.theta_hat, fresh.theta_hat)


def test_the_inner_learner_gets_its_survey_and_its_kernel():
    def told(learner):
        return build_world(small_mdp(), learner, pj.Fixed(), 5).task

    for base in (pj.Auto(), pj.MdpE()):
        alone, wrapped = told(base), told(Passing(base=pj.Restart(base=base, every=50)))
        assert alone.survey is not None or hasattr(alone, "kernel")
        jax.tree.map(np.testing.assert_array_equal, wrapped, alone)


def test_a_plain_learner_that_holds_a_grid_is_pointed_to_wrapper(recwarn):
    class Holding(pj.Random):
        base: pj.Learner = pj.Oppo()

    def checked(outer, betas):
        recwarn.clear()
        learners = pj.grid(outer, base=pj.grid(pj.Oppo, beta=betas))
        groups = groups_of(sweep_of(pj.Experiment(small_mdp(), learners, episodes=[2, 3])))
        _suggest_wrappers(groups)
        return len(groups) // 2, sum("pj.Wrapper" in str(w.message) for w in recwarn)

    assert checked(Holding, [0.1, 1, 3]) == (3, 1)
    assert checked(Holding, [0.1]) == checked(Passing, [0.1, 1, 3]) == (1, 0)


def test_the_inner_learner_is_refused_by_its_name():
    with pytest.raises(pj.InputError, match="fpop needs full information"):
        run(small_mdp(), pj.Restart(pj.Fpop(), every=3), episodes=5, feedback="bandit")


@pytest.mark.slow
def test_files_columns_and_names(tmp_path):
    (file := tmp_path / "restart.toml").write_text("""
        episodes = 4
        seeds = 1
        mdp = { kind = "river_swim", states = 2, horizon = 2 }
        [[learners]]
        kind = "restart"
        every = [2, 3]
        base = { kind = "optimistic_q_learning", radius_scale = [0.1, 1] }
    """)
    results = pj.run(pj.load_experiment(file), progress=False)
    found = results.summary()[["every", "radius_scale"]].to_numpy().tolist()
    assert found == [[2, 0.1], [2, 1], [3, 0.1], [3, 1]]
    assert len({setting["key"] for setting in results.metadata["settings"]}) == 4


def test_a_clashing_hyperparameter_gets_a_prefix():

    parameters = describe_component(Passing(base=pj.Oppo(beta=2)), {}).parameters
    assert (parameters["beta"], parameters["base.beta"]) == (7, 2)


@pytest.mark.parametrize(
    "parent",
    [pj.Oppo]
    + [pytest.param(c, marks=pytest.mark.slow) for c in (pj.Auto, pj.Pomd, pj.DilatedBonuses)],
)
def test_a_subclass_adds_to_the_state(parent):
    task, episodes = small_mdp().task(3, "bandit"), list(random_episodes(small_mdp(), 3))
    inner, count = stepped(counting(parent)(), task, episodes)
    assert count == 3
    jax.tree.map(np.testing.assert_allclose, inner, stepped(parent(), task, episodes))


def test_theta_error_finds_the_estimate_in_a_larger_state():
    mdp = small_mdp()
    state = counting(pj.Oppo)().init(task := mdp.task(3))
    error = theta_error(pj.Snapshot(task, state, None, mdp.theta, 0, None, None))
    assert error == pytest.approx(np.linalg.norm(mdp.theta) / 3**0.5)


def test_importance_weights_use_the_policy_that_the_wrapper_played():
    task = pj.make_task(
        pj.tabular_features(1, 2), horizon=1, episodes=9, feedback="bandit", initial=0
    )
    learner = Exploring(base=pj.Pomd(learning_rate=1, implicit_exploration=0))
    state, logits = learner.init(task), np.zeros(2)
    for _ in range(3):
        played = learner.policy(task, state).table
        episode = task.episode([0, 0], [0], [0.5]).played_as(0, played)
        state, _ = learner.update(task, state, episode)
        logits[0] -= 0.5 / (softmax(logits)[0] / 2 + 0.25)
    np.testing.assert_allclose(state.logits[0, 0], logits, rtol=1e-5)
