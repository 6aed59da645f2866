"""Costs and budgets from files give the MDP that arrays give."""

import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import powers_jax as pj
from powers_jax.cli import main

P = np.array([[[1, 0, 0], [0.25, 0.75, 0]], [[1, 0, 0], [0, 0.5, 0.5]], [[0, 1, 0], [0, 0, 1]]])
R = np.array([[1.0, 0], [0, 2], [0, 8]])
C = np.array([[-1.0, 30], [0, 20], [5, 10]])
STATES, ACTIONS = ["bank", "middle", "top"], ["rest", "swim"]
FREE = pj.tabular_mdp(P, R, horizon=4)
MOVES = pd.DataFrame(
    # What a move costs varies with where it leads, around the mean in C.
    [
        (STATES[s], ACTIONS[a], STATES[t], P[s, a, t], R[s, a], C[s, a] + t - P[s, a] @ range(3))
        for s, a, t in np.argwhere(P)
    ],
    columns=["state", "action", "next_state", "probability", "reward", "cost"],
)
PAIRS = pd.DataFrame(
    [(ACTIONS[a], STATES[s], R[s, a], C[s, a]) for s, a in np.ndindex(3, 2)][::-1],
    columns=["action", "state", "reward", "cost"],
)
KEYS = {"horizon": 4, "start": "bank"}


def assert_same(mdp, costs=C):
    np.testing.assert_allclose(mdp.constraint.costs, np.broadcast_to(costs, (4, 3, 2)), atol=1e-12)
    assert mdp.optimal_value == pytest.approx(pj.constrained(FREE, costs, 25).optimal_value)
    assert mdp.constraint.binds and mdp.parameters["budget"] == 25


def test_a_cost_beside_a_reward_is_a_constraint_once_there_is_a_budget():
    assert_same(pj.load_mdp(MOVES, budget=25, **KEYS))
    assert_same(pj.constrained(pj.load_mdp(MOVES, budget=3, **KEYS), budget=25))
    fuel = MOVES.rename(columns={"cost": "fuel"})
    assert_same(pj.load_mdp(fuel, budget=25, columns={"fuel": "cost"}, **KEYS))
    for first, second in (("reward", "cost"), (["reward", "cost"], [])):
        tables = {"path": MOVES.drop(columns=first), "rewards": PAIRS.drop(columns=second)}
        assert_same(pj.load_mdp(**tables, budget=25, **KEYS))
    with pytest.raises(pj.InputError, match="budget"):
        pj.load_mdp(MOVES, **KEYS)
    for column in ("reward", "cost"):
        with pytest.raises(pj.InputError, match="a budget needs"):
            pj.load_mdp(MOVES.drop(columns=column), budget=25, **KEYS)


def test_costs_in_a_file_of_their_own(tmp_path):
    mdp, pairs = pj.load_mdp(MOVES.drop(columns="cost"), **KEYS), PAIRS.drop(columns="reward")
    np.save(tmp_path / "c.npy", C)
    np.savez(tmp_path / "c.npz", C=C, seed=1)
    np.savetxt(tmp_path / "matrix.csv", C, delimiter=",")
    pairs.to_csv(tmp_path / "rows.csv", sep=";", decimal=",", encoding="utf-8-sig")
    for name in ("c.npy", "c.npz", "matrix.csv", "rows.csv"):
        assert_same(limited := pj.constrained(mdp, tmp_path / name, 25))
        assert str(tmp_path / name) in limited.inputs
    staged = pd.concat([pairs.assign(stage=h + 1, cost=pairs.cost + h) for h in range(4)])
    assert_same(pj.constrained(mdp, staged, 25), C + np.arange(4)[:, None, None])
    with pytest.warns(pj.Notice, match="no row for 1 "):
        assert_same(pj.constrained(mdp, pairs[pairs.cost != 0], 25))
    for table, words in ((MOVES, "next state"), (pd.concat([pairs] * 2), "the same")):
        with pytest.raises(pj.InputError, match=words):
            pj.constrained(mdp, table, 25)


@pytest.mark.filterwarnings("ignore::powers_jax.Notice")
def test_arrays_with_costs_beside_their_rewards(tmp_path):
    path, keys = tmp_path / "mdp.npz", {"horizon": 4, "start": 0, "budget": 25}
    np.savez(path, P=P.swapaxes(0, 1), R=R, C=np.repeat(C.T[..., None], 3, 2))
    assert_same(pj.load_mdp(path, **keys))
    np.savez(path, P=P, R=np.where(C == 5, -np.inf, R), costs=np.where(C == 5, np.nan, C))
    assert_same(pj.load_mdp(path, **keys), C * (C != 5))
    np.savez(path, P=P, R=R, costs=C, terminal=[2])
    assert (pj.load_mdp(path, **keys).constraint.costs[0] == C * [[1], [1], [0]]).all()


@pytest.mark.filterwarnings("ignore::powers_jax.Notice")
def test_an_episode_that_has_ended_costs_nothing():
    ending = MOVES.assign(terminal=MOVES.next_state == "top")
    listed = pj.load_mdp(ending, budget=25, **KEYS)
    given = pj.constrained(pj.load_mdp(ending.drop(columns="cost"), **KEYS), C, 25)
    for mdp in (listed, given):
        np.testing.assert_allclose(mdp.constraint.costs[0], [*C, [0, 0]], atol=1e-12)


def test_an_experiment_file_has_a_grid_of_budgets(tmp_path):
    MOVES.to_csv(tmp_path / "moves.csv", index=False)
    np.save(tmp_path / "c.npy", C)
    (path := tmp_path / "e.toml").write_text(f"""
        episodes = 5
        seeds = 1
        learners = [{{ kind = "random" }}]
        mdp = [
            {{ kind = "file", path = "moves.csv", horizon = 4, start = "bank", budget = [25, 999] }},
            {{ kind = "river_swim", states = 3, horizon = 4, costs = "c.npy", budget = [0, 9] }},
            {{ kind = "constrained", costs = {C.tolist()}, budget = 9, mdp.kind = "river_swim", mdp.states = 3 }},
        ]""")  # noqa: E501
    found = json.loads(
        CliRunner().invoke(main, ["check", str(path), "--json", "--no-trial"]).stdout
    )
    assert [mdp["budget"] for mdp in found["mdps"]] == [25, 999, 0, 9, 9]
    assert [mdp["binds"] for mdp in found["mdps"]] == [True, False, True, True, True]
    more = pj.constrained(FREE, C, 25.001).optimal_value - found["optimal_value"]
    assert found["multiplier"] == pytest.approx(more / 0.001) and found["least_cost"] == -4
    path.write_text(path.read_text().replace("[0, 9]", "-5"))
    refused = CliRunner().invoke(main, ["check", str(path)])
    assert refused.exit_code == 2 and "episode is -4" in refused.stderr


def test_costs_that_no_episode_pays_are_not_passed_over():
    with pytest.warns(pj.Notice) as heard:
        ended = pj.constrained(pj.tabular_mdp(P, R, horizon=4, terminal=[2]), C, 25)
    assert "cost nothing" in str(heard[-1].message)
    assert (ended.constraint.costs[0] == C * [[1], [1], [0]]).all()
    falls = MOVES.drop(columns="cost").assign(terminal=MOVES.next_state == "top")
    with pytest.raises(pj.InputError, match="enters the states top"):
        pj.constrained(pj.load_mdp(falls, **KEYS), C * [[0], [0], [1]], 25)
    with pytest.raises(pj.InputError, match="at least -4"):
        pj.make_task(FREE.features, horizon=4, episodes=1, costs=C, budget=-5)
