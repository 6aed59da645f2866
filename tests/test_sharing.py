"""Several processes and programs around one folder: parts, other seeds, locks and leftovers."""

import errno
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import SMALL_FILE, run, small_mdp

import powers_jax as pj
from powers_jax import files
from powers_jax.batching.hardware import Hardware
from powers_jax.experiments.experiment import sweep_of
from powers_jax.store.states import Saved
from powers_jax.sweeps import dividing
from powers_jax.sweeps.planning import plan_of

LEARNERS = pj.grid(pj.Oppo, beta=[0.3, 1.0])


def sweep(out, seeds=6, learners=LEARNERS):
    return run(small_mdp(), learners, out, episodes=40, seeds=seeds)


@pytest.fixture
def file(tmp_path):
    (tmp_path / "small.toml").write_text(SMALL_FILE)
    return tmp_path / "small.toml"


@pytest.mark.parametrize("count", [1, 2, 5, 7, 40])
def test_parts_are_even_and_disjoint(count):
    learners = [LEARNERS[0], pj.Random(), LEARNERS[1]]
    mdps = [small_mdp(0), small_mdp(1)]
    plan = plan_of(sweep_of(pj.Experiment(mdps, learners, episodes=[5, 50], seeds=5)))
    dealt = dividing.parts_of_runs(plan.manifest, count)
    kinds = np.array([f"{one['label']} {one['episodes']}" for one in plan.manifest["settings"]])
    for runs in (dealt, *(dealt[kinds == kind] for kind in set(kinds))):
        assert runs.max() < count and np.ptp(np.bincount(runs.ravel(), minlength=count)) <= 1


def test_the_last_part_writes_the_summary(file, tmp_path, powers, monkeypatch):
    monkeypatch.setenv("PBS_ARRAY_INDEX", "1")
    words = ["run", file, "--out", out := tmp_path / "out", "--quiet"]
    for index, done in ((2, 6), (0, 12), (2, 12)):
        result = powers(*words, "--part", f"{index}/3")
        assert f"so are {done} of all 18" in result.stdout and not result.stderr
    assert "parts are unfinished: 1/3\n" in powers("status", out).stdout
    with pytest.warns(pj.Notice, match="Only 12 of 18 runs"):
        pj.load_results(out)
    assert not (out / "summary.csv").exists() and powers(*words, "--part", "1/3").exit_code == 0
    assert "--part I/N" in powers("run", file, "--out", tmp_path / "whole").stderr
    assert (out / "summary.csv").read_text() == (tmp_path / "whole" / "summary.csv").read_text()
    assert powers(*words, "--part", "0/3", "--seeds", 7).exit_code == 0
    assert not (out / "summary.csv").exists()
    for wrong in ("3/3", "-1/3", "1", "0/0", "/4"):
        assert "I from 0 to N - 1" in powers(*words, f"--part={wrong}").stderr


def test_no_stored_run_is_hidden_in_silence(tmp_path):
    whole = sweep(None).final()
    sweep(tmp_path, [3, 4, 5])
    with pytest.warns(pj.Notice, match="have the seeds 0 to 5"):
        assert sweep(tmp_path, [0, 1, 2]).seeds.tolist() == [0, 1, 2]
    np.testing.assert_array_equal(pj.load_results(tmp_path).final(), whole)
    assert pd.read_csv(tmp_path / "summary.csv").seeds.tolist() == [6, 6]
    sweep(tmp_path)
    sweep(tmp_path, [4, 5], LEARNERS[:1])
    with pytest.warns(pj.Notice, match=r"on other seeds \(3\) and of 1 other setting,"):
        assert pj.load_results(tmp_path).seeds.tolist() == [0, 1, 2, 4, 5]
    with pytest.warns(pj.Notice, match="1 other setting") as said:
        np.testing.assert_array_equal(sweep(tmp_path, 6, LEARNERS[1:]).final(), whole[1:])
    assert said[0].filename.endswith("helpers.py")


def test_a_summary_that_is_open_in_a_spreadsheet(file, tmp_path, powers, monkeypatch):
    sweep(out := tmp_path / "out")
    replace = Path.replace

    def locked(path, target):
        if target.name == "summary.csv":
            raise PermissionError(errno.EACCES, "Access is denied")
        return replace(path, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", locked)
        result = powers("run", file, "--out", out)
    assert result.exit_code == 0 and "see summary.new.csv" in result.stderr
    spare = (out / "summary.new.csv").read_text()
    powers("run", file, "--out", out)
    assert (out / "summary.csv").read_text() == spare and not list(out.glob("*.new.*"))


def test_only_the_leftovers_of_dead_writers_are_removed(tmp_path):
    sweep(tmp_path)
    (ended := subprocess.Popen([sys.executable, "-S", "-c", ""])).wait()
    stems = [f"{files._HOST}-{pid}-" for pid in (ended.pid, os.getpid())] + ["", "0" * 8 + "-1-"]
    dead, alive, old, remote = (tmp_path / "chunks" / f".{stem}{'a' * 32}.tmp" for stem in stems)
    for path in (dead, alive, old, remote, mine := tmp_path / ".notes.tmp"):
        path.touch()
    for path in (old, mine):
        os.utime(path, (0, 0))
    sweep(tmp_path)
    assert set(tmp_path.rglob("*.tmp")) == {alive, remote, mine}


def test_each_saved_file_is_looked_at_for_its_own_problem_alone(monkeypatch):
    mdps = [small_mdp(seed) for seed in range(30)]
    experiment = pj.Experiment(mdps, pj.Oppo(beta=1), episodes=40, seeds=1)
    plan = plan_of(sweep_of(experiment), keep_states=True)
    shapes = dividing.shapes_of(plan.groups[0].runner)
    names = [setting["lineage"] for setting in plan.manifest["settings"]]
    saved = [Saved(Path(name), [name], [0], 20, (), shapes) for name in names]
    seen, suiting = [], dividing.suiting
    monkeypatch.setattr(dividing, "suiting", lambda s, r: seen.extend(s) or suiting(s, r))
    cohorts = dividing.cohorts_of(plan, np.ones((30, 1), bool), saved, Hardware("cpu", 1, 1e9))
    assert [cohort.saved for cohort in cohorts] == saved == seen
