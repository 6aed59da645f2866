"""How the time to run, and to compile, grows with each size."""

import math
from typing import Any

import jax

import powers_jax as pj
from benchmarks import timing
from benchmarks.timing import Rows
from powers_jax.batching import programs

_COMPILING: list[float] = []


def _listen(event: str, duration_secs: float, **_: Any) -> None:
    if event.endswith(("jaxpr_to_mlir_module_duration", "backend_compile_duration")):
        _COMPILING.append(duration_secs)


def _compilation(job: timing.Job) -> float:
    programs._cached_program.cache_clear()
    jax.clear_caches()
    before = len(_COMPILING)
    job.work()
    return sum(_COMPILING[before:])


def sizes() -> Rows:
    jax.monitoring.register_event_duration_secs_listener(_listen)

    def mixture(dim: int) -> pj.MDP:
        return pj.random_mixture(20, 4, dim, 10, concentration=1)

    paper, long = pj.hard_instance(), pj.hard_instance(horizon=200)
    usual = timing.sweep(paper, 384, 1000)
    pairs = {
        "runs, 384 to 3,840": (usual, timing.sweep(paper, 3840, 1000)),
        "K, 1,000 to 10,000": (usual, timing.sweep(paper, 384, 10_000)),
        "H, 20 to 200": (usual, timing.sweep(long, 384, 1000)),
        "d, 16 to 160 (S 20, A 4, H 10)": (
            timing.sweep(mixture(16), 64, 100),
            timing.sweep(mixture(160), 64, 100),
        ),
    }
    for name, jobs in pairs.items():
        compilation = " to ".join(f"{_compilation(job):.1f} s" for job in jobs)
        small, large = (cost.whole for cost in timing.in_turns(*jobs))
        yield {
            "ten times the": name,
            "time": f"{large / small:.1f} times",
            "exponent": f"{math.log10(large / small):.2f}",
            "compilation": compilation,
        }


def lazy() -> Rows:
    mdp, lengths, before = pj.continuous(), (200, 400, 800), None
    costs = timing.in_turns(*(timing.sweep(mdp, 32, episodes) for episodes in lengths), rounds=3)
    for episodes, cost in zip(lengths, costs, strict=True):
        exponent = f"{math.log(cost.whole / before, 2):.2f}" if before else ""
        yield {"K": episodes, "32 lazy runs": f"{cost.whole:.2f} s", "exponent in K": exponent}
        before = cost.whole
