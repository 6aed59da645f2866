"""What the paper proves, checked against the true θ."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import RADII, run, small_mdp

import powers_jax as pj
from powers_jax.parts import regression

CHECKS = ("coverage", "optimism", "variance_coverage")


@pytest.mark.parametrize(
    "mdp", [pj.hard_instance(), small_mdp(concentration=1), pj.river_swim(4, 5)]
)
@pytest.mark.slow
def test_lemma_4_1_holds_and_fails_for_radii_that_are_too_small(mdp):
    learners = pj.grid(pj.Powers, regularization="theory", radius_scale=[1, 1e-5])
    results = run(mdp, learners, episodes=300, seeds=20, diagnostics=True)
    for check in CHECKS:
        sound, shrunk = results.final(check)
        assert (sound == 1).all()
        assert (shrunk < 1).all()
    # Under optimism only mirror descent is left in I₁, and I₂ is the overestimate.
    assert (results.final("i2")[0] > 0).all()


@pytest.mark.slow
def test_the_log_determinant_radius_covers_theta():
    learners = pj.grid(pj.Oppo, beta=["log_det", "theory", "0.02*log_det"])
    results = run(small_mdp(concentration=1), learners, episodes=300, seeds=20, diagnostics=True)
    coverage = results.final("coverage").mean(1)
    assert coverage[0] == coverage[1] == 1 > 0.5 > coverage[2]


def test_distance_is_the_norm_under_sigma(float64):
    random, ridge, sigma = np.random.default_rng(0), regression.start((), 4, 0.5), 0.5 * np.eye(4)
    for row in random.normal(size=(9, 4)):
        ridge, sigma = (
            regression.observe(ridge, jnp.array(row), row[0] ** 2),
            sigma + np.outer(row, row),
        )
    miss = random.normal(size=4)
    assert regression.distance(ridge, ridge.theta + miss) == pytest.approx(
        (miss @ sigma @ miss) ** 0.5
    )


@pytest.mark.parametrize("dim", [16, 17, 33, 64, 65, 300])
def test_a_regression_of_any_width_solves_the_normal_equations(float64, dim):
    random, ridge = np.random.default_rng(dim), regression.start((), dim, 0.5)
    rows, targets = random.normal(size=(9, dim)), random.normal(size=9)
    variances, probes = random.uniform(1, 3, 9), random.normal(size=(2, 3, dim))
    observe, width = jax.jit(regression.observe), jax.jit(regression.width)
    for given in zip(rows, targets, variances, strict=True):
        ridge = observe(ridge, *given)
    inverse = np.linalg.inv(0.5 * np.eye(dim) + rows.T / variances @ rows)
    widths = np.einsum("sai,ij,saj->sa", probes, inverse, probes) ** 0.5
    np.testing.assert_allclose(ridge.theta, inverse @ (rows.T @ (targets / variances)), atol=1e-10)
    np.testing.assert_allclose(width(ridge, probes), widths)
    np.testing.assert_allclose(width(ridge, probes[0, 0]), widths[0, 0])


@pytest.mark.slow
def test_diagnostics_change_no_result():
    on, off = (
        run(
            small_mdp(),
            pj.Powers(**RADII),
            episodes=30,
            seeds=4,
            diagnostics=flag,
            precision="float64",
        )
        for flag in (True, False)
    )
    np.testing.assert_allclose(on.final(), off.final(), atol=1e-9)
    assert "coverage" in on.metrics and "coverage" not in off.metrics


@pytest.mark.slow
def test_alternating_rewards_defeat_the_greedy_learners_but_not_powers():
    counts = [100, 316, 1000, 3162, 10000]
    learners = [
        pj.Powers(**RADII, learning_rate="theory"),
        pj.UcrlVtr(beta=0.5),
        pj.UcrlVtrPlus(**RADII),
    ]
    results = run(small_mdp(), learners, episodes=counts, seeds=16, adversary=pj.Alternating())
    powers, *greedy = (pj.log_log_slope(counts, results.final()[place::3]) for place in range(3))
    assert powers.high < 0.65
    assert all(slope.low > 0.9 for slope in greedy)
