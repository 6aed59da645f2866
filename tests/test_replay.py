"""Stored runs of a user's code from another version are replayed before they are trusted."""

import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
from helpers import run, small_mdp

import powers_jax as pj
from powers_jax.batching.runner import Runner
from powers_jax.sweeps import replay

NEVER = "runs of your own code have never been checked"


@pytest.fixture
def old(tmp_path):
    """Two folders that version 0.2.1 wrote, with their code."""
    shutil.copytree(Path(__file__).parent / "stored" / "own_code_2", tmp_path, dirs_exist_ok=True)
    return tmp_path


def again(folder, name="right", seeds=None, **options):
    experiment = pj.load_experiment(folder / f"{name}.toml", seeds=seeds)
    return pj.run(experiment, folder / name, progress=False, **options)


def notices(act):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        act()
    return " ".join(str(one.message) for one in caught)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.slow
def test_an_unchanged_learner_resumes_after_an_upgrade(old, monkeypatch):
    with pytest.warns(pj.Notice, match=f"9 {NEVER}"):
        before = pj.load_results(old / "right")
    policy = before.policy(1, 2, pj.load_experiment(old / "right.toml"))
    assert policy.table.std() > 0
    assert "9 were replayed and came out again" in notices(lambda: again(old, seeds=4))
    assert (
        not notices(lambda: pj.load_results(old / "right")) and not (old / "right/replay").exists()
    )
    monkeypatch.setattr(Runner, "advance", lambda *_: pytest.fail("replayed twice"))
    after = again(old, seeds=4)
    np.testing.assert_array_equal(after.final()[:, :3], before.final())
    keys = [[one["key"] for one in found.metadata["settings"]] for found in (before, after)]
    assert keys[0] == keys[1]


def test_an_edit_that_acts_late_in_one_setting_is_refused(old):
    (old / "own_steps.py").write_text(
        "def step(rate, count, rewards):\n"
        "    return rate * rewards * (1 - 9 * (count == 18) * (rate > 0.15))\n"
    )
    before = contents(old / "right")
    with pytest.raises(pj.InputError, match=r"3 of the 9 replayed differ.*--same-code"):
        again(old)
    assert contents(old / "right") == before


def test_one_wrong_lane_is_found_and_stays_on_record(old, monkeypatch, powers):
    monkeypatch.setattr(replay, "_SAMPLE", 4)
    with pytest.raises(pj.InputError, match=r"1 of the \d+ replayed differ, first seed 128"):
        again(old, "wrong", seeds=3)
    assert "kept, as you asked" in notices(lambda: again(old, "wrong", same_code=True))
    assert "129 runs of your own code are from" in notices(lambda: pj.load_results(old / "wrong"))


def test_the_notice_outlives_the_manifest(old, powers):
    path = old / "wrong" / "store.json"
    manifest = json.loads(path.read_text())
    manifest["versions"]["powers-jax"] = pj.__version__
    path.write_text(json.dumps(manifest))
    assert f"138 {NEVER}" in notices(lambda: pj.load_results(old / "right", old / "wrong"))
    assert NEVER in powers("report", old / "wrong").stderr
    assert NEVER in (old / "wrong" / "report.html").read_text()


class Plain(pj.Random):
    pass


@pytest.mark.slow
@pytest.mark.parametrize(
    ("diverging", "since", "last_bits", "kept"),
    [
        ([(0, 3)], 2, 1e-6, True),
        ([(0, 3)], 2, 0, False),  # Nothing else rounds differently.
        ([(0, 3)], 0, 1e-6, False),  # From the first record on.
        ([(1, seed) for seed in range(4)], 2, 1e-6, False),  # Most of a setting.
    ],
)
def test_rounding_may_lead_a_few_runs_astray(
    diverging, since, last_bits, kept, tmp_path, monkeypatch
):
    monkeypatch.setattr(replay, "_STEPS_TO_DIVERGE", 100)
    options = {"episodes": 20, "seeds": 6, "records": 4}
    mdps = [small_mdp(seed) for seed in range(8)]
    with monkeypatch.context() as patch:
        patch.setattr("powers_jax.store.manifest.VERSION", "0.2.1")
        keys = [s["key"] for s in run(mdps, Plain(), tmp_path, **options).metadata["settings"]]
    for path in tmp_path.glob("chunks/*.npz"):
        chunk = dict(np.load(path))
        chunk["values"] *= 1 + last_bits
        for row, seed in diverging:
            found = (chunk["keys"][chunk["setting"]] == keys[row]) & (chunk["seed"] == seed)
            chunk["values"][found, :, since:] += 1
        np.savez(path, **chunk)
    if kept:
        assert "but for 1 that rounding" in notices(lambda: run(mdps, Plain(), tmp_path, **options))
    else:
        with pytest.raises(pj.InputError, match="do not come out again"):
            run(mdps, Plain(), tmp_path, **options)


def test_an_experiment_is_traced_once(old, monkeypatch):
    built, build = [], Runner.__init__
    monkeypatch.setattr(Runner, "__init__", lambda *given: built.append(1) or build(*given))
    again(old, seeds=4)
    assert len(built) == 3
