"""An environment's own methods and attributes are tried, used or refused."""

import random
import types

import numpy as np
import pytest

import powers_jax as pj

gym = pytest.importorskip("gymnasium")
Lake = pytest.importorskip("gymnasium.envs.toy_text").FrozenLakeEnv
CHAIN = {0: {0: [(0.5, 0, 1), (0.5, 1, 0)], 1: [(1, 1, 0)]}, 1: {0: [(1, 0, 3)]}}


def changed(change):
    class Changed(Lake):
        def reset(self, **keys):
            self.time = 0
            return super().reset(**keys)

        def step(self, action):
            self.time += 1
            return (*change(self, action, lambda a: list(Lake.step(self, a))), False, {})[:5]

    return Changed(map_name="8x8")


def paying(extra):
    def change(lake, action, step):
        state, reward, done, *_ = step(action)
        return state, reward + extra(lake), done

    return change


@pytest.mark.parametrize(
    "change",
    [
        paying(lambda lake: -0.01),
        paying(lambda lake: 0.1 * (lake.s == 63)),
        paying(lambda lake: -1 * (lake.time > 40)),
        lambda lake, action, step: step(action if random.random() > 0.02 else 0),
        lambda lake, action, step: (*step(action)[:2], lake.s in (9, 63)),
        lambda lake, action, step: (*step(action)[:3], lake.s == 9),
        lambda lake, action, step: 1 / 0,
    ],
)
def test_a_step_that_departs_from_the_table_is_refused(change):
    with pytest.raises(pj.InputError, match=r'own `step`.* attributes = \{ "step" = "ignore" \}'):
        pj.from_gymnasium(changed(change), 50)
    mdp = pj.from_gymnasium(changed(change), 50, attributes={"step": "ignore"})
    assert mdp.optimal_value == pj.from_gymnasium("FrozenLake8x8-v1", 50).optimal_value


def test_a_step_that_follows_the_table_is_named_and_left_as_it_was():
    lake, before = changed(paying(lambda lake: 0)), random.getstate()
    with pytest.warns(pj.Notice, match="`reset` and `step` agreed, on 212 of 212"):
        pj.from_gymnasium(lake, 50)
    assert not hasattr(lake, "time") and random.getstate() == before


def test_a_reset_that_starts_elsewhere_needs_a_start():
    class Scattered(Lake):
        def reset(self, **keys):
            super().reset(**keys)
            self.s = int(self.np_random.integers(2))
            return self.s, {}

    with pytest.raises(pj.InputError, match=r"own `reset`.* began in state 1; give `start`"):
        pj.from_gymnasium(Scattered(), 10)
    assert pj.from_gymnasium(Scattered(), 10, start={0: 0.5, 1: 0.5}).initial[1] == 0.5
    (lake := Lake()).step = lambda action: (0, 1, False, False, {})
    with pytest.raises(pj.InputError, match="replaced on the object"):
        pj.from_gymnasium(lake, 10)


class Course:
    """With Gym's old methods. It keeps the first outcome with probability `first`."""

    P, isd = CHAIN, (np.array([1.0, 0]))

    def __init__(self, first):
        self.first = first

    def reset(self):
        self.state = 0
        return 0

    def step(self, action):
        outcomes = self.P[self.state][action]
        _, self.state, reward = outcomes[0 if random.random() < self.first else -1]
        return np.eye(2)[self.state], reward, False, {}


def test_other_probabilities_are_found():
    assert pj.from_gymnasium(Course(0.5), 2).optimal_value == 3
    with pytest.raises(pj.InputError, match="other probabilities"):
        pj.from_gymnasium(Course(0.58), 2)


class Finite:
    """The episode ends on the step into a terminal state, or with `late` on the step from it."""

    P, R, initial_state_distribution = (
        np.tile([0.0, 1], (2, 3, 1)),
        np.array([[1.0] * 3, [5] * 3]),
        0,
    )

    def __init__(self, late):
        self.late = late

    def is_terminal(self, state):
        return state == 1

    def reset(self, seed=None):
        self.state = 0
        return 0, {}

    def step(self, action):
        before, self.state = self.state, 1
        return 1, self.R[before, action], self.is_terminal(before if self.late else 1), False, {}


def test_step_tells_whether_a_terminal_state_pays():
    assert [pj.from_gymnasium(Finite(late), 5).optimal_value for late in (False, True)] == [1, 6]


@pytest.mark.parametrize(
    ("attributes", "expected"),
    [
        ({"terminal_states": {1}}, 0.75),
        ({"is_terminal": lambda state: state == 1}, 0.75),
        ({"goal_reward": 3, "walls": [(0, 1)], "gamma": 0.9, "done": False}, 3),
        ({"step_cost": 0.1}, "'step_cost' could change"),
        ({"action_mask": np.array([[1, 0], [1, 0]])}, "'action_mask' could change"),
        ({"terminal_states": ["exit"]}, "does not tell"),
    ],
)
def test_attributes_beside_a_table(attributes, expected):
    holder = types.SimpleNamespace(P=CHAIN, **attributes)
    if isinstance(expected, str):
        with pytest.raises(pj.InputError, match=expected):
            pj.from_gymnasium(holder, 2, start=0)
        attributes = dict.fromkeys(attributes, "ignore")
        assert pj.from_gymnasium(holder, 2, start=0, attributes=attributes).optimal_value == 3
    else:
        found = pj.from_gymnasium(holder, 2, start=0).optimal_value
        assert found == expected


def test_wrappers_with_tables_and_masks():
    class Holder(gym.Wrapper):
        P = CHAIN

    class Masking(gym.Wrapper):
        def action_masks(self):
            return [True, True, False, False]

    doubled = gym.wrappers.TransformReward(Holder(gym.make("Blackjack-v1")), lambda r: 2 * r)
    with pytest.warns(pj.Notice, match="the table is the wrapper's"):
        assert pj.from_gymnasium(doubled, 2, start=0).optimal_value == 6
    with pytest.raises(pj.InputError, match="'action_masks' could change"):
        pj.from_gymnasium(Masking(Lake()), 10)
