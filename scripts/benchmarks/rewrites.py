"""What each of the compiler's rewrites gains: the CPU time of one batch without it."""

import os
import time
import timeit
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import powers_jax as pj
from benchmarks import timing
from benchmarks.timing import POWERS, Rows
from powers_jax.batching.forms import batched
from powers_jax.batching.hardware import Hardware
from powers_jax.batching.layouts import choose_layout
from powers_jax.batching.runner import Batch, Recipe, Runner, numbers_of
from powers_jax.compiler.switches import REWRITES
from powers_jax.simulation.problem import Problem

_ENOUGH = 1.1
_SHARED = pj.Powers(beta_hat=0.45, beta_tilde=0.1, beta_bar=0.1, share_stages=True)


def _garnet() -> pj.MDP:
    return pj.garnet(500, 6, 5, 20, "unknown")


def _large_lake() -> pj.MDP:
    return pj.from_gymnasium("FrozenLake-v1", 20, support="unknown", options={"map_name": "8x8"})


# Each has an MDP, a learner, an adversary, a number of runs, and the episodes that are timed.
_ROWS: dict[str, tuple[Callable[[], pj.MDP], pj.Learner, pj.Adversary, int, int]] = {
    "the paper's instance": (pj.hard_instance, POWERS, pj.Fixed(), 96, 500),
    "the same, one seed": (pj.hard_instance, POWERS, pj.Fixed(), 1, 2000),
    "the same, 12 seeds": (pj.hard_instance, POWERS, pj.Fixed(), 12, 2000),
    "RiverSwim": (pj.river_swim, POWERS, pj.Fixed(), 96, 200),
    "RiverSwim, `random` rewards": (pj.river_swim, pj.MdpE(), pj.Independent(), 96, 500),
    "FrozenLake 4×4": (lambda: pj.from_gymnasium("FrozenLake-v1", 100), POWERS, pj.Fixed(), 96, 60),
    "FrozenLake 8×8": (_large_lake, POWERS, pj.Fixed(), 1, 60),
    "the same, shared stages": (_large_lake, _SHARED, pj.Fixed(), 1, 30),
    "wide mixture": (lambda: pj.random_mixture(20, 4, 128, 10), POWERS, pj.Fixed(), 1, 200),
    "dense mixture": (lambda: pj.random_mixture(50, 10, 16, 20), POWERS, pj.Fixed(), 96, 20),
    "Garnet, `ucbvi`": (_garnet, pj.Ucbvi(share_stages=True), pj.Fixed(), 32, 20),
    "Garnet, `auto`": (_garnet, pj.Auto(), pj.Fixed(), 32, 10),
    "the paper's instance, `auto`": (pj.hard_instance, pj.Auto(), pj.Fixed(), 96, 300),
    "`continuous`": (pj.continuous, POWERS, pj.Fixed(), 32, 100),
}
# Where to look first. The other rows are tried only if it gains too little there.
_MADE_FOR = {
    "options": "wide mixture",
    "rows": "FrozenLake 4×4",
    "stages": "Garnet, `auto`",
    "repeats": "FrozenLake 4×4",
    "hashing": "RiverSwim, `random` rewards",
    "few_lanes": "FrozenLake 4×4",
    "single_product": "wide mixture",
    "single_block": "the same, shared stages",
    "identities": "FrozenLake 8×8",
}


def job(row: str, without: str) -> Callable[[], Any]:
    make, learner, adversary, runs, episodes = _ROWS[row]
    runner = Runner(Recipe(Problem(make(), adversary, episodes), learner, (episodes,)))
    layout = choose_layout(runner.traces, Hardware("cpu", 1, 1e10), runs, None, narrow=True)
    numbers = np.array([numbers_of(learner)] * layout.width, float)
    inputs = runner.inputs(Batch(np.arange(layout.width), numbers, layout))
    os.environ["POWERS_JAX_WITHOUT"] = without
    with pj.use_precision("float32"):
        program = batched("fast", runner.traces, layout, inputs, layout.width, jax.devices()[0])
    return lambda: program.advance(program.start(), [0, episodes])


def ratio(usual: Callable[[], Any], without: Callable[[], Any]) -> float:
    tries = [
        [timeit.timeit(one, timer=time.process_time, number=1) for one in (usual, without)]
        for _ in range(6)
    ]
    with_it, without_it = map(min, zip(*tries, strict=True))
    return without_it / with_it


def on_one_core() -> None:
    for rewrite in REWRITES:
        found = {}
        for row in sorted(_ROWS, key=lambda row: row != _MADE_FOR.get(rewrite)):
            found[row] = ratio(job(row, ""), job(row, rewrite))
            if found[row] >= _ENOUGH:
                break
        print(rewrite, f"{max(found.values()):.2f}", max(found, key=found.__getitem__), sep="\t")


def gains() -> Rows:
    code = "from benchmarks.rewrites import on_one_core; on_one_core()"
    for line in timing.child(code, one_core=True).lines:
        rewrite, times, row = line.split("\t")
        yield {"rewrite": f"`{rewrite}`: {REWRITES[rewrite]}", "on": row, "cost without it": times}
