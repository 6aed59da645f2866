"""Sweeps on a real SLURM. `scripts/with-slurm pytest tests/test_slurm.py` starts one for them."""

import os
import shlex
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from helpers import SMALL_FILE

import powers_jax as pj

pytestmark = [
    pytest.mark.slurm,
    pytest.mark.skipif(
        "POWERS_JAX_TEST_SLURM" not in os.environ, reason="needs scripts/with-slurm"
    ),
]

# While the file `hold` exists, a slice is one episode and a pause. That includes the first slice,
# in which a fast learner would otherwise finish.
HOLD = """
import pathlib, time
from powers_jax.batching import runner
from powers_jax.sweeps.engines import local

local._SLICE_SECONDS = runner._CALL_SECONDS = 0.01
advance = runner.Runner.advance

def held(self, batch, segment, *rest):
    if pathlib.Path(__file__).with_name("hold").exists():
        time.sleep(0.3)
        self._strides = dict.fromkeys(self._strides, 1)
        rest = (0, rest[1])
    return advance(self, batch, segment, *rest)

runner.Runner.advance = held
"""


def slurm(*words):
    return subprocess.run(words, capture_output=True, text=True, check=True).stdout.split()


def until(condition, seconds=200):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.2)
    return found


def alive(state="all"):
    states = ["-t", state] * (state != "all")
    return slurm("squeue", "-h", "-r", "-o", "%i", *states)


class Sweep:
    def __init__(self, folder):
        self.file, self.out, self.hold = folder / "e.toml", folder / "out", folder / "hold"
        self.file.write_text(SMALL_FILE.replace("40", "4000").replace("seeds = 6", "seeds = 40"))
        (folder / "sitecustomize.py").write_text(HOLD)
        self.hold.touch()
        self.options = [f"slurm_setup=export PYTHONPATH={folder}:$PYTHONPATH"]

    def powers(self, *words):
        command = [sys.executable, "-m", "powers_jax", *map(str, words)]
        return subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
        )

    def start(self, *flags, options=()):
        given = [word for one in (*self.options, *options) for word in ("--slurm-option", one)]
        return self.powers("run", self.file, "--out", self.out, "--slurm", 2, *given, *flags)

    def under_way(self):
        until(lambda: len(list(self.out.glob("unfinished/*.state"))) >= 4)
        return alive("running")

    def status(self):
        return self.powers("status", self.out).communicate()[0]

    def starts(self, job):
        return (self.out / "slurm" / f"{job}_0_log.out").read_text().count("Starting with")

    def finish(self, driver):
        self.hold.unlink(missing_ok=True)
        said = driver.communicate(timeout=300)[0]
        assert driver.returncode == 0 and "sacct" not in said and "Traceback" not in said, said
        local = pj.run(pj.load_experiment(self.file), progress=False).to_pandas()
        np.testing.assert_array_equal(pj.load_results(self.out).to_pandas().regret, local.regret)
        return said


@pytest.fixture
def sweep(tmp_path):
    yield Sweep(tmp_path)
    if jobs := alive():
        slurm("scancel", *jobs)
    until(lambda: not alive())


def test_a_requeue_and_a_suspension(sweep):
    options = ["slurm_time=04:00:00", "slurm_gres=gpu:1", "slurm_cpus_per_gpu=2"]
    driver = sweep.start(options=options)
    first, second = sweep.under_way()
    assert {"TimeLimit=04:00:00", "MinMemoryNode=5G"} <= set(
        slurm("scontrol", "show", "job", first)
    )
    slurm("scontrol", "suspend", second)
    slurm("scancel", "--signal=USR2", first)  # The warning that comes before preemption.
    until(lambda: sweep.starts(first) == 2)
    assert "1 suspended, 0 failed" in sweep.status() and driver.poll() is None
    slurm("scontrol", "resume", second)
    sweep.finish(driver)


def test_a_time_limit(sweep):
    driver = sweep.start(options=["slurm_time=00:01:00"])
    jobs = sweep.under_way()
    until(lambda: all(sweep.starts(job) >= 2 for job in jobs))
    assert "timed-out" in (sweep.out / "slurm" / f"{jobs[0]}_0_log.err").read_text()
    sweep.finish(driver)


def test_a_cancelled_job(sweep):
    driver = sweep.start()
    slurm("scancel", cancelled := sweep.under_way()[0])
    until(lambda: cancelled not in alive())
    sweep.hold.unlink()
    said = driver.communicate(timeout=300)[0]
    assert driver.returncode == 1 and "1 of 2 jobs failed (1 cancelled)" in said
    assert "jobs: 1 done, 0 running, 0 queued, 1 failed" in sweep.status()
    sweep.finish(sweep.start())


def test_a_killed_driver_and_detaching_submit_nothing_twice(sweep):
    driver = sweep.start()
    jobs = sweep.under_way()
    driver.kill()
    driver.communicate()
    assert "still alive" in sweep.start("--detach").communicate()[0]
    assert until(lambda: "time left: about" in sweep.status())
    assert "0 done, 120 running, 0 queued" in sweep.status()
    driver = sweep.start()
    assert "none was submitted" in driver.stdout.readline() and alive() == jobs
    sweep.finish(driver)
    assert len(list(sweep.out.glob("slurm/*_log.out"))) == 2


def test_detached_jobs_finish_by_themselves(sweep):
    sweep.hold.unlink()
    driver = sweep.start("--detach")
    assert "2 jobs were submitted" in driver.communicate()[0] and driver.returncode == 0
    until(lambda: (sweep.out / "summary.csv").exists() and not alive())
    assert "120 done" in sweep.status()
    sweep.finish(sweep.start())


def test_a_driver_inside_an_allocation_and_a_gpu_left_idle(sweep, tmp_path):
    words = ["run", sweep.file, "--out", sweep.out, "--slurm", 2, "--slurm-option", "slurm_time=0"]
    command = shlex.join([sys.executable, "-m", "powers_jax", *map(str, words)])
    options = ["--wait", "--mem-per-cpu=1G", "--output", str(log := tmp_path / "driver.log")]
    code = subprocess.run(["sbatch", *options, "--wrap", command], timeout=300).returncode
    assert code == 0 and pj.load_results(sweep.out).done.all(), log.read_text()
    assert log.read_text().count("holds a GPU, but the runs are computed on the CPU") == 1
    assert "device: cpu" in (said := sweep.status()) and "holds a GPU" in said


def test_a_job_that_can_never_start(sweep):
    driver = sweep.start(options=["slurm_partition=short", "timeout_min=90.5"])
    assert "will not start" in next(line for line in driver.stdout if "reason" in line)
    # SLURM says PartitionConfig until its scheduler has looked at the jobs.
    until(lambda: "0 failed; SLURM's reason for waiting: PartitionTimeLimit" in sweep.status())
    driver.send_signal(signal.SIGINT)
    driver.communicate(timeout=60)
    assert driver.returncode == 130 and not alive()


def test_a_job_that_may_not_requeue_is_submitted_again(sweep):
    options = ["slurm_additional_parameters={no_requeue=true}", "gpus_per_node=0"]
    driver = sweep.start(options=options)
    slurm("scancel", "--signal=USR2", stopped := sweep.under_way()[0])
    until(lambda: stopped not in alive())
    assert "GPU" not in sweep.finish(driver)
