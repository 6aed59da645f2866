"""Run the sections named, or the usual ones, and print one Markdown table for each."""

import json
import os
import sys
import warnings

import powers_jax as pj
from benchmarks import (
    accuracy,
    cliffs,
    gpu,
    growth,
    learners,
    memory,
    ordinary,
    reading,
    revisions,
    rewrites,
    sizes,
    speed,
)
from powers_jax.batching.hardware import local_hardware
from powers_jax.sweeps.engines.base import local_environment

SECTIONS = {
    "speed": speed.paper,
    "parts": speed.parts,
    "general": speed.general,
    "latency": speed.latency,
    "cliffs": cliffs.ratios,
    "baseline": revisions.against_baseline,
    "learners": learners.oracles,
    "adversaries": learners.adversaries,
    "sizes": sizes.garnets,
    "large": sizes.large,
    "projections": sizes.projections,
    "reading": reading.transition_lists,
    "ordinary": ordinary.against_vmap,
    "check": ordinary.check,
    "rewrites": rewrites.gains,
    "gpu": gpu.compiler,
    "estimates": gpu.estimates,
    "growth": growth.sizes,
    "lazy": growth.lazy,
    "memory": memory.sweeps,
    "states": memory.states,
    "accuracy": accuracy.replay,
    "drift": accuracy.drift,
}
_BY_NAME_ONLY = ("baseline", "rewrites", "gpu", "estimates")


def main(names: list[str]) -> None:
    if not set(names) <= set(SECTIONS):
        sys.exit(f"usage: scripts/benchmark [{' | '.join(SECTIONS)}]...")
    os.environ["POWERS_JAX_CACHE"] = "off"  # Start-up figures include compilation.
    warnings.simplefilter("ignore", pj.Notice)
    machine = json.loads(local_environment()) | {"workers": local_hardware().workers}
    print(", ".join(f"{key} {value}" for key, value in machine.items()))
    for name in names or [name for name in SECTIONS if name not in _BY_NAME_ONLY]:
        print(f"\n## {name}\n", flush=True)
        for number, row in enumerate(SECTIONS[name]()):
            if number == 0:
                print(f"| {' | '.join(row)} |\n|{' --- |' * len(row)}")
            print(f"| {' | '.join(map(str, row.values()))} |", flush=True)


main(sys.argv[1:])
