import csv
import html
import json
import os
import re
import subprocess
from html.parser import HTMLParser

import numpy as np
import pytest
from helpers import check_latex, run, small_mdp, tool
from matplotlib.figure import Figure

import powers_jax as pj
from powers_jax.reports.selection import View
from powers_jax.reports.sensitivity import problem_figure
from powers_jax.reports.tables import Best, Table

LABELS = ["<b>", "$x_", "50%", "=1+1", r"_a $\frac$ & {b}"]


class Parsed(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.links = set(), [], []
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text.append(data)


def test_labels_stay_text_in_every_format(tmp_path):
    learners = {label: pj.Oppo(beta=number) for number, label in enumerate(LABELS)}
    results = run(small_mdp(), learners, tmp_path, episodes=[20, 40], seeds=4, name="<script>")
    page = Parsed(pj.report(tmp_path))
    assert set(LABELS) <= set(page.text) and not page.tags & {"b", "script"}
    assert page.links and all(link.startswith("data:image/png") for link in page.links)
    for name, column in (("summary.csv", "label"), ("report/settings.csv", "learner")):
        rows = csv.DictReader((tmp_path / name).read_text().splitlines())
        assert {row[column] for row in rows} == {*LABELS, "'=1+1"} - {"=1+1"}
    latex = (tmp_path / "report" / "comparison.tex").read_text()
    assert r"\$x\_" in latex and r"\textless{}b" in latex and not re.search(r"(?<!\\)[%_]", latex)
    assert (tmp_path / "report" / "regret.pdf").read_bytes().startswith(b"%PDF")
    legend = pj.plot_regret(results).axes[0].get_legend()
    assert [text.get_text().replace(r"\$", "$") for text in legend.get_texts()] == LABELS


@pytest.mark.slow
def test_a_thousand_settings_stay_readable(tmp_path):
    ranges = {name: pj.LogUniform(0.01, 10) for name in ("beta", "learning_rate")}
    learners = [*pj.grid(pj.Oppo, **ranges, regularization=["theory", 2], samples=500), pj.Random()]
    results = run(small_mdp(), learners, tmp_path, episodes=40, seeds=3)
    lines = pj.plot_regret(results).axes[0].get_lines()
    assert len(lines) <= 8
    assert lines[0].get_ydata()[-1] == pytest.approx(results.final().mean(1).min())
    assert pj.report(results).stat().st_size < 2 * 10**6
    names = {path.name for path in (tmp_path / "report").glob("*.png")}
    assert names == {"regret.png"} | {
        f"{name}_oppo_on_random_mixture_fixed_rewards_k_40.png"
        for name in ("hyperparameters", "heat_maps")
    }


def test_the_comparison_is_paired_and_its_verdict_computed(tmp_path):
    learners = {"good": pj.Oppo(beta=0.3), "twin": pj.Oppo(beta=0.3), "idle": pj.Random()}
    final = run(small_mdp(), learners, tmp_path, episodes=40, seeds=6).final()
    pj.report(tmp_path)
    _, twin, idle = csv.DictReader(
        (tmp_path / "report" / "comparison.csv").read_text().splitlines()
    )
    assert (twin["verdict"], idle["verdict"]) == ("no clear difference", "the best has less regret")
    assert float(idle["above the best"]) == pytest.approx(np.mean(final[2] - final[0]))
    assert float(idle["late slope"]) == pytest.approx(1, abs=1e-4)


def test_unfinished_and_absent_results(tmp_path, powers):
    assert powers("report", tmp_path).exit_code == 2
    run(small_mdp(), pj.Random(), tmp_path, episodes=1, seeds=1)
    first = set(tmp_path.glob("chunks/*"))
    run(small_mdp(), [pj.Random(), pj.Oppo(beta=1)], tmp_path, episodes=1, seeds=2)
    for chunk in set(tmp_path.glob("chunks/*")) - first:
        chunk.unlink()
    assert "Only 1 of 4 runs" in pj.report(tmp_path).read_text()


@pytest.fixture(scope="module")
def crowded(tmp_path_factory):
    labels = [*LABELS, "β̂ = ½, naïve 学习", "W" * 70, "a label of very many words " * 4, "[x]"]
    learners = {label: pj.Oppo(beta=number) for number, label in enumerate(labels)}
    learners |= {
        "oppo": pj.grid(pj.Oppo, beta=pj.log_grid(0.1, 9, 9), regularization=[0.1, 1]),
        "random": pj.Random(),
    }
    folder = tmp_path_factory.mktemp("crowded")
    run([small_mdp(), small_mdp(1)], learners, folder, episodes=[20, 40], seeds=4)
    pj.report(folder)
    return folder


@pytest.mark.slow
def test_every_table_compiles_with_nothing_overfull(crowded):
    tables = sorted(crowded.glob("report/*.tex"))
    assert [path.stem for path in tables] == ["comparison", "main", "settings", "times"]
    check_latex(tables)


@pytest.mark.slow
def test_no_figure_has_a_type_3_font(crowded):
    contents = [path.read_bytes() for path in crowded.glob("report/*.pdf") if path.stem != "whole"]
    assert len(contents) > 3 and all(
        b"/Type3" not in pdf and b"/FontFile2" in pdf for pdf in contents
    )


MEASURE = """<body><script>
const frame = document.createElement("iframe");
frame.style = "width: %dpx; height: 700px; border: 0";
frame.onload = () => {
  const page = frame.contentDocument, all = [...page.querySelectorAll("body *")];
  document.body.textContent = JSON.stringify({
    sideways: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    clipped: all.filter(e => e.matches("div, pre") && e.scrollHeight > e.clientHeight + 1).length,
    scrolling: all.filter(e => e.matches(".scroll") && e.scrollWidth > e.clientWidth + 1).length,
    broken: [...page.images].filter(image => !image.naturalWidth).length,
    first: page.querySelector("p").textContent,
  });
};
frame.src = "report.html";
document.body.append(frame);
</script>"""


@pytest.mark.slow
@pytest.mark.parametrize("width", [375, 1280])
def test_the_page_in_a_browser(crowded, tmp_path, width):
    (page := crowded / "measure.html").write_text(MEASURE % width)
    flags = """--headless --disable-gpu --disable-quic --no-first-run
        --disable-background-networking --disable-component-update --disable-sync
        --allow-file-access-from-files --dump-dom""".split()
    flags += ["--no-sandbox"] * (os.geteuid() == 0) + [f"--user-data-dir={tmp_path}"]
    shown = subprocess.run(
        [tool("chromium"), *flags, page.as_uri()], capture_output=True, text=True, timeout=120
    )
    found = json.loads(html.unescape(re.search(r"<body>(.*)</body>", shown.stdout, re.S)[1]))
    assert (found["sideways"], found["clipped"], found["broken"]) == (0, 0, 0)
    assert "has the least regret" in found["first"] and (width > 400 or not found["scrolling"])


def test_the_main_table_marks_the_best_and_its_ties(tmp_path):
    learners = {
        "oppo": pj.Oppo(beta=0.3),
        "near": pj.Oppo(beta=0.3, learning_rate=1.02),
        "random": pj.Random(),
    }
    run(small_mdp(), learners, tmp_path, episodes=40, seeds=2, adversary=pj.Independent(noise=0.3))
    page, latex = pj.report(tmp_path).read_text(), (tmp_path / "report" / "main.tex").read_text()
    assert latex.count("textbf") == page.count("<strong>") == 2 and "OPPO" in latex
    assert re.search(r"cannot be told apart from .* would take about [\d,]+ seeds", page)


def test_a_learner_looks_the_same_in_every_figure():
    def looks(learners):
        axes = Figure().subplots()
        pj.plot_regret(run(small_mdp(), learners, episodes=40, seeds=2), ax=axes)
        texts = [text.get_text() for text in axes.get_legend().get_texts()]
        return {
            text: (line.get_color(), line.get_linestyle())
            for text, line in zip(texts, axes.lines, strict=True)
        }

    mine = {"mine": pj.Oppo(beta=2)}
    one, other = (
        looks({"oppo": pj.grid(pj.Oppo, beta=[1, 3])} | mine),
        looks({"random": pj.Random()} | mine | {"oppo": pj.Oppo()}),
    )
    assert list(one) == ["OPPO", "mine"] and one.items() < other.items()


def test_a_crowded_table_breaks_no_ordinary_word():
    cells = dict.fromkeys("abcde", Best(2.2, 2.1999, 2.2001))
    text = Table([{"problem": "random_mixture (states=12)"} | cells]).latex()
    assert r"random\_mixture (states=12)" in text and r"2.200 $\pm$ 0.001" in text


@pytest.mark.slow
def test_leaders_stand_apart_across_problems():
    results = run(small_mdp(), [pj.Auto(), pj.MdpE(), pj.Random()], episodes=[2000, 4000], seeds=2)
    ax = problem_figure(View(results)).axes[0]
    assert ax.get_yscale() == ax.get_xscale() == "log"


def test_sizes_maths_and_the_scale():
    learners = {r"$\beta$": pj.Oppo(beta=0.1), "b": pj.Oppo(beta=0.2), "idle": pj.Random()}
    results = run(small_mdp(), learners, episodes=2000, seeds=2)
    text, maths = (
        pj.plot_regret(results, size=size, maths=size == "page") for size in ("column", "page")
    )
    assert (text.get_figwidth(), maths.get_figwidth()) == (3.25, 6.75)
    labels = [figure.axes[0].get_legend().get_texts()[0].get_text() for figure in (text, maths)]
    assert labels == [r"\$\beta\$", r"$\beta$"] and text.axes[0].get_yscale() == "log"
    assert pj.plot_regret(results, scale="linear").axes[0].get_yscale() == "linear"


@pytest.mark.slow
def test_no_slope_through_rounding_noise(tmp_path):
    adversaries = [pj.AgainstPolicy(), pj.Switching(period=20)]
    run(small_mdp(), pj.Random(), tmp_path, episodes=1000, seeds=2, adversary=adversaries)
    pj.report(tmp_path)
    rows = csv.DictReader((tmp_path / "report" / "comparison.csv").read_text().splitlines())
    assert [row["late slope"] for row in rows] == ["nan", "nan"]


def test_several_folders_with_unequal_seeds(tmp_path, powers):
    first = run(small_mdp(), [pj.Oppo(beta=1), pj.Random()], tmp_path / "a", episodes=40, seeds=4)
    second = run(
        small_mdp(), [pj.Random(), pj.Oppo(beta=9)], tmp_path / "b", episodes=40, seeds=[2, 7, 8]
    )
    both = pj.load_results(tmp_path / "a", tmp_path / "b")
    assert both.summary().seeds.tolist() == [4, 6, 3]
    np.testing.assert_array_equal(both.final()[0, :4], first.final()[0])
    np.testing.assert_array_equal(both.curves(2), second.curves(1))
    assert powers("report", tmp_path / "a", tmp_path / "b").exit_code == 2
    assert powers("report", tmp_path / "a", tmp_path / "b", "--out", tmp_path).exit_code == 0
    assert "runs have been done" not in (tmp_path / "report.html").read_text()
    np.testing.assert_array_equal(both.policy(2, 7).table, second.policy(1, 7).table)


@pytest.mark.slow
def test_the_policy_that_a_run_ended_with(tmp_path):
    mdp, options = (
        pj.hard_instance(2, 5, base_probability=0.3, gap=0.2),
        {"episodes": 30, "precision": "float64"},
    )
    run(mdp, pj.grid(pj.Oppo, beta=[0.1, 0.2, 0.3]), tmp_path, seeds=4, **options)
    found = np.asarray(pj.load_results(tmp_path).policy(2, 3).table)
    expected = pj.train(mdp, pj.Oppo(beta=0.3), seed=3, **options).table
    np.testing.assert_allclose(np.diagonal(found), np.diagonal(expected), atol=1e-9)
    assert found.shape == expected.shape and (found[0, 3] == 0.5).all()

    own = pj.Experiment(
        pj.tabular_mdp(np.ones((1, 2, 1)), [[1, 0]], horizon=1), pj.Oppo(), episodes=5
    )
    loaded = pj.load_results(pj.run(own, tmp_path / "own", progress=False).folder)
    with pytest.raises(pj.InputError, match="give the `experiment`"):
        loaded.policy(0, 0)
    assert loaded.policy(0, 0, own).probabilities(0, 0)[0] == pytest.approx(1 / (1 + np.exp(-5)))


def test_policies_and_visits_are_drawn():
    right = pj.TablePolicy(np.tile(np.eye(4)[2], (4, 6, 1)))
    grid = pj.plot_policy(pj.grid_world(3, 2, 4, slip=0), right).axes[0]
    assert grid.images[0].get_array().tolist() == [[1, 1, 2], [0, 0, 0]]
    assert [text.get_text() for text in grid.texts] == ["→"] * 3
    chain = pj.plot_policy(pj.river_swim(3, 2), pj.TablePolicy(np.tile([0.0, 1], (2, 3, 1)))).axes[
        0
    ]
    np.testing.assert_allclose(chain.images[0].get_array(), [[1, 0.4], [0, 0.6], [0, 0]], atol=1e-6)
