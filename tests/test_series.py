"""Reward sequences in CSV."""

import numpy as np
import pytest

import powers_jax as pj

TABLE = [[0.1, 0.3], [0.4, 0.0], [0.2, 0.1]]


@pytest.fixture
def shop(tmp_path):
    (path := tmp_path / "shop.csv").write_text(
        "s,a,next,p,r\nopen,buy,open,1,0\nopen,sell,open,1,0\n"
    )
    return pj.load_mdp(path, horizon=4, start="open")


def tables(tmp_path, mdp, text, **options):
    (path := tmp_path / "series.csv").write_text(text)
    return pj.load_rewards(path, **options).tables_for(mdp)


@pytest.mark.parametrize(
    "text",
    [
        "buy,sell\n0.1,0.3\n0.4,0.0\n0.2,0.1\n",
        "Sell;Buy\n0,3;0,1\n0;0,4\n0,1;0,2\n",
        "a,b\n0.1,0.3\n0.4,0.0\n0.2,0.1\n",
        "0.1 0.3\n0.4 0.0\n0.2 0.1\n",
        ",buy,sell\n0,0.1,0.3\n1,0.4,0.0\n2,0.2,0.1\n",
        "Date,buy,sell\n2024-01-03,$0.2,$0.1\n2024-01-02,$0.4,$0\n2024-01-01,$0.1,$0.3\n",
        "day,buy,sell\n31/01/2024,0.1,0.3\n01/02/2024,0.4,0\n02/02/2024,0.2,0.1\n",
        "episode,action,reward\n9,buy,0.1\n9,sell,0.3\n11,sell,0.1\n11,buy,0.2\n10,buy,0.4\n",
        "buy,close of,sell\n0.1,2024-01-01,0.3\n0.4,2024-01-02,0\n0.2,2024-01-03,0.1\n",
        "sell,buy,date\n0.1,0.2,2024-01-03\n0,0.4,2024-01-02\n0.3,0.1,2024-01-01\n",
        "t,state,action,reward\n0,open,buy,0.1\n0,open,sell,0.3\n1,open,buy,0.4\n2,open,buy,0.2\n2,open,sell,0.1\n",
    ],
)
def test_forms_of_one_series(tmp_path, shop, text):
    assert tables(tmp_path, shop, text).tolist() == [[[row]] for row in TABLE]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("buy,hold\n1,2\n", r"\(buy, hold\) are not the MDP's actions"),
        ("sell,buy\nEUR,EUR\n1,2\n", "row 2: .*EUR"),
        ("day,buy,sell\n1,1,2\n2,1,2\nTotal,2,4\n", "row 4: 'Total' is no date"),
        ("buy,sell,volume\n1,2,3\n", "'volume' is no action"),
        ("1,NA\n1,2\n3,4\n", "row 1: .*NA"),
        ("buy,sell\n1,2\n3,\n", "row 3: the reward of sell is empty"),
        (
            "date,buy,sell\n2024-01-01,1,2\n2024-01-01,1,2\n",
            "row 2 and row 3 are for the same date",
        ),
        ("episode,action,reward\n0,wait,1\n", "row 2: 'wait' is not one of the actions"),
    ],
)
def test_mistakes_in_a_series(tmp_path, shop, text, message):
    with pytest.raises(pj.InputError, match=message):
        tables(tmp_path, shop, text)


def test_numbered_actions_make_a_header(tmp_path):
    mdp = pj.river_swim(2, 1)
    for text in (
        "1,0\n0.3,0.1\n0,0.4\n0.1,0.2\n",
        "date,1,0\n2024-01-01,0.3,0.1\n2024-01-02,0,0.4\n2024-01-03,0.1,0.2\n",
    ):
        assert tables(tmp_path, mdp, text)[:, 0, 0].tolist() == TABLE


def test_a_series_in_an_experiment_pays_nothing_after_the_end(tmp_path):
    (tmp_path / "mdp.csv").write_text("s,a,next,p,r,done\nx,a,x,1,0,1\nx,b,x,1,0,1\n")
    (tmp_path / "losses.csv").write_text("a,b\n0.1,0.3\n0.4,0.0\n0.2,0.1\n")
    (file := tmp_path / "e.toml").write_text(
        """episodes = 3
        mdp = { kind = "file", path = "mdp.csv", horizon = 5, start = "x" }
        rewards = { kind = "file", path = "losses.csv", costs = true }
        learners = [{ kind = "random" }]"""
    )
    results = pj.run(pj.load_experiment(file), progress=False)
    np.testing.assert_allclose(results.final(), 0.15, atol=1e-5)
    assert results.final("return").min() >= -0.9 - 1e-5


def test_check_shows_the_first_rows_under_their_actions(tmp_path, shop, powers):
    (tmp_path / "prices.csv").write_text("day,sell,buy\n2,0,0.4\n1,0.3,0.1\n3,0.1,0.2\n4,1,1\n")
    (file := tmp_path / "e.toml").write_text(
        """episodes = 3
        mdp = { kind = "file", path = "shop.csv", horizon = 2, start = "open" }
        rewards = { kind = "file", path = "prices.csv", header = true }
        learners = [{ kind = "random" }]"""
    )
    shown = "of 4 rows\n  row  buy  sell\n    0  0.1   0.3\n    1  0.4     0\n    2  0.2   0.1\n"
    assert shown in powers("check", file, "--no-trial").stdout
