"""Auto's tracking: its mix of plans against NumPy, and what it is for."""

import numpy as np
import pytest
from helpers import run
from scipy.special import logsumexp, softmax

import powers_jax as pj
from powers_jax.learners.tracking import Doubts
from powers_jax.mdp.kernel import FiniteKernel

pytestmark = pytest.mark.slow
RIVERS = (0.05, 0.5), (0.35, 0.05)


def test_the_mix_follows_its_definition_in_one_state(float64):
    random = np.random.default_rng(0).random((15, 3))
    gains = np.vstack([random[:12], np.tile(random[12:].repeat(2, 0), (3, 1))])
    task = pj.make_task(pj.tabular_features(1, 3), horizon=1, episodes=30)
    learner = pj.Auto(tracking=True, share_stages=False)
    state, prior = learner.init(task), np.array([1, 4, 1, 1, 1, 1]) / 9
    weights, gap, plans, means = prior, 0.0, np.zeros((6, 3)), np.zeros((4, 3))
    for k, gain in enumerate(gains, 1):
        state, _ = learner.update(task, state, task.episode([0, 0], [0], gain[None, None]))
        rate, scores = np.log(6) / max(gap, 1e-4), plans @ gain
        gap += logsumexp(rate * scores, b=weights) / rate - weights @ scores
        cooling = np.log(6) / max(gap, 1e-4) / rate
        moved = softmax(np.log(prior) + cooling * (np.log(weights / prior) + rate * scores))
        weights = moved + (prior - moved) / (k + 1) ** 2
        means += (gain - means) / np.minimum(k, [[1], [4], [16], [64]])
        # From the twentieth episode on, it has seen what follows each table of the cycle.
        expected = np.vstack([gains[k - 6] if k >= 20 else gain, means])
        plans = np.vstack([np.exp(state.logits[0, 0]), np.eye(3)[expected.argmax(1)]])
        np.testing.assert_allclose(learner.policy(task, state).table[0, 0], weights @ plans, 1e-6)
    assert state.rivals.changes == 0


def test_young_rivals_do_not_stay_copies_of_the_posterior_in_use():
    task = pj.make_task(pj.tabular_features(2, 1), horizon=1, episodes=100)
    learner = pj.Auto(tracking=True, share_stages=False)
    state, changes = learner.init(task), []
    for after in [0] * 70 + [1] * 10:
        state, _ = learner.update(task, state, task.episode([0, after], [0], np.zeros(task.shape)))
        changes.append(int(state.rivals.changes))
    assert (changes[69], changes[-1]) == (0, 1)


def test_it_follows_rewards_and_kernels_that_change():
    river = pj.river_swim(4, 6, support="unknown")
    swapped = pj.tabular_mdp(river.transitions()[0, :, ::-1], river.rewards[0], horizon=6)
    tables = [river.rewards, river.rewards[:, ::-1, ::-1]]
    problem = {"episodes": 600, "seeds": 4, "adversary": pj.Switching(period=200, tables=tables)}
    learners = [pj.Auto(tracking=True), *pj.grid(pj.Restart, base=pj.Auto(), every=[50, 600])]
    tracking, restarted, steady = (
        run(pj.changing([river, swapped], period=150), learners, **problem).final().mean(1)
    )
    assert tracking < restarted < steady / 2


def test_doubts_are_the_odds_of_a_change_at_any_earlier_episode(float64):
    task = pj.make_task(pj.tabular_features(3, 2), horizon=1, episodes=9)
    kernel = FiniteKernel(np.tile([0.7, 0.2, 0.1], (1, 3, 2, 1)), None)
    doubts, steps = Doubts(np.zeros(task.shape)), [(0, 0), (1, 2), (0, 2), (0, 0), (1, 1), (0, 1)]
    for action, after in steps:
        episode = task.episode([0, after], [action], np.zeros(task.shape))
        doubts = doubts.after(task, episode, kernel, np.False_, 0.01)
    for action in range(2):
        ratios = [1 / 3 / (0.7, 0.2, 0.1)[after] if a == action else 1 for a, after in steps]
        expected = 0.01 * sum(np.prod(ratios[first:]) for first in range(len(steps)))
        assert doubts.odds[0, 0, action] == pytest.approx(expected)
    np.testing.assert_allclose(doubts.odds[0, 1:], 0.06)


def test_it_finds_a_change_where_it_had_stopped_going_and_then_stays():
    dry, river = (pj.river_swim(5, 10, support="unknown", forward=f, back=b) for f, b in RIVERS)
    mdp, learner = pj.changing([dry, river], period=500), pj.Auto(tracking=True)
    curves = run(mdp, learner, episodes=1000, seeds=16, records=10).curves(0)
    # Staying at the bank would cost 171 in these episodes.
    assert (curves.loc[1000] - curves.loc[800]).max() < 5
