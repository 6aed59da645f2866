"""Dask and submitit, with real processes on the loopback address."""

import dataclasses
import os
import pickle
import signal
import socket
import subprocess
import sys
import threading
import time

import jax
import numpy as np
import pytest
from helpers import SMALL_FILE, small_mdp

import powers_jax as pj
from powers_jax.sweeps.engines import dask
from powers_jax.sweeps.engines.slurm_options import parameters
from powers_jax.sweeps.engines.slurm_queue import Queue

distributed = pytest.importorskip("distributed")
psutil = pytest.importorskip("psutil")
submitit = pytest.importorskip("submitit")

PLUGIN = """
import jax.numpy as jnp
import powers_jax as pj

def flipped(rewards, episode):
    return jnp.where(episode % 3 == 0, 1 - rewards, rewards)

class Flipping(pj.Adversary):
    strength: float = 1.0

    def rewards(self, arena, memory, round):
        return self.strength * flipped(arena.rewards, round.episode)
"""


@pytest.fixture
def file(tmp_path):
    """Workers cannot import its adversary, so the code has to travel."""
    (tmp_path / "plugin.py").write_text(PLUGIN)
    text = SMALL_FILE.replace("40", "25000").replace("seeds = 6", "seeds = 400")
    (tmp_path / "long.toml").write_text(
        text + '[rewards]\nkind = "plugin.py:Flipping"\nstrength = 0.5'
    )
    return tmp_path / "long.toml"


def once(condition, act):
    def watch():
        deadline = time.monotonic() + 120
        while not condition() and time.monotonic() < deadline:
            time.sleep(0.02)
        act()

    (thread := threading.Thread(target=watch, daemon=True)).start()
    return thread


def same_as_local(file, out):
    local = pj.run(pj.load_experiment(file), progress=False)
    return np.array_equal(pj.load_results(out).final(), local.final())


@pytest.mark.slow
def test_dask_with_a_worker_killed_mid_sweep(file, tmp_path, powers):
    out, done_at_kill = tmp_path / "out", []
    with (
        two_workers() as cluster,
        cluster.get_client() as client,
    ):
        pids = list(client.run(os.getpid).values())

        def kill():
            os.kill(pids[0], signal.SIGKILL)
            done_at_kill.append(pj.load_results(out).done.mean())

        watcher = once(lambda: list(out.glob("chunks/*.npz")), kill)
        assert (
            powers("run", file, "--out", out, "--scheduler", cluster.scheduler_address).exit_code
            == 0
        )
        watcher.join()
        by_client = pj.Experiment(pj.river_swim(3, 2), pj.Random(), episodes=5, seeds=2)
        assert pj.run(by_client, scheduler=client, progress=False).done.all()
    assert len(pids) == 2 and 0 < done_at_kill[0] < 1
    assert same_as_local(file, out)


def test_a_scheduler_that_does_not_answer(file, tmp_path, powers, monkeypatch):
    monkeypatch.setattr("powers_jax.sweeps.engines.dask._CONNECT_SECONDS", 0.5)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        result = powers("run", file, "--out", tmp_path / "out", "--scheduler", address)
    assert result.exit_code == 2 and "no Dask scheduler answers" in result.stderr


@pytest.mark.slow
def test_a_job_array_resumes_after_preemption(file, tmp_path, monkeypatch):
    out, jobs, submit = tmp_path / "out", [], submitit.AutoExecutor.map_array
    monkeypatch.setattr(
        submitit.AutoExecutor, "map_array", lambda *a: jobs.extend(submit(*a)) or jobs
    )

    def preempt():
        """As SLURM does: signal each job's task, the child of its local controller."""
        for job in jobs:
            for task in psutil.Process(int(job.job_id)).children():
                task.send_signal(signal.SIGUSR2)

    watcher = once(lambda: list(out.glob("chunks/*.npz")), preempt)
    pj.run(pj.load_experiment(file), out, scheduler=pj.Slurm(2, executor="local"), progress=False)
    watcher.join()
    assert [job.stdout().count("Starting with") for job in jobs] == [2, 2]
    assert same_as_local(file, out)


def test_the_batch_script(file, tmp_path, powers, monkeypatch):
    """Stand-ins for SLURM's commands keep the script and then refuse it."""
    for name in ("sbatch", "srun"):
        (tmp_path / name).write_text(
            f'#!/bin/sh\ncp "$1" "{tmp_path}/script"\necho "queue closed" >&2\nexit 1\n'
        )
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    options = ["--slurm-option", "slurm_partition=gpu", "--slurm-option", "timeout_min=30"]
    result = powers("run", file, "--out", tmp_path / "out", "--slurm", 4, *options)
    assert result.exit_code == 2 and "queue closed" in result.stderr
    script = (tmp_path / "script").read_text()
    for line in (
        "array=0-3",
        "gpus-per-node=1",
        "ntasks-per-node=1",
        "partition=gpu",
        "time=30",
        "signal=USR2",
    ):
        assert f"#SBATCH --{line}" in script


def two_workers(**options):
    options |= {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    return distributed.LocalCluster(**{"n_workers": 2} | options)


@pytest.mark.slow
def test_dask_keeps_state_on_its_workers_and_uses_late_ones(tmp_path, monkeypatch):
    monkeypatch.setattr(dask, "_SLICE_SECONDS", 0.05)
    # Long enough for many slices on a fast machine too, so that the late worker finds work.
    experiment = pj.Experiment(small_mdp(), pj.Oppo(beta=1), episodes=600_000, seeds=64)
    slices, submit, hardware = [], dask.DaskEngine.submit, dask.DaskEngine.hardware
    with two_workers(n_workers=1, memory_limit="2GB") as cluster, cluster.get_client() as client:

        def spy(self, job, segment, fetch):
            if len(slices) == 3:
                cluster.scale(2)
                client.wait_for_workers(2)
            future = submit(self, job, segment, fetch)
            homes = set(self._homes.values())
            slices.append((len(job.keys), segment.episodes if segment else 0, fetch, len(homes)))
            assert hardware(self).memory == 1e9
            return future

        monkeypatch.setattr(dask.DaskEngine, "submit", spy)
        as_gpus = lambda self: dataclasses.replace(hardware(self), platform="gpu")  # noqa: E731
        monkeypatch.setattr(dask.DaskEngine, "hardware", as_gpus)
        found = pj.run(experiment, tmp_path, scheduler=client, progress=False).final()
    runs, episodes, fetches, workers = map(np.array, zip(*slices, strict=True))
    assert runs[0] == 64 and runs[-1] == 32 and workers.max() == 2
    assert episodes[runs == 32].min() > 0 and fetches.sum() == 1 < len(slices) - 4
    np.testing.assert_allclose(found, pj.run(experiment, progress=False).final(), rtol=0.02)
    assert not list(tmp_path.glob("unfinished/*"))


@pytest.mark.slow
def test_losing_the_scheduler_is_one_line(file, tmp_path):
    with two_workers(n_workers=1) as cluster:
        words = ["run", file, "--out", tmp_path / "out", "--scheduler", cluster.scheduler_address]
        command = [sys.executable, "-m", "powers_jax", *words, "--quiet"]
        driver = subprocess.Popen(command, stderr=subprocess.PIPE, text=True)
        once(lambda: list(tmp_path.glob("out/chunks/*.npz")), lambda: None).join()
        cluster.sync(cluster.scheduler.close)
        said = driver.communicate(timeout=120)[1]
    assert driver.returncode == 1 and said.count("\n") == 1 and "Dask scheduler" in said, said


@pytest.mark.parametrize(
    ("limit", "expected"),
    [(90, 90), ("90", 90), ("2:30", 3), ("04:00:00", 240), ("1-2", 1560), ("1-00:30:00", 1470)],
)
def test_time_limits_in_every_form_of_sbatch(limit, expected):
    assert parameters({"slurm_time": limit}, 4, False)["timeout_min"] == expected


def test_defaults_give_way_to_the_users_options():
    assert {"gpus_per_node", "cpus_per_task", "mem_gb"} <= parameters({}, 4, False).keys()
    options = {"slurm_gres": "gpu:a100:1", "slurm_cpus_per_gpu": 8, "slurm_mem_per_gpu": "9G"}
    found = parameters(options | {"slurm_setup": "module load cuda"}, 4, False)
    assert not {"gpus_per_node", "cpus_per_task", "mem_gb"} & found.keys()
    assert found["slurm_setup"] == ["module load cuda"]


def test_preempted_jobs_are_submitted_again(tmp_path, monkeypatch):
    submissions = []

    def submit(slurm, queue, work, shares, *_):
        submissions.append(sum(map(len, shares)))
        pickle.loads(work)(shares[0] if len(submissions) == 1 else np.concatenate(shares))
        queue.record({"7_0": {}, "7_1": {}}, False)
        queue.mark_done("7_0")

    monkeypatch.setattr("powers_jax.sweeps.engines.slurm.submit", submit)
    monkeypatch.setattr(Queue, "_listed", lambda _: {"7_1": "PREEMPTED"})
    experiment = pj.Experiment(small_mdp(), pj.Random(), episodes=40, seeds=6)
    assert pj.run(experiment, tmp_path, scheduler=pj.Slurm(2), progress=False).done.all()
    assert submissions == [6, 3]


def test_a_driver_starts_no_accelerator_and_leaves_the_choice_open(tmp_path):
    script = """if True:
        import jax, powers_jax as pj
        from powers_jax.sweeps.engines import slurm
        def submit(*_):
            print(jax.config.jax_platforms, jax.devices()[0].platform)
            raise pj.InputError
        slurm.submit = submit
        experiment = pj.Experiment(pj.river_swim(), pj.Oppo(), episodes=5)
        try:
            pj.run(experiment, "out", scheduler=pj.Slurm(2))
        except pj.InputError:
            print(jax.config.jax_platforms, jax._src.xla_bridge.backends_are_initialized())"""
    plain = {key: value for key, value in os.environ.items() if key != "JAX_PLATFORMS"}
    said = subprocess.check_output(
        [sys.executable, "-c", script], cwd=tmp_path, env=plain, text=True
    )
    assert said.split() == ["cpu", "cpu", "None", "False"]


def test_a_continuous_mdp_needs_no_cpu_back_end(monkeypatch):
    expected, devices = pj.continuous(2, grid=8).optimal_value, jax.local_devices

    def without_cpu(backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu. Available backends are ['cuda']")
        return devices()

    monkeypatch.setattr(jax, "local_devices", without_cpu)
    assert pj.continuous(2, grid=8).optimal_value == expected
