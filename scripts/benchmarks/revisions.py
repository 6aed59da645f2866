"""This checkout against the git revision that BASELINE names, by default the last commit."""

import os
import subprocess
import tempfile
from pathlib import Path

from benchmarks import timing
from benchmarks.timing import Rows, nanoseconds

_ROOT = Path(__file__).parents[2]
_LAKE = "from_gymnasium('FrozenLake-v1', {})"
# Each MDP as a call, with runs and episodes.
_PROBLEMS = {
    "the paper's instance": ("hard_instance()", 1920, 1000),
    "FrozenLake 4x4": (_LAKE.format(100), 64, 500),
    "FrozenLake 8x8, unknown support": (
        _LAKE.format("20, support='unknown', options={'map_name': '8x8'}"),
        2,
        500,
    ),
    "dense mixture": ("random_mixture(50, 10, 16, 20, concentration=1)", 64, 100),
    "wide mixture": ("random_mixture(20, 4, 128, 10, concentration=1)", 16, 200),
    "continuous": ("continuous()", 64, 300),
}
_TIMED = """
import sys, timeit, warnings
sys.path.insert(0, {source!r})
import powers_jax as pj
assert pj.__file__.startswith({source!r})
warnings.simplefilter("ignore")
mdp, learner = pj.{mdp}, pj.Powers(beta_hat={0}, beta_tilde={1}, beta_bar={2})
experiment = pj.Experiment(mdp, learner, episodes={episodes}, seeds={runs})
times = timeit.repeat(lambda: pj.run(experiment, progress=False), number=1, repeat=2)
print(min(times) / ({runs} * {episodes} * mdp.horizon))
"""


def _step(source: Path | str, mdp: str, runs: int, episodes: int) -> float:
    code = _TIMED.format(*timing.RADII, source=str(source), mdp=mdp, runs=runs, episodes=episodes)
    return float(timing.child(code).lines[-1])


def against_baseline() -> Rows:
    revision = os.environ.get("BASELINE", "HEAD")
    archive = subprocess.check_output(["git", "archive", revision, "powers_jax"], cwd=_ROOT)
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        for name, problem in _PROBLEMS.items():
            tries = [[_step(source, *problem) for source in (folder, _ROOT)] for _ in range(3)]
            before, now = map(min, zip(*tries, strict=True))
            yield {
                "problem": name,
                f"ns a step at {revision}": nanoseconds(before),
                "now": nanoseconds(now),
                "times as fast": f"{before / now:.2f}",
            }
