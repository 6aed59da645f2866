"""Accelerators and memory, with pretend devices."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from helpers import SMALL_FILE, small_mdp

import powers_jax as pj
from powers_jax.batching import hardware
from powers_jax.batching.runner import Runner
from powers_jax.sweeps.engines import local

EXPERIMENT = pj.Experiment(small_mdp(), pj.grid(pj.Oppo, beta=[0.3, 1.0]), episodes=40, seeds=6)


@pytest.fixture(autouse=True)
def no_scheduler(monkeypatch):
    for name in list(os.environ):
        if name.startswith("SLURM_") or name.endswith("VISIBLE_DEVICES"):
            monkeypatch.delenv(name)


def pretend(monkeypatch, platform, count=1, stats=None):
    kind = {"platform": platform, "device_kind": "X1", "memory_stats": lambda _: stats}
    devices = [type("Device", (), kind | {"id": number})() for number in range(count)]
    monkeypatch.setattr(jax, "local_devices", lambda **_: devices)


@pytest.mark.parametrize(
    ("variables", "files", "said"),
    [
        ({}, [], None),
        ({}, ["nvidia0"], "this machine has a GPU"),
        ({}, ["accel0"], "this machine has a TPU"),
        ({"CUDA_VISIBLE_DEVICES": ""}, ["nvidia0"], None),
        ({"CUDA_VISIBLE_DEVICES": "0", "JAX_PLATFORMS": "cpu"}, [], "JAX_PLATFORMS is 'cpu'"),
        ({"SLURM_JOB_ID": "7"}, ["nvidia0"], None),
        ({"SLURM_JOB_ID": "7", "SLURM_JOB_GPUS": "0"}, [], "holds a GPU"),
    ],
)
def test_an_idle_accelerator_is_noticed(variables, files, said, tmp_path, monkeypatch):
    (tmp_path / "dev").mkdir()
    for name in files:
        (tmp_path / "dev" / name).touch()
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    found = hardware.unused_accelerator(tmp_path)
    assert said in found if said else found is None


def test_the_device_is_named(tmp_path, powers, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0")
    (file := tmp_path / "small.toml").write_text(SMALL_FILE)
    said = powers("run", file, "--out", tmp_path / "out").stderr
    assert "100%, on cpu" in said and said.count("computed on the CPU") == 1
    assert "device: cpu" in powers("status", tmp_path / "out").stdout


def test_the_budget_of_a_gpu_is_not_the_hosts(monkeypatch):
    monkeypatch.setattr(hardware, "host_memory", lambda: 10**12)
    pretend(monkeypatch, "gpu")
    assert hardware.local_hardware().memory == 4e9
    pretend(monkeypatch, "gpu", stats={"bytes_limit": 6e10})
    assert hardware.local_hardware().memory == 3e10


def test_float64_on_a_tpu_is_refused(monkeypatch):
    pretend(monkeypatch, "tpu")
    with pytest.raises(pj.InputError, match="a TPU has no float64"):
        pj.run(pj.Experiment(small_mdp(), pj.Random(), episodes=5, precision="float64"))


def test_the_budget_follows_slurm_and_ulimit(tmp_path, monkeypatch):
    resource = pytest.importorskip("resource")
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/status").write_text("VmSize:\t 1024 kB\nVmData:\t 8 kB\n")
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "10")
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "4")
    assert hardware.host_memory(tmp_path) == 40 * 2**20
    limits = {resource.RLIMIT_AS: 5 * 2**20}
    monkeypatch.setattr(resource, "getrlimit", lambda k: (limits.get(k, resource.RLIM_INFINITY),))
    assert hardware.host_memory(tmp_path) == 4 * 2**20


@pytest.mark.parametrize("on_disk", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_batch_that_runs_out_of_memory_is_narrowed(on_disk, tmp_path, monkeypatch):
    right, advance, fits = pj.run(EXPERIMENT, progress=False).final(), Runner.advance, [4]

    def cramped(runner, batch, *rest):
        if batch.layout.width > fits[0]:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory\nBuffers: ...")
        return advance(runner, batch, *rest)

    monkeypatch.setattr(Runner, "advance", cramped)
    with pytest.warns(pj.Notice, match="goes on in batches of 4"):
        found = pj.run(EXPERIMENT, tmp_path if on_disk else None, batch_size=8, progress=False)
    np.testing.assert_allclose(found.final(), right, rtol=1e-5)
    assert not on_disk or pj.check(EXPERIMENT, trial=True)["seconds"] > 0
    fits[0] = 0
    with pytest.raises(pj.InputError, match="one run of oppo does not fit"):
        pj.run(EXPERIMENT, progress=False)


def test_batches_stay_on_their_devices(monkeypatch):
    monkeypatch.setattr(local, "_SLICE_SECONDS", 0)
    monkeypatch.setattr("powers_jax.batching.runner._CALL_SECONDS", 0)
    visits, advance, (real, *_) = {}, Runner.advance, jax.local_devices()

    def spy(runner, batch, segment, seconds, device):
        visits.setdefault((*batch.seeds, *batch.numbers[0]), set()).add(device.id)
        return advance(runner, batch, segment, seconds, real)

    monkeypatch.setattr(Runner, "advance", spy)
    pretend(monkeypatch, "cpu", 3)
    pj.run(EXPERIMENT, batch_size=4, workers=3, progress=False)
    assert sorted(map(sorted, visits.values())) == [[0], [1], [2]]


@pytest.mark.slow
def test_devices_compile_side_by_side():
    script = """if True:
        import threading, jax, powers_jax as pj
        both, seen, compile = threading.Barrier(2, timeout=60), set(), jax.stages.Lowered.compile
        def meeting(*given, **named):
            thread = threading.current_thread()
            if thread.name.startswith("ThreadPoolExecutor-0") and thread not in seen:
                seen.add(thread)
                both.wait()
            return compile(*given, **named)
        jax.stages.Lowered.compile = meeting
        experiment = pj.Experiment(pj.river_swim(3, 2), pj.Random(), episodes=5, seeds=8)
        pj.run(experiment, batch_size=4, workers=2, progress=False)
        assert len(seen) == 2"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    subprocess.run([sys.executable, "-c", script], env=environment, check=True)
