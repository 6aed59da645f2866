"""The results of a sweep, read from its store as they are asked for."""

import json
import statistics
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from powers_jax import limits
from powers_jax.arguments import check_index
from powers_jax.errors import InputError, import_extra, unknown
from powers_jax.experiments.experiment import Experiment
from powers_jax.parts.policies import Policy
from powers_jax.simulation.metrics import BUILT_IN, OF_CONSTRAINTS, RESERVED
from powers_jax.store.caveats import LeftOut, Verdicts
from powers_jax.store.chunks import Found, Index, Store
from powers_jax.store.manifest import Manifest, parts_of
from powers_jax.store.names import problem_key, problem_parts

if TYPE_CHECKING:
    import pandas as pd

_NAMED_FAILURES = 20
# Plays the run of a setting and seed again. The store runs nothing, so its opener gives this.
Replay = Callable[["Results", int, int, Experiment | None], Policy]


def column_of(parameter: str, metrics: Sequence[str] = ()) -> str:
    """The column of a learner's hyperparameter."""
    taken = parameter.removesuffix("_mean").removesuffix("_se") in {*RESERVED, *metrics, "problem"}
    return f"learner.{parameter}" if taken else parameter


def setting_rows(manifest: Manifest) -> tuple[list[str], list[dict[str, Any]]]:
    """The columns that describe a setting, and a row for each."""
    rows, metrics = [], manifest.get("metrics", ())
    options = {key for one in manifest["settings"] for key in one.get("feedback_options", ())}
    any_bandit = options or any("feedback" in setting for setting in manifest["settings"])
    at_once = {key: 0 for key in ("delay", "jitter") if key in options}
    problems = {key: ", ".join(parts.values()) for key, parts in problem_parts(manifest).items()}
    for setting in manifest["settings"]:
        parts = parts_of(manifest, setting)
        row = {part: found["kind"] for part, found in parts.items()} | setting.get("names", {})
        own = parts.pop("learner")["parameters"]
        row |= {column_of(key, metrics): value for key, value in own.items()}
        row |= {"feedback": setting.get("feedback", "full")} if any_bandit else {}
        given = at_once | setting.get("feedback_options", {})
        row |= {f"feedback.{key}": value for key, value in given.items()}
        for part, found in parts.items():
            row |= {f"{part}.{key}": value for key, value in found["parameters"].items()}
        rows.append(row | {"label": setting["label"], "episodes": setting["episodes"]})
    if len({row["mdp"] for row in rows}) < len(problems):  # Else that column names the problem.
        for row, setting in zip(rows, manifest["settings"], strict=True):
            row["problem"] = problems[problem_key(setting)]
    rank = {"learner": -2, "label": -1, "mdp": 1, "rewards": 2, "feedback": 3, "episodes": 4}
    rank["problem"] = 5
    names = dict.fromkeys(key for row in rows for key in row)
    return sorted(names, key=lambda name: rank.get(name.partition(".")[0], 0)), rows


class Results:
    """Every run of a sweep. Settings are numbered from 0, in the experiment's order.

    Attributes:
        seeds: The seeds, in the order of the columns of `final`.
        metrics: The names of what was recorded.
        done: [settings, seeds]: which runs have finished.
        failed: [settings, seeds]: which of those turned NaN.
        step_seconds: [settings]: the time of one step of one run in a full batch, without
            compilation, as it was when they ran; NaN if it was not recorded.
        metadata: The experiment, its input files' hashes, and the versions and devices used.
        folder: Where the results are stored, or None.

    Example:
        >>> experiment = pj.Experiment(pj.river_swim(), pj.Random(), episodes=50, seeds=3)
        >>> results = pj.run(experiment)
        >>> table, regrets, policy = results.summary(), results.final(), results.policy(0, seed=2)
    """

    def __init__(self, store: Store, manifest: Manifest, replay: Replay) -> None:
        self._replay = replay
        self._store, self._index = store, Index(manifest)
        self.seeds: np.ndarray = self._index.seeds
        self.folder: Path | None = store.folder
        self.done, self.failed = np.zeros((2, *self._index.shape), bool)
        self._final: dict[str, np.ndarray] = {}
        self._chunks: dict[int, list[str]] = defaultdict(list)
        environments, verdicts = set(), Verdicts(store, manifest)
        times: dict[int, list[float]] = defaultdict(list)
        doubtful = {word: np.zeros_like(self.done) for word in ("unchecked", "differing")}
        left_out = LeftOut(manifest)
        for name, chunk in store.chunks():
            left_out.add(chunk, found := self._index.find(name, chunk))
            if found is None:
                continue
            runs, rows, columns = found[2:]
            self.done[rows, columns] = True
            values = dict(
                zip(chunk.metrics.tolist(), chunk.values[runs].swapaxes(0, 1), strict=True)
            )
            self.failed[rows, columns] = ~np.isfinite(values["regret"] + values["return"]).all(1)
            for metric, curves in values.items():
                if metric not in self._final:
                    self._final[metric] = np.full(self._index.shape, np.nan)
                self._final[metric][rows, columns] = curves[:, -1]
            seconds = np.broadcast_to(chunk.seconds, chunk.keys.shape)[chunk.setting[runs]]
            for row, time in dict(zip(rows.tolist(), seconds.tolist(), strict=True)).items():
                self._chunks[row].append(name)
                times[row] += [time] * (time > 0)
            environments.add(str(chunk.environment))
            said = np.array(verdicts.of(name, chunk))[chunk.setting[runs]]
            for word, marks in doubtful.items():
                marks[rows, columns] |= said == word
        for final in self._final.values():
            final[self.failed] = np.nan
        self.step_seconds = np.full(len(self.done), np.nan)
        for row, each in times.items():
            self.step_seconds[row] = statistics.median(each or [np.nan])
        own = manifest.get("metrics", ())
        names = (*BUILT_IN, *(name for name in OF_CONSTRAINTS if name not in own), *own)
        self.metrics: tuple[str, ...] = tuple(name for name in names if name in self._final)
        self.metadata: dict[str, Any] = manifest | {
            "environments": [json.loads(text) for text in sorted(environments)],
            "doubtful_runs": {word: int(marks.sum()) for word, marks in doubtful.items()},
            "left_out": left_out.record(),
        }

    def __len__(self) -> int:
        return len(self.done)

    def __repr__(self) -> str:
        return (
            f"<Results of {self.metadata['name']}: {len(self)} settings, {len(self.seeds)} seeds, "
            f"{self.done.sum()} runs done, {self.failed.sum()} failed>"
        )

    @property
    def tuning(self) -> "Results | None":
        """After `tune`, the results of every candidate on the tuning seeds."""
        store = self._store.tuning()
        manifest = (
            store.manifest() if self.metadata["tuning"] or "tunings" in self.metadata else None
        )
        return None if manifest is None else Results(store, manifest, self._replay)

    def final(self, metric: str = "regret") -> np.ndarray:
        """[settings, seeds]: the metric after the last episode; NaN if failed or not done."""
        if not self.metrics:
            raise InputError("no run has finished yet")
        if metric not in self._final:
            raise unknown("metric", metric, self.metrics)
        return self._final[metric].copy()

    def curves(self, setting: int, metric: str = "regret") -> "pd.DataFrame":
        """One setting's metric, with a row for each recorded episode and a column for each seed."""
        import pandas as pd

        row = check_index("setting", setting, len(self))
        if metric not in self._final:
            raise unknown("metric", metric, self.metrics)
        if not self.done[row].any():
            raise InputError(f"no run of setting {row} has finished")
        table = None
        for _, chunk, runs, rows, columns in self._index.scan(self._store, self._chunks[row]):
            if table is None:
                table = np.full((len(chunk.episodes), len(self.seeds)), np.nan)
            if metric in (names := chunk.metrics.tolist()):
                table[:, columns[rows == row]] = chunk.values[
                    runs[rows == row], names.index(metric)
                ].T
        index, seeds = pd.Index(chunk.episodes, name="episode"), pd.Index(self.seeds, name="seed")
        return pd.DataFrame(table, index, seeds).loc[:, self.done[row]]

    def policy(self, setting: int, seed: int, experiment: Experiment | None = None) -> Policy:
        """The policy that one run ended with. It is played again, and checked against the store.

        `experiment` is needed for loaded results that used your own code, or an MDP made in Python.
        """
        row = check_index("setting", setting, len(self))
        if seed not in self.seeds[self.done[row]]:
            raise InputError(f"setting {row} has no finished run with seed {seed!r}")
        return self._replay(self, row, seed, experiment)

    def settings(self) -> "pd.DataFrame":
        """One row for each setting: its learner, hyperparameters and problem."""
        return _frame(*setting_rows(self.metadata))

    def summary(self) -> "pd.DataFrame":
        """`settings`, with the mean and standard error of each metric after the last episode.

        A setting with a failed run has no mean; `failed` and `failed_seeds` say which.
        """
        return _frame(*summary_rows(self))

    def _distinct(self) -> list[Found]:
        """Each run once, after checking that all of them fit in memory."""
        pending, found = self.done.copy(), list[Found]()
        for name, chunk, runs, rows, columns in self._index.scan(self._store):
            if not found:
                limits.check_array(
                    "the table of all runs", int(self.done.sum()), *chunk.values.shape[1:]
                )
            new = pending[rows, columns]
            pending[rows, columns] = False
            found.append(Found(name, chunk, runs[new], rows[new], columns[new]))
        return found

    def to_pandas(self) -> "pd.DataFrame":
        """One row for each run and recorded episode, with the setting's columns and each metric."""
        import pandas as pd

        self.final()
        parts = []
        for _, chunk, runs, rows, columns in self._distinct():
            records = len(chunk.episodes)
            keys = {"setting": rows.repeat(records), "seed": self.seeds[columns].repeat(records)}
            keys["episode"] = np.tile(chunk.episodes, len(runs))
            values = chunk.values[runs].swapaxes(0, 1).reshape(len(chunk.metrics), -1)
            parts.append(
                pd.DataFrame(keys | dict(zip(chunk.metrics.tolist(), values, strict=True)))
            )
        order = ["setting", "seed", "episode"]
        table = pd.concat(parts).sort_values(order, ignore_index=True)[[*order, *self.metrics]]
        settings = self.settings()
        words = {name: "category" for name, dtype in settings.dtypes.items() if dtype.kind == "O"}
        return table.join(settings.astype(words), on="setting")

    def to_xarray(self) -> Any:
        """A dataset over setting, seed and episode. It needs the extra `xarray`."""
        xarray = import_extra("xarray", "xarray")
        self.final()
        found = self._distinct()
        episodes = np.unique(np.concatenate([one.chunk.episodes for one in found]))
        shape = (len(self.metrics), *self.done.shape, len(episodes))
        limits.check_array("the dataset", *shape)
        values = np.full(shape, np.nan, found[0].chunk.values.dtype)
        for _, chunk, runs, rows, columns in found:
            place = (rows[:, None], columns[:, None], np.searchsorted(episodes, chunk.episodes))
            for number, metric in enumerate(chunk.metrics.tolist()):
                values[self.metrics.index(metric)][place] = chunk.values[runs, number]
        axes = {"setting": np.arange(len(self)), "seed": self.seeds, "episode": episodes}
        labels = {
            name: (
                "setting",
                np.array(column.fillna(""), str) if column.dtype.kind == "O" else column.to_numpy(),
            )
            for name, column in self.settings().items()
        }
        data = {name: (list(axes), array) for name, array in zip(self.metrics, values, strict=True)}
        return xarray.Dataset(data, axes | labels, {"name": self.metadata["name"]})


def _frame(columns: list[str], rows: list[dict[str, Any]]) -> "pd.DataFrame":
    import pandas as pd  # It takes half a second, which a plain `powers run` need not wait.

    return pd.DataFrame(rows, columns=columns).rename_axis("setting")


def mean_and_error(values: np.ndarray, done: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Over the finished runs of each row. A NaN among them gives NaN."""
    count = done.sum(1)
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = np.where(done, values, 0).sum(1) / count
        squares = np.where(done, np.square(values - mean[:, None]), 0).sum(1)
        return mean, np.sqrt(squares / (count - 1) / count)


def summary_rows(results: Results) -> tuple[list[str], list[dict[str, Any]]]:
    columns, rows = setting_rows(results.metadata)
    extra: dict[str, Any] = {"seeds": results.done.sum(1).tolist()}
    for metric in results.metrics:
        mean, error = mean_and_error(results.final(metric), results.done)
        extra |= {f"{metric}_mean": mean.tolist(), f"{metric}_se": error.tolist()}
    extra["failed"] = results.failed.sum(1).tolist()
    extra["failed_seeds"] = [
        " ".join(map(str, results.seeds[failed][:_NAMED_FAILURES]))
        + " ..." * (count > _NAMED_FAILURES)
        for failed, count in zip(results.failed, extra["failed"], strict=True)
    ]
    for row, values in zip(rows, zip(*extra.values(), strict=True), strict=True):
        row.update(zip(extra, values, strict=True))
    return [*columns, *extra], rows
