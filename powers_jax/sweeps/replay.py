"""Playing stored runs of a user's code again, with today's checked program.

That checks the runs of a version that had no check, and shows that code is unchanged when an
upgrade has changed its trace. It is a sweep like any other, in a store of its own, so it runs on
the same machines and resumes after a kill.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from powers_jax.errors import notice
from powers_jax.store.caveats import REPLAY, Verdicts
from powers_jax.store.chunks import Index
from powers_jax.store.manifest import ranges_of
from powers_jax.sweeps.dispatch import complete
from powers_jax.sweeps.engines.slurm import Slurm
from powers_jax.sweeps.planning import Plan
from powers_jax.sweeps.resources import Resources
from powers_jax.sweeps.results import agreement

_SAMPLE = 256  # Runs of each program. They miss a fault in 2% of the runs once in 176 times.
# Between the fast and the plain form, one run of POWERS took another path in 320,000 steps.
_STEPS_TO_DIVERGE = 10**5


class _Run(NamedTuple):
    row: int
    seed: int
    chunk: str
    last: bool  # in its chunk, which puts it on the highest lane of a batch


class Outcome(NamedTuple):
    stored: list[_Run]
    replayed: int
    differing: list[_Run]
    by_rounding: bool  # whether that accounts for them

    @property
    def agrees(self) -> bool:
        return not self.differing or self.by_rounding


def _stored(plan: Plan, unproved: Collection[int]) -> list[_Run]:
    """The unchecked runs, and all those of the settings `unproved`, on whichever seeds."""
    rows = defaultdict(list)
    for row, setting in enumerate(plan.manifest["settings"]):
        if "program" in setting:
            rows[setting["key"]].append(row)
    verdicts, runs = Verdicts(plan.store, plan.manifest), []
    for name, chunk in plan.store.chunks() if rows else ():
        asked = [
            [row for row in rows.get(key, ()) if verdict == "unchecked" or row in unproved][:1]
            for key, verdict in zip(chunk.keys.tolist(), verdicts.of(name, chunk), strict=True)
        ]
        pairs = zip(chunk.setting.tolist(), chunk.seed.tolist(), strict=True)
        found = [_Run(row, seed, name, False) for key, seed in pairs for row in asked[key]]
        runs += [*found[:-1], *(run._replace(last=True) for run in found[-1:])]
    return runs


def _sample(plan: Plan, runs: list[_Run], wholly: Collection[int]) -> set[_Run]:
    """One run of every setting, and for each program some at random and some on high lanes."""
    shuffled = [runs[place] for place in np.random.default_rng(0).permutation(len(runs))]
    pools = defaultdict(list)
    for run in shuffled:
        program = plan.manifest["settings"][run.row]["program"].partition("/")[0]
        pools[program, run.last].append(run)
    chosen = {run for pool in pools.values() for run in pool[:_SAMPLE]}
    return chosen | {*{r.row: r for r in shuffled}.values(), *(r for r in runs if r.row in wholly)}


def _compared(
    plan: Plan, again: Plan, resources: Resources, runs: set[_Run]
) -> dict[_Run, tuple[np.ndarray, bool]]:
    """For each run, the records at which it agrees, and whether it does to the last bit."""
    index = Index(again.manifest)
    column = {seed: place for place, seed in enumerate(index.seeds.tolist())}
    wanted, by_chunk = np.zeros(index.shape, bool), defaultdict(list)
    for run in runs:
        wanted[run.row, column[run.seed]] = True
        by_chunk[run.chunk].append(run)
    fresh: dict[tuple[int, int], dict[str, np.ndarray]] = {}
    # Another process that shares the folder may clear the replay away when it has its answer.
    while any((run.row, column[run.seed]) not in fresh for run in runs):
        complete(again, resources, wanted, f"{plan.sweep.name}, checking stored runs")
        for _, chunk, places, rows, columns in index.scan(again.store):
            for place, *where in zip(places, rows.tolist(), columns.tolist(), strict=True):
                fresh[where[0], where[1]] = chunk.run(place)
    found = {}
    for name, chunk in plan.store.chunks(list(by_chunk)):
        place_of = {run: place for place, run in enumerate(chunk.runs)}
        for run in by_chunk[name]:
            old = chunk.run(place_of[plan.manifest["settings"][run.row]["key"], run.seed])
            new = fresh[run.row, column[run.seed]]
            exact = np.array_equal(new["regret"], old["regret"], equal_nan=True)
            found[run] = agreement(new, old), exact
    return found


def _may_be_rounding(plan: Plan, found: dict[_Run, tuple[np.ndarray, bool]]) -> bool:
    """A last bit can move one draw, and the run then takes another path. That is rare, comes at
    any episode, and needs the last bits of the other runs to have changed too."""
    problems = (plan.sweep.settings[run.row].problem for run in found)
    steps = sum(problem.episodes * problem.example.horizon for problem in problems)
    differing = [same for same, _ in found.values() if not same.all()]
    rare = len(differing) <= min(steps / _STEPS_TO_DIVERGE, len(found) / 5)
    late = 2 * sum(same[0] for same in differing) >= len(differing)
    rounded = any(same.all() and not exact for same, exact in found.values())
    return rare and late and rounded and plan.sweep.options.precision == "float32"


def replay(
    plan: Plan, resources: Resources, own_keys: list[str], unproved: dict[int, bool]
) -> Outcome | None:
    """None if no stored run is in doubt. `own_keys` name the settings by today's programs.

    `unproved` has the settings that took over another program's runs, and whether their source
    differs too. A sample cannot clear edited source, so all of those runs are played.
    """
    if not (stored := _stored(plan, unproved)):
        return None
    if isinstance(cluster := resources.scheduler, Slurm) and cluster.detach:
        notice("stored runs have to be replayed first, so this command waits for those jobs")
        resources = dataclasses.replace(
            resources, scheduler=dataclasses.replace(cluster, detach=False)
        )
    seeds = np.unique([run.seed for run in stored])
    settings = [
        {name: value for name, value in setting.items() if name != "lineage"} | {"key": key}
        for setting, key in zip(plan.manifest["settings"], own_keys, strict=True)
    ]
    manifest = plan.manifest | {"seeds": ranges_of(seeds), "settings": settings}
    again = Plan(plan.sweep._replace(seeds=seeds), plan.groups, manifest, plan.store.inner(REPLAY))
    edited = {row for row, source_differs in unproved.items() if source_differs}
    found = _compared(plan, again, resources, _sample(plan, stored, edited))
    suspects = {run.row for run, (same, _) in found.items() if not same.all()}
    by_rounding = bool(suspects) and not suspects & edited and _may_be_rounding(plan, found)
    if by_rounding:  # Unless those few are the sample's only sight of a setting that has changed.
        found |= _compared(plan, again, resources, {r for r in stored if r.row in suspects})
        votes = dict.fromkeys(suspects, 0)
        for run in (run for run in found if run.row in suspects):
            votes[run.row] += 1 if found[run][0].all() else -1
        by_rounding = min(votes.values()) > 0 and _may_be_rounding(plan, found)
    again.store.delete()
    differing = sorted(run for run, (same, _) in found.items() if not same.all())
    return Outcome(stored, len(found), differing, by_rounding)


def record(plan: Plan, outcome: Outcome) -> None:
    keys = sorted({plan.manifest["settings"][run.row]["key"] for run in outcome.stored})
    chunks = sorted({run.chunk for run in outcome.stored})
    plan.store.add_note(REPLAY, {"keys": keys, "chunks": chunks, "agrees": outcome.agrees})
