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
import types

import jax
import numpy as np
import pytest
from helpers import SMALL_FILE, small_mdp

import powers_jax as pj
from powers_jax.sweeps.engines import dask
from powers_jax.sweeps.engines.shipping import pack
from powers_jax.sweeps.engines.slurm_options import parameters
from powers_jax.sweeps.engines.slurm_queue import Queue

distributed = pytest.importorskip("distributed")
psutil = pytest.importorskip("psutil")
submitit = pytest.importorskip("submitit")

pytestmark = pytest.mark.filterwarnings("error::pytest.PytestUnhandledThreadExceptionWarning")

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
    text = SMALL_FILE.replace("seeds = 6", "seeds = 200")
    (tmp_path / "long.toml").write_text(
        text + '[rewards]\nkind = "plugin.py:Flipping"\nstrength = 0.5'
    )
    return tmp_path / "long.toml"


# Batches with a seed from 100 on wait for as long as the file `hold` exists. So a sweep is under
# way when a test acts, however fast the product is.
HOLD = """
import os, pathlib, time
from powers_jax.batching.runner import Runner

hold, advance = pathlib.Path({!r}), Runner.advance

def held(self, batch, *rest):
    while batch.seeds.max() >= 100 and hold.exists():
        hold.with_name(f"held-{{os.getpid()}}").touch()
        time.sleep(0.05)
    return advance(self, batch, *rest)

Runner.advance = held
"""


@pytest.fixture
def hold(tmp_path, monkeypatch):
    """For every process that starts from here on."""
    (folder := tmp_path / "site").mkdir()
    (hold := folder / "hold").touch()
    (folder / "sitecustomize.py").write_text(HOLD.format(str(hold)))
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join([str(folder), *sys.path]))
    yield hold
    hold.unlink(missing_ok=True)


def held(hold):
    return [int(path.name.partition("-")[2]) for path in hold.parent.glob("held-*")]


def once(condition, act):
    def watch():
        deadline = time.monotonic() + 120
        while not (met := condition()) and time.monotonic() < deadline:
            time.sleep(0.02)
        act()  # In any case, so that nothing is left waiting.
        assert met

    (thread := threading.Thread(target=watch, daemon=True)).start()
    return thread


def same_as_local(file, out):
    local = pj.run(pj.load_experiment(file), progress=False)
    return np.array_equal(pj.load_results(out).final(), local.final())


@pytest.mark.slow
def test_dask_with_a_worker_killed_mid_sweep(file, tmp_path, powers, hold):
    out, done_at_kill = tmp_path / "out", []
    with (
        two_workers() as cluster,
        cluster.get_client() as client,
    ):
        pids = list(client.run(os.getpid).values())

        def kill():
            os.kill(held(hold)[0], signal.SIGKILL)
            done_at_kill.append(pj.load_results(out).done.mean())
            hold.unlink()

        watcher = once(lambda: held(hold), kill)
        assert (
            powers("run", file, "--out", out, "--scheduler", cluster.scheduler_address).exit_code
            == 0
        )
        watcher.join()
        by_client = pj.Experiment(pj.river_swim(3, 2), pj.Random(), episodes=5, seeds=2)
        assert pj.run(by_client, scheduler=client, progress=False).done.all()
    assert len(pids) == 2 and done_at_kill[0] < 1
    assert same_as_local(file, out)


def test_a_scheduler_that_does_not_answer(file, tmp_path, powers, monkeypatch):
    monkeypatch.setattr("powers_jax.sweeps.engines.dask._CONNECT_SECONDS", 0.5)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        result = powers("run", file, "--out", tmp_path / "out", "--scheduler", address)
    assert result.exit_code == 2 and "no Dask scheduler answers" in result.stderr


@pytest.mark.slow
def test_a_job_array_resumes_after_preemption(file, tmp_path, monkeypatch, hold):
    out, jobs, submit = tmp_path / "out", [], submitit.AutoExecutor.map_array
    monkeypatch.setattr(
        submitit.AutoExecutor, "map_array", lambda *a: jobs.extend(submit(*a)) or jobs
    )

    def preempt():
        """As SLURM does: signal each job's task, the child of its local controller."""
        for job in jobs:
            for task in psutil.Process(int(job.job_id)).children():
                task.send_signal(signal.SIGUSR2)
        once(lambda: all("checkpoint" in j.stdout() for j in jobs), hold.unlink)

    watcher = once(lambda: len(held(hold)) == 2, preempt)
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
        "requeue",
    ):
        assert f"#SBATCH --{line}" in script
    assert not list((tmp_path / "out" / "slurm").iterdir())


def two_workers(**options):
    options |= {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    return distributed.LocalCluster(**{"n_workers": 2} | options)


def stepping(pause=0.0):
    """On every worker, a slice of no time is one episode, and takes at least `pause`."""

    class Stepping(distributed.WorkerPlugin):
        def setup(self, worker):
            from powers_jax.batching import runner

            runner._CALL_SECONDS, advance = 0, runner.Runner.advance
            runner.Runner.advance = lambda *given: (time.sleep(pause), advance(*given))[1]

    return Stepping()


@pytest.mark.slow
def test_an_adaptive_cluster_of_gpus_grows(tmp_path, monkeypatch):
    monkeypatch.setattr(dask, "_SLICE_SECONDS", 0)
    hardware, homes, submit = dask.DaskEngine.hardware, set(), dask.DaskEngine.submit
    as_gpus = lambda self: dataclasses.replace(hardware(self), platform="gpu")  # noqa: E731
    monkeypatch.setattr(dask.DaskEngine, "hardware", as_gpus)
    monkeypatch.setattr(dask.DaskEngine, "capacity", lambda self, _: len(self._workers()))
    experiment = pj.Experiment(small_mdp(), pj.Oppo(beta=1), episodes=40, seeds=16)
    with two_workers(n_workers=1) as cluster, cluster.get_client() as client:
        client.register_plugin(stepping(0.03))
        cluster.adapt(minimum=1, maximum=2, interval="50ms", target_duration="10ms", wait_count=99)

        def spy(self, job, segment, fetch):
            if segment is not None and segment.episodes == 5:
                client.wait_for_workers(2, timeout=120)
            future = submit(self, job, segment, fetch)
            homes.update(self._homes.values())
            return future

        monkeypatch.setattr(dask.DaskEngine, "submit", spy)
        found = pj.run(experiment, tmp_path, scheduler=client, progress=False).final()
    assert len(homes) == 2
    np.testing.assert_allclose(found, pj.run(experiment, progress=False).final(), rtol=1e-4)


@pytest.mark.slow
def test_dask_keeps_state_on_its_workers_and_uses_late_ones(tmp_path, monkeypatch):
    monkeypatch.setattr(dask, "_SLICE_SECONDS", 0)
    experiment = pj.Experiment(small_mdp(), pj.Oppo(beta=1), episodes=40, seeds=64)
    slices, submit, hardware = [], dask.DaskEngine.submit, dask.DaskEngine.hardware
    with two_workers(n_workers=1, memory_limit="2GB") as cluster, cluster.get_client() as client:
        client.register_plugin(stepping())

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
def test_losing_the_scheduler_is_one_line(file, tmp_path, hold):
    with two_workers(n_workers=1) as cluster:
        words = ["run", file, "--out", tmp_path / "out", "--scheduler", cluster.scheduler_address]
        command = [sys.executable, "-m", "powers_jax", *words, "--quiet"]
        driver = subprocess.Popen(command, stderr=subprocess.PIPE, text=True)
        once(lambda: held(hold), lambda: None).join()
        cluster.sync(cluster.scheduler.close)
        hold.unlink()
        said = driver.communicate(timeout=120)[1]
    assert driver.returncode == 1 and said.count("\n") == 1 and "Dask scheduler" in said, said


@pytest.mark.parametrize(
    ("limit", "expected"),
    [
        (90, 90),
        ("90", 90),
        ("2:30", 3),
        ("04:00:00", 240),
        ("1-2", 1560),
        ("1-00:30:00", 1470),
        (90.5, 91),
    ],
)
def test_time_limits_in_every_form_of_sbatch(limit, expected):
    assert parameters({"slurm_time": limit}, 4, False)["timeout_min"] == expected


@pytest.mark.parametrize("limit", [0, "0", "UNLIMITED", "infinite", -1])
@pytest.mark.parametrize("key", ["slurm_time", "timeout_min"])
def test_no_time_limit(key, limit):
    found = parameters({key: limit, "slurm_additional_parameters": None}, 4, False)
    assert found["slurm_additional_parameters"]["time"] == str(limit)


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


@pytest.mark.slow
def test_a_driver_starts_no_accelerator_and_leaves_the_choice_open(tmp_path):
    script = """if True:
        import jax, powers_jax as pj
        from powers_jax.sweeps.engines import slurm
        def submit(*_):
            print(jax.config.jax_platforms, jax.devices()[0].platform)
            raise pj.InputError
        slurm.submit = submit
        mdps = [pj.river_swim(), pj.continuous(2, grid=8)]
        experiment = pj.Experiment(mdps, pj.Oppo(), episodes=5)
        cosine = {"name": "cosine_decay_schedule", "init_value": 1, "decay_steps": 5}
        pj.Oppo(optimizer="adam", schedule=cosine)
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


def test_jobs_on_another_cluster_are_followed_there(file, tmp_path, powers, monkeypatch):
    """The stand-ins answer as SLURM 22.05 does, with a job of the same id on each cluster."""
    row = f'echo "7_0|PENDING|Priority|$(cat {tmp_path}/script)"'
    commands = {
        "sbatch": f'echo "$1" >{tmp_path}/script; echo >>{tmp_path}/submitted\n'
        'echo "Submitted batch job 7 on cluster far"',
        "squeue": 'case "$*" in *--clusters=near,far*) ;; *) exit ;; esac\n'
        'echo "CLUSTER: near"; echo "7_0|RUNNING|None|/another/script"\n'
        f'echo "CLUSTER: far"; {row}',
        "scancel": f'echo "$*" >{tmp_path}/cancelled',
        "srun": "",
    }
    for name, text in commands.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    (file := tmp_path / "small.toml").write_text(SMALL_FILE)
    words = ["run", file, "--out", tmp_path / "out", "--slurm", 2, "--detach", "--slurm-option"]
    powers(*words, 'slurm_additional_parameters={clusters="near,far"}')
    assert "still alive" in powers(*words, "slurm_partition=gpu").stderr
    assert (tmp_path / "submitted").read_text() == "\n"
    assert "1 queued" in (said := powers("status", tmp_path / "out").stdout) and "Priority" in said
    Queue(tmp_path / "out").cancel(["7_0"])
    assert (tmp_path / "cancelled").read_text() == "--clusters=far 7_0\n"
    monkeypatch.delattr(os, "getuid")  # As on Windows, which has no squeue either.
    monkeypatch.setenv("USER", "someone")
    monkeypatch.setenv("PATH", "")
    assert "jobs: unknown" in powers("status", tmp_path / "out").stdout


def test_a_script_that_is_listed_twice_can_travel(tmp_path, monkeypatch):
    (script := types.ModuleType("script")).__file__ = str(tmp_path / "script.py")
    exec("def metric(run):\n    return 7", vars(script))
    with monkeypatch.context() as patch:
        for name in ("script", "__mp_main__"):
            patch.setitem(sys.modules, name, script)
        packed = pack(script.metric, [script.metric])
    assert pickle.loads(packed)(None) == 7
