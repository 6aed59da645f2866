"""The time and memory that a large transition list takes to read, as two locales save it."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.timing import Rows, child

_STATES, _ACTIONS, _WIDEST = 716, 25, 213
_READ = """
import time, powers_jax as pj
load, began = pj.load_mdp, time.process_time()
load({path!r}, horizon=20, start=0)
print(time.process_time() - began)
"""


def _text() -> str:
    """About 1.5 million transitions, with probabilities written in full."""
    random, lines = np.random.default_rng(0), ["state,action,next_state,probability,reward\n"]
    for state, action in np.ndindex(_STATES, _ACTIONS):
        count = int(np.clip(random.gamma(4, 21.2), 1, _WIDEST))
        successors = np.sort(random.choice(_STATES, count, replace=False))
        columns = successors, random.dirichlet(np.ones(count)), random.normal(0, 50, count).round(2)
        rows = zip(*(column.tolist() for column in columns), strict=True)
        lines += [f"{state},{action},{to},{chance},{paid}\n" for to, chance, paid in rows]
    return "".join(lines)


def transition_lists() -> Rows:
    text = _text()
    forms = {"commas": text, "semicolons, decimal commas": text.translate({44: ";", 46: ","})}
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{number}.csv") for number in range(len(forms))]
        for path, content in zip(paths, forms.values(), strict=True):
            path.write_text(content)
        tries = [[child(_READ.format(path=str(path)), True) for path in paths] for _ in range(3)]
    times = [min(float(one.lines[0]) for one in form) for form in zip(*tries, strict=True)]
    for name, time, first in zip(forms, times, tries[0], strict=True):
        yield {
            "file": name,
            "seconds": f"{time:.1f}",
            "over the plain file": f"{time / times[0]:.2f}",
            "peak MB": round(first.peak / 1e6),
        }
