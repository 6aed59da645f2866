"""Means of 512 runs, with standard errors, from a separate prototype of Algorithm 1."""

import numpy as np
import pytest
from helpers import RADII, run

import powers_jax as pj

FIGURES = {
    "paper": [
        (pj.Powers(**RADII), 1865, 9),
        (pj.Oppo(beta=1), 1806, 11),
        (pj.Powers(beta_hat=0.3, beta_tilde=0, beta_bar=0), 1891, 11),
        (pj.Oppo(beta=0.3 * 80**0.5, regularization=80), 1898, 11),
    ],
    "authors": [
        (pj.Powers(beta_hat=0.35, beta_tilde=0.45, beta_bar=0.45 / 40), 1847, 7),
        (pj.Oppo(beta=2.75), 2052, 6),
        (pj.Oppo(beta=1), 1224, 9),
    ],
}


@pytest.mark.quick
@pytest.mark.parametrize("instance", FIGURES)
def test_regret(instance):
    mdp = pj.hard_instance() if instance == "paper" else pj.authors_instance()
    learners, means, errors = zip(*FIGURES[instance], strict=True)
    summary = run(mdp, learners, episodes=1000, seeds=384).summary()
    assert (
        abs(summary.regret_mean - list(means)) < 4 * np.hypot(summary.regret_se, list(errors))
    ).all()


def test_values_and_the_regret_of_random():
    mdp = pj.hard_instance()
    assert (mdp.optimal_value, mdp.uniform_value) == pytest.approx((10.573832, 7.169718), abs=1e-6)
    assert run(mdp, pj.Random(), episodes=1000, seeds=2).final() == pytest.approx(3404.11, abs=0.01)


def test_sharing_stages_cuts_the_regret():
    learner = pj.Powers(**RADII | {"beta_hat": 0.3}, share_stages=True)
    assert run(pj.hard_instance(), learner, episodes=1000, seeds=96).final().mean() <= 550
