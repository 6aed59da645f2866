"""Episodes that have ended, under adversaries and other kernels. Nothing here runs an episode."""

import warnings

import numpy as np
import pytest

import powers_jax as pj
from powers_jax.experiments.experiment import sweep_of
from powers_jax.simulation.building import build_world
from powers_jax.simulation.episodes import Run
from powers_jax.simulation.preflight import give_notices
from powers_jax.simulation.problem import Problem
from powers_jax.store.manifest import manifest_of

ONES = np.ones((3, 1, 2, 2))


def ending(terminal=(1,)):
    kernel, rewards = np.tile([0.0, 1], (2, 2, 1)), np.array([[1.0, 0], [0, 0]])
    return pj.tabular_mdp(kernel, rewards, horizon=5, terminal=list(terminal), layout="SAS")


class Own(pj.Adversary):
    def reward_range(self, own, low, high):
        return 1, 2

    def rewards(self, arena, memory, round):
        return arena.rewards + 1


def notices(mdp, adversary=None, feedback="full"):
    problem = Problem(mdp, adversary or pj.Fixed(), 4, feedback)
    world = build_world(mdp, pj.Random(), problem.adversary, 4, feedback=feedback)
    with warnings.catch_warnings(record=True, action="always") as given:
        give_notices(problem, Run(0, pj.Random(), problem.adversary, world), True)
    return " ".join(str(one.message) for one in given)


def test_an_adversary_that_may_pay_after_the_end_gets_a_notice():
    for adversary in (pj.Switching(), pj.AgainstPolicy(), pj.Replay(tables=ONES), Own()):
        assert "terminal_pays = False" in notices(ending(), adversary)
        assert not notices(ending(()), adversary)
    quiet = [pj.Fixed(), Own(terminal_pays=True), pj.Independent(terminal_pays=False)]
    quiet += [pj.Replay(tables=one) for one in (ONES * [[1], [0]], np.ones((3, 2)))]
    assert not any(notices(ending(), adversary) for adversary in quiet)


def test_terminal_states_can_be_made_to_pay_nothing():
    world = build_world(ending(), pj.Random(), Own(terminal_pays=False), 4)
    scaled = np.asarray(world.for_learner(np.full((5, 2, 2), 2.0)))
    assert (scaled == [[1], [0]]).all() and (world.offset, world.scale) == (0, 2)


def test_the_terminal_states_are_in_a_key_only_if_they_matter():
    rivals = [pj.Switching(), pj.Switching(terminal_pays=False)]
    experiment = pj.Experiment([ending(), ending(())], pj.Random(), episodes=4, adversary=rivals)
    keys = [one["key"] for one in manifest_of(sweep_of(experiment), [])["settings"]]
    assert keys[0] == keys[2] and len(set(keys)) == 3


def test_silent_takes_effect_or_is_refused():
    series = pj.Drifting(tables=np.ones((3, 2)), silent=[1, 0])
    assert series.for_mdp(ending()).silent.tolist() == [1, 1]
    with pytest.raises(pj.InputError, match="silent needs `tables`"):
        pj.Switching(silent=[0, 1]).for_mdp(ending())
    with pytest.raises(pj.InputError, match=r"silent has shape \[3\]"):
        pj.Replay(tables=ONES, silent=[0, 1, 0]).for_mdp(ending())


def test_a_misspecified_episode_does_not_start_again():
    steps = np.ones((1, 2), bool)  # With one state these flags look like a list of states.
    added = pj.tabular_mdp(np.ones((1, 2, 1)), steps * 1.0, horizon=5, terminal=steps, layout="SAS")
    for mdp in (ending(), added):
        kernel = pj.misspecified(mdp, 0.3).transitions()
        assert (kernel[:, 1, 0] == [0, 1]).all() and (kernel[:, 0, :, 0] > 0).all()
    other = pj.tabular_mdp(np.full((2, 2, 2), 0.5), ending().rewards[0], horizon=5, layout="SAS")
    with pytest.warns(pj.Notice, match="stay terminal"):
        assert (pj.misspecified(ending(), truth=other).transitions()[:, 1] == [0, 1]).all()


def test_a_delay_or_period_that_outlasts_the_run():
    mdps = [pj.river_swim(3, 2), pj.river_swim(3, 2, forward=0.1)]
    assert "ever reaches" in notices(mdps[0], feedback=pj.Feedback(delay=4))
    assert "never changes" in notices(pj.changing(mdps, 4))
    assert not notices(pj.changing(mdps, 3), feedback=pj.Feedback(delay=3))
    assert not notices(pj.changing(mdps, 4, smooth=True))
