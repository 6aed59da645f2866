"""float32, and settings at the ends of their ranges. scripts/benchmark goes further."""

import jax
import numpy as np
import pytest
from helpers import RADII, dense_features, run, small_mdp, uniforms_of

import powers_jax as pj
from benchmarks.accuracy import errors
from numpy_oracle import Oracle, policy_value, roll_out
from powers_jax.parts import regression


@pytest.mark.slow
@pytest.mark.parametrize("mdp", [pj.hard_instance(), pj.random_mixture(horizon=20)])
def test_float32_follows_float64(mdp):
    width, q = errors(mdp, pj.Powers(**RADII), 10**5)
    assert 0 < width < 0.01 and 0 < q < 0.001


@pytest.mark.parametrize("dim", [1, 8, 9, 17, 33, 64, 75, 137, 260])
def test_a_regression_of_any_dimension_solves_the_normal_equations(dim):
    random = np.random.default_rng(dim)
    rows, asked = random.normal(size=(12, dim)), random.normal(size=(3, 2, dim))
    targets, variances = random.normal(size=12), 1 + random.random(12)

    @jax.jit
    def fitted(*stream):
        first = regression.start((), dim, 2.0)
        ridge, _ = jax.lax.scan(lambda r, row: (regression.observe(r, *row), None), first, stream)
        return regression.predict(ridge, asked), regression.width(ridge, asked)

    inverse = np.linalg.inv(2 * np.eye(dim) + rows.T / variances @ rows)
    predicted, width = fitted(rows, targets, variances)
    np.testing.assert_allclose(predicted, asked @ inverse @ (targets / variances @ rows), atol=1e-5)
    np.testing.assert_allclose(width**2, (asked @ inverse * asked).sum(-1), rtol=1e-5)


@pytest.mark.quick
def test_the_regret_sum_does_not_drift():
    mdp = small_mdp()
    experiment = pj.Experiment(mdp, pj.Random(), episodes=10**6, seeds=1)
    with pytest.warns(pj.Notice, match="float32 was checked up to"):
        regret = pj.run(experiment, batch_size=1).final()
    assert regret == pytest.approx(10**6 * (mdp.optimal_value - mdp.uniform_value), rel=1e-6)


@pytest.mark.slow
def test_extreme_settings():
    mdp, ends = small_mdp(concentration=1), [0, 1e6]
    learners = pj.grid(
        pj.Powers,
        beta_hat=[*ends, 0.4],
        beta_tilde=ends,
        beta_bar=ends,
        learning_rate=[*ends, 1],
        regularization=[1e-6, 1],
    )
    results = run(mdp, learners, episodes=30, seeds=1)
    assert np.isfinite(results.final()).all()
    kernel, draws = mdp.transitions(), [uniforms_of(0, k, 3) for k in range(30)]
    for (_, setting), regret in zip(
        results.settings().iterrows(), results.final()[:, 0], strict=True
    ):
        radii = (setting.beta_hat, setting.beta_tilde, setting.beta_bar)
        oracle, value = (
            Oracle(dense_features(mdp), 3, radii, setting.regularization, setting.learning_rate),
            0,
        )
        for uniforms in draws:
            value += policy_value(kernel, mdp.initial, mdp.rewards, oracle.policy)
            oracle.update(*roll_out(kernel, mdp.initial, oracle.policy, uniforms), mdp.rewards)
        assert regret == pytest.approx(30 * mdp.optimal_value - value, rel=1e-3), dict(setting)


@pytest.mark.slow
def test_degenerate_problems():
    bandit, zero = (
        pj.random_mixture(2, 2, 2, 1),
        pj.LinearMixtureMDP(small_mdp().features, small_mdp().theta, np.zeros((3, 2)), 0),
    )
    learners = pj.grid(pj.Powers, **RADII, learning_rate=[1, "theory"])
    regret = run(
        [bandit, pj.random_mixture(2, 1, 1, 2), zero], learners, episodes=30, seeds=2
    ).final()
    gap = np.ptp(bandit.rewards[0, 0])  # With H = 1, POWERS is Hedge.
    assert regret[0] == pytest.approx(np.sum(gap / (1 + np.exp(gap * np.arange(30)))), rel=1e-5)
    assert (regret[2:] == 0).all()
