"""How far the sweep in a folder has come, for `powers status`."""

import contextlib
import json
import time
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from powers_jax import files
from powers_jax.errors import JobsFailed, notice
from powers_jax.store.caveats import REPLAY, caveats
from powers_jax.store.chunks import FolderStore
from powers_jax.store.manifest import seeds_in
from powers_jax.store.results import Results
from powers_jax.sweeps.dividing import parts_of_runs
from powers_jax.sweeps.engines.base import device_in
from powers_jax.sweeps.engines.slurm import news_of
from powers_jax.sweeps.engines.slurm_queue import ENDED, WORKING, Queue
from powers_jax.sweeps.results import opened

_STALE_SECONDS = 90  # A process that has been silent for this long is taken for dead.


def _beats(folder: Path) -> list[dict[str, Any]]:
    found = []
    for path in (folder / "progress").glob("[!.]*.json"):
        with contextlib.suppress(OSError, ValueError, KeyError):
            beat = json.loads(path.read_bytes())
            if time.time() - beat["time"] < _STALE_SECONDS and not files.is_abandoned(path):
                found.append(beat)
    return found


def _jobs(queue: Queue) -> tuple[str, list[dict[str, int]], bool]:
    """A line on the SLURM jobs, the work of those that wait, and whether any is at work."""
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
    if reasons := sorted(set(queue.reasons.values())):
        line += f"; SLURM's reason for waiting: {', '.join(reasons)}"
    line += f" (the logs are in {queue.folder})" * ("failed" in counts)
    waiting = [loads[job] for job, kind in kinds.items() if kind == "queued" and job in loads]
    return line, waiting, "running" in counts


def _way_on(results: Results, folder: Path) -> str:
    last = FolderStore(folder, writing=False).manifest() or results.metadata
    place = {seed: column for column, seed in enumerate(results.seeds.tolist())}
    missing = ~results.done[:, [place[seed] for seed in seeds_in(last).tolist()]]
    if not missing.any():
        return "The last command is done; an experiment with the earlier seeds too does the rest."
    if count := last.get("parts"):
        parts = np.unique(parts_of_runs(last, count)[missing])
        return f"These parts are unfinished: {', '.join(f'{part}/{count}' for part in parts)}"
    return "The same command resumes."


def _report(results: Results, folder: Path, more_to_come: bool) -> list[str]:
    (jobs, waiting, at_work), beats = _jobs(queue := Queue(folder)), _beats(folder)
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
    devices = {beat["device"] for beat in beats if beat.get("device")}
    devices |= queue.devices()[0] if left else set()
    devices = devices or set(map(device_in, results.metadata["environments"]))
    lines += [f"device: {', '.join(sorted(devices))}"] * bool(devices)
    for news in (*news_of(queue), *(text for beat in beats for text in beat.get("unused", ()))):
        notice(news)
    if not left:
        lines.append("time left: none")
    elif pace := sum(beat["pace"] for beat in beats):
        seconds = sum(load["episodes"] for load in (*beats, *waiting)) / pace
        lines.append(
            f"time left: about {tqdm.format_interval(seconds)}" + " in this round" * more_to_come
        )
    elif running or queued or (jobs and at_work):
        lines.append("time left: not known until some runs have made progress")
    else:
        lines.append(f"Nothing is at work on it. {_way_on(results, folder)}")
    return lines


def status(folder: Path) -> str:
    """Of the tuning runs while those go on, and otherwise of the sweep itself."""
    store = FolderStore(folder, writing=False)
    trials = store.tuning()
    manifest, candidates = store.manifest(), trials.manifest()
    if candidates is not None and (manifest is None or _beats(folder / "tuning")):
        return "\n".join(_report(opened(folder / "tuning"), folder / "tuning", True))
    lines = _report(results := opened(folder), folder, False)
    for caveat in caveats(results.metadata):
        notice(caveat)
    if _beats(folder / REPLAY) or _jobs(Queue(folder / REPLAY))[1]:
        lines.append("Stored runs are being replayed, before the sweep goes on.")
    return "\n".join(lines)
