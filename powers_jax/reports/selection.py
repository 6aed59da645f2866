"""Which settings a report shows, in what order, and what it calls them."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from powers_jax.experiments.experiment import Better
from powers_jax.reports import style
from powers_jax.reports.names import Term, learner_name, metric_name, shown, symbol
from powers_jax.reports.statistics import Interval, mean_interval
from powers_jax.store.describing import off_default
from powers_jax.store.manifest import parts_of
from powers_jax.store.names import problem_key, problem_parts, readable_values, shared_words
from powers_jax.store.results import Results, column_of, mean_and_error, setting_rows
from powers_jax.sweeps.criteria import Criterion, best_first, criterion_of

REGRETS = ("regret", "dynamic_regret")
_SIGNS = {"less": 1, "more": -1}
_ROUNDING = {"float32": 1e-6, "float64": 1e-13}  # of the return


def brief(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def _of_problem(column: str) -> bool:
    return column.partition(".")[0] in ("mdp", "rewards", "feedback", "episodes")


def tunings_of(results: Results) -> list[dict[str, Any]]:
    """The record of each search behind the results; those of several folders name theirs."""
    own = results.metadata["tuning"]
    return [own] if own else results.metadata.get("tunings", [])


def criterion_for(results: Results, metric: str | None, better: Better | None) -> Criterion:
    """By default, what the results were tuned by, and otherwise the regret."""
    tuned = {Criterion(*(t[k] for k in Criterion._fields if k in t)) for t in tunings_of(results)}
    usual = tuned.pop() if len(tuned) == 1 else Criterion()
    if metric in (None, usual.metric):
        return usual._replace(better=better or usual.better)
    results.final(metric)  # A misspelt name is not one of unknown direction.
    return criterion_of(metric, better)


class View:
    """Results, with their settings grouped by problem and ranked by one criterion.

    `final` and `mean` are of its metric, with any penalty for breaking a constraint. `losses` are
    the same with less always better.
    """

    def __init__(self, results: Results, criterion: Criterion | None = None) -> None:
        self.results, self.criterion = results, criterion or criterion_for(results, None, None)
        self.columns, self.rows = setting_rows(results.metadata)
        self.final, self.losses = self.values(self.criterion.metric), self.criterion.losses(results)
        self._charged = self.criterion.charged(results)
        self.final[self._charged] = self.losses[self._charged] * _SIGNS[self.criterion.better]
        own_metrics = results.metadata.get("metrics", ())
        self.constrained = "violation" in results.metrics and "violation" not in own_metrics
        self.mean, self.error = mean_and_error(self.final, results.done)
        self._mean_loss = mean_and_error(self.losses, results.done)[0]
        self._keys = list(map(problem_key, results.metadata["settings"]))
        self._parts = problem_parts(results.metadata)
        problems: dict[Any, dict[Any, int]] = {}
        for row, setting in enumerate(results.metadata["settings"]):
            if results.done[row].any():  # A setting that was given twice counts once.
                own = problems.setdefault(self._keys[row], {})
                own.setdefault((setting["key"], setting["label"]), row)
        self.problems = [list(rows.values()) for rows in problems.values()]
        self.labels = list(dict.fromkeys(row["label"] for row in self.rows))
        self.problem_columns = [column for column in self.columns if _of_problem(column)]
        own_columns = [column for column in self.columns if not _of_problem(column)]
        self.learner_columns = [c for c in own_columns if c not in ("learner", "label", "problem")]
        self._by_label = self.by_label(range(len(self.rows)))
        self._named: dict[tuple[str, bool], dict[str, dict[Any, str]]] = {}

    @functools.cached_property
    def noise(self) -> np.ndarray:
        """[settings]: the regret that rounding alone could give.

        A long run may truly have little regret, and so may one whose rewards have a large offset.
        So it also stays far under one episode's return, and under the dynamic regret.
        """
        returns, dynamic = (
            np.nan_to_num(np.abs(self.results.final(metric))).max(1)
            for metric in ("return", "dynamic_regret")
        )
        share = _ROUNDING[self.results.metadata["options"]["precision"]]
        shares = np.minimum(share, [0.01 / row["episodes"] for row in self.rows])
        return np.minimum(shares * returns, np.maximum(1e-5 * dynamic, 1e-3))

    def values(self, metric: str) -> np.ndarray:
        """[settings, seeds], as `Results.final`, but a regret that is only rounding noise is 0."""
        final = self.results.final(metric)
        if metric in REGRETS:
            final[np.nan_to_num(np.abs(final)).max(1) <= self.noise] *= 0
        return final + 0.0  # Not −0.

    def varying(self, rows: Iterable[int], columns: Sequence[str]) -> list[str]:
        chosen = [self.rows[row] for row in rows]
        return [column for column in columns if len({row.get(column) for row in chosen}) > 1]

    def by_label(self, rows: Iterable[int]) -> dict[str, list[int]]:
        groups: dict[str, list[int]] = {}
        for row in rows:
            groups.setdefault(self.rows[row]["label"], []).append(row)
        return groups

    def ranked(self, rows: Sequence[int]) -> list[int]:
        """Best first, and settings with failed runs last."""
        return [rows[place] for place in best_first(self._mean_loss[list(rows)])]

    def leaders(self, rows: Sequence[int]) -> list[int]:
        """The best setting of each label."""
        return [self.ranked(group)[0] for group in self.by_label(rows).values()]

    def interval(self, row: int) -> Interval:
        return mean_interval(self.final[row, self.results.done[row]])

    def kind(self, row: int) -> str:
        """Of the learner, and of the one that it holds."""
        kind, base = self.rows[row]["learner"], self.rows[row].get("base")
        return f"{kind}({base})" if isinstance(base, str) else kind

    @functools.cached_property
    def looks(self) -> dict[str, int]:
        """The number of each label's line."""
        return style.looks({label: self.kind(rows[0]) for label, rows in self._by_label.items()})

    def label(self, row: int) -> str:
        return learner_name(self.rows[row]["label"], self.rows[row]["learner"])

    def _off_default(self, row: int) -> list[str]:
        manifest = self.results.metadata
        learner = parts_of(manifest, manifest["settings"][row])["learner"]
        names = off_default(learner["kind"], learner["parameters"])
        return [column_of(name, manifest.get("metrics", ())) for name in names]

    def parameters(self, row: int, *, whole: bool = False) -> Term:
        """The hyperparameters that tell a setting from others of its label, or that were tuned.

        `whole` adds all that differ from their defaults.
        """
        if (key := (label := self.rows[row]["label"], whole)) not in self._named:
            rows = self._by_label[label]
            named = set(self.varying(rows, self.learner_columns))
            named.update(c for t in tunings_of(self.results) for c in t["tuned"].get(label, ()))
            named.update(c for one in rows if whole for c in self._off_default(one))
            self._named[key] = {
                column: readable_values([self.rows[one].get(column) for one in rows])
                for column in self.learner_columns
                if column in named
            }
        given = {c: self.rows[row].get(c) for c in self._named[key]}
        texts = {c: self._named[key][c][v] for c, v in given.items() if v is not None}
        words = {c: shown(Term(text)).replace("log_det", "log det") for c, text in texts.items()}
        return Term(
            ", ".join(f"{c.removeprefix('learner.')}={text}" for c, text in texts.items()),
            ", ".join(f"{symbol(c)}={text}" for c, text in words.items()),
        )

    def name(self, row: int) -> str:
        label, parameters = self.label(row), self.parameters(row)
        return f"{shown(label)} ({shown(parameters)})" if parameters else shown(label)

    def _dynamic(self, row: int) -> bool:
        """Whether the problem's regret is the dynamic one, as it is where the kernel changes."""
        return self.rows[row].get("mdp.regret") == "dynamic"

    def quantity(self, rows: Iterable[int] | None = None, metric: str | None = None) -> Term:
        """What a metric is called on these settings, or on all. By default, what ranks them."""
        rows, name = (
            list(rows or (rows[0] for rows in self.problems)),
            metric or self.criterion.metric,
        )
        dynamic = name == "regret" and all(map(self._dynamic, rows))
        term = metric_name("dynamic_regret" if dynamic else name)
        charged = metric is None and self._charged[rows].any()
        return Term(f"{term} with penalty") if charged else term

    @functools.cached_property
    def _shared_parts(self) -> set[tuple[str, str]]:
        first, *others = (set(self._parts[self._keys[rows[0]]].items()) for rows in self.problems)
        return first.intersection(*others) if others else {p for p in first if p[0] != "mdp"}

    @functools.cached_property
    def _mixed_regrets(self) -> bool:
        return len({self._dynamic(rows[0]) for rows in self.problems}) > 1

    def regret_note(self, row: int) -> str:
        """To end a problem's name with, where no heading can say which regret it has."""
        return ", dynamic regret" * (self._mixed_regrets and self._dynamic(row))

    def problem_part(self, row: int, part: str) -> str:
        return self._parts[self._keys[row]][part]

    def shared_name(self, rows: Sequence[int]) -> str:
        """What the problems of these settings have in common."""
        parts = [self._parts[self._keys[row]] for row in rows]
        return ", ".join(shared_words(parts))

    def problem_name(self, row: int, *, short: bool = False) -> str:
        """If `short`, without what all the problems share."""
        parts = self._parts[self._keys[row]].items()
        words = [
            text for part, text in parts if not short or (part, text) not in self._shared_parts
        ]
        return ", ".join(words) + self.regret_note(row)
