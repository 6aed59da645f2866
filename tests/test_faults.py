"""Nothing from a program that failed its check stays in a store. The check itself is faked here."""

import dataclasses
import pickle
import warnings

import numpy as np
import pytest
from helpers import SMALL_FILE, small_mdp

import powers_jax as pj
from powers_jax.batching.checking import Fault, Unsound
from powers_jax.batching.runner import Runner
from powers_jax.store import states
from powers_jax.sweeps.engines.slurm_queue import Queue

FAULT = Fault("fast", "the fast form is wrong")


class Faulty:
    """A fast form that is off by 100, and is caught in any batch with the seed `caught_on`."""

    def __init__(self, monkeypatch):
        self.caught_on, self.hopeless, self.forms = None, False, []
        advance = Runner.advance

        def faked(runner, batch, segment, *rest):
            avoided = "fast" in runner.recipe.avoid
            caught = not avoided and self.caught_on in batch.seeds.tolist()
            if caught and self.hopeless:
                raise Unsound("no form passes", (FAULT,))
            assert not (avoided and segment and segment.form == "fast")
            self.forms.append("plain" if avoided or caught else "fast")
            sound = Runner(dataclasses.replace(runner.recipe, avoid=()))  # For the same last bits.
            segment = advance(sound, batch, None, np.inf, rest[1])
            values = segment.values + 100 * (self.forms[-1] == "fast") * batch.numbers.sum()
            return segment._replace(values=values, form=self.forms[-1], faults=(FAULT,) * caught)

        monkeypatch.setattr(Runner, "advance", faked)


def sweep(out, seeds, betas=(0.3, 1.0), episodes=40, **options):
    learners = pj.grid(pj.Oppo, beta=list(betas))
    experiment = pj.Experiment(small_mdp(), learners, episodes=episodes, seeds=seeds)
    return pj.run(experiment, out, progress=False, batch_size=4, workers=1, **options)


@pytest.mark.parametrize("in_memory", [False, True])
def test_finished_batches_are_done_again(in_memory, tmp_path, monkeypatch):
    right, faulty = sweep(None, 8).final(), Faulty(monkeypatch)
    faulty.caught_on = 7
    with pytest.warns(pj.Notice, match=FAULT.message) as said:
        found = sweep(None if in_memory else tmp_path, 8)
    assert len(said) == 1 and faulty.forms[:2] == ["fast", "plain"]
    np.testing.assert_array_equal(found.final(), right)


def test_earlier_commands_are_put_right_and_later_ones_remember(tmp_path, monkeypatch):
    right, faulty = sweep(None, 12, [0.3, 1, 2]).final(), Faulty(monkeypatch)
    sweep(tmp_path, 4, [0.3, 1, 2], keep_states=True)
    late = {path: path.read_bytes() for path in tmp_path.glob("chunks/*")}
    faulty.caught_on = 7
    sweep(tmp_path, 8, keep_states=True)
    for path, data in late.items():  # As a job would that has not heard of the fault yet.
        assert not path.exists()
        path.write_bytes(data)
    np.testing.assert_array_equal(pj.load_results(tmp_path).final(), right[:2, :8])
    faulty.caught_on, faulty.forms = None, []
    found = sweep(tmp_path, 12, [0.3, 1, 2], keep_states=True)
    np.testing.assert_array_equal(found.final(), right)
    assert set(faulty.forms) == {"plain"}
    assert {str(np.load(path)["form"]) for path in tmp_path.glob("chunks/*")} == {"plain"}
    assert {one.form for one in states.saved_in(tmp_path / "states")} == {"plain"}


def test_if_no_form_passes_nothing_stays(tmp_path, monkeypatch):
    faulty = Faulty(monkeypatch)
    sweep(tmp_path, 4, keep_states=True)
    faulty.caught_on, faulty.hopeless = 11, True
    with pytest.raises(pj.InputError, match="no form passes"):
        sweep(tmp_path, 12, keep_states=True)
    left = {path.relative_to(tmp_path).parts[0] for path in tmp_path.rglob("*.*")}
    assert left == {"store.json", "notes"}


@pytest.mark.slow
def test_tuning_chooses_again(tmp_path, monkeypatch):
    experiment = pj.Experiment(small_mdp(), pj.grid(pj.Oppo, beta=[0.3, 1]), episodes=40, seeds=4)
    options = {"seeds": 4, "batch_size": 4, "progress": False}
    right = pj.tune(experiment, **options)
    Faulty(monkeypatch).caught_on = 3
    found = pj.tune(experiment, tmp_path, **options)
    np.testing.assert_array_equal(found.tuning.final(), right.tuning.final())
    np.testing.assert_array_equal(found.final(), right.final())


def test_plain_reaches_the_runner_and_keeps_the_keys(tmp_path, powers, monkeypatch):
    (file := tmp_path / "e.toml").write_text(SMALL_FILE)
    asked = []

    def advance(runner, *_):
        asked.append(runner.recipe.plain)
        raise pj.InputError("far enough")

    monkeypatch.setattr(Runner, "advance", advance)
    for command in ("run", "tune"):
        assert "far enough" in powers(command, file, "--out", tmp_path / command, "--plain").stderr
    plain = pj.load_results(tmp_path / "run").metadata["settings"]
    assert all(asked) and powers("run", file, "--out", tmp_path / "run").exit_code == 2
    assert not asked[-1] and pj.load_results(tmp_path / "run").metadata["settings"] == plain


def test_a_job_puts_another_jobs_runs_right(tmp_path, monkeypatch):
    right, faulty = sweep(None, 8).final(), Faulty(monkeypatch)
    faulty.caught_on = 7

    def submit(slurm, queue, work, shares, *_):
        with warnings.catch_warnings(action="ignore"):  # A job's notices go to its log.
            for share in shares:
                pickle.loads(work)(share)
        assert pj.load_results(tmp_path).done.all()
        queue.record({"7_0": {}}, False)
        queue.mark_done("7_0")

    monkeypatch.setattr("powers_jax.sweeps.engines.slurm.submit", submit)
    monkeypatch.setattr(Queue, "_listed", lambda _: {})
    with pytest.warns(pj.Notice, match=FAULT.message) as said:
        found = sweep(tmp_path, 8, scheduler=pj.Slurm(4))
    assert len(said) == 1 and faulty.forms[0] == "fast"
    np.testing.assert_array_equal(found.final(), right)
