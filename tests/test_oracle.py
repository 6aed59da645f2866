"""The learners, step by step, against the line-by-line NumPy oracle on random MDPs."""

import numpy as np
import pytest
from helpers import dense_features, random_episodes

import powers_jax as pj
from numpy_oracle import Oracle

pytestmark = pytest.mark.usefixtures("float64")


def mixture(seed, dim=3):
    return pj.random_mixture(4, 3, dim, 4, concentration=0.3, seed=seed)


def sparse(seed):
    return pj.hard_instance(3, 4, base_probability=0.3, gap=0.1, signs="random", seed=seed)


def masked_tabular(seed):
    random = np.random.default_rng(seed)
    kernel = np.zeros((5, 2, 5))
    for row in kernel.reshape(-1, 5):
        row[random.choice(5, 2, replace=False)] = random.dirichlet([1, 1])
    mask = np.arange(10).reshape(5, 2) % 3 != 1
    return pj.tabular_mdp(kernel, random.random((5, 2)), horizon=3, mask=mask, initial=[0.2] * 5)


def compare(mdp, learner, radii, seed, **options):
    mask = True if mdp.mask is None else mdp.mask
    oracle, task = (
        Oracle(dense_features(mdp), mdp.horizon, radii, mask=mask, **options),
        mdp.task(25),
    )
    state = learner.init(task)
    for episode in random_episodes(mdp, 25, seed):
        np.testing.assert_allclose(learner.policy(task, state).table, oracle.policy, atol=1e-9)
        state, info = learner.update(task, state, task.episode(*episode))
        np.testing.assert_allclose(info.values.q * mask, oracle.update(*episode) * mask, atol=1e-9)
    if mdp.support is None:
        np.testing.assert_allclose(state.sigma_hat, oracle.sigma_hat, atol=1e-8)
        np.testing.assert_allclose(state.b_hat, oracle.b_hat, atol=1e-8)
    return state, oracle


@pytest.mark.quick
@pytest.mark.parametrize(
    "family", [mixture, sparse, masked_tabular, lambda seed: mixture(seed, 37)]
)
@pytest.mark.parametrize("share_stages", [False, True])
def test_powers(family, share_stages):
    for seed in range(6):
        hat, tilde, bar, ridge, rate, floor = 10 ** np.random.default_rng(seed).uniform(
            -1.5, 0.5, 6
        )
        shared = {"regularization": ridge, "learning_rate": rate, "share_stages": share_stages}
        learner = pj.Powers(
            beta_hat=hat, beta_tilde=tilde, beta_bar=bar, variance_floor=floor, **shared
        )
        mdp = family(seed)
        state, oracle = compare(mdp, learner, (hat, tilde, bar), seed, floor=floor, **shared)
        if mdp.support is None:
            theta = np.linalg.solve(oracle.sigma_tilde, oracle.b_tilde[..., None])[..., 0]
            np.testing.assert_allclose(state.theta_tilde, theta, atol=1e-8)


@pytest.mark.parametrize("family", [mixture, masked_tabular])
@pytest.mark.parametrize(
    ("learner", "options"),
    [
        (pj.Oppo(beta=0.4), {"weighted": False}),
        (pj.Oppo(beta=0.4, fixed_share=0.1), {"weighted": False, "fixed_share": 0.1}),
        (pj.UcrlVtr(beta=0.4), {"weighted": False, "greedy": True}),
        (pj.UcrlVtrPlus(beta_hat=0.4, beta_tilde=2, beta_bar=1), {"greedy": True}),
    ],
)
def test_peers(family, learner, options):
    for seed in range(3):
        compare(family(seed), learner, (0.4, 2, 1), seed, **options)


def test_log_determinant_radii():
    mdp = mixture(0)

    def radii(_, oracle):
        def radius(sigma, span):
            ratio = np.linalg.slogdet(sigma)[1] - mdp.dim * np.log(2)
            return span / 2 * np.sqrt(ratio + 2 * np.log(4 / 0.05)) + np.sqrt(2) * mdp.theta_bound

        weighted = radius(oracle.sigma_hat, np.sqrt(mdp.dim))  # H over the root of the floor H²/d
        return 0.1 * weighted, 0.01 * radius(oracle.sigma_tilde, 16), 0.2 * weighted

    given = {"beta_hat": "0.1*log_det", "beta_tilde": "0.01*log_det", "beta_bar": "0.2*log_det"}
    compare(mdp, pj.Powers(**given, regularization=2), radii, 0, regularization=2)


def test_the_theorems_regularization_and_learning_rate():
    mdp = mixture(1)
    learner = pj.Oppo(beta=0.4, regularization="theory", learning_rate="theory")
    theorem = {"regularization": mdp.theta_bound**-2, "learning_rate": np.sqrt(np.log(3) / 16 / 25)}
    compare(mdp, learner, (0.4, 0, 0), 0, weighted=False, **theorem)
