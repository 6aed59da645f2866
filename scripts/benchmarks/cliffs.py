"""One step to the side of the headline case."""

import os
import re
import subprocess
import tempfile
from functools import partial
from typing import Any

import jax.numpy as jnp

import powers_jax as pj
from benchmarks import timing
from benchmarks.timing import Job, Rows, in_turns, sweep


class OwnBonus(pj.Powers):
    prunable = True

    def bonus(self, task: pj.Task, estimate: Any, step: Any) -> Any:
        return step.radius * jnp.minimum(pj.parts.width(step.ridge, step.phi), 1)


def ratios() -> Rows:
    """On the paper's instance."""
    mdp = pj.hard_instance()
    own = OwnBonus(beta_hat=0.45, beta_tilde=0.1, beta_bar=0.1)
    jobs = {
        "`random` rewards": sweep(mdp, 960, 1000, adversary=pj.Independent()),
        "a subclass with its own bonus": sweep(mdp, 3840, 1000, own),
        "auto": sweep(mdp, 960, 1000, pj.Auto()),
        "20 seeds": sweep(mdp, 20, 1000),
    }
    usual, *costs = in_turns(sweep(mdp, 1920, 1000), *jobs.values(), rounds=6)
    for name, cost in zip(jobs, costs, strict=True):
        yield {
            "case": name,
            "ratio": f"{cost.step / usual.step:.2f}",
            "to": "a step of POWERS in full batches",
        }
    # One run cannot use a second core.
    one_core = sweep(mdp, 960, 1000, workers=1)
    full, one = in_turns(one_core, sweep(mdp, 1, 1000), rounds=3)
    yield {
        "case": "one seed",
        "ratio": f"{one.step / full.step:.2f}",
        "to": "the same on one core",
    }
    with tempfile.TemporaryDirectory() as cache:
        first, again = in_turns(
            *(Job(partial(timing.powers_run, 20, cache=c), 1) for c in ("off", cache))
        )
    yield {
        "case": "20 seeds as a command, run again",
        "ratio": f"{again.whole / first.whole:.2f}",
        "to": f"the first time, {first.whole:.1f} s",
    }
    # A program that prints the "ns/step" of hand-written code on one core.
    if limit := os.environ.get("LIMIT_PROGRAM"):
        steps, theirs = [], []
        for _ in range(10):
            steps.append(timing.seconds(one_core.work) / one_core.steps)
            theirs.append(
                1e-9
                * float(re.findall(r"([\d.]+) ns", subprocess.check_output(limit, text=True))[0])
            )
        yield {
            "case": "one core",
            "ratio": f"{min(steps) / min(theirs):.2f}",
            "to": f"C++, {1e9 * min(theirs):.0f} ns",
        }
