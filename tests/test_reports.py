import csv
import re
from html.parser import HTMLParser

import numpy as np
import pytest
from helpers import run, small_mdp

import powers_jax as pj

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


def test_a_thousand_settings_stay_readable(tmp_path):
    ranges = {name: pj.LogUniform(0.01, 10) for name in ("beta", "learning_rate")}
    learners = [*pj.grid(pj.Oppo, **ranges, regularization=["theory", 2], samples=500), pj.Random()]
    results = run(small_mdp(), learners, tmp_path, episodes=40, seeds=3)
    lines = pj.plot_regret(results).axes[0].get_lines()
    assert len(lines) <= 8
    assert lines[0].get_ydata()[-1] == pytest.approx(results.final().mean(1).min())
    assert pj.report(results).stat().st_size < 2 * 10**6
    names = {path.name for path in (tmp_path / "report").glob("*.png")}
    assert names == {"regret.png", "hyperparameters_1.png", "heat_maps_1.png"}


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
