"""Driving a real system: early ends, late episodes, and state files."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import random_episodes, small_mdp

import powers_jax as pj

STORED = Path(__file__).parent / "stored"


def bandit_task(**features):
    features = pj.tabular_features(3, 2, **features)
    return pj.make_task(features, horizon=5, episodes=9, feedback="bandit")


def test_an_episode_is_still_four_parts():
    episode = bandit_task().episode([0] * 6, [0] * 5, [0] * 5, number=7)
    states, actions, rewards, key = episode
    assert key is None and episode._replace(rewards=rewards + 1).number == 7
    assert jax.jit(lambda episode: episode.number)(episode) == 7
    plain = pj.Episode(states, actions, rewards)
    assert jax.tree.structure(plain.played_as(1, rewards)) == jax.tree.structure(plain)


def test_an_early_end_goes_on_as_the_policy_would():
    task, table = bandit_task(), np.eye(2)[np.array([0, 1, 1, 0, 1])][:, None].repeat(3, 1)
    short = task.episode([0, 1, 2], [0, 1], [0.25, 1], policy=pj.TablePolicy(table))
    whole = task.episode([0, 1, 2, 2, 2, 2], [0, 1, 1, 0, 1], [0.25, 1, 0, 0, 0])
    jax.tree.map(np.testing.assert_array_equal, tuple(short), tuple(whole))


@pytest.mark.parametrize("seed", ["key", "number", "neither"])
def test_early_ends_under_one_policy_get_fresh_draws(seed):
    task = bandit_task()

    def actions(k):
        given = {"key": {"key": jax.random.key(k)}, "number": {"number": k}}.get(seed, {})
        return task.episode([2], [], [], policy=np.full(task.shape, 0.5), **given).actions

    assert 0.3 < np.mean([actions(k) for k in range(30)]) < 0.7
    assert len({tuple(actions(k).tolist()) for k in range(10)}) > 4


def test_a_policy_that_cannot_have_played_is_refused():
    with pytest.raises(pj.InputError, match="no chance to the action at stage 1"):
        bandit_task().episode([0] * 6, [0, 1, 0, 0, 0], [0] * 5, policy=np.tile([1, 0], (5, 3, 1)))


def test_an_early_end_without_the_policy():
    mask = np.array([[1, 1], [1, 1], [0, 1]])
    assert bandit_task(mask=mask).episode([0, 2], [0], [1]).actions.tolist() == [0, 1, 1, 1, 1]
    with pytest.warns(pj.Notice, match="ended early"):
        bandit_task().episode([0, 2], [0], [1])


@pytest.mark.parametrize(
    ("recorded", "message"),
    [
        (([0, 1], [0], [1]), "do not let action . stay"),
        (([0, 1, 2], [0], [1]), "one more than the actions"),
        (([0, 2], [0], [1, 1]), "rewards has shape"),
        (([0] * 7, [0] * 6, [1] * 6), "actions has shape"),
    ],
)
def test_bad_early_ends(recorded, message):
    task = bandit_task(support=np.broadcast_to(np.arange(3) == 2, (3, 2, 3)))
    with pytest.raises(pj.InputError, match=message):
        task.episode(*recorded, policy=np.full(task.shape, 0.5))


@pytest.mark.parametrize(
    "make",
    [
        lambda: pj.river_swim(3, 1),
        lambda: pj.garnet(9, 2, 2, 1),
        lambda: pj.river_swim(130, 1),
        lambda: pj.hard_instance(2, 3, base_probability=0.3),
    ],
    ids=["dense", "padded", "listed", "mixture"],
)
def test_a_step_that_the_features_rule_out_gets_a_notice(make, recwarn):
    task = (mdp := make()).task(5)
    kernel, actions = mdp.transitions()[0, :, 1], [1] * mdp.horizon
    for after in range(min(len(kernel), 9)):
        states = [1, after]
        while len(states) <= mdp.horizon:
            states.append(kernel[states[-1]].argmax())
        recwarn.clear()
        task.episode(states, actions, np.zeros(task.shape))
        said = any(f"from state 1 to {after} under action 1" in str(w.message) for w in recwarn)
        assert said == (kernel[1, after] == 0)


def test_q_learning_against_its_definition(float64):
    mdp, learner = small_mdp(), pj.OptimisticQLearning(radius_scale=0.02)
    task, q, visits = mdp.task(40), np.full((4, 3, 2), 3.0), np.zeros((3, 3, 2))
    state, q[3] = learner.init(task), 0
    for states, actions, rewards in random_episodes(mdp, 40):
        state, _ = learner.update(task, state, task.episode(states, actions, rewards))
        for at in zip(range(3), states, actions, strict=False):
            visits[at] += 1
            rate, bonus = 4 / (3 + visits[at]), np.sqrt(27 * np.log(18 * 40 / 0.05) / visits[at])
            ahead = min(3, q[at[0] + 1, states[at[0] + 1]].max())
            q[at] = (1 - rate) * q[at] + rate * (rewards[at] + ahead + 0.02 * bonus)
    np.testing.assert_allclose(state.q, q[:3], rtol=1e-12)


class Odd(pj.Random):
    def init(self, task):
        return {"key": task.key, "count": 0, "small": jnp.ones(2, jnp.bfloat16), "none": None}


@pytest.mark.slow
def test_a_saved_state_goes_on_alike(tmp_path):
    mdp, learner = small_mdp(), pj.Restart(pj.Oppo(beta=0.3, optimizer="adam"), every=3)
    task, path = mdp.task(5), tmp_path / "state.npz"
    kept = loaded = learner.init(task)
    for recorded in random_episodes(mdp, 5):
        pj.save_state(loaded, path)
        loaded = pj.load_state(path, learner, task)
        kept, loaded = (learner.update(task, s, task.episode(*recorded))[0] for s in (kept, loaded))
    jax.tree.map(np.testing.assert_array_equal, kept, loaded)

    task = task.with_key(jax.random.key(0))
    pj.save_state(Odd().init(task) | {"key": jax.random.key(5), "count": 3}, path)
    odd = pj.load_state(path, Odd(), task)
    assert odd["key"] == jax.random.key(5) and odd["count"] == 3
    assert odd["small"].dtype == jnp.bfloat16


def test_a_state_of_format_1_opens_and_only_for_its_own_learner(tmp_path):
    path, learner = STORED / "state_1.npz", pj.OptimisticQLearning()
    state = pj.load_state(path, learner, small_mdp().task(5))
    assert state.visits.sum() == 15 and state.q.shape == (3, 3, 2)
    with pytest.raises(pj.InputError, match=r"not a state of psrl.*other options"):
        pj.load_state(path, pj.Psrl(), small_mdp().task(5))
    with pytest.raises(pj.InputError, match=r"another task.*float32\[3, 3, 2\]"):
        pj.load_state(path, learner, pj.river_swim().task(5))
    with pytest.raises(pj.InputError, match="not written by save_state"):
        pj.load_state(STORED / "table_policy_1.npz", learner, small_mdp().task(5))
    with pytest.raises(pj.InputError, match="not an array of numbers"):
        pj.save_state({"name": "text"}, tmp_path / "state.npz")


def test_a_state_keeps_all_the_digits_of_its_own_numbers(tmp_path):
    class Own(pj.Random):
        def init(self, task):
            return [0, np.zeros(1)]

    pj.save_state([2**40, np.array([0.1])], path := tmp_path / "state.npz")
    count, sums = pj.load_state(path, Own(), bandit_task())
    assert (int(count), sums.tolist()) == (2**40, [0.1])
    np.savez(path, **dict(np.load(path)) | {"leaf_0": "many"})
    with pytest.raises(pj.InputError, match="another task"):
        pj.load_state(path, Own(), bandit_task())


def test_save_state_with_its_arguments_swapped():
    with pytest.raises(pj.InputError, match="swapped"):
        pj.save_state("state.npz", np.zeros(2))
