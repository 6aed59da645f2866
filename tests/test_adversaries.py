import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import run, small_mdp

import powers_jax as pj

OWN = np.array([[[0.2, 1.0], [0.0, 0.6]]])
ARENA = pj.Arena(jnp.array(OWN), jnp.array(0.0), jnp.array(1.0), None)
POLICY = np.array([[[0.9, 0.1], [0.5, 0.5]]])


def round_at(episode):
    return pj.Round(jnp.int32(episode), jnp.array(POLICY), jax.random.key(episode))


@pytest.mark.parametrize(
    ("adversary", "expected"),
    [
        (pj.Fixed(), [OWN, OWN]),
        (pj.Replay(tables=np.stack([OWN, OWN / 2])), [OWN, OWN / 2, OWN]),
        (pj.Switching(period=2), [OWN, OWN, 1 - OWN, 1 - OWN, OWN]),
        (pj.Drifting(period=2), [OWN, OWN * 0 + 0.5, 1 - OWN, OWN * 0 + 0.5, OWN]),
        (pj.Alternating(), [OWN * 0 + row for row in ([0.5, 0], [0, 1], [1, 0], [0, 1])]),
        (pj.AgainstPolicy(strength=0.5), [(OWN + 1 - POLICY) / 2]),
    ],
)
def test_sequences(adversary, expected):
    played = [adversary.rewards(ARENA, (), round_at(k)) for k in range(len(expected))]
    np.testing.assert_allclose(played, expected, atol=1e-6)


def test_against_history_counts_visits():
    adversary = pj.AgainstHistory()
    memory = adversary.init(ARENA)
    for action in (0, 0, 0, 1):
        memory = adversary.update(
            ARENA, memory, round_at(0), jnp.array([1, 0]), jnp.array([action])
        )
    np.testing.assert_allclose(
        adversary.rewards(ARENA, memory, round_at(4)), [[[1, 1], [0.25, 0.75]]]
    )


@pytest.mark.slow
def test_learners_meet_the_same_random_rewards_and_seeds_do_not():
    learners = [pj.Random(), pj.Oppo(learning_rate=0)]
    results = run(small_mdp(), learners, episodes=50, seeds=5, adversary=pj.Independent())
    np.testing.assert_allclose(*results.final(), atol=1e-4)
    assert len(set(results.final()[0])) == 5
    assert (results.final("dynamic_regret") > results.final() + 5).all()


@pytest.mark.slow
def test_a_reward_function_is_the_same_as_its_tables():
    tables = np.random.default_rng(0).random((4, 3, 3, 2))
    function = pj.RewardFunction(function=lambda episode, key: jnp.asarray(tables)[episode % 4])
    results = run(
        small_mdp(),
        pj.Random(),
        episodes=9,
        seeds=2,
        adversary=[function, pj.Replay(tables=tables)],
    )
    np.testing.assert_allclose(*results.final(), atol=1e-5)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda k, key: jnp.zeros(3), r"has shape \[3\]"),
        (lambda k, key: jnp.full((3, 3, 2), jnp.nan), "NaN"),
        (lambda k, key: jnp.full((3, 3, 2), 4.0), r"outside its range \[0, 1\]"),
        (lambda k, key: np.zeros((3, 3, 2)) if k > 1 else 1, "test_adversaries.py:.*TracerBool"),
    ],
)
def test_a_bad_reward_function_is_refused_before_anything_is_written(function, message, tmp_path):
    with pytest.raises(pj.InputError, match=message):
        run(
            small_mdp(),
            pj.Random(),
            tmp_path,
            episodes=5,
            adversary=pj.RewardFunction(function=function),
        )
    assert not list(tmp_path.iterdir())


def test_tables_of_the_wrong_shape():
    with pytest.raises(pj.InputError, match=r"\[N, 3, 3, 2\]"):
        run(small_mdp(), pj.Random(), episodes=5, adversary=pj.Replay(tables=np.zeros((3, 3, 2))))
