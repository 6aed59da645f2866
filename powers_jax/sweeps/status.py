"""How far the sweep in a folder has come, for `powers status`."""

import contextlib
import json
import time
from collections import Counter
from pathlib import Path
from typing import Any

from tqdm import tqdm

from powers_jax.errors import JobsFailed
from powers_jax.store.chunks import FolderStore
from powers_jax.store.results import Results
from powers_jax.sweeps.engines.slurm_queue import ENDED, WORKING, Queue
from powers_jax.sweeps.results import opened

_STALE_SECONDS = 90  # A process that has been silent for this long is taken for dead.


def _beats(folder: Path) -> list[dict[str, Any]]:
    found = []
    for path in (folder / "progress").glob("[!.]*.json"):
        with contextlib.suppress(OSError, ValueError, KeyError):
            if time.time() - (beat := json.loads(path.read_bytes()))["time"] < _STALE_SECONDS:
                found.append(beat)
    return found


def _jobs(folder: Path) -> tuple[str, list[dict[str, int]], bool]:
    """A line on the SLURM jobs, the work of those that wait, and whether any is at work."""
    queue = Queue(folder)
    try:
        states = queue.states()
    except JobsFailed as error:
        return f"jobs: unknown, since {error}", [], True
    if not states:
        return "", [], True
    words = {"COMPLETED": "done", "SUSPENDED": "suspended", "STOPPED": "suspended"}
    words |= dict.fromkeys(ENDED - {"COMPLETED"}, "failed") | dict.fromkeys(WORKING, "running")
    kinds = {job: words.get(state, "queued") for job, state in states.items()}
    counts, loads = Counter(kinds.values()), queue.recorded()["jobs"]
    shown = ["done", "running", "queued", *["suspended"] * ("suspended" in counts), "failed"]
    line = "jobs: " + ", ".join(f"{counts[word]} {word}" for word in shown)
    line += f" (the logs are in {queue.folder})" * ("failed" in counts)
    waiting = [loads[job] for job, kind in kinds.items() if kind == "queued" and job in loads]
    return line, waiting, "running" in counts


def _report(results: Results, folder: Path, more_to_come: bool) -> list[str]:
    (jobs, waiting, at_work), beats = _jobs(folder), _beats(folder)
    beats = beats if at_work or not jobs else []
    done, failed = int(results.done.sum()), int(results.failed.sum())
    left = results.done.size - done
    running = min(left, sum(beat["running"] for beat in beats))
    asked = sum(load["runs"] for load in (*beats, *waiting))
    queued = max(0, min(left, asked) - running)
    counts = f"{done - failed:,} done, {running:,} running, {queued:,} queued, {failed:,} failed"
    idle = left - running - queued
    lines = [f"{results.metadata['name']}: {results.done.size:,} runs", f"runs: {counts}"]
    lines[-1] += f", {idle:,} not started" * (idle > 0)
    lines += [jobs] * bool(jobs)
    if pace := sum(beat["pace"] for beat in beats):
        seconds = sum(load["episodes"] for load in (*beats, *waiting)) / pace
        lines.append(
            f"time left: about {tqdm.format_interval(seconds)}" + " in this round" * more_to_come
        )
    elif running or queued or (jobs and at_work):
        lines.append("time left: not known until some runs have made progress")
    elif left:
        lines.append("Nothing is at work on it. The same command resumes.")
    else:
        lines.append("time left: none")
    return lines


def status(folder: Path) -> str:
    """Of the tuning runs while those go on, and otherwise of the sweep itself."""
    store = FolderStore(folder, writing=False)
    trials = store.tuning()
    manifest, candidates = store.manifest(), trials.manifest()
    if candidates is not None and (manifest is None or _beats(folder / "tuning")):
        return "\n".join(_report(opened(folder / "tuning"), folder / "tuning", True))
    return "\n".join(_report(opened(folder), folder, False))
