"""Sweeps resume, share folders and survive accidents, with the numbers of an undisturbed one."""

import errno
import io
import json
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import SMALL_FILE, run, small_mdp

import powers_jax as pj
from powers_jax.batching.runner import Runner
from powers_jax.sweeps.engines import local as engines
from powers_jax.sweeps.progress import Progress

LEARNERS = pj.grid(pj.Oppo, beta=[0.3, 1.0])
LONG_FILE = SMALL_FILE.replace("40", "10000").replace("seeds = 6", "seeds = 800")


def sweep(out=None, learners=LEARNERS, mdp=None, **options):
    return run(mdp or small_mdp(), learners, out, **{"episodes": 40, "seeds": 6} | options)


@pytest.fixture
def work(monkeypatch):
    """For each slice of work: how many runs, and from which episode."""
    slices, advance = [], Runner.advance

    def counted(self, batch, segment, *rest):
        slices.append((len(batch.seeds), segment.episodes if segment else 0))
        return advance(self, batch, segment, *rest)

    monkeypatch.setattr(Runner, "advance", counted)
    return slices


def test_more_seeds_and_settings_reuse_what_is_there(tmp_path, work):
    sweep(tmp_path)
    sweep(tmp_path)
    more = [pj.Oppo(beta=2), *LEARNERS]
    grown = sweep(tmp_path, more, seeds=10)
    assert sweep(tmp_path, LEARNERS[1:], seeds=[9, 2]).final().tolist() == [
        grown.final()[2, [9, 2]].tolist()
    ]
    assert work == [(12, 0), (18, 0)]
    np.testing.assert_array_equal(grown.final(), sweep(None, more, seeds=10).final())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"episodes": 50}, "episodes was 40 and is now 50"),
        ({"precision": "float64"}, "precision was 'float32' and is now 'float64'"),
        ({"mdp": small_mdp(1)}, "mdp seed was 0 and is now 1"),
        ({"adversary": pj.Switching()}, "rewards was fixed and is now switching"),
        (
            {"learners": pj.grid(pj.Oppo, beta=[0.3, 1.0], regularization=2)},
            "regularization was 1.0 and is now 2.0",
        ),
    ],
)
def test_a_different_experiment_is_refused(tmp_path, change, message):
    before = sweep(tmp_path).final()
    with pytest.raises(pj.InputError, match=message):
        sweep(tmp_path, **change)
    np.testing.assert_array_equal(pj.load_results(tmp_path).final(), before)


def test_changed_data_or_code_is_a_different_experiment(tmp_path):
    def attempt(reward, level):
        (tmp_path / "mdp.csv").write_text(f"s,a,next,p,r\n0,0,0,1,{reward}\n0,1,0,1,0\n")
        adversary = pj.RewardFunction(function=lambda k, key: jnp.full((1, 1, 2), level))
        mdp = pj.load_mdp(tmp_path / "mdp.csv", horizon=1, start=0)
        sweep(tmp_path / "out", pj.Random(), mdp, adversary=adversary)

    attempt(1, 0.5)
    attempt("1.0", 0.5)
    with pytest.raises(pj.InputError, match=r"has changed: .*mdp\.csv"):
        attempt(2, 0.5)
    with pytest.raises(pj.InputError, match="rewards function was"):
        attempt(1, 0.6)


def test_someone_elses_summary_is_not_overwritten(tmp_path):
    (tmp_path / "summary.csv").write_text("mine")
    with pytest.raises(pj.InputError, match="would be overwritten"):
        sweep(tmp_path)


@pytest.mark.parametrize(
    "damage", [lambda b: b[: len(b) // 2], lambda b: b"", lambda b: b[:-2000] + b"?" + b[-1999:]]
)
def test_a_damaged_chunk_is_done_again(tmp_path, damage):
    before = sweep(tmp_path).final()
    (chunk,) = tmp_path.glob("chunks/*.npz")
    chunk.write_bytes(damage(chunk.read_bytes()))
    with pytest.warns(pj.Notice, match="damaged"):
        assert not pj.load_results(tmp_path).done.any()
    np.testing.assert_array_equal(sweep(tmp_path).final(), before)


def test_a_newer_format_is_refused(tmp_path):
    sweep(tmp_path)
    path = tmp_path / "store.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format": 2}))
    with pytest.raises(pj.InputError, match="format version 2"):
        pj.load_results(tmp_path)


def test_a_full_disk(tmp_path, powers, monkeypatch):
    (file := tmp_path / "small.toml").write_text(SMALL_FILE)
    kept = sweep(out := tmp_path / "out").final()
    room = iter([True])

    def sync(_):
        if not next(room, False):
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", sync)
        result = powers("run", file, "--out", out)
    assert result.exit_code == 1 and "No space left" in result.stderr
    assert not list(out.rglob("*.tmp")) and pj.load_results(out).done.sum() == 12
    assert powers("run", file, "--out", out).exit_code == 0
    np.testing.assert_array_equal(pj.load_results(out).final()[:2], kept)


def test_a_long_run_resumes_from_its_saved_state(tmp_path, work, monkeypatch):
    monkeypatch.setattr(engines, "_SLICE_SECONDS", 0)
    monkeypatch.setattr("powers_jax.batching.runner._CALL_SECONDS", 0)
    advance = Runner.advance

    def interrupted(*arguments):
        if len(work) == 9:
            raise KeyboardInterrupt
        return advance(*arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Runner, "advance", interrupted)
        sweep(tmp_path, adversary=pj.AgainstHistory())
    resumed = sweep(tmp_path, adversary=pj.AgainstHistory())
    assert work[9] == (12, 9) and not list(tmp_path.glob("unfinished/*"))
    assert resumed.to_pandas().equals(sweep(adversary=pj.AgainstHistory()).to_pandas())


# The command, with a pause after each batch, so that no machine finishes before it is stopped.
SLOWED = """
import time
from powers_jax.batching.runner import Runner
from powers_jax.cli import main

advance = Runner.advance
Runner.advance = lambda *given: (advance(*given), time.sleep(0.7))[0]
main()
"""


def start(file, out, slowed=False):
    program = ["-c", SLOWED] if slowed else ["-m", "powers_jax"]
    command = [sys.executable, *program, "run", file, "--out", out, *["--workers", "2"] * slowed]
    return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)


@pytest.mark.slow
def test_sigkill_then_ctrl_c_then_two_processes_at_once(tmp_path):
    (file := tmp_path / "long.toml").write_text(LONG_FILE)
    out, done = tmp_path / "out", 0
    for stop in (signal.SIGKILL, signal.SIGINT):
        chunks, process = len(list(out.glob("chunks/*.npz"))), start(file, out, slowed=True)
        while len(list(out.glob("chunks/*.npz"))) == chunks and process.poll() is None:
            time.sleep(0.02)
        process.send_signal(stop)
        _, messages = process.communicate()
        assert done < (done := pj.load_results(out).done.sum()) < 2400
    assert process.returncode == 130 and "Traceback" not in messages
    both = [start(file, out), start(file, out)]
    assert [process.communicate() and process.returncode for process in both] == [0, 0]
    pj.run(pj.load_experiment(file), tmp_path / "calm", progress=False)
    assert (out / "summary.csv").read_text() == (tmp_path / "calm" / "summary.csv").read_text()


@pytest.mark.slow
def test_every_local_device_is_used():
    script = """if True:
        import powers_jax as pj
        from powers_jax.batching.runner import Runner
        used, advance = set(), Runner.advance
        def spy(*arguments):
            segment = advance(*arguments)
            used.update(segment.state[0].devices())
            return segment
        Runner.advance = spy
        mdp = pj.random_mixture(3, 2, 3, 3)
        experiment = pj.Experiment(mdp, pj.Oppo(beta=1), episodes=40, seeds=400)
        print(pj.run(experiment, progress=False).final().sum(), len(used))"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3"}
    total, devices = subprocess.check_output(
        [sys.executable, "-c", script], env=environment
    ).split()
    assert (float(total), int(devices)) == (
        sweep(None, pj.Oppo(beta=1), seeds=400).final().sum(),
        3,
    )


@pytest.mark.slow
def test_a_run_that_turns_nan_is_counted_and_named(tmp_path):
    class Breaking(pj.Adversary):
        def rewards(self, arena, memory, round):
            unlucky = (round.episode == 7) & (jax.random.uniform(round.key) < 0.3)
            return jnp.where(unlucky, jnp.nan, arena.rewards)

    with pytest.warns(pj.Notice, match="turned NaN"):
        results = sweep(tmp_path, adversary=[Breaking(), pj.Fixed()], seeds=12)
    summary, failed = results.summary(), np.flatnonzero(results.failed[0])
    assert 0 < len(failed) < 12 and summary.failed.tolist() == [len(failed)] * 2 + [0, 0]
    assert summary.failed_seeds[0] == " ".join(map(str, failed))
    assert summary.regret_mean.isna().tolist() == [True, True, False, False]
    assert f"setting 0, seed {failed[0]}" in pj.report(tmp_path).read_text()


def test_tables_and_datasets(tmp_path):
    sweep(tmp_path, episodes=[10, 40], seeds=[5, 3], records=[1, 20])
    results = pj.load_results(tmp_path)
    table = results.to_pandas()
    assert len(table) == 2 * 2 * (2 + 3)
    last = table.query("episode == 40 and beta == 1 and seed == 3").regret.item()
    assert last == results.final()[3, 1] == results.curves(3).loc[40, 3]
    assert results.metadata["environments"][0].keys() >= {"device", "jax", "powers-jax"}
    pytest.importorskip("xarray")
    dataset = results.to_xarray()
    assert dataset.regret.sel(setting=3, seed=3, episode=40) == last
    assert dataset.beta.values.tolist() == [0.3, 1, 0.3, 1]


@pytest.mark.parametrize(
    ("terminal", "shape"),
    [(True, r"100%\|.*\| .* left"), (False, r"^experiment: 100%, .* left\n$")],
)
def test_progress_is_a_bar_in_terminals_and_lines_in_logs(terminal, shape, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    pj.run(pj.Experiment(small_mdp(), LEARNERS, episodes=40, seeds=6))
    assert re.search(shape, capsys.readouterr().err)


@pytest.mark.parametrize("fault", ["error", "short"])
def test_a_passing_read_fault_condemns_nothing(tmp_path, monkeypatch, work, fault):
    before, faults, opened = sweep(tmp_path).final(), iter([True, True]), Path.open

    def flaky(path, *arguments, **options):
        if path.suffix == ".npz" and next(faults, False):
            if fault == "error":
                raise OSError(errno.ESTALE, "Stale file handle")
            return io.BytesIO(opened(path, "rb").read(100))
        return opened(path, *arguments, **options)

    monkeypatch.setattr(Path, "open", flaky)
    np.testing.assert_array_equal(sweep(tmp_path).final(), before)
    assert len(work) == 1
    faults = iter([True] * 99)
    with pytest.raises(OSError, match=r"\.npz"):
        sweep(tmp_path)
    assert not list(tmp_path.rglob("*.damaged"))


def test_saved_state_is_taken_up_in_batches_of_another_size(tmp_path, work, monkeypatch):
    monkeypatch.setattr(engines, "_SLICE_SECONDS", 0)
    monkeypatch.setattr("powers_jax.batching.runner._CALL_SECONDS", 0)
    experiment, advance = pj.Experiment(small_mdp(), LEARNERS, episodes=40, seeds=6), Runner.advance

    def interrupted(*arguments):
        if len(work) == 9:
            raise KeyboardInterrupt
        return advance(*arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Runner, "advance", interrupted)
        pj.run(experiment, tmp_path, progress=False)
    resumed = pj.run(experiment, tmp_path, batch_size=4, progress=False)
    assert work[9] == (4, 9) and min(start for _, start in work[9:]) == 9
    np.testing.assert_allclose(resumed.final(), sweep().final(), rtol=1e-5)
    assert not list(tmp_path.glob("unfinished/*"))


def test_state_is_not_churned_on_drive(tmp_path, monkeypatch):
    monkeypatch.setattr(engines, "_SLICE_SECONDS", 0)
    monkeypatch.setattr("powers_jax.batching.runner._CALL_SECONDS", 0)
    monkeypatch.setattr("powers_jax.sweeps.writer._LONGEST_WAIT", 0)
    saved = []
    monkeypatch.setattr(
        "powers_jax.store.states.save", lambda one, *_: saved.append(one.path.parent)
    )
    for place in ("disk", "MyDrive"):
        sweep(tmp_path / place / "out")
    assert set(saved) == {tmp_path / "disk" / "out" / "unfinished"}


def test_a_shifted_grid_reuses_what_is_stored(tmp_path, work):
    sweep(tmp_path, pj.grid(pj.Oppo, beta=[1, 2, 3]))
    shifted = sweep(tmp_path, learners := pj.grid(pj.Oppo, beta=[2, 3, 4]))
    assert work == [(18, 0), (6, 0)]
    np.testing.assert_array_equal(shifted.final(), sweep(None, learners).final())


def test_raising_k_goes_on_from_kept_states(tmp_path, work):
    learners = pj.grid(pj.Oppo, beta=1, learning_rate=[1, "theory"])

    def kept(episodes):
        experiment = pj.Experiment(small_mdp(), learners, episodes=episodes, seeds=6, records=4)
        return pj.run(experiment, tmp_path, keep_states=True, progress=False)

    kept(40)
    longer = kept(100)
    assert sorted(work[1:]) == [(6, 0), (6, 40)] and kept(100).done.all() and len(work) == 3
    assert longer.curves(0).index.tolist() == [10, 20, 30, 40, 50, 75, 100]
    np.testing.assert_array_equal(longer.final(), sweep(None, learners, episodes=100).final())


def test_status_of_a_local_sweep(tmp_path, powers):
    assert powers("status", tmp_path).exit_code == 2
    sweep(tmp_path)
    assert "12 done, 0 running, 0 queued, 0 failed" in powers("status", tmp_path).stdout
    next(tmp_path.glob("chunks/*")).unlink()
    assert "12 not started\nNothing is at work" in powers("status", tmp_path).stdout
    progress = Progress("", 480, False, 12, tmp_path)
    progress.running, progress._beaten = 5, -99
    progress.add(40), progress.add(40), progress.beat()
    said = powers("status", tmp_path).stdout
    assert "5 running, 7 queued" in said and "time left: about" in said
