"""What a report may claim, what it calls things, and how its figures agree."""

import copy
import csv
import html
import re
import subprocess
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import run, small_mdp, tool

import powers_jax as pj
from powers_jax.batching import checking, runner
from powers_jax.batching.forms import Together, batched
from powers_jax.reports import rankings, sensitivity, style, writing
from powers_jax.reports.curves import Options, regret_figure
from powers_jax.reports.selection import View, criterion_for
from powers_jax.reports.tables import Best, Table
from powers_jax.store.caveats import caveats
from powers_jax.store.combining import combined
from powers_jax.store.describing import describe_component, off_default
from powers_jax.store.names import problem_parts, readable_values, shared_words

PAIR = [pj.Oppo(beta=0.1), pj.Random()]


def words(page):
    text = re.sub(r"(?s)<(style|pre).*?</\1>", "", page.read_text())
    return " ".join(html.unescape(re.sub(r"<[^>]+>", " ", text)).split())


def bold(view):
    return [name for name, cell in rankings.main_table(view).rows[0].items() if type(cell) is Best]


@pytest.fixture(scope="module")
def trio():
    return run(small_mdp(), dict.fromkeys("abc", PAIR[0]), episodes=40, seeds=2)


def with_regrets(results, *regrets):
    """A view of made-up regrets, in which None is a run that was not done."""
    results = copy.copy(results)
    results.done = np.not_equal(regrets, None)
    results._final = results._final | {"regret": np.array(regrets, float)}
    return View(results)


def test_an_unranked_learner_changes_no_verdict(trio):
    view = with_regrets(trio, [1, 2], [10, 12], [np.nan, 1])
    assert rankings.standings(view, [0, 1, 2])[1].gap == rankings.standings(view, [0, 1])[1].gap
    assert bold(view) == ["a"]


def test_the_table_of_settings_has_all_that_differs_from_a_default(trio):
    assert rankings.ranking(View(trio), [0]).rows[0]["hyperparameters"] == "beta=0.1"
    wrapped = describe_component(pj.Restart(base=PAIR[0], every=5), {})
    assert set(off_default(*wrapped[:2])) == {"base", "every", "beta"}
    assert off_default("mine", {"delta": 0.05}) == ["delta"]


def test_one_mdp_under_two_names_gets_a_notice(trio):
    (mdp,), one = trio.metadata["mdps"], trio.metadata
    other = one | {"mdps": [mdp | {"kind": "chain"}]}
    other["settings"] = [setting | {"label": "d"} for setting in one["settings"]]
    (text,) = caveats(combined([one, other], [Path("x"), Path("y")]))
    assert "random mixture in x and chain in y are equal" in text
    assert not list(caveats(combined([one, other | {"mdps": [mdp]}], [Path("x"), Path("y")])))


@pytest.mark.parametrize("across", [None, "rewards"])
def test_a_choice_across_adversaries_is_told(trio, monkeypatch, across):
    record = {"method": "grid", "seeds": 2, "runs": 4, "across": across}
    monkeypatch.setitem(trio.metadata, "tuning", record)
    (sentence,) = writing._searches(View(trio))
    assert ("one setting for all the adversaries" in sentence) == bool(across)


def test_a_clear_lead_shows_in_the_digits(trio):
    view = with_regrets(trio, [22.681] * 2, [22.683] * 2, [30, 30])
    for text in (rankings.answer(view, [0, 1, 2]), rankings.main_table(view).latex()):
        assert "22.681" in text and "22.683" in text


def test_an_entry_of_one_seed_is_marked(trio):
    table = rankings.main_table(with_regrets(trio, [1, None], [2, 2], [np.nan, 3]))
    assert r"1$^\dagger$}" in table.latex() and table.latex().count("dagger") == 2
    assert "One seed" in table.latex() and "One seed" in table.html()
    assert "dagger" not in rankings.main_table(View(trio)).latex()


def test_one_seed_makes_no_tie_unless_the_numbers_are_equal():
    view = View(run(small_mdp(), PAIR, episodes=40, seeds=1))
    answer = rankings.answer(view, view.problems[0])
    assert bold(view) == ["oppo"] and "may be luck" in answer
    assert "told apart" not in answer and "clearly" not in answer
    twins = View(run(small_mdp(), {"a": PAIR[0], "b": PAIR[0]}, episodes=40, seeds=1))
    assert bold(twins) == ["a", "b"]


def test_more_return_is_better():
    results = run(small_mdp(), PAIR[::-1], episodes=40, seeds=6)
    view = View(results, criterion_for(results, "return", None))
    best, worst = rankings.comparison(view).rows
    returns = results.final("return").mean(1)
    assert bold(view) == ["oppo"] and worst["verdict"] == "the best has more return"
    assert best["return"].estimate == pytest.approx(returns[1])
    assert worst["below the best"].estimate == pytest.approx(returns[1] - returns[0])
    assert bold(View(results, criterion_for(results, "return", "less"))) == ["random"]
    with pytest.raises(pj.InputError, match="did you mean 'return'"):
        criterion_for(results, "retrun", None)


def seeded(n):
    return small_mdp(n)


def test_a_grid_over_a_function_has_its_argument_and_distinct_names():
    def coin(bias):
        return pj.tabular_mdp(np.ones((1, 2, 1)), [[bias, 0]], horizon=1)

    assert [(m.name, m.parameters) for m in pj.grid(coin, bias=[0.5, 1])] == [
        ("coin", {"bias": 0.5}),
        ("coin", {"bias": 1}),
    ]
    (pair,) = pj.grid(lambda w: coin(w[0]), w=[(1, 2)])
    assert pair.parameters == {"w": "(1, 2)"}
    table = run(pj.grid(seeded, n=[3, 6]), pj.Random(), episodes=40, seeds=2).summary()
    assert table["mdp.n"].tolist() == [3, 6]
    assert table.problem.tolist() == [
        f"random mixture (n={n}), fixed rewards, K=40" for n in (3, 6)
    ]


def test_names_from_python_change_no_key():
    mdps, rivals = [small_mdp(), small_mdp(1)], pj.grid(pj.Switching, period=[1, 9])
    plain = run(mdps, pj.Random(), adversary=rivals, episodes=40, seeds=2)
    given = {"a_b": mdps[0], "c": mdps[1]}
    named = run(given, pj.Random(), adversary={"waves": rivals}, episodes=40, seeds=2)
    keys = [[setting["key"] for setting in r.metadata["settings"]] for r in (plain, named)]
    assert keys[0] == keys[1] and named.summary().mdp.tolist() == ["a_b", "a_b", "c", "c"]
    assert named.summary().problem[1] == "a_b, waves (period=9), K=40"


def test_problems_that_differ_only_in_arrays_or_code_are_numbered():
    def part(kind, **parameters):
        return {"kind": kind, "parameters": parameters}

    manifest = {
        "mdps": [part("tabular"), part("tabular")],
        "rewards": [part("replay", tables=f"array[2, 3] #{n:012x}") for n in (1, 2)],
        "learners": [part("random")],
        "settings": [
            {"mdp": m, "rewards": r, "learner": 0, "episodes": 5} for m in (0, 1) for r in (0, 1)
        ],
    }
    assert [", ".join(parts.values()) for parts in problem_parts(manifest).values()] == [
        f"tabular no. {m}, replayed rewards no. {r}, K=5" for m in (1, 2) for r in (1, 2)
    ]
    values = [f"<lambda> #{1:012x}", f"<lambda> #{2:012x}", f"my_rule #{3:012x}", 0.1, 0.10000001]
    texts = ["function 1", "function 2", "my rule", "0.1", "0.10000001"]
    assert list(readable_values(values).values()) == texts


def test_a_shared_name_has_the_values_that_are_held_fixed():
    names = [{"mdp": f"chain (w=(1, {w}), lure={lure})"} for w in (2, 3) for lure in (0.1, 0.6)]
    found = [shared_words(some) for some in (names[:2], names[::2], names)]
    assert found == [["chain (w=(1, 2))"], ["chain (lure=0.1)"], ["chain"]]


def test_the_keys_offered_are_those_that_can_be_given():
    with pytest.raises(pj.InputError, match=r"choose from: base, every$"):
        pj.Restart(zzz=1)
    with pytest.raises(pj.InputError, match=r"unknown key 'zzz'$"):
        pj.Random(zzz=1)


def test_a_value_or_a_setting_given_twice_counts_once():
    with pytest.warns(pj.Notice, match="beta more than once"):
        assert len(pj.grid(pj.Oppo, beta=[1, 0.3, 1.0])) == 2
    view = View(run(small_mdp(), [*PAIR, PAIR[0]], episodes=40, seeds=2))
    assert view.problems == [[0, 1]]


@pytest.mark.slow
def test_rounding_noise_is_zero_and_negative_regret_is_explained():
    rivals = pj.Switching(period=20)
    learners = [pj.Random(), pj.Oppo(beta=0.1, learning_rate=30, fixed_share=0.1)]
    view = View(run(small_mdp(), learners, adversary=rivals, episodes=1000, seeds=2))
    view.results._final["regret"][0] += [2e-4, -1e-4]  # Rounding differs between machines.
    assert not view.values("regret")[0].any() and view.interval(0) == (0, 0, 0)
    view.results._final["regret"][0] += 0.1
    assert view.values("regret")[0].all()
    view.results._final["return"][0] += 1e9  # An offset in the rewards hides no regret.
    assert View(view.results).values("regret")[0].all()
    assert view.mean[1] < 0 and "best fixed policy" in rankings.negative_regret(view, [1])
    assert not rankings.negative_regret(view, [0])


@pytest.mark.slow
def test_dynamic_regret_is_called_so():
    moving = pj.changing([small_mdp(), small_mdp(1)], period=10)
    both = [small_mdp(), {"a name that is far too long for the tick of an axis " * 2: moving}]
    alone, mixed = (View(run(mdps, PAIR, episodes=40, seeds=2)) for mdps in (moving, both))
    for table in (rankings.main_table, rankings.comparison):
        assert "dynamic regret" in table(alone).latex() and "dynamic regret" in table(mixed).latex()
    assert alone.problem_name(0, short=True) == "changing random mixture"
    assert "least dynamic regret" in rankings.answer(alone, alone.problems[0])
    labels = [ax.get_ylabel() for ax in regret_figure(mixed, mixed.problems, Options()).axes]
    assert labels == ["regret", "dynamic regret"]
    ticks = sensitivity.problem_figure(mixed).axes[0].get_xticklabels()
    assert ["dynamic regret" in tick.get_text() for tick in ticks] == [False, True]


@pytest.mark.slow
def test_breaking_a_constraint_does_not_make_a_learner_best():
    arms = pj.tabular_mdp(np.ones((1, 2, 1)), [[1, 0]], horizon=1)
    mdp = pj.constrained(arms, costs=[[1, 0]], budget=0.5)
    view = View(run(mdp, [pj.MdpE(learning_rate=9), pj.Random()], episodes=40, seeds=2))
    greedy, fair = rankings.main_table(view).rows
    # After its first episode the greedy one earns, and spends, a half more than is allowed.
    assert greedy["regret"].estimate == pytest.approx(-19.5, abs=0.01)
    assert greedy["violation"].estimate == pytest.approx(19.5, abs=0.01)
    assert [type(row["regret with penalty"]) is Best for row in (greedy, fair)] == [False, True]
    assert rankings.answer(view, [0, 1]).startswith("Random has the least regret with penalty")
    assert [ax.get_ylabel() for ax in pj.plot_regret(view.results).axes] == ["regret", "violation"]
    assert "strong violation" not in rankings.main_table(view).text().replace("_", " ")
    for row in view.rows:
        row["rewards"] = "switching"
    assert "strong violation" in rankings.main_table(view).text().replace("_", " ")


def test_a_learner_keeps_its_look_under_a_label_and_beside_its_own_grid():
    def last(learners, *settings):
        figure = pj.plot_regret(run(small_mdp(), learners, episodes=40, seeds=2), *settings)
        return [(line.get_color(), line.get_linestyle()) for line in figure.axes[0].lines]

    oppo, random = last(PAIR)
    assert last({"ours": PAIR[0], "chance": PAIR[1]}) == [oppo, random]
    every = last([pj.Oppo(beta=1), *PAIR], "all")
    assert (every[0], every[2], len(set(every))) == (oppo, random, 3)


def test_labels_get_distinct_colours_while_any_remain():
    looks = style.looks(dict.fromkeys("abcdefghijk", "oppo") | {"z": "powers"})
    assert len({style.line(number)["color"] for number in looks.values()}) == 12
    assert (looks["z"], looks["a"]) == (0, 1)


def test_the_panels_of_a_figure_share_their_scales():
    learners = [*pj.grid(pj.Oppo, beta=[0.1, 0.2], regularization=[1, 2], learning_rate=[0.1, 9])]
    entries = {"grid": learners, "b": learners[1], "idle": pj.Random()}
    view = View(run(small_mdp(), entries, episodes=[2, 2000], seeds=2))
    axes = regret_figure(view, view.problems, Options()).axes
    assert len({(ax.get_xscale(), ax.get_yscale()) for ax in axes}) == 1
    assert axes[0].get_xscale() == "log" and axes[0].get_yscale() != "linear"
    rows = view.problems[1][:8]
    maps = sensitivity.heat_map_figure(view, rows, view.varying(rows, view.learner_columns)).axes
    assert len(maps) == 3 and len({ax.images[0].get_clim() for ax in maps}) == 1


def test_the_time_of_a_step_leaves_out_all_but_the_compiled_calls(tmp_path, monkeypatch):
    now, advance = [0.0], Together.advance

    def slow(self, state, stops):
        now[0] += 0.96 * (stops[-1] - stops[0])
        return advance(self, state, stops)

    def clock():
        now[0] += 1e-6
        return now[0]

    def compiling(*arguments):
        now[0] += 1000
        return batched(*arguments)

    monkeypatch.setattr(checking, "time", SimpleNamespace(monotonic=clock))
    monkeypatch.setattr(runner, "batched", compiling)
    monkeypatch.setattr(Together, "advance", slow)
    experiment = pj.Experiment(small_mdp(), pj.Random(), episodes=40, seeds=2)
    pj.run(experiment, tmp_path, progress=False, batch_size=96)
    # An episode of 96 lanes and 3 stages takes 0.96 s by this clock.
    (row,) = rankings.step_times(View(pj.load_results(tmp_path))).rows
    assert row["random"] == 3300


def test_a_mean_of_few_seeds_is_not_drawn_as_the_best():
    learners = pj.grid(pj.Oppo, beta=[0.1, 0.3, 1], learning_rate=[0.01, 0.1, 1])
    experiment = pj.Experiment(small_mdp(), learners, episodes=40, seeds=2)
    view = View(pj.tune(experiment, method="halving", seeds=12, progress=False).tuning)
    rows, columns, seeds = view.problems[0], ["beta", "learning_rate"], view.results.done.sum(1)
    ax = sensitivity.heat_map_figure(view, rows, columns).axes[0]
    assert sum(text.get_text().startswith("(") for text in ax.texts) == (seeds < seeds.max()).sum()
    line = sensitivity.hyperparameter_figure(view, rows, columns).axes[0].lines[0]
    assert set(line.get_ydata()) <= set(view.mean[seeds == seeds.max()]) and len(line.get_ydata())


def test_two_searches_that_disagree_are_both_shown(tmp_path):
    for name, rates in (("a", [0.1, 0.3]), ("b", [0.1, 0.2])):
        learners = [*pj.grid(pj.Oppo, beta=0.1, learning_rate=rates), pj.Random()]
        experiment = pj.Experiment(small_mdp(), learners, episodes=40, seeds=2)
        pj.tune(experiment, tmp_path / name, seeds=2, progress=False)
    view = View(pj.load_results(tmp_path / "a", tmp_path / "b"))
    assert view.labels == ["oppo", "random", "oppo (b)"]
    assert view.parameters(2) == "learning_rate=0.2"


def test_large_and_small_numbers_get_a_power_of_ten():
    rows = [{"x": Best(157997812.0, 156107123, 159888501), "y": -1.721e-8}]
    assert "(1.580 ± 0.019)e+08" in Table(rows).text()
    assert r"$-$1.721${}\times10^{-8}$" in Table(rows).latex()


def test_a_table_has_no_empty_column_and_names_a_problem_once():
    rows = [{"problem": p, "learner": n, "empty": "", "x": 1.0} for p in "PQ" for n in "ab"]
    table = Table(rows, "problem")
    for text in (table.latex(), table.html()):
        assert "empty" not in text and (text.count("P"), text.count("Q")) == (1, 1)
    assert table.csv().decode().splitlines()[:2] == ["problem,learner,empty,x", "P,a,,1.0"]


@pytest.mark.slow
def test_two_tuned_folders_keep_their_records_and_no_code_name_is_shown(tmp_path, powers):
    mdp = pj.hard_instance(2, 3, base_probability=0.4, gap=0.3)
    rivals = pj.grid(pj.Switching, period=[30, 90])
    for name, learner in (("a", pj.Oppo), ("b", pj.MdpE)):
        learners = pj.grid(learner, learning_rate=[0.01, 9])
        experiment = pj.Experiment(mdp, learners, adversary=rivals, episodes=40, diagnostics=True)
        pj.tune(experiment, tmp_path / name, seeds=2, metric="return", progress=False)
    assert len(pj.load_results(tmp_path / "a", tmp_path / "b").tuning) == 8
    assert powers("report", tmp_path / "a", tmp_path / "b", "--out", tmp_path).exit_code == 0
    text = words(tmp_path / "report.html")
    assert text.count("were chosen for more return") == 2 and "greatest return" in text
    assert "edge of its grid" in text and list(tmp_path.glob("report/hyperparameters_mdp_e*"))
    tables = "".join(path.read_text() for path in tmp_path.glob("report/*.tex"))
    assert not re.search(r"\\_|\bi[12]\b|rewards\.", tables) and "hard instance" in text
    assert powers("report", tmp_path / "a", "--metric", "regret").exit_code == 0
    header = next(csv.reader((tmp_path / "a/report/comparison.csv").read_text().splitlines()))
    assert "regret" in header


@pytest.mark.slow
@pytest.mark.parametrize("packages", ["graphicx", "graphicx,booktabs"])
@pytest.mark.parametrize(("problems", "learners"), [(2, 3), (2, 12)])
def test_the_main_table_is_not_shrunk_in_a_column(tmp_path, packages, problems, learners):
    cells = {f"OPPO {n}": Best(826, 721, 931) for n in range(learners)}
    table = Table([{"problem": "switching rewards"} | cells] * problems)
    (tmp_path / "paper.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{{packages}}}\textwidth=3.25in\begin{{document}}"
        rf"\renewcommand{{\resizebox}}[3]{{\shrunk}}{table.latex(corner='learner')}\end{{document}}"
    )
    command = [tool("pdflatex"), "-interaction=nonstopmode", "-halt-on-error", "paper.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0 and "Overfull" not in done.stdout, done.stdout[-2000:]
