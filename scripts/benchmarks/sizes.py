"""MDPs of a real size: Garnets, a long list of transitions, and projections on a grid."""

import tempfile
from pathlib import Path

import numpy as np
from scipy import sparse

import powers_jax as pj
import sparse_ucbvi
from benchmarks import timing
from benchmarks.timing import LEARNERS, Job, Rows, in_turns, sweep

UCBVI = pj.Ucbvi(radius_scale=0.001, share_stages=True)
_EPISODES = 300


def garnet(states: int = 500, support: str = "unknown") -> pj.LinearMixtureMDP:
    return pj.garnet(states, 6, 5, 20, support)  # type: ignore[arg-type]


def garnet_steps() -> list[float]:
    """Seconds a step for SciPy, ucbvi, auto, and mdp_e with unknown and with known support."""
    mdp = garnet()
    kernel = sparse.csr_array(mdp.transitions()[0].reshape(-1, 500))
    given = (kernel, mdp.rewards[0], mdp.horizon, _EPISODES, 1.0)
    jobs = [Job(lambda: sparse_ucbvi.regret(*given), _EPISODES * mdp.horizon)]
    jobs += [sweep(mdp, 32, _EPISODES, one) for one in (UCBVI, pj.Auto(), pj.MdpE())]
    jobs += [sweep(garnet(support="known"), 32, _EPISODES, pj.MdpE())]
    return [cost.step for cost in in_turns(*jobs, rounds=3)]


def few_seeds(states: int) -> list[float]:
    """Seconds for 2 seeds of 100 episodes of auto: with compilation, and then without."""
    job = sweep(garnet(states), 2, 100, pj.Auto())
    return [timing.seconds(job.work) for _ in range(2)]


def _in_child(call: str, one_core: bool = False) -> tuple[list[float], int]:
    peak, lines = timing.child(f"from benchmarks import sizes; print(*sizes.{call})", one_core)
    return list(map(float, lines[-1].split())), peak


def _row(case: str, cost: str, ratio: float | None = None, to: str = "") -> dict[str, str]:
    return {"case": case, "cost": cost, "ratio": f"{ratio:.2f}" if ratio else "", "to": to}


def garnets() -> Rows:
    (scipy, ucbvi, auto, unknown, known), _ = _in_child("garnet_steps()", one_core=True)
    yield _row("500 states, one core: SciPy, one run", f"{scipy * 1e6:.1f} µs a step")
    for name, step in (("ucbvi", ucbvi), ("auto", auto)):
        yield _row(f"{name}, 32 seeds", f"{step * 1e6:.1f} µs a step", step / scipy, "SciPy")
    yield _row(
        "mdp_e, 32 seeds", f"{unknown * 1e6:.1f} µs a step", unknown / known, "known support"
    )
    ((_, small), _), ((whole, warm), peak) = (_in_child(f"few_seeds({n})") for n in (500, 5000))
    cost = f"{whole:.1f} s with compilation, {warm:.1f} s without, {peak / 1e9:.1f} GB"
    yield _row("5,000 states: auto, 2 seeds of 100 episodes", cost, warm / small, "500 states")


def projections() -> Rows:
    """One run of 100 episodes on a 10 × 10 grid with H = 25."""
    mdp = pj.grid_world(10, 10, 25)
    for learner in (learner for learner in LEARNERS if "reps" in learner.kind):
        (cost,) = in_turns(sweep(mdp, 1, 100, learner), rounds=2)
        yield {
            "learner": learner.kind,
            "ms a step": f"{cost.step * 1e3:.2f}",
            "compilation": f"{cost.compiling:.0f} s",
        }


def _write_large(path: Path) -> int:
    """716 states and 25 actions with up to 213 successors, the shape of ICU-Sepsis."""
    random, lines = np.random.default_rng(0), ["state,action,next_state,probability,reward"]
    for state, action in np.ndindex(716, 25):
        count = 213 if state == action == 0 else random.integers(1, 168)
        successors, chances = (
            random.choice(716, count, replace=False),
            random.dirichlet(np.ones(count)),
        )
        lines += [
            f"{state},{action},{t},{p!r},{int(t == 714)}"
            for t, p in zip(successors, chances.tolist(), strict=True)
        ]
    path.write_text("\n".join(lines))
    return len(lines) - 1


def large() -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        count, file = _write_large(Path(folder, "large.csv")), Path(folder, "large.toml")
        for command, kind in (
            ("check", "mdp_e"),
            ("run", "mdp_e"),
            ("run", "ucbvi"),
            ("run", "auto"),
            ("run", "psrl"),
        ):
            file.write_text(
                "episodes = 200\nseeds = 1\n"
                'mdp = { kind = "file", path = "large.csv", horizon = 20, start = 0 }\n'
                f'[[learners]]\nkind = "{kind}"\n' + "share_stages = true" * (kind != "mdp_e")
            )
            words, peaks = (
                [command, file, *["--out", Path(folder, kind)] * (command == "run")],
                list[int](),
            )
            took = timing.seconds(lambda w=words, p=peaks: p.append(timing.command(*w).peak))  # type: ignore[misc]
            yield {
                f"{count:,} transitions": f"{command} {kind}",
                "time": f"{took:.0f} s",
                "peak": f"{peaks[0] / 1e9:.1f} GB",
            }
