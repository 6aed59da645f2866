"""The best feasible policy, and the scores of runs under a constraint."""

import jax
import numpy as np
import pytest
from helpers import ADVERSARIES, run, small_mdp
from scipy.optimize import linprog

import powers_jax as pj
from powers_jax.arrays import to_device
from powers_jax.mdp.frontier import Program


def linear_program(mdp, rewards, costs=None, budget=None):
    """HiGHS over occupancies: the most reward, and the budget's multiplier."""
    kernel, (horizon, states, actions) = mdp.transitions(), rewards.shape
    flow = np.zeros((horizon, states, horizon, states, actions))
    for stage in range(horizon):
        flow[stage, :, stage] = np.eye(states)[:, :, None]
        if stage:
            flow[stage, :, stage - 1] = -np.moveaxis(kernel[stage - 1], -1, 0)
    allowed = np.broadcast_to(True if mdp.mask is None else mdp.mask, rewards.shape)
    limit = () if costs is None else (np.broadcast_to(costs, rewards.shape).reshape(1, -1), budget)
    found = linprog(
        -rewards.ravel(),
        *limit,
        A_eq=flow.reshape(horizon * states, -1),
        b_eq=np.pad(mdp.initial, (0, (horizon - 1) * states)),
        bounds=[(0, None if one else 0) for one in allowed.ravel()],
    )
    return -found.fun, limit and -found.ineqlin.marginals[0]


def value(mdp, policy, amounts):
    ahead, amounts = np.zeros(len(mdp.initial)), np.broadcast_to(amounts, policy.shape)
    for stage in reversed(range(mdp.horizon)):
        ahead = (policy[stage] * (amounts[stage] + mdp.transitions()[stage] @ ahead)).sum(-1)
    return mdp.initial @ ahead


def instance(seed):
    """With a mask, signs and units of all kinds, and for odd seeds ties everywhere."""
    random, shape = np.random.default_rng(seed), (4, 5, 3)
    kernel = random.dirichlet(np.full(5, 0.3), shape)
    rewards, costs = random.normal(size=(2, *shape))
    if seed % 2:
        kernel = np.eye(5)[random.integers(5, size=shape)]
        rewards, costs = random.integers(-1, 2, (2, *shape))
    mask = (random.random(shape) < 0.7) | (np.arange(3) == random.integers(3, size=(4, 5, 1)))
    options = {"initial": random.dirichlet(np.ones(5)), "mask": mask, "support": "unknown"}
    mdp = pj.tabular_mdp(kernel, 3.0 * rewards, horizon=4, layout="SAS", **options)
    return mdp, costs * 10.0 ** (seed % 5 - 2)


def ends(mdp, costs):
    costs = np.broadcast_to(costs, mdp.rewards.shape)
    return -linear_program(mdp, -costs)[0], linear_program(mdp, costs)[0]


solved = jax.jit(Program.solve)


@pytest.mark.parametrize("seed", range(20))
def test_the_comparator_is_the_linear_programs(seed):
    mdp, costs = instance(seed)
    least, most = ends(mdp, costs)
    for share in (0, 0.013, 0.21, 0.47, 1):
        budget = least + share * (most - least)
        limited = pj.constrained(mdp, costs, budget)
        best, multiplier = linear_program(mdp, mdp.rewards, costs, budget + 1e-13)
        limit = limited.constraint
        assert limited.optimal_value == pytest.approx(best, abs=1e-6)
        assert limit.least_cost == pytest.approx(least, abs=1e-7)
        assert limit.binds == (best < mdp.optimal_value - 1e-6)
        assert not share or limit.multiplier == pytest.approx(multiplier, rel=1e-5, abs=1e-9)
        tables = mdp.mask, mdp.rewards, limit.extra, limit.slack
        kernel = pj.parts.support_of(mdp.task(1)).kernel(mdp.transitions())
        single = solved(to_device(Program(kernel, mdp.initial, *tables)))
        assert float(single.value) == pytest.approx(best, abs=2e-5)


def test_a_budget_below_the_least_is_refused_with_one_that_works():
    mdp, costs = instance(0)
    with pytest.raises(pj.InputError, match="least expected cost") as refusal:
        pj.constrained(mdp, costs, ends(mdp, costs)[0] - 1e-6)
    assert pj.constrained(mdp, costs, float(str(refusal.value).split()[-1])).constraint.binds
    assert mdp.constraint is None


def test_the_authors_instance_has_its_exact_figures():
    horizon, whole = 10, pj.authors_instance()
    kept = [*range(horizon), 20, 21]
    features = np.zeros((12, 16, 12, 5))
    for state in range(12):
        pair = whole.features.vectors[0, kept[state]]
        features[state, :, min(state + 1, horizon)] += pair[..., 0]
        features[state, :, -1] += pair[..., 1]
    share = np.array([f"{action:b}".count("1") / 4 for action in range(16)])
    chain, goal = (np.arange(12) < horizon)[:, None], (np.arange(12) == 11)[:, None]
    tables = np.stack([0.4 * chain * one + goal for one in (share, 1 - share)])
    with pytest.warns(pj.Notice, match="norm"):
        free = pj.LinearMixtureMDP(features, np.tile(whole.theta, (10, 1)), tables.mean(0), 0)
    mdp = pj.constrained(free, 1 - chain * share, horizon - 6)
    assert mdp.optimal_value == pytest.approx(4.572588, abs=1e-6) and not mdp.constraint.binds
    assert mdp.uniform_value == pytest.approx(3.579791, abs=1e-6)
    adversary = pj.Switching(tables=tables[:, None], period=10)
    results = run(mdp, pj.Random(), adversary=adversary, episodes=2000, seeds=1)
    assert results.final("violation").item() == pytest.approx(3974.7, abs=0.05)
    assert results.final().item() == pytest.approx(2000 * (4.572588 - 3.579791), abs=0.01)


def tight(mdp, costs, share=0.2):
    least, most = ends(mdp, costs)
    return pj.constrained(mdp, costs, least + share * (most - least))


def on_the_chain():
    mdp = pj.hard_instance(2, 4, base_probability=0.3, gap=0.2)
    return tight(mdp, np.random.default_rng(0).normal(size=mdp.rewards.shape) + 5 * np.arange(2))


PROBLEMS = {
    "masked": lambda: tight(*instance(4), 0.5),
    "at the least": lambda: tight(*instance(3), 0),
    "pruned": on_the_chain,
    "misspecified": lambda: pj.misspecified(tight(small_mdp(), np.eye(3, 2), 0.4), 0.2),
}
CASES = [("pruned", ADVERSARIES[5])]
CASES += [
    pytest.param(name, adversary, marks=pytest.mark.slow)
    for name, adversary in zip([*PROBLEMS, *[*PROBLEMS][::-1]], ADVERSARIES, strict=False)
]


@pytest.mark.parametrize(("name", "adversary"), CASES)
@pytest.mark.slow
def test_scores_are_those_of_the_linear_program(name, adversary):
    mdp, learner, count = PROBLEMS[name](), pj.MdpE(learning_rate=2), 6
    costs, budget = mdp.constraint.costs, mdp.constraint.budget + 1e-12
    seen, earned, excess = [], [], []
    watch = {"seen": pj.Summed(lambda run: seen.append(np.array(run.rewards, float)) or 0)}
    for step in pj.simulate(mdp, learner, episodes=count, adversary=adversary, metrics=watch):
        policy = np.array(step.policy.table, float)
        earned.append(value(mdp, policy, seen[-1]))
        excess.append(value(mdp, policy, costs) - budget)
    expected = {
        "regret": linear_program(mdp, sum(seen), costs, budget)[0] - sum(earned),
        "dynamic_regret": sum(linear_program(mdp, r, costs, budget)[0] for r in seen) - sum(earned),
        "violation": max(sum(excess), 0),
        "strong_violation": np.maximum(excess, 0).sum(),
    }
    results = run(mdp, learner, adversary=adversary, episodes=count, seeds=2)
    assert expected["strong_violation"] > 0
    for metric, wanted in expected.items():
        assert step.metrics[metric] == pytest.approx(wanted, rel=1e-4, abs=1e-4), metric
        assert results.final(metric)[0, 0] == pytest.approx(wanted, rel=1e-4, abs=1e-4), metric


def test_violation_does_not_drift_even_on_top_of_large_costs():
    mdp, episodes = small_mdp(), 100_000
    costs = 1e6 + np.random.default_rng(0).random((3, 2))
    uniform = value(mdp, np.full(mdp.rewards.shape, 0.5), costs)
    limited = pj.constrained(mdp, costs, uniform - 0.01)
    results = run(limited, pj.Random(), episodes=episodes, seeds=1, records=1)
    for metric in ("violation", "strong_violation"):
        assert results.final(metric).item() == pytest.approx(0.01 * episodes, rel=2e-5)
    gap = limited.optimal_value - limited.uniform_value
    assert results.final().item() == pytest.approx(episodes * gap, rel=2e-5)


def test_a_task_has_the_costs_scaled_with_their_budget():
    task = pj.constrained(small_mdp(), [[-2, 6]] * 3, 6).task(10)
    np.testing.assert_array_equal(task.costs, np.broadcast_to([0, 1], task.shape))
    assert task.budget == 1.5 and small_mdp().task(10).costs is None
    with pytest.raises(pj.InputError, match="both"):
        pj.make_task(task.features, horizon=3, episodes=1, budget=1)


def test_what_cannot_be_scored_is_refused():
    mdp, costs = small_mdp(), np.ones((3, 2))
    limited = pj.constrained(mdp, costs, 3)
    own = {"violation": lambda run: 0}
    for make, words in [
        (lambda: pj.constrained(pj.changing([mdp, mdp]), costs, 3), "kernel changes"),
        (lambda: pj.changing([mdp, limited]), "constraint"),
        (lambda: pj.constrained(pj.continuous(), costs, 3), "continuous"),
        (lambda: pj.constrained(limited, costs, 3), "one is the limit"),
        (lambda: pj.constrained(mdp, costs.T, 3), "costs has shape"),
        (lambda: pj.constrained(mdp, costs * np.nan, 3), "NaN"),
        (lambda: pj.constrained(mdp, costs), "budget"),
        (lambda: run(limited, pj.Random(), episodes=1, metrics=own), "taken"),
    ]:
        with pytest.raises(pj.InputError, match=words):
            make()


def test_a_huge_budget_is_kept():
    mdp = pj.constrained(pj.river_swim(2, 2), [[0, 1], [0, 1]], 1e40)
    *_, last = pj.simulate(mdp, pj.Random(), episodes=20)
    assert last.metrics["violation"] == last.metrics["penalty"] == 0
    assert np.isfinite(np.float32(mdp.task(1).budget))
