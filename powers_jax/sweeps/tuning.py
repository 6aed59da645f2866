"""Choosing each learner's best setting on tuning seeds, and reporting it on fresh ones."""

import dataclasses
import itertools
from typing import Any

import numpy as np

from powers_jax import files
from powers_jax.batching.runner import numbers_of
from powers_jax.errors import InputError, notice, unknown
from powers_jax.experiments.experiment import (
    Across,
    Better,
    Experiment,
    Method,
    Sweep,
    Tuning,
    check_runs,
    sweep_of,
)
from powers_jax.simulation.metrics import BUILT_IN, DIAGNOSTICS, OF_CONSTRAINTS, SHIPPED
from powers_jax.store.chunks import Store, open_store
from powers_jax.store.faults import FAULT
from powers_jax.store.manifest import parts_of
from powers_jax.store.names import problem_key, problem_parts, shared_words
from powers_jax.store.results import Results, setting_rows
from powers_jax.sweeps.contests import Contest, contests_of, eliminate
from powers_jax.sweeps.criteria import Criterion, criterion_of
from powers_jax.sweeps.dispatch import complete
from powers_jax.sweeps.doubts import doubts_about
from powers_jax.sweeps.refining import refine
from powers_jax.sweeps.resources import Resources, driving
from powers_jax.sweeps.results import FIRST_TUNING_SEED, conclude, results_of
from powers_jax.sweeps.resuming import join

_SEEDS_PER_SEARCH = 2**20


def tune(
    experiment: Experiment,
    out: files.PathLike | None = None,
    *,
    seeds: int | None = None,
    method: Method | None = None,
    across: Across | None = None,
    metric: str | None = None,
    better: Better | None = None,
    rounds: int | None = None,
    search_seed: int | None = None,
    scheduler: Any = None,
    workers: int | None = None,
    memory_gb: float | None = None,
    batch_size: int | None = None,
    progress: bool = True,
    same_code: bool = False,
    plain: bool = False,
) -> Results:
    """Find the best setting for each problem and label, and run those afresh.

    The results hold the chosen settings on the experiment's seeds, which tuning never sees. Their
    attribute `tuning` holds every candidate.

    Args:
        experiment: The candidates.
        out: A folder for the results, as for `run`; the other arguments not named here are its too.
        seeds: How many tuning seeds; by default what the file's [tune] says, or 20.
        method: "grid" runs every setting on all of them; "halving" drops poor settings early;
            "refine" starts from the settings given, and draws new ones around the leaders.
        across: "rewards" picks one setting for all adversaries, by how it does against the worst.
        metric: What to choose by; by default the regret.
        better: Whether "more" or "less" of the metric is better, where that is not known.
        rounds: In how many rounds "refine" draws new settings; by default 4.
        search_seed: A number other than 0 gives a second search, with other tuning seeds.

    Example:
        >>> learners = pj.grid(pj.Oppo, beta=pj.log_grid(0.1, 10, 5))
        >>> results = pj.tune(pj.Experiment(pj.river_swim(), learners, episodes=50), seeds=4)
    """
    sweep, store = sweep_of(experiment), open_store(out)
    resources = Resources(
        scheduler, workers, memory_gb, batch_size, progress, same_code, plain, tuning=True
    )
    given: dict[str, Any] = {"seeds": seeds, "method": method, "across": across}
    given |= {"metric": metric, "better": better, "rounds": rounds, "search_seed": search_seed}
    if metric not in (None, sweep.tuning.metric):  # The file's direction is of the file's metric.
        sweep = sweep._replace(tuning=dataclasses.replace(sweep.tuning, better=None))
    tuning = dataclasses.replace(sweep.tuning, **{k: v for k, v in given.items() if v is not None})
    if tuning.method != "refine" and (rounds or tuning.rounds != Tuning.rounds):
        notice(f'rounds has no effect, since the method is "{tuning.method}" and not "refine"')
    check_runs(len(sweep.settings), tuning.seeds)
    if sweep.seeds.max() >= FIRST_TUNING_SEED:
        raise InputError(f"seeds from {FIRST_TUNING_SEED} on are kept for tuning")
    if (old := store.manifest()) is not None and old["tuning"] is None:
        raise InputError(f"{out} holds a sweep that was not tuned; choose another folder")

    with driving(scheduler):
        while True:
            faults = len(store.notes(FAULT))
            results = _tuned(sweep._replace(tuning=tuning), store, resources)
            # A choice may rest on the runs of a program that has failed its check since.
            if len(store.notes(FAULT)) == faults:
                return results


def _trials(sweep: Sweep) -> Sweep:
    """The candidates on the tuning seeds, with no metric that the choice does not need."""
    tuning, own = sweep.tuning, dict(sweep.metrics)
    limited = all(setting.problem.example.constraint for setting in sweep.settings)
    if tuning.metric in SHIPPED.keys() - own:
        raise InputError(f'{tuning.metric} is recorded only with metrics = ["{tuning.metric}"]')
    if tuning.metric not in (known := (*BUILT_IN, *OF_CONSTRAINTS * limited, *own)):
        raise unknown("metric", tuning.metric, known)
    if (diagnose := tuning.metric in DIAGNOSTICS) and not sweep.options.diagnostics:
        raise InputError(f"{tuning.metric} is recorded only with diagnostics = true")
    first = FIRST_TUNING_SEED + tuning.search_seed * _SEEDS_PER_SEARCH
    return sweep._replace(
        settings=list(sweep.settings),
        name=f"{sweep.name}, tuning",
        seeds=first + np.arange(tuning.seeds, dtype=np.int64),
        options=dataclasses.replace(sweep.options, diagnostics=diagnose),
        metrics=tuple(one for one in sweep.metrics if one[0] == tuning.metric),
    )


def _search(
    trials: Sweep,
    contests: list[Contest],
    criterion: Criterion,
    store: Store,
    resources: Resources,
) -> tuple[list[int], Results]:
    """Each contest's best candidate. A round of all the contests is one sweep."""
    method = refine if trials.tuning.method == "refine" else eliminate
    searches = {place: method(contest, trials.tuning) for place, contest in enumerate(contests)}
    winners, plan = [0] * len(contests), join(store, trials, resources)
    for number in itertools.count(1):
        for place, search in list(searches.items()):
            try:
                next(search)
            except StopIteration as end:
                winners[place] = end.value
                del searches[place]
        if not searches:
            break
        if len(trials.settings) > len(plan.manifest["settings"]):
            check_runs(len(trials.settings), len(trials.seeds))
            plan = join(store, trials, resources, earlier=plan)
        wanted = np.zeros((len(trials.settings), len(trials.seeds)), bool)
        for contest in contests:
            wanted[contest.rows] = contest.met[:, None]
        # A round that is only replayed must not take later rounds' settings off the record.
        if (wanted & ~(results := results_of(plan)).done).any():
            complete(plan, resources, wanted, f"{trials.name}, round {number}")
            results = results_of(plan)
        losses = np.where(wanted, criterion.losses(results), np.nan)
        for contest in contests:
            contest.losses = losses[contest.rows]
    plan.claim()
    return winners, conclude(plan)


def _record(
    contests: list[Contest], winners: list[int], trials: Results, criterion: Criterion
) -> dict[str, Any]:
    """What the searches tried and what they leave in doubt, for the manifest."""
    manifest, (columns, rows) = trials.metadata, setting_rows(trials.metadata)
    tuned, warnings, problems = {}, [], problem_parts(manifest)
    for contest, best in zip(contests, winners, strict=True):
        own = [rows[row] for row in contest.rows[:, 0]]
        tuned[own[0]["label"]] = [c for c in columns if len({row.get(c) for row in own}) > 1]
        settings = [manifest["settings"][row] for row in contest.rows[:, 0]]
        tried = [parts_of(manifest, setting)["learner"]["parameters"] for setting in settings]
        names = [name for one in tried for name in one]
        varied = [n for n in dict.fromkeys(names) if len({one.get(n) for one in tried}) > 1]
        tried = [{name: one[name] for name in varied if name in one} for one in tried]
        on = [problems[problem_key(manifest["settings"][row])] for row in contest.rows[0]]
        warnings += [
            f"{own[0]['label']} on {', '.join(shared_words(on))}: {doubt}"
            for doubt in doubts_about(contest, tried, best, trials, criterion)
        ]
    seeds, sizes = len(trials.seeds), [(c.given, c.rows.shape[1]) for c in contests]
    return {
        "runs": sum(int(contest.met.sum()) * contest.rows.shape[1] for contest in contests),
        "grid_runs": seeds * sum(given * problems for given, problems in sizes if given > 1),
        "tuned": tuned,
        "warnings": list(dict.fromkeys(warnings)),
    }


def _tuned(sweep: Sweep, store: Store, resources: Resources) -> Results:
    trials, criterion = _trials(sweep), criterion_of(sweep.tuning.metric, sweep.tuning.better)
    contests = contests_of(trials)
    winners, tried = _search(trials, contests, criterion, store.tuning(), resources)
    record = _record(contests, winners, tried, criterion)
    for warning in record["warnings"]:
        notice(warning)

    # In the experiment's order, in which a drawn setting stands where its label starts.
    places = {
        int(row): int(row if best < contest.given else first)
        for contest, best in zip(contests, winners, strict=True)
        for row, first in zip(contest.rows[best], contest.rows[0], strict=True)
    }
    rows = sorted(places, key=places.__getitem__)
    chosen = sweep._replace(settings=[trials.settings[row] for row in rows])
    # A wider grid may choose other settings. The tuning store has vouched for the experiment.
    plan = join(store, chosen, resources, vouched=True)
    manifest = plan.manifest
    for row, setting in zip(rows, manifest["settings"], strict=True):
        if row >= len(sweep.settings):  # The experiment alone could not make it again.
            setting["drawn"] = [float(n) for n in numbers_of(trials.settings[row].learner)]
    how = dataclasses.asdict(sweep.tuning) | criterion._asdict()
    manifest["tuning"] = how | record | {"chosen": rows}
    complete(plan, resources)
    return conclude(plan)
