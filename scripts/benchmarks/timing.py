"""Clocks, child processes and the experiment that most sections time."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import powers_jax as pj
from field_oracles import ORACLES
from powers_jax.experiments import kinds

Rows = Iterator[dict[str, Any]]
RADII = (0.45, 0.1, 0.1)
POWERS = pj.Powers(beta_hat=RADII[0], beta_tilde=RADII[1], beta_bar=RADII[2])
_OPTIONS = {kind: options for kind, (_, options) in ORACLES.items()}
_OPTIONS |= {"oppo": {"beta": 0.3}, "ucrl_vtr": {"beta": 0.3}}
_OPTIONS["ucrl_vtr_plus"] = dict(zip(("beta_hat", "beta_tilde", "beta_bar"), RADII, strict=True))
LEARNERS = [POWERS] + [
    make(**_OPTIONS.get(kind, {}))
    for kind, make in kinds.LEARNERS.items()
    if kind not in ("powers", "recommended")
]

# On Linux getrusage would count the parent's memory too.
_REPORT_PEAK = """
import atexit, pathlib, re, resource
status = pathlib.Path("/proc/self/status")
atexit.register(lambda: print(
    1024 * int(re.search(r"VmHWM:\\s*(\\d+)", status.read_text())[1]) if status.exists()
    else resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
))
"""


class Child(NamedTuple):
    peak: int  # bytes of host memory
    lines: list[str]


class Job(NamedTuple):
    work: Callable[[], Any]
    steps: int


class Cost(NamedTuple):
    """In seconds."""

    whole: float  # the fastest try
    step: float
    compiling: float  # what the first try took beyond the fastest


def seconds(act: Callable[[], Any], repeats: int = 1) -> float:
    """The least of some tries."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        act()
        times.append(time.perf_counter() - began)
    return min(times)


def in_turns(*jobs: Job, rounds: int = 4) -> list[Cost]:
    """The jobs take turns, so that a busy spell on a shared machine does not slow just one."""
    tries = [[seconds(job.work) for job in jobs] for _ in range(rounds)]
    return [
        Cost(min(times), min(times) / job.steps, times[0] - min(times))
        for job, times in zip(jobs, zip(*tries, strict=True), strict=True)
    ]


def child(code: str, one_core: bool = False, cache: str = "off") -> Child:
    pin = "import os; os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})\n" * one_core
    done = subprocess.run(
        [sys.executable, "-c", pin + _REPORT_PEAK + code],
        capture_output=True,
        text=True,
        # With its bytecode kept, a checkout starts as an installed package does.
        env=os.environ | {"POWERS_JAX_CACHE": cache, "PYTHONDONTWRITEBYTECODE": ""},
    )
    if done.returncode:
        raise RuntimeError(done.stderr)
    *lines, peak = done.stdout.splitlines()
    return Child(int(peak), lines)


def command(*words: Any, one_core: bool = False, cache: str = "off") -> Child:
    return child(f"from powers_jax.cli import main; main({list(map(str, words))})", one_core, cache)


def powers_run(
    runs: int, episodes: int = 1000, one_core: bool = False, cache: str = "off"
) -> Child:
    """`powers run` on the paper's instance with default settings, from start to exit."""
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "paper.toml")).write_text(
            f"episodes = {episodes}\nseeds = {runs}\n[mdp]\nkind = 'hard_instance'\n"
            "[[learners]]\nkind = 'powers'\n"
            "beta_hat = {}\nbeta_tilde = {}\nbeta_bar = {}\n".format(*RADII)
        )
        return command("run", file, "--out", Path(folder, "out"), one_core=one_core, cache=cache)


def sweep(
    mdp: pj.MDP,
    runs: int,
    episodes: int,
    learner: pj.Learner = POWERS,
    workers: int | None = None,
    **options: Any,
) -> Job:
    experiment = pj.Experiment(mdp, learner, episodes=episodes, seeds=runs, **options)
    return Job(
        lambda: pj.run(experiment, workers=workers, progress=False), runs * episodes * mdp.horizon
    )


def nanoseconds(step: float) -> str:
    return f"{float(f'{step * 1e9:.3g}'):,.0f}"
