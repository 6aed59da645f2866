"""auto against its oracle, its invariances and its promises, and the worst-case search."""

import numpy as np
import pytest
from helpers import ADVERSARIES, dense_features, dense_mixture, random_episodes, run, small_mdp

import powers_jax as pj
from field_oracles import oracle_for
from powers_jax import parts


def dense_tabular():
    mdp = dense_mixture()
    return pj.tabular_mdp(mdp.transitions(), mdp.rewards[0], horizon=3, initial=mdp.initial)


@pytest.mark.parametrize("share_stages", ["auto", False])
@pytest.mark.parametrize("make", [dense_mixture, dense_tabular])
def test_auto_follows_its_oracle(make, share_stages, float64):
    mdp, learner = make(), pj.Auto(share_stages=share_stages)
    task = mdp.task(1)
    prior = (found := learner.survey(task)) and (found.mean, found.root @ found.root.T)
    oracle, state = (
        oracle_for("auto", mdp, 1, prior=prior, share_stages=share_stages),
        learner.init(task),
    )
    for episode in random_episodes(mdp, 60):
        state, _ = learner.update(task, state, task.episode(*episode))
        oracle.update(*episode)
        np.testing.assert_allclose(learner.policy(task, state).table, oracle.policy, atol=1e-7)


def test_the_prior_is_close_to_the_uniform_law_on_valid_kernels():
    """Disjoint kernels mix validly on the simplex alone, where the law is Dirichlet(1)."""
    mdp = pj.kernel_mixture(np.eye(4)[:, None, None].repeat(4, 1), np.zeros(4), horizon=1)
    mean, root = parts.valid_kernels(mdp.features)
    np.testing.assert_allclose(mean / 2, 1 / 4, atol=1e-3)
    np.testing.assert_allclose(root @ root.T / 4, (4 * np.eye(4) - 1) / 80, rtol=0.3)


@pytest.mark.slow
def test_units_scales_k_and_b_change_nothing():
    mdp, mixing = small_mdp(), np.array([[100, 0, 0], [3, 0.01, 0], [0, -1, 1.0]])
    phi, options = dense_features(mdp), {"seeds": 3, "precision": "float64", "records": [50]}
    variants = [
        mdp,
        pj.LinearMixtureMDP(phi @ mixing.T, mdp.theta @ np.linalg.inv(mixing), mdp.rewards, 0),
        pj.LinearMixtureMDP(phi, mdp.theta, mdp.rewards, 0, theta_bound=10 * mdp.theta_bound),
        pj.LinearMixtureMDP(phi, mdp.theta, mdp.rewards / 1000, 0),
        pj.LinearMixtureMDP(phi, mdp.theta, mdp.rewards * 1000 - 300, 0),
    ]
    results = run(variants, pj.Auto(), episodes=[60, 500], **options)
    regrets = np.array([results.curves(row).loc[50] for row in range(10)])
    units = np.repeat([1, 1, 1, 1e-3, 1e3], 2)[:, None]
    np.testing.assert_allclose(regrets / units, regrets[[0] * 10], rtol=1e-4)


@pytest.mark.slow
def test_sharing_is_learned_from_the_data():
    same = pj.river_swim(3, 4, support="unknown")
    kernels = same.transitions().copy()
    kernels[1::2] = kernels[1::2, :, ::-1]
    other = pj.tabular_mdp(kernels, same.rewards[0], horizon=4, support="unknown")
    metrics = {"shared": lambda run: run.state.shares_stages}
    shared = run([same, other], pj.Auto(), episodes=300, seeds=8, metrics=metrics).final("shared")
    assert shared.mean(1).tolist() == [1, 0]


def test_an_action_that_some_stage_allows_counts_for_the_prior():
    kernels, mask = np.random.default_rng(0).dirichlet(np.ones(3), (2, 3, 2)), np.ones((2, 3, 2))
    mask[1, 0, 1] = 0
    masked, plain = (
        pj.Auto().survey(pj.kernel_mixture(kernels, rewards=mask[0], horizon=2, mask=m).task(5))
        for m in (mask, None)
    )
    np.testing.assert_allclose(masked.mean, plain.mean, rtol=1e-6)


@pytest.mark.slow
def test_factored_features_are_refused():
    with pytest.raises(pj.InputError, match="auto needs mixture or tabular"):
        run(pj.continuous(2, grid=8), pj.Auto(), episodes=5)


@pytest.mark.slow
def test_regret_is_small_and_sublinear_under_every_adversary():
    options = {"adversary": ADVERSARIES, "seeds": 8, "records": [1000]}
    results = run(pj.random_mixture(), pj.Auto(), episodes=10_000, **options)
    for row in range(len(ADVERSARIES)):
        early, late = results.curves(row).mean(axis=1)
        assert early <= 250 and late < max(early, 10) * 10**0.8


@pytest.mark.slow
@pytest.mark.parametrize("make", [dense_mixture, dense_tabular])
def test_float32_is_sound_over_a_long_run(make):
    options = {"adversary": pj.Independent(noise=0.5), "episodes": 10**5, "seeds": 8}
    low, high = (
        run(make(), pj.Auto(), precision=p, **options).final() for p in ("float32", "float64")
    )
    assert low.mean() == pytest.approx(high.mean(), rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("learner", [pj.UcrlVtr(beta=0.3), pj.Recommended()], ids=lambda x: x.kind)
def test_the_search_breaks_greedy_learners_and_its_sequence_replays(learner, tmp_path):
    found = pj.worst_case(
        small_mdp(), learner, episodes=400, budget=960, out=tmp_path / "worst.npy"
    )
    replay = pj.Replay(tables=pj.load_rewards(tmp_path / "worst.npy"))
    greedy, auto = run(small_mdp(), [learner, pj.Auto()], adversary=replay, episodes=400).final()
    np.testing.assert_allclose(greedy, found.regret, rtol=1e-5)
    assert found.regret.mean() > 0.25 * 400 * 3 > 4 * auto.mean()
