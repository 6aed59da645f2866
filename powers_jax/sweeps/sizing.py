"""Validating an experiment, and sizing it in memory, disk and time."""

import dataclasses
import time
from typing import Any

import jax
import numpy as np

from powers_jax.batching.checking import Unsound
from powers_jax.batching.hardware import Hardware, local_hardware, unused_accelerator
from powers_jax.batching.runner import Batch, numbers_of
from powers_jax.errors import notice
from powers_jax.experiments.experiment import Experiment, Sweep, sweep_of
from powers_jax.mdp.base import MDP
from powers_jax.readers.previews import preview
from powers_jax.store.chunks import Store
from powers_jax.sweeps import dividing
from powers_jax.sweeps.engines.base import OutOfMemory, advanced
from powers_jax.sweeps.planning import Plan, groups_of

_PROCESS_BYTES = 5 * 10**8  # Python, JAX and the compiler, as scripts/benchmark finds them.
_TRIAL_SECONDS, _SLICE_SECONDS = 5.0, 0.3


def _seconds(cohorts: list[dividing.Cohort], sweep: Sweep, hardware: Hardware) -> float:
    """The largest programs are tried. The others are taken to cost the same for their size."""
    sizes: dict[Any, float] = {}
    for one in cohorts:
        program = one.runner.traces, one.layout
        sizes[program] = (
            sizes.get(program, 0) + one.batches * one.runner.recipe.problem.episodes * one.bytes
        )
    examples = {(one.runner.traces, one.layout): one for one in cohorts}
    began, device, compiling, rates = (
        time.monotonic(),
        jax.local_devices()[0],
        [],
        dict[Any, float](),
    )
    for program in sorted(sizes, key=sizes.__getitem__, reverse=True):
        if rates and time.monotonic() - began > _TRIAL_SECONDS:
            break
        one, start = examples[program], time.monotonic()
        numbers = np.array([numbers_of(sweep.settings[one.rows[0]].learner)], float)
        batch = Batch(sweep.seeds[:1], numbers, one.layout)
        while isinstance(first := advanced(one.runner, batch, None, 0, device), OutOfMemory):
            if (width := batch.layout.width) == 1:
                raise first.refusal(one.runner)
            batch = batch._replace(layout=dataclasses.replace(one.layout, width=width // 2))
        if isinstance(first, Unsound):
            raise first
        compiling.append((middle := time.monotonic()) - start)
        second = one.runner.advance(batch, first, _SLICE_SECONDS, device)
        played = max(second.episodes - first.episodes, 1) * batch.layout.width / one.layout.width
        rates[program] = (time.monotonic() - middle) / played / one.bytes
    usual = np.median(list(rates.values()))
    work = sum(size * rates.get(program, usual) for program, size in sizes.items())
    at_once = min(dividing.batches_at_once(cohorts, hardware), sum(one.batches for one in cohorts))
    return float((work + np.mean(compiling) * len(sizes)) / at_once)


def _constraint(mdp: MDP) -> dict[str, Any]:
    names = ("budget", "least_cost", "binds", "multiplier")
    return {name: getattr(mdp.constraint, name) for name in names if mdp.constraint}


def check(experiment: Experiment, *, trial: bool = False) -> dict[str, Any]:
    """Validate an experiment and size it for this machine.

    `optimal_value` and `uniform_value` are those of the first MDP; `mdps` has them for each.
    Under a constraint, so are `budget`, `least_cost`, `binds` and `multiplier`.
    `series` has the first rows of each reward sequence, with its actions.

    Args:
        experiment: What to check.
        trial: Whether to compile and run it for a few seconds, which adds the estimate `seconds`.

    Example:
        >>> sizes = pj.check(pj.Experiment(pj.hard_instance(), pj.Oppo(beta=1), episodes=1000))
    """
    sweep, hardware = sweep_of(experiment), local_hardware()
    if unused := unused_accelerator():
        notice(unused)
    seeds = len(sweep.seeds)
    everything = np.broadcast_to(True, (len(sweep.settings), seeds))
    groups = dividing.checked(groups_of(sweep), everything, hardware, None)
    cohorts = dividing.cohorts_of(Plan(sweep, groups, {}, Store()), everything, [], hardware)
    problems = [setting.problem for setting in sweep.settings]
    mdps = [
        {
            "name": mdp.name,
            "states": len(mdp.initial),
            "actions": mdp.reward_table.shape[2],
            "dim": mdp.dim,
            "horizon": mdp.horizon,
            "support": mdp.support,
            "state_names": getattr(mdp, "state_names", None),
            "action_names": getattr(mdp, "action_names", None),
            "optimal_value": mdp.optimal_value,
            "uniform_value": mdp.uniform_value,
            **_constraint(mdp),
        }
        for mdp in dict.fromkeys(problem.example for problem in problems)
    ]
    previews = (
        preview(getattr(problem.adversary, "tables", None), problem.example)
        for problem in dict.fromkeys(problems)
    )
    series = list({str(one): one for one in previews if one}.values())
    batches = dividing.batches_at_once(cohorts, hardware) * max(one.bytes for one in cohorts)
    number = np.dtype(sweep.options.precision).itemsize
    recorded = sum(
        len(g.rows) * len(g.runner.recipe.records) * len(g.runner.traces.metrics) for g in groups
    )
    return {
        "optimal_value": mdps[0]["optimal_value"],
        "uniform_value": mdps[0]["uniform_value"],
        **_constraint(problems[0].example),
        "settings": len(problems),
        "runs": len(problems) * seeds,
        "steps": seeds * sum(problem.episodes * problem.example.horizon for problem in problems),
        "compilations": len({(one.runner.traces, one.layout) for one in cohorts}),
        "memory_bytes": _PROCESS_BYTES + batches,
        "disk_bytes": seeds * recorded * number,
        "platform": hardware.platform,
        **({"seconds": _seconds(cohorts, sweep, hardware)} if trial else {}),
        "mdps": mdps,
        "series": series,
    }
