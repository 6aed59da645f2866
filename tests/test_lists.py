"""Large sparse MDPs: lists and tallies give what tables give, and tell a learner nothing more."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import run

import powers_jax as pj
from powers_jax.mdp.listed import ListedMDP
from powers_jax.mdp.task import Room
from powers_jax.parts import tallies
from powers_jax.simulation.building import build_world
from powers_jax.store.describing import mdp_digest

STATES, ACTIONS, HORIZON = 96, 4, 3
MASK = np.random.default_rng(1).random((HORIZON, STATES, ACTIONS)) < [1, 0.7, 0.7, 0.7]
UCBVI = {"radius_scale": 1e-4, "share_stages": True}


def kernel(most=3, hub=False, seed=0, even=False):
    """[S, A, S]. With `hub`, one row leads everywhere."""
    random = np.random.default_rng(seed)
    lengths = most if even else random.integers(1, most + 1, (STATES, ACTIONS, 1))
    weights = random.random((STATES, ACTIONS, STATES))
    weights *= random.random(weights.shape).argsort(-1) < lengths
    if hub:
        weights[0, 0] = 1
    return weights / weights.sum(-1, keepdims=True)


def sparse(table=None, support="unknown", **options):
    rewards = np.random.default_rng(2).random((STATES, ACTIONS))
    table = kernel() if table is None else table
    return pj.tabular_mdp(table, rewards, horizon=HORIZON, support=support, **options)


def episodes_of(task, table, count, seed=0):
    """Of a policy that keeps to two actions, so that transitions repeat."""
    random = np.random.default_rng(seed)
    rewards = random.random(task.shape)
    for number in range(count):
        states, actions = [0], []
        for stage in range(HORIZON):
            allowed = [0, 1] if task.features.mask is None else MASK[stage, states[-1]].nonzero()[0]
            actions.append(random.choice(allowed[:2]))
            states.append(random.choice(STATES, p=table[states[-1], actions[-1]]))
        earned = rewards[range(HORIZON), states[:-1], actions]
        shown = earned if task.feedback == "bandit" else rewards
        yield task.episode(states, actions, shown, jax.random.key(number))


def taught(learner, task, episodes):
    state = learner.init(task)
    for episode in episodes:
        state = learner.update(task, state, episode)[0]
    return state


def with_room(task, episodes, lists=None):
    return dataclasses.replace(task, room=Room(episodes, jax.device_put(lists)))


@pytest.mark.parametrize("support", ["known", "unknown"])
@pytest.mark.parametrize(
    ("shape", "mask"), [({}, None), ({"most": 30}, MASK[0]), ({"hub": True}, MASK)]
)
def test_a_listed_mdp_is_the_one_that_tables_give(monkeypatch, support, shape, mask):
    table = kernel(**shape)
    listed = sparse(table, support, mask=mask)
    monkeypatch.setattr("powers_jax.mdp.transitions.LISTED_FROM", np.inf)
    padded = sparse(table, support, mask=mask)
    assert isinstance(listed, ListedMDP)
    assert not isinstance(padded, ListedMDP)
    assert listed.kernel.probabilities[0].size <= 2 * np.count_nonzero(table)
    assert mdp_digest(listed) == mdp_digest(padded) == mdp_digest(listed.padded())
    for name in ("dim", "stationary", "theta_bound", "optimal_value", "uniform_value"):
        assert getattr(listed, name) == pytest.approx(getattr(padded, name), rel=1e-12)
    available = np.ones(MASK.shape, bool) if mask is None else np.broadcast_to(mask, MASK.shape)
    np.testing.assert_allclose(listed.transitions()[available], padded.transitions()[available])
    worlds = [build_world(mdp, pj.Random(), pj.Fixed(), 9) for mdp in (listed, padded)]
    np.testing.assert_array_equal(*(world.reachable for world in worlds))


def test_a_wrong_row_of_a_listed_mdp_is_named():
    table = kernel(30)
    table[7, 2] *= 0.5
    with pytest.raises(pj.InputError, match=r"state 7, action 2 .* sum to 0\.5"):
        sparse(table)


@pytest.mark.parametrize(
    ("learner", "support", "shape", "form", "feedback"),
    [
        (pj.Ucbvi(bonus="bernstein", **UCBVI), "unknown", {"hub": True}, tallies.OnLists, "full"),
        (pj.Ucbvi(radius_scale=1e-4), "known", {"most": 30}, tallies.Seen, "full"),
        (pj.Auto(), "unknown", {}, tallies.Seen, "bandit"),
        pytest.param(
            pj.Auto(), "known", {"most": 30}, tallies.OnLists, "full", marks=pytest.mark.slow
        ),
        pytest.param(
            pj.Psrl(share_stages=True),
            "known",
            {"hub": True},
            tallies.OnLists,
            "full",
            marks=pytest.mark.slow,
        ),
    ],
)
@pytest.mark.slow
def test_a_tally_teaches_what_the_table_teaches(learner, support, shape, form, feedback):
    table = kernel(**shape)
    mdp = sparse(table, support, mask=MASK)
    with pj.use_precision("float64"):
        task = mdp.task(64, feedback)
        task = with_room(task, 64) if form is tallies.Seen else with_room(task, 4096, mdp.lists)
        episodes = list(episodes_of(task, table, 40))
        found = taught(learner, task, episodes)
        expected = taught(learner, mdp.padded().task(64, feedback), episodes)
        numbers = "logits" if learner.kind == "auto" else "q"
        np.testing.assert_allclose(
            getattr(found, numbers)[MASK], getattr(expected, numbers)[MASK], atol=1e-7
        )
        if learner.kind == "auto":
            found, expected = found.posteriors[1], expected.posteriors[1]
            np.testing.assert_allclose(found.evidence, expected.evidence)
        assert isinstance(found.counts, form)
        np.testing.assert_array_equal(found.counts, expected.counts)


def test_a_tally_reads_as_its_table():
    task = with_room(pj.make_task(pj.tabular_features(96, 4), horizon=3, episodes=9), 4)
    episode = task.episode([0, 5, 0, 5], [1, 2, 1], np.zeros(task.shape))
    counts = jax.jit(pj.parts.count_episode)(task, episode, tallies.new_tally(task, True))
    assert (counts.shape, counts[0, 0, 1, 5], counts.sum(), len(counts)) == (
        (1, 96, 4, 96),
        2,
        3,
        1,
    )
    assert (jnp.sum(2 * counts), (counts == 1).sum(), np.max(counts)) == (6, 1, 2)


@pytest.mark.slow
def test_a_full_list_grows_step_by_step_and_fails_loudly_under_a_trace(monkeypatch):
    monkeypatch.setattr(tallies, "_BLOCK", 16)
    learner, table = pj.Ucbvi(**UCBVI), kernel()
    task = with_room(pj.make_task(pj.tabular_features(96, 4), horizon=3, episodes=2), 2)
    episodes = list(episodes_of(task, table, 25))
    state, tables = taught(learner, task, episodes), dataclasses.replace(task, room=None)
    assert state.counts.rows.shape[1] > 16
    expected = taught(learner, tables, episodes)
    np.testing.assert_array_equal(state.counts, expected.counts)
    np.testing.assert_allclose(state.q, expected.q, atol=1e-5)

    state, update = learner.init(task), jax.jit(learner.update)
    for episode in episodes:
        state = update(task, state, episode)[0]
    with pytest.raises(pj.InputError, match="NaN"):
        learner.policy(task, state).probabilities(0, 0)
    with pytest.raises(pj.InputError, match="Declare more `episodes`"):
        learner.update(task, state, episodes[0])


@pytest.mark.parametrize("support", ["known", "unknown"])
@pytest.mark.slow
def test_saved_counts_open_in_any_form(tmp_path, support):
    table, learner, path = kernel(30), pj.Ucbvi(), tmp_path / "state.npz"
    task = (mdp := sparse(table, support)).task(9)
    tasks = [with_room(task, 2), with_room(task, 2**20, mdp.lists), with_room(task, 2**20)]
    counts, count = learner.init(tasks[1]).counts, jax.jit(pj.parts.count_episode)
    for episode in episodes_of(task, table, 9):
        counts = count(tasks[1], episode, counts)
    state = learner.init(task)._replace(counts=counts)
    for other in (tasks[0], tasks[2], tasks[0], tasks[1]):
        pj.save_state(state, path)
        state = pj.load_state(path, learner, other)
        np.testing.assert_array_equal(state.counts, counts)
    with pytest.raises(pj.InputError, match="counts does not suit"):
        pj.load_state(path, pj.Ucbvi(share_stages=True), tasks[0])


def test_a_transition_outside_the_lists_is_not_dropped():
    task = with_room((mdp := sparse()).task(9), 4096, mdp.lists)
    episode = next(episodes_of(task, 1 / (STATES - 3) * (kernel(3, even=True, seed=5) == 0), 1))
    counts = jax.jit(pj.parts.count_episode)(task, episode, tallies.new_tally(task, True))
    assert np.isnan(counts.expect(0, jnp.ones(STATES))).all()


def test_a_users_learner_is_told_nothing_of_an_unknown_support():
    class Own(pj.Ucbvi):
        pass

    mdps = sparse(), sparse(kernel(30, hub=True, seed=1))
    for told in (lambda m: m.task(9), lambda m: build_world(m, Own(), pj.Fixed(), 9).task):
        first, second = (dataclasses.replace(told(mdp), theta_bound=1) for mdp in mdps)
        jax.tree.map(np.testing.assert_array_equal, first, second)
        assert isinstance(Own().init(jax.device_put(first)).counts, jax.Array)


@pytest.mark.parametrize(
    "learner", [pj.Ucbvi(**UCBVI), pytest.param(pj.Auto(), marks=pytest.mark.slow)]
)
@pytest.mark.slow
def test_transitions_that_never_happen_change_nothing(learner):
    """With known support they would: its prior, and its best successor, count them."""
    table = kernel()
    wider = table + 1e-30 * kernel(30, hub=True, seed=1)
    mdps = sparse(table), sparse(wider), sparse(table).padded()
    assert mdps[1].lists.successors.size > 4 * mdps[0].lists.successors.size
    first, *others = (
        run(mdp, learner, episodes=200, seeds=2, precision="float64").final() for mdp in mdps
    )
    for other in others:
        np.testing.assert_allclose(first, other, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("even", [False, True])
def test_each_seed_may_have_its_own_lists(even):
    def make(seed):
        return sparse(kernel(3 + 20 * seed * (not even), seed=seed, even=even))

    options = {"episodes": 100, "precision": "float64"}
    together = run(pj.PerSeed(make), pj.Ucbvi(**UCBVI), seeds=2, **options).final()
    alone = run(make(1), pj.Ucbvi(**UCBVI), seeds=[1], **options).final()
    np.testing.assert_allclose(np.ravel(together)[1], np.ravel(alone)[0], rtol=1e-9)
