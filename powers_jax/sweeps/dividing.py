"""Dividing a sweep into batches, so that every device has work and few lanes are padding."""

import dataclasses
import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from powers_jax._version import VERSION
from powers_jax.batching.hardware import Hardware
from powers_jax.batching.layouts import Layout, batch_bytes, batch_count, choose_layout, state_bytes
from powers_jax.batching.runner import Batch, Runner, numbers_of
from powers_jax.batching.tracing import Traces
from powers_jax.errors import notice
from powers_jax.learners.base import held_by, with_all_held
from powers_jax.learners.wrapper import Wrapper
from powers_jax.simulation.problem import PerSeed
from powers_jax.store.digests import digest
from powers_jax.store.manifest import Manifest, seeds_in
from powers_jax.store.states import Saved, furthest
from powers_jax.sweeps.planning import Group, Plan

_WIDE_ENOUGH = 256  # Runs. A group is spread over all devices if each still gets this many.
# A narrower batch on a CPU is one more compilation, so the padding has to cost something: this
# many steps a run, or in tuning, which compiles the wide one anyway, this many bytes × episodes.
_NARROW_STEPS, _NARROW_WORK = 10**4, 2 * 10**8


class Cohort(NamedTuple):
    """Runs of one group that start from the same episode, and how they are divided."""

    group: Group
    layout: Layout
    rows: np.ndarray  # [runs]  each one's setting
    columns: np.ndarray  # [runs]  the place of its seed
    batches: int
    saved: Saved | None

    @property
    def runner(self) -> Runner:
        return self.group.runner

    @property
    def bytes(self) -> int:
        return batch_bytes(self.runner.traces, self.layout.width, self.layout.gpu)


class Job(NamedTuple):
    cohort: Cohort
    batch: Batch
    keys: list[str]  # of each run's setting
    lineages: list[str]  # what names them whatever K is, if final states are kept

    @property
    def runner(self) -> Runner:
        return self.cohort.runner


def checked(
    groups: list[Group], missing: np.ndarray, hardware: Hardware, width: int | None
) -> list[Group]:
    """Trace and check every group that has runs `missing`, so mistakes show before any work."""
    groups = [group for group in groups if missing[group.rows].any()]
    for group in groups:
        choose_layout(group.runner.traces, hardware, 1, width)
        group.check()
    _suggest_wrappers(groups)
    return groups


def _suggest_wrappers(groups: list[Group]) -> None:
    """To any other learner, one that it holds is a constant of the program."""
    settings = defaultdict(set)
    for outer in (one for group in groups for one in with_all_held(group.recipe.learner)):
        for name, held in () if isinstance(outer, Wrapper) else held_by(outer).items():
            settings[type(outer), name, type(held)].add(tuple(numbers_of(held)))
    for cls in dict.fromkeys(key[0] for key, numbers in settings.items() if len(numbers) > 1):
        notice(
            f"{cls.__name__} compiles again for each setting of the learner that it holds; "
            "as a subclass of `pj.Wrapper` it would compile a grid once"
        )


def shapes_of(runner: Runner) -> str:
    """State is only taken up by the same version, in the same form."""
    traces = runner.traces
    leaves = [(leaf.shape, str(leaf.dtype)) for leaf in jax.tree.leaves(traces.progress)]
    return digest(VERSION, leaves, traces.carried, traces.metrics)


def suiting(saved: Iterable[Saved], runner: Runner) -> list[Saved]:
    """Those that this runner can go on from."""
    shapes, recipe = shapes_of(runner), runner.recipe
    return [
        one
        for one in saved
        if one.shapes == shapes and one.form not in recipe.avoid
        if one.records == recipe.records[: len(one.records)]
    ]


def devices_for(sizes: Sequence[int], devices: int) -> list[int]:
    """Over how many devices to spread each of several sets of runs."""
    total = sum(sizes)
    by_share = [-(-devices * size // total) for size in sizes]
    return [
        min(n, devices, max(d, n // _WIDE_ENOUGH)) for n, d in zip(sizes, by_share, strict=True)
    ]


def _starts(
    group: Group,
    plan: Plan,
    saved: dict[str, list[Saved]],
    missing: np.ndarray,
    free_of_k: dict[Any, bool],
) -> Iterator[tuple[Saved | None, np.ndarray, np.ndarray]]:
    """The missing runs of a group, by the file that each goes on from. `saved` is by setting."""
    runner, sweep, manifest = group.runner, plan.sweep, plan.manifest
    if isinstance(runner.recipe.problem.mdp, PerSeed):  # Fewer instances to build per batch.
        columns, places = np.nonzero(missing[group.rows].T)
    else:
        places, columns = np.nonzero(missing[group.rows])
    rows = group.rows[places]
    settings = [manifest["settings"][row] for row in group.rows] if saved else []
    asked = [setting.get(name) for setting in settings for name in ("key", "lineage")]
    files = {one.path: one for name in asked for one in saved.get(name, ())}
    if not files or not (best := furthest(suiting(files.values(), runner))):
        yield None, rows, columns
        return
    known = {key for key, _ in best}

    def lineage(row: int) -> str | None:
        if (name := manifest["settings"][row].get("lineage")) not in known:
            return None
        learner = sweep.settings[row].learner
        zeros = tuple(bool(np.all(leaf == 0)) for leaf in jax.tree.leaves(learner))
        if (program := (runner.traces, zeros)) not in free_of_k:
            free_of_k[program] = not runner.uses_episodes(learner)
        return name if free_of_k[program] else None

    names = {row: (manifest["settings"][row]["key"], lineage(row)) for row in set(rows.tolist())}
    runs = defaultdict(list)
    for run, (row, seed) in enumerate(
        zip(rows.tolist(), sweep.seeds[columns].tolist(), strict=True)
    ):
        start = next((best[n, seed] for n in names[row] if n and (n, seed) in best), None)
        runs[start and start.path].append(run)
    for path, places_here in runs.items():
        yield files[path] if path else None, rows[places_here], columns[places_here]


def cohorts_of(
    plan: Plan,
    missing: np.ndarray,
    saved: list[Saved],
    hardware: Hardware,
    width: int | None = None,
    tuning: bool = False,
    widest: Mapping[Traces, int] | None = None,
) -> list[Cohort]:
    """`widest` has the programs whose batches ran out of memory, and how wide they may be."""
    by_setting, free_of_k = defaultdict(list), dict[Any, bool]()
    for one in saved:
        for key in set(one.keys):
            by_setting[key].append(one)
    starts = [
        (group, *start)
        for group in plan.groups
        if missing[group.rows].any()
        for start in _starts(group, plan, by_setting, missing, free_of_k)
    ]
    shares, cohorts = devices_for([len(rows) for _, _, rows, _ in starts], hardware.workers), []
    for (group, start, rows, columns), devices in zip(starts, shares, strict=True):
        runner = group.runner
        problem, share = runner.recipe.problem, dataclasses.replace(hardware, workers=devices)
        narrow = problem.episodes * state_bytes(runner.traces) >= _NARROW_WORK
        narrow |= not tuning and problem.episodes * problem.example.horizon >= _NARROW_STEPS
        layout = choose_layout(runner.traces, share, len(rows), width, narrow)
        if widest and layout.width > widest.get(runner.traces, layout.width):
            layout = choose_layout(runner.traces, share, len(rows), widest[runner.traces])
        # A CPU's batch takes as long half full, so more of them would not help.
        even = 1 if hardware.platform == "cpu" or width else devices
        cohorts.append(
            Cohort(group, layout, rows, columns, batch_count(len(rows), layout.width, even), start)
        )
    return cohorts


def batches_at_once(cohorts: list[Cohort], hardware: Hardware) -> int:
    """CPU threads share one memory budget; each accelerator has its own."""
    if hardware.platform != "cpu" or not cohorts:
        return hardware.workers
    return max(1, min(hardware.workers, int(hardware.memory // max(c.bytes for c in cohorts))))


def _jobs_of(cohort: Cohort, plan: Plan) -> Iterator[Job]:
    sweep, manifest = plan.sweep, plan.manifest
    numbers = {row: numbers_of(sweep.settings[row].learner) for row in set(cohort.rows.tolist())}
    for part in np.array_split(np.arange(len(cohort.rows)), cohort.batches):
        rows = cohort.rows[part].tolist()
        own = np.array([numbers[row] for row in rows], float)
        settings = [manifest["settings"][row] for row in rows]
        lineages = [setting["lineage"] for setting in settings if "lineage" in setting]
        batch = Batch(sweep.seeds[cohort.columns[part]], own, cohort.layout)
        yield Job(cohort, batch, [setting["key"] for setting in settings], lineages)


def jobs(cohorts: list[Cohort], plan: Plan) -> Iterator[Job]:
    """One batch for each program comes first, so that they compile side by side."""
    streams = [_jobs_of(cohort, plan) for cohort in cohorts]
    firsts = {
        (c.runner.traces, c.layout): s for c, s in zip(cohorts[::-1], streams[::-1], strict=True)
    }
    return itertools.chain(map(next, reversed(firsts.values())), *streams)


def shares(plan: Plan, missing: np.ndarray, count: int) -> list[np.ndarray]:
    """The runs of each of `count` independent jobs, as flat places in `missing`."""
    groups = []
    for rows in (group.rows for group in plan.groups):
        places, columns = np.nonzero(missing[rows])
        groups += [rows[places] * missing.shape[1] + columns] * (len(places) > 0)
    spread = devices_for(list(map(len, groups)), count)
    pieces = [p for runs, n in zip(groups, spread, strict=True) for p in np.array_split(runs, n)]
    return [np.concatenate(pieces[job::count]) for job in range(min(count, len(pieces)))]


def parts_of_runs(manifest: Manifest, count: int) -> np.ndarray:
    """[settings, seeds]: to which of `count` parts each run belongs, whatever is done already.

    The runs are dealt out in turn, a learner at a time, so each part gets its share of a slow one.
    """
    kinds = [(setting["label"], setting["episodes"]) for setting in manifest["settings"]]
    turns, seeds = np.argsort(sorted(range(len(kinds)), key=kinds.__getitem__)), seeds_in(manifest)
    return (turns[:, None] * len(seeds) + np.arange(len(seeds))) % count
