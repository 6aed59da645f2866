"""How the time to run, and to compile, grows with each size."""

import math
from typing import Any

import jax

import powers_jax as pj
from benchmarks import timing
from benchmarks.timing import Rows
from powers_jax.simulation.tracing import traces_for

_COMPILING: list[float] = []


def _listen(event: str, duration_secs: float, **_: Any) -> None:
    if event.endswith(("jaxpr_to_mlir_module_duration", "backend_compile_duration")):
        _COMPILING.append(duration_secs)


def _cost(mdp: pj.MDP, runs: int, episodes: int) -> tuple[float, float]:
    """Seconds for the whole sweep, and for compiling it afresh."""
    traces_for.cache_clear()
    jax.clear_caches()
    work, before = timing.sweep(mdp, runs, episodes), len(_COMPILING)
    work()
    return timing.seconds(work), sum(_COMPILING[before:])


def sizes() -> Rows:
    jax.monitoring.register_event_duration_secs_listener(_listen)

    def mixture(dim: int) -> pj.MDP:
        return pj.random_mixture(20, 4, dim, 10, concentration=1)

    paper, long = pj.hard_instance(), pj.hard_instance(horizon=200)
    usual = _cost(paper, 384, 1000)
    pairs: dict[str, Any] = {
        "runs, 384 to 3,840": (usual, _cost(paper, 3840, 1000)),
        "K, 1,000 to 10,000": (usual, _cost(paper, 384, 10_000)),
        "H, 20 to 200": (usual, _cost(long, 384, 1000)),
        "d, 16 to 160 (S 20, A 4, H 10)": (
            _cost(mixture(16), 64, 100),
            _cost(mixture(160), 64, 100),
        ),
    }
    for name, ((small, small_compile), (large, large_compile)) in pairs.items():
        yield {
            "ten times the": name,
            "time": f"{large / small:.1f} times",
            "exponent": f"{math.log10(large / small):.2f}",
            "compilation": f"{small_compile:.1f} s to {large_compile:.1f} s",
        }


def lazy() -> Rows:
    mdp, before = pj.continuous(), None
    for episodes in (200, 400, 800):
        took, _ = _cost(mdp, 32, episodes)
        exponent = f"{math.log(took / before, 2):.2f}" if before else ""
        yield {"K": episodes, "32 lazy runs": f"{took:.2f} s", "exponent in K": exponent}
        before = took
