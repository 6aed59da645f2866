"""The studies' own code, on presets cut down to a few episodes of one tiny shape."""

import csv
import re

import pytest
from helpers import check_latex

from powers_jax.experiments.presets import PRESETS
from powers_jax.studies import common, recommended, search

pytestmark = pytest.mark.slow

TINY = """kind = "random_mixture"
states = 3
actions = 2
dim = 3
horizon = 3
seed = {}
label = "{}"
"""


def shrunk(text):
    text = re.sub(r"(?m)^(seeds|samples) = \d+", r"\1 = 3", text)
    text = re.sub(r"(?m)^episodes = \d+", "episodes = 20", text)
    text = text.replace("[250, 1000, 4000, 16000]", "[200, 400]").replace(
        'precision = "float64"', ""
    )
    text = re.sub(r"(?s)feedback = \[\n.*?\n\]", 'feedback = "full"', text)
    text = re.sub(r"(?s)rewards = \[\n.*?\n\]", "", text)
    small = '{ kind = "random_mixture", states = 3, actions = 2, dim = 3, horizon = 3 }'
    text = re.sub(r"(?s)mdp = \[\n.*?\n\]", f"mdp = [{small}]", text)
    if "feedback" in text:  # Each learner compiles for long, and has tests of its own.
        start, *learners = text.split("[[learners]]")
        text = "[[learners]]".join(
            [start, *(one for one in learners if re.search("oppo|random", one))]
        )
    if "lower bound" in text:  # Its axes are the point, so it keeps them, and drops to one learner.
        text = (
            text.replace("[3, 4, 5, 6]", "[4, 5]")
            .replace("[5, 10, 40]", "10")
            .replace("episodes = 20\n", "episodes = 200\n")
        )
        return text[: text.index("[[learners]]")] + '[[learners]]\nkind = "random"'
    return re.sub(
        r'(?<=\[\[mdp\]\]\n)kind = "(\w+)"\n(?:label = "(.*)"\n)?(?:\w.*\n)*',
        lambda found: TINY.format(len(found[0]), found[2] or found[1]),
        text,
    )


@pytest.fixture
def tiny_presets(tmp_path, monkeypatch):
    for preset in PRESETS.glob("*.toml"):
        (tmp_path / preset.name).write_text(shrunk(preset.read_text()))
    for module in (common, recommended):
        monkeypatch.setattr(module, "PRESETS", tmp_path)
    monkeypatch.setattr(search, "_REPEATS", 2)


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.mark.parametrize(
    ("name", "table", "count"),
    [
        ("paper", "paper", 6),
        ("variance", "variance", 7),
        ("robustness", "robustness", 1),
        ("theory", "overtaking", 4),
        ("recommended", "recommended", 6),
        ("auto", "auto", 2),
        ("assumptions", "assumptions", 4),
        ("tracking", "tracking", 3),
        ("field", "field_by_adversary", 8),
        ("search", "search", 2),
    ],
)
def test_a_study_writes_its_table_and_figure(name, table, count, tiny_presets, powers, tmp_path):
    out = tmp_path / "out"
    assert powers("study", name, "--out", out).exit_code == 0
    assert len(rows(out / f"{table}.csv")) == count and (out / f"{name}.png").exists()
    check_latex(sorted(out.glob("*.tex")))


def test_scaling_recovers_the_known_exponents_of_random(tiny_presets, powers, tmp_path):
    out = tmp_path / "out"
    assert powers("study", "scaling", "--out", out).exit_code == 0
    in_episodes = [
        float(row["random"]) for row in rows(out / "exponents.csv") if row["axis"] == "K"
    ]
    # On the lower-bound family the regret is KΔ to first order only.
    assert in_episodes == pytest.approx([1, 0.5], abs=0.05)


def test_reproduce(powers, tmp_path):
    result = powers("reproduce", "--out", tmp_path)
    table = {(row["instance"], row["learner"]): row for row in rows(tmp_path / "regret.csv")}
    published = [row for row in table.values() if row["published"]]
    assert [float(row["regret"]) for row in published] == pytest.approx(
        [float(row["published"]) for row in published], rel=0.08
    )
    assert len(published) == 3 and (tmp_path / "regret.png").exists()
    ours, theirs, auto = (
        float(table["the paper's", name]["regret"]) for name in ("powers", "oppo", "auto")
    )
    assert f"on the paper's instance: POWERS - OPPO = {ours - theirs:.0f} " in result.stdout
    assert abs(ours - theirs) < 0.05 * theirs and auto < 0.97 * min(ours, theirs)
    assert re.search("authors' settings: .* POWERS has less regret", result.stdout)
    check_latex([tmp_path / "regret.tex"])
