"""The learners that keep a constraint, and the choice among those that do and do not."""

import numpy as np
import pytest
from helpers import RADII, dense_features, dense_mixture, random_episodes, run, small_mdp

import powers_jax as pj
from numpy_oracle import Oracle
from powers_jax.precision import use_precision
from powers_jax.reports.selection import View
from powers_jax.studies import constraints

UPSTREAM = np.tile([0.0, 1], (3, 1))


@pytest.mark.parametrize(
    ("tabular", "slack", "share", "bound"),
    [(False, 0.003, 0.01, None), pytest.param(True, 0.0, None, 0.4, marks=pytest.mark.slow)],
)
def test_pd_powers_is_its_numpy_oracle(tabular, slack, share, bound):
    free, costs = pj.river_swim(3, 3) if tabular else dense_mixture(), 10 * UPSTREAM - 2
    mdp, horizon, alpha, eta, w = pj.constrained(free, costs, -3), 3, 0.7, 0.2, share or 0
    utility, threshold = 1 - np.broadcast_to(UPSTREAM, (3, 3, 2)), horizon - 0.3
    radii = {name: radius / 10 for name, radius in RADII.items()}
    dual = {"dual_rate": eta, "dual_slack": slack, "dual_bound": bound}
    learner = pj.PdPowers(**radii, **dual, learning_rate=alpha, fixed_share=share)
    critics = [Oracle(dense_features(free), horizon, list(radii.values())) for _ in range(2)]
    policy, multiplier, largest = np.full((3, 3, 2), 0.5), 0.0, 0.0
    with use_precision("float64"):
        state = learner.init(task := mdp.task(30))
        for states, actions, rewards in random_episodes(free, 30):
            critics[0].policy = critics[1].policy = policy
            q_r = critics[0].update(states, actions, rewards / 2)
            q_g = critics[1].update(states, actions, utility)
            short = threshold - policy[0, states[0]] @ q_g[0, states[0]]
            policy = policy * np.exp(alpha * (q_r + multiplier * q_g))
            policy = (1 - w) * policy / policy.sum(-1, keepdims=True) + w / 2
            multiplier *= 1 - slack * alpha * eta * horizon**3
            multiplier += eta * (short - slack * (alpha * horizon**3 + 2 * w * horizon**2))
            multiplier = min(max(multiplier, 0), bound or np.inf)
            largest = max(largest, multiplier)

            state, _ = learner.update(task, state, task.episode(states, actions, rewards / 2))
            assert float(state.multiplier) == pytest.approx(multiplier, abs=1e-9)
            np.testing.assert_allclose(learner.policy(task, state).table, policy, atol=1e-9)
    assert largest == bound if bound else largest > 0.1


@pytest.mark.slow
def test_without_a_constraint_pd_powers_is_powers():
    final = run(
        small_mdp(), [pj.PdPowers(**RADII), pj.Powers(**RADII)], episodes=20, seeds=2
    ).final()
    np.testing.assert_allclose(final[0], final[1], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("learner", "feedback"),
    [(pj.Auto(), "full"), (pj.Auto(tracking=True), pj.Feedback("bandit", delay=3))],
)
def test_auto_keeps_the_budget_in_any_units(learner, feedback):
    free, episodes = pj.river_swim(3, 6, support="unknown"), 1000
    units = [(1, 0, 2), (1e-4, 0, 2), (500, -70, 2), (1, 0, 0)]
    mdps = [pj.constrained(free, k * UPSTREAM + c, k * b + 6 * c) for k, c, b in units]
    results = run(mdps, learner, episodes=episodes, seeds=4, feedback=feedback, records=[1])
    for row, (mdp, (unit, _, _)) in enumerate(zip(mdps, units, strict=True)):
        assert results.final("violation")[row].mean() < 0.03 * episodes * unit
        assert results.final()[row].mean() < 0.05 * episodes * free.optimal_value
        assert mdp.constraint.binds
    # The uniform policy overspends by 3 at once. The price rises with debts, which a delay hides.
    assert results.curves(3, "violation").loc[1].max() < 0.001
    assert results.final("violation")[-1].max() < 1 + 3 * getattr(feedback, "delay", 0)


@pytest.mark.parametrize("unit", [1e-3, pytest.param(1e3, marks=pytest.mark.slow)])
def test_breaking_the_constraint_wins_nothing(unit):
    class Steady(pj.Learner):
        swims: float

        def init(self, task):
            return ()

        def policy(self, task, state):
            ones = np.ones(task.shape)
            return pj.TablePolicy(ones * [1, 0] + self.swims * (ones * [-1, 1]))

        def update(self, task, state, episode):
            return state, None

    free = pj.tabular_mdp(np.ones((1, 2, 1)), [[0, 50]], horizon=2, layout="SAS")
    mdp, learners = (
        pj.constrained(free, [[0, unit]], unit),
        pj.grid(Steady, swims=[1, 0.6, 0.45, 0]),
    )
    results = pj.tune(pj.Experiment(mdp, learners, episodes=10, seeds=2), seeds=2, progress=False)
    assert results.summary().swims.tolist() == [0.45]
    assert results.tuning.final().mean(1).argmin() == 0
    assert View(results.tuning).ranked(range(4))[0] == 2


@pytest.mark.slow
def test_the_study_has_binding_problems_and_writes_its_table(monkeypatch, powers, tmp_path):
    problems = constraints.problems()
    assert all(mdp.constraint.binds for _, mdp, _ in problems.values())
    monkeypatch.setattr(constraints, "problems", lambda: dict([*problems.items()][:1]))
    for name, size in {"EPISODES": 32, "SEEDS": 3, "DRAWS": 3, "TUNING_SEEDS": 3}.items():
        monkeypatch.setattr(constraints, name, size)
    assert powers("study", "constraints", "--out", tmp_path).exit_code == 0
    assert len((tmp_path / "constraints.csv").read_text().splitlines()) == 4
