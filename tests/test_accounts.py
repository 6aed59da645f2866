"""Each part of an input is used, named in a notice or refused, and a refusal's advice works."""

import re
import tomllib
import types

import numpy as np
import pandas as pd
import pytest
from scipy import io, sparse

import powers_jax as pj

P = np.array(
    [[[1, 0, 0], [0.25, 0.75, 0]], [[0, 1, 0], [0, 0.25, 0.75]], [[0, 0, 1], [0.75, 0, 0.25]]]
)
R = np.array([[1.0, 0], [2, 0], [6, 0]])
WHOLE, ENDED, ONCE = 14.234375, 7.34375, 8.328125  # As it is; state 2 never pays; it pays once.
RESTING = np.concatenate([P[:2], np.broadcast_to(np.eye(3)[2], (1, 2, 3))]), R * [[1], [1], [0]]
HEADER = "state,action,next_state,probability,reward\n"


def optimum(kernel, rewards, horizon=5):
    values = np.zeros(len(kernel))
    for _ in range(horizon):
        values = (rewards + kernel @ values).max(1)
    return values[0]


def advice_of(read, place=0):
    """The keys in a refusal, read as an experiment file reads them."""
    with pytest.raises(pj.InputError) as error:
        read()
    lines = re.findall(r'\w+ = (?:\{.*?\}|"\w+"|true|false)', str(error.value))
    return tomllib.loads(lines[place])


@pytest.fixture
def saved(tmp_path):
    def load(suffix="npz", keys=(), **arrays):
        path = tmp_path / f"mdp.{suffix}"
        np.savez(path, **arrays) if suffix == "npz" else io.savemat(path, arrays)
        return pj.load_mdp(path, **{"horizon": 5, "start": 0} | dict(keys))

    return load


@pytest.fixture
def written(tmp_path):
    def write(text, name="table.csv"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize(
    ("name", "array"),
    [
        ("goal", 2),
        ("goal_position", 2),
        ("actions", [[1, 1], [1, 0], [1, 1]]),
        ("discount", [1, 1, 0]),
        ("minimize", True),
        ("objective", "minimize"),
        ("ends", [False, False, True]),
        ("ok", [[1, 1], [1, 0], [1, 1]]),
        ("invalid_actions", np.eye(3, 2)),
        ("absorbing", [0, 0, 1]),
        ("C", np.ones((3, 2))),
        ("step_cost", 1),
        ("action_price", [0.5, 0.25]),
        ("final_values", [0, 0, 0.5]),
        ("weights", [0.5, 0.5]),
        ("P2", P[::-1]),
    ],
)
def test_an_array_that_could_matter_is_refused_by_name(saved, suffix, name, array):
    keys = advice_of(lambda: saved(suffix, P=P, R=R, **{name: array}))
    assert keys == {"arrays": {name: "ignore"}}
    assert saved(suffix, keys, P=P, R=R, **{name: array}).optimal_value == WHOLE


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_arrays_that_change_nothing_are_named(saved, suffix):
    kernel, rewards = RESTING
    others = {"seed": 3, "nS": 3, "V_star": [1.0, 2, 3], "Q": R, "policy": [0, 1, 0], "T": 5}
    others |= {"state_names": ["a", "b", "c"], "gamma": 0.9, "goal": [0, 0, 1], "costs": -rewards}
    others |= {"ok": np.ones((3, 2)), "penalty": np.zeros(3), "errors": np.linspace(0, 1, 11)}
    with pytest.warns(pj.Notice) as said:
        assert saved(suffix, P=kernel, R=rewards, **others).optimal_value == ENDED
    assert all(repr(name) in " ".join(str(one.message) for one in said) for name in others)


def test_a_user_says_what_an_array_means(saved):
    flags = {"ends": [0, 0, 1], "price": -R}
    for meaning, value in (("terminal", ENDED), ("exits", ONCE)):
        keys = {"arrays": {"ends": meaning, "price": "costs"}}
        assert saved(keys=keys, P=P, **flags).optimal_value == value
    exits = np.pad(P, ((0, 1), (0, 0), (0, 1)))
    exits[2:] = np.eye(4)[3]
    assert optimum(exits, np.pad(R, ((0, 1), (0, 0)))) == ONCE


def test_a_terminal_state_with_a_reward_of_its_own_has_two_readings(saved):
    arrays = {"P": P, "R": [0, 0, 1.0], "terminal": [2]}
    once, never = (advice_of(lambda: saved(**arrays), place) for place in (0, 1))
    assert 0.9 < saved(keys=once, **arrays).optimal_value < 1
    assert saved(keys=never, **arrays).optimal_value == 0


def test_matlab_counts_states_from_1_only_where_that_is_sure(saved):
    assert saved("mat", P=P, R=R, terminal=3).optimal_value == ENDED
    assert saved("mat", P=RESTING[0], R=RESTING[1], terminal=2).optimal_value == ENDED
    with pytest.raises(pj.InputError, match="from 0 or from 1"):
        saved("mat", P=P, R=R, terminal=2)
    pairs = {"s_indices": [1, 1, 2, 3], "a_indices": [1, 2, 1, 1], "R": [1, 0, 2, 6]}
    rows = sparse.csc_array(P[[0, 0, 1, 2], [0, 1, 0, 0]])
    assert saved("mat", Q=rows, **pairs).optimal_value == ENDED


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16, np.uint64, np.int8, bool])
def test_whole_costs_do_not_wrap_around(saved, tmp_path, dtype):
    costs = np.array([[3, 4], [2, 4], [0, 4]]).astype(dtype)
    expected = optimum(P, -costs.astype(float))
    cells = np.empty(2, object)
    cells[:] = list(costs.T)
    for form in (costs, cells, np.repeat(costs[..., None], 3, 2)):
        assert saved("mat", P=P, C=form).optimal_value == expected
    features = {"features": P[..., None], "theta": np.ones((5, 1))}
    assert saved(cost=costs, **features).optimal_value == expected
    np.savez(tmp_path / "series.npz", losses=costs, seed=1)
    assert (pj.load_rewards(tmp_path / "series.npz") == -costs.astype(float)).all()


def test_an_empty_row_that_pays_has_two_readings(written):
    kernel = np.array([[[1.0], [0]]])
    path = written(HEADER + "0,0,0,1,1\n0,1,0,0,7\n")
    for read in (
        lambda **keys: pj.tabular_mdp(kernel, [[1, 7]], horizon=5, **keys),
        lambda **keys: pj.kernel_mixture([kernel, kernel], [[1, 7]], horizon=5, **keys),
        lambda **keys: pj.load_mdp(path, horizon=5, start=0, **keys),
        lambda **keys: pj.from_gymnasium([[[(1, 0, 1)], [(0, 0, 7)]]], 5, start=0, **keys),
    ):
        assert [read(**advice_of(read, place)).optimal_value for place in (0, 1)] == [5, 11]
    with pytest.warns(pj.Notice, match="taken to be unavailable"):
        filled = pj.tabular_mdp(
            P * [[[1], [1]], [[1], [0]], [[1], [1]]], R - [[0, 0], [0, 1e9], [0, 0]], horizon=5
        )
    assert filled.optimal_value == ENDED


@pytest.mark.parametrize(
    "other", ["(0,1)", "[0, 1]", "[0 1]", "(0.0, 1.0)", "( 0 , 1 )", "(np.int64(0), np.int64(1))"]
)
def test_spellings_of_a_tuple_are_one_state(written, other):
    path = written(HEADER + f'"(0, 0)",go,"{other}",1,0\n"(0, 1)",go,"(0, 0)",1,5\n')
    mdp = pj.load_mdp(path, horizon=5, start="(0,0)")
    assert (mdp.optimal_value, mdp.state_names) == (10, ("(0, 0)", "(0, 1)"))


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("(0, 1)", "0,1"),
        ("s1", "s_1"),
        ("wet", "wet."),
        ("low stock", "low_stock"),
        ("0.3", "0.30000000000000004"),
    ],
)
def test_states_that_only_look_alike_are_refused(written, one, other):
    path = written(HEADER + f'a,go,"{other}",1,0\n"{one}",go,a,1,5\n')
    table = {"a": {0: [(1, other, 0)]}, one: {0: [(1, "a", 5)]}}
    for read in (pj.load_mdp, pj.from_gymnasium):
        with pytest.raises(pj.InputError, match="spelt in two ways"):
            read(path if read is pj.load_mdp else table, horizon=5, start="a")


@pytest.mark.parametrize(
    "states",
    [
        ("X_O", "XO_"),
        ("s1", "s01"),
        ("(1, 11)", "(11, 1)"),
        ("((1,), (2, 3))", "((1, 2), (3,))"),
        ("A", "A-"),
    ],
)
def test_other_states_stay_apart(written, states):
    path = written(HEADER + '"{}",go,"{}",1,1\n'.format(*states))
    assert pj.load_mdp(path, horizon=5, start=states[0]).optimal_value == 1


def test_a_log_gives_the_empirical_mdp_and_says_what_it_lacks(written):
    path = written("episode,t,s,a,r,sp\n0,0,1,x,1,1\n0,1,1,y,0,2\n0,2,2,x,4,3\n1,0,1,y,2,1\n")
    with pytest.warns(pj.Notice, match="3 of the 6 pairs .* never seen.* not available"):
        mdp = pj.load_mdp(path, horizon=2, start=1)
    assert mdp.transitions()[0, 0, 1].tolist() == [0.5, 0.5, 0]
    assert mdp.optimal_value == 1 + (1 + 4) / 2
    assert pj.load_mdp(path, start=1, columns={"t": "stage"}).horizon == 3


@pytest.mark.parametrize(
    ("moves", "rewards"),
    [
        ("s,a,next,p\n0,0,0,1\n", "state,bonus\n0,2\n"),
        ("s,a,next,p\n0,0,0,1\n", "where,reward\n0,2\n"),
        ("s,a,next,p\n0,0,0,1\n", "state,reward,weight\n0,2,1\n"),
        ("s,a,next,p\n0,0,0,1\n", "state,reward,cost\n0,2,1\n"),
        ("s,a,next,chance,r\n0,0,0,0.5,2\n0,0,0,0.5,2\n", None),
        ("s,a,next,p,r,,x,x\n0,0,0,0.5,2,1,1,1\n0,0,0,0.5,2,2,2,2\n", None),
        ("s,a,next,p,r,fee\n0,0,0,1,2,1\n", None),
    ],
)
def test_advice_on_columns_works(written, moves, rewards):
    keys = {"horizon": 5, "start": 0, "rewards": rewards and written(rewards, "second.csv")}
    advice = advice_of(lambda: pj.load_mdp(written(moves), **keys))
    for given in (advice, {"columns": next(iter(advice.values()))}):
        assert pj.load_mdp(written(moves), **keys, **given).optimal_value == 10


def arms(count):
    return pj.tabular_mdp(np.ones((1, count, 1)), np.zeros((1, count)), horizon=1)


def shop():
    moves = pd.DataFrame({"s": 0, "a": ["buy", "sell"], "next": 0, "p": 1, "r": 0})
    return pj.load_mdp(moves, horizon=2, start=0)


@pytest.mark.parametrize(
    "text",
    [
        "A,C\n1,2\n3,4\n",
        "Date,A,C\n2025-01-01,1,2\n2025-01-02,3,4\n",
        "Date,ARM,COST\n2025-01-01,1,2\n2025-01-02,3,4\n",
        "Date,T,DAY\n2025-01-02,3,4\n2025-01-01,1,2\n",
        "t,K,H\n1,3,4\n0,1,2\n",
        "arm1,arm2\n1,2\n3,4\n",
        "arm_1,arm_0\n2,1\n4,3\n",
        "Prices of 2025\nx,y\n,\nNA,NA\n1,2\n3,4\n",
        "date,x,y,weather\n2025-01-01,1,2,dry\n2025-01-02,3,4,wet\n2025-01-03,,,\n",
        "k,a,r\n0,0,1\n0,1,2\n1,0,3\n1,1,4\n",
        "day,month,year,1,0\n31,12,2024,2,1\n1,1,2025,4,3\n",
        "1,2\n3,4\n",
        '"arm1" "arm0"\n"1" 2 1\n"2" 4 3\n',
        "Quarter,Week,x,y\nQ4 2023,13,1,2\nQ1 2024,1,3,4\n",
        "year,period,x,y\n2025,1,3,4\n2024,12,1,2\n",
        "date,1,2\n2025-01-01,1,2\n2025-01-02,3,4\n",
        "day,0,1\nMon,1,2\nTue,3,4\n",
        "t,a,c\n0,1,2\n1,3,4\n",
    ],
)
def test_series_for_unnamed_actions(written, text):
    assert pj.load_rewards(written(text)).tables_for(arms(2))[:, 0, 0].tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0,1\n1,2\n3,4\n", [[[1, 2], [3, 4]], [[0, 1], [1, 2], [3, 4]]]),
        ("2023,2024\n0.5,2\n", [[[0.5, 2]], [[2023, 2024], [0.5, 2]]]),
        ("month,buy,sell\n11,1,2\n12,3,4\n1,5,6\n", [[[1, 2], [3, 4], [5, 6]]]),
        ("time,buy,sell\n22:00,1,2\n23:00,3,4\n00:00,5,6\n", [[[1, 2], [3, 4], [5, 6]]]),
        ("episode,date,buy,sell\n1,2025-01-01,3,4\n0,2025-01-02,1,2\n", [[[1, 2], [3, 4]]]),
        ("month,day,buy,sell\n12,31,1,2\n1,1,3,4\n", [[[1, 2], [3, 4]]]),
        ("buy,sell,volume,open\n1,2,3,4\n", [[[1, 2]]]),
    ],
)
def test_advice_on_a_series_works(written, text, expected):
    def read(**keys):
        return pj.load_rewards(written(text), **keys).tables_for(shop())[:, 0, 0].tolist()

    assert [read(**advice_of(read, place)) for place in range(len(expected))] == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,sell,buy\n2025-01-01,1,\n2025-01-02,3,4\n", "row 2: the reward of buy is empty"),
        ("date,x,y\n2025-01-01,1,\n2025-01-02,3,4\n", "row 2: the reward of sell is empty"),
        ("x,y\n1,\n3,4\n5,6\n", "row 2: the reward of sell is empty"),
        ("date,buy,sell\n2025-01-01,1,2\n2025-01-02,,\n2025-01-03,3,4\n", "row 3: .* is empty"),
        ("episode,stage,buy,sell\n0,0,1,2\n0,1,3,4\n", "stages need a long table"),
        ("date,stage,buy,sell\n2025-01-01,0,1,2\n2025-01-01,1,3,4\n", "stages need a long table"),
        ("sell_price,other\n1,2\n", "not the MDP's actions"),
        ("Month,buy,sell\nNov-23,1,2\nDec-23,3,4\nGrand Total,4,6\n", "row 4: .* a total"),
        ("buy,sell\n1,2\n3,4\n5,1\n9,7\n", "row 5: .* a total"),
        ("Date,Ticker,value\n2025-01-01,buy,1\n", '= "action"'),
        (",x\n0,1.5\n1,2.5\n", "not the MDP's actions"),
        ("state,buy,sell\nlow,1,2\nhigh,3,4\n", "'state' is no action"),
        ("sell,buy\nMon,1,2\nTue,3,4\n", "row [12]"),
    ],
)
def test_series_that_could_be_misread_are_refused(written, text, message):
    with pytest.raises(pj.InputError, match=message):
        pj.load_rewards(written(text)).tables_for(shop())


def test_an_array_of_rows_is_a_series_unless_it_could_be_one_table():
    mdp, rows = pj.tabular_mdp(P, R, horizon=5, terminal=[2]), np.arange(8.0).reshape(4, 2)
    with pytest.warns(pj.Notice, match="taken for an episode"):
        played = pj.Replay(tables=rows).for_mdp(mdp)
    assert (played.tables[:, 0, 0] == rows).all() and played.silent.tolist() == [0, 0, 1]
    for tables, message in (
        (rows[:3], "each row is an episode"),
        (pd.DataFrame(rows), "load_rewards"),
    ):
        with pytest.raises(pj.InputError, match=message):
            pj.Replay(tables=tables).for_mdp(mdp)


def test_negative_ids_and_round_numbers_in_a_header(written):
    moves = pd.DataFrame({"s": 0, "a": [-1, 0, 1], "next": 0, "p": 1, "r": 0})
    mdp = pj.load_mdp(moves, horizon=1, start=0)
    with pytest.warns(pj.Notice, match="costs = true"):
        tables = pj.load_rewards(written("loss_1,loss_0,loss_-1\n3,2,1\n")).tables_for(mdp)
    assert tables.ravel().tolist() == [1, 2, 3]
    with pytest.raises(pj.InputError, match="could be a header"):
        pj.load_rewards(written("0.5,1.0,2.0\n0.11,0.21,0.31\n")).tables_for(mdp)


def test_masks_of_other_kinds_are_refused():
    with pytest.raises(pj.InputError, match="true where an action is available"):
        pj.tabular_mdp(P, R, horizon=5, mask=-1e9 * np.eye(3, 2))
    with pytest.raises(pj.InputError, match="masked entries"):
        pj.tabular_mdp(P, np.ma.array(R, mask=np.eye(3, 2)), horizon=5)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("actions", {0: [0], 1: [0, 1], 2: [0, 1]}),
        ("actions", [[0], [0, 1], [0, 1]]),
        ("A", lambda state: [0]),
        ("is_over", lambda state: state == 2),
        ("reward", lambda state, action: 0),
    ],
)
def test_what_an_object_says_of_its_states_is_never_dropped(name, value):
    holder = types.SimpleNamespace(P=P, R=R, solve=lambda: 0, evaluate=lambda policy: 0)
    vars(holder)[name] = value

    def read(**keys):
        return pj.from_gymnasium(holder, 5, start=0, **keys).optimal_value

    assert read(**advice_of(read)) == WHOLE
    if name == "is_over":
        assert read(attributes={name: "terminal"}) == ENDED
    else:
        with pytest.raises(pj.InputError):
            read(attributes={name: "mask"})


def listed(mdp):
    moves, rewards = mdp.outcomes
    return sorted(zip(*(axis.tolist() for axis in (*moves[1:], rewards)), strict=True))


def test_each_transition_keeps_its_own_reward(written):
    rows = [(0.25, 0, 4), (0.25, 0, 0), (0.5, 1, -1)]
    path = written(HEADER + "".join(f"0,0,{t},{p},{r}\n" for p, t, r in rows))
    expected = sorted([(0, 0, 0, t, p, r) for p, t, r in rows])
    assert listed(pj.load_mdp(path, horizon=3, start=0)) == [*expected, (0, 1, 0, 1, 1, 0)]
    assert listed(pj.from_gymnasium([[rows], []], 3, start=0))[:3] == expected
    assert (
        pj.load_mdp(written(HEADER + "0,0,0,0.5,1\n0,0,1,0.5,1\n"), horizon=3, start=0).outcomes
        is None
    )

    random = np.random.default_rng(0)
    kernels, paid = random.dirichlet(np.ones(3), (2, 3, 2)), random.random((3, 2, 3))
    for mdp in (
        pj.tabular_mdp(kernels, paid, horizon=2, terminal=paid > 0.7),
        pj.kernel_mixture(kernels, paid, horizon=2, weights=[[1, 0], [0.5, 0.5]]),
    ):
        (moves, rewards), kernel = mdp.outcomes, np.zeros(mdp.transitions().shape)
        np.add.at(kernel, moves[1:5], moves.probability)
        allowed = True if mdp.mask is None else mdp.mask[..., None]
        np.testing.assert_allclose(kernel, mdp.transitions() * allowed)
        np.testing.assert_allclose(moves.total(rewards), mdp.rewards)
