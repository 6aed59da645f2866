"""`simulate`, and what a user is told when a run goes wrong."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import RADII, run, small_mdp

import powers_jax as pj

PRUNED = pj.hard_instance(2, 6, base_probability=0.3, gap=0.1)


class Hedge(pj.Learner):
    until: int = 99

    def init(self, task):
        return {"count": 0, "logits": jnp.zeros(task.shape)}

    def policy(self, task, state):
        return pj.parts.softmax_policy(task, state["logits"])

    def update(self, task, state, episode):
        step = episode.rewards * jnp.sqrt(jnp.sign(self.until - state["count"] - 0.5))
        return {"count": state["count"] + 1, "logits": state["logits"] + step}, "info"


@pytest.mark.parametrize(
    ("learner", "options"),
    [
        (pj.Powers(**RADII), {"adversary": pj.Independent()}),
        pytest.param(pj.Psrl(), {"precision": "float64"}, marks=pytest.mark.slow),
        pytest.param(pj.Oppo(beta=1), {"feedback": "bandit"}, marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_a_simulation_is_the_sweeps_run_in_the_users_states(learner, options):
    mdp = pj.river_swim(3, 4) if learner.kind == "psrl" else PRUNED
    steps = list(pj.simulate(mdp, learner, episodes=12, seed=3, **options))
    results = run(mdp, learner, episodes=12, seeds=[3], records=12, **options)
    for metric in ("regret", "return"):
        found = [step.metrics[metric] for step in steps]
        np.testing.assert_allclose(found, results.curves(0, metric)[3], rtol=1e-4, atol=1e-5)
    kernel, stages = mdp.transitions(), np.arange(mdp.horizon)
    for step in steps:
        states, actions = np.asarray(step.episode.states), np.asarray(step.episode.actions)
        assert (kernel[stages % len(kernel), states[:-1], actions, states[1:]] > 0).all()
        assert step.policy.table.shape == mdp.rewards.shape
    assert not jax.config.jax_enable_x64


@pytest.mark.slow
def test_own_code_sees_numbers_and_is_never_stale():
    seen, scale = [], [1.0]

    class Curious(pj.Oppo):
        def radius(self, task, estimate):
            seen.append(int(estimate.episodes))
            return scale[0] * super().radius(task, estimate)

    def radii():
        steps = pj.simulate(small_mdp(), Curious(beta=0.5), episodes=99)
        return [float(step.info.radius[0]) for step in itertools.islice(steps, 2)]

    assert radii() == [0.5, 0.5] and seen == [0, 1]
    scale[0] = 2.0
    assert radii() == [1, 1]


@pytest.mark.quick
@pytest.mark.parametrize("disabled", [False, True])
def test_debug_nans_stops_at_the_users_line_and_nowhere_else(disabled):
    reached = []
    with (
        jax.disable_jit(disabled),
        jax.debug_nans(True),
        pytest.raises(FloatingPointError, match="sqrt"),
    ):
        for step in pj.simulate(small_mdp(), Hedge(until=2), episodes=5, adversary=pj.Switching()):
            reached.append((step.number, step.info))
    assert reached == [(0, "info"), (1, "info")]


@pytest.mark.slow
def test_a_failed_run_names_its_episode_and_field_and_the_way_to_replay_it():
    cause = r"the learner's state\['logits'\] turns NaN in episode 6"
    with pytest.warns(pj.Notice, match=cause + r".*simulate\(mdp, learner, episodes=9, seed=4\)"):
        run(small_mdp(), [Hedge(), Hedge(until=6)], episodes=9, seeds=[4, 5])
    with pytest.warns(pj.Notice, match=cause):
        list(pj.simulate(small_mdp(), Hedge(until=6), episodes=9, seed=4))


@pytest.mark.slow
def test_a_bad_policy_and_bad_rewards_are_named():
    class Leaky(Hedge):
        def policy(self, task, state):
            return pj.TablePolicy(super().policy(task, state).table / (1 + (state["count"] > 2)))

    with pytest.raises(pj.InputError, match=r"no distribution .* in episode 3"):
        pj.train(small_mdp(), Leaky(), episodes=5)
    growing = pj.RewardFunction(function=lambda k, key: jnp.full((3, 3, 2), k / 2))
    with pytest.warns(pj.Notice, match="outside their range in episode 3"):
        run(small_mdp(), pj.Random(), adversary=growing, episodes=5, seeds=1)


@pytest.mark.parametrize("state", [jnp.zeros(2), (jnp.zeros(2), 0), {"a": 0}, (0, 0, 0), None])
def test_an_update_that_forgets_its_second_result_gets_a_hint(state):
    class Forgetful(pj.Random):
        def init(self, task):
            return state

        def update(self, task, state, episode):
            return state

    with pytest.raises(pj.InputError, match="return state, None"):
        run(small_mdp(), Forgetful(), episodes=2)
    with pytest.raises(pj.InputError, match="return state, None"):
        next(pj.simulate(small_mdp(), Forgetful(), episodes=2))
