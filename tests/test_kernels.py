"""Changing and misspecified kernels, against dynamic programming in NumPy."""

import numpy as np
import pytest
from helpers import dense_features, run, small_mdp, uniforms_of

import powers_jax as pj
from numpy_oracle import roll_out
from powers_jax.experiments.kinds import LEARNERS
from powers_jax.store.describing import describe_mdp, mdp_digest

pytestmark = pytest.mark.filterwarnings("ignore:.*changes only the kernel")


def gap(kernel, rewards, initial, policy, mask=True):
    best = mine = np.zeros(len(initial))
    for p, r, pi in zip(kernel[::-1], rewards[::-1], np.asarray(policy)[::-1], strict=True):
        best = (r + p @ best).max(1, where=mask, initial=-np.inf)
        mine = (pi * (r + p @ mine)).sum(1)
    return initial @ (best - mine)


def kernel_in(mdps, episode, period, smooth):
    turn, share = episode // period, smooth * (episode % period) / period
    now, after = (mdps[at % len(mdps)].transitions() for at in (turn, turn + 1))
    return (1 - share) * now + share * after


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("mdps", "smooth", "adversary"),
    [
        ([small_mdp(0), small_mdp(1), small_mdp(2, stationary=True)], True, pj.Fixed()),
        slow([pj.inventory(2, 3, demand=d) for d in (1, 3)], True, pj.Fixed()),
        slow([pj.garnet(130, 2, 2, 3, "unknown", s) for s in (0, 1)], False, pj.Independent()),
    ],
)
@pytest.mark.slow
def test_dynamic_regret_under_a_changing_kernel(mdps, smooth, adversary):
    mdp, first, learner = pj.changing(mdps, 3, smooth), mdps[0], pj.Ucbvi(radius_scale=0.001)
    options, total = {"episodes": 10, "adversary": adversary}, 0
    mask = True if first.mask is None else first.mask[0]
    for step in pj.simulate(mdp, learner, **options):
        kernel = kernel_in(mdps, step.number, 3, smooth)
        rewards = first.rewards if adversary.kind == "fixed" else np.asarray(step.episode.rewards)
        total += gap(kernel, rewards, first.initial, step.policy.table, mask)
        assert step.metrics["regret"] == step.metrics["dynamic_regret"]
        assert step.metrics["regret"] == pytest.approx(total, rel=1e-5, abs=1e-5)
        draws = uniforms_of(0, step.number, 3)
        states, _ = roll_out(kernel, first.initial, np.asarray(step.policy.table), draws)
        assert step.episode.states.tolist() == list(states)
    assert run(mdp, learner, seeds=1, **options).final()[0, 0] == pytest.approx(total, rel=1e-4)


def test_the_features_express_every_kernel():
    mixtures = [small_mdp(0), small_mdp(1)]
    mdp = pj.changing(mixtures)
    for theta, member in zip(mdp.thetas, mixtures, strict=True):
        kernel = np.einsum("satd,hd->hsat", dense_features(mdp), theta)
        np.testing.assert_allclose(kernel, member.transitions(), atol=1e-12)
        assert np.linalg.norm(theta, axis=1).max() <= mdp.theta_bound
    sparse = [pj.garnet(9, 2, 2, 3, seed=seed) for seed in (0, 1)]
    allowed = dense_features(pj.changing(sparse)).any(-1)
    np.testing.assert_array_equal(allowed, sum(m.transitions()[0] for m in sparse) > 0)
    assert pj.changing([pj.river_swim(), pj.river_swim(forward=0.1)]).dim == pj.river_swim().dim


def test_a_misspecified_kernel_is_a_blend_under_the_same_features():
    mdp, other = pj.hard_instance(3, 4, base_probability=0.3), small_mdp(1)
    told, stray = mdp.transitions(), pj.misspecified(mdp, 1.0).transitions()
    wrong = pj.misspecified(mdp, 0.25)
    np.testing.assert_allclose(wrong.transitions(), 0.75 * told + 0.25 * stray, atol=1e-12)
    np.testing.assert_allclose(pj.misspecified(mdp, 0).transitions(), told, atol=1e-12)
    assert wrong.features is mdp.features and not np.allclose(stray, told)
    true = pj.misspecified(small_mdp(), truth=other).transitions()
    np.testing.assert_allclose(true, other.transitions(), atol=1e-12)

    # The states that the features rule out are met, so they may not be pruned.
    uniform = np.full(mdp.rewards.shape, 1 / mdp.rewards.shape[2])
    expected = 5 * gap(wrong.transitions(), mdp.rewards, mdp.initial, uniform)
    assert run(wrong, pj.Random(), episodes=5, seeds=1).final()[0, 0] == pytest.approx(expected)


def test_each_variant_has_its_own_name():
    mdp, other = pj.river_swim(), pj.river_swim(forward=0.1)
    variants = [mdp, pj.misspecified(mdp), pj.misspecified(mdp, 0.2), pj.misspecified(mdp, seed=1)]
    variants += pj.grid(
        pj.changing, mdps=[[mdp, other], [other, mdp]], period=[5, 6], smooth=[False, True]
    )
    variants += [pj.misspecified(variants[-1]), pj.changing([mdp, variants[1]])]
    assert len(set(map(mdp_digest, variants))) == len(variants)


@pytest.mark.parametrize(
    ("mdps", "message"),
    [
        ([pj.river_swim()], "at least two"),
        ([pj.river_swim(), pj.river_swim(5)], "one shape"),
        ([pj.river_swim(3, 3), small_mdp()], "all tabular, or all mixtures"),
        ([pj.continuous(), pj.continuous()], "factored"),
        ([pj.changing([small_mdp()] * 2), small_mdp()], "do not change themselves"),
    ],
)
def test_mdps_that_cannot_take_turns(mdps, message):
    with pytest.raises(pj.InputError, match=message):
        pj.changing(mdps)


def test_kernels_in_a_file(tmp_path):
    (file := tmp_path / "kernels.toml").write_text("""
        episodes = 9
        learners.kind = "random"
        [[mdp]]
        kind = "changing"
        period = [3, 4]
        mdps = { kind = "river_swim", forward = [0.3, 0.1] }
        [[mdp]]
        kind = "misspecified"
        mdp = { kind = "river_swim" }
        error = [0.1, 0.2]
    """)
    rivers = [pj.river_swim(forward=forward) for forward in (0.3, 0.1)]
    expected = pj.grid(pj.changing, mdps=rivers, period=[3, 4])
    expected += pj.grid(pj.misspecified, mdp=pj.river_swim(), error=[0.1, 0.2])
    found = [setting.problem.mdp for setting in pj.load_experiment(file)._settings]
    assert list(map(mdp_digest, found)) == list(map(mdp_digest, expected))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["mdp_e", "o_reps"])
def test_a_learner_that_knows_the_kernel_is_told_each_one(kind):
    stay, rewards = np.eye(2)[[[0, 1], [1, 1]]], np.array([[0, 0], [1, 1]])
    mdps = [pj.tabular_mdp(p, rewards, horizon=2, layout="SAS") for p in (stay, stay[:, ::-1])]
    learner = LEARNERS[kind](learning_rate=1)
    steps = list(pj.simulate(pj.changing(mdps, period=4), learner, episodes=16))
    favoured = [float(step.policy.table[0, 0, 1]) for step in steps]
    assert favoured[1] < favoured[3] and favoured[5] > favoured[7] and favoured[9] < favoured[11]


def test_a_second_mdp_points_to_truth():
    with pytest.raises(pj.InputError, match="`truth=`"):
        pj.misspecified(small_mdp(), small_mdp(1))


def test_regret_is_called_dynamic_whoever_made_the_changing_mdp(tmp_path):
    (tmp_path / "own.py").write_text(
        "import powers_jax as pj\ndef rivers(): return pj.changing([pj.river_swim()] * 2)"
    )
    (file := tmp_path / "own.toml").write_text(
        'episodes = 9\nlearners.kind = "random"\nmdp.kind = "own.py:rivers"'
    )
    mdp = pj.load_experiment(file)._settings[0].problem.mdp
    for one in (mdp, pj.misspecified(mdp)):
        assert describe_mdp(one).parameters["regret"] == "dynamic"
    assert "regret" not in describe_mdp(pj.misspecified(small_mdp())).parameters


@pytest.mark.parametrize("mdps", ['["river_swim", "garnet"]', "{ states = 3 }", "[]"])
def test_mdps_inside_another_are_tables_with_a_kind(tmp_path, mdps):
    (file := tmp_path / "bare.toml").write_text(
        f'episodes = 9\nlearners.kind = "random"\nmdp = {{ kind = "changing", mdps = {mdps} }}'
    )
    with pytest.raises(pj.InputError, match=r"mdps should be a table, \{ kind"):
        pj.load_experiment(file)


def test_a_seed_that_draws_nothing_gets_a_notice():
    with pytest.warns(pj.Notice, match="seed changes nothing"):
        pj.misspecified(small_mdp(), seed=1, truth=small_mdp())
