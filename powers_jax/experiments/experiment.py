"""What to run: every learner on every problem, for every seed."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field

from powers_jax import limits
from powers_jax.adversaries.base import Adversary
from powers_jax.adversaries.oblivious import Fixed
from powers_jax.arguments import Count, Episodes, Seed, check_keys, check_value, parameters_of
from powers_jax.errors import InputError
from powers_jax.experiments.grids import check_settings
from powers_jax.helptext import readable
from powers_jax.learners.base import Learner
from powers_jax.learners.wrapper import label_of
from powers_jax.mdp.base import MDP
from powers_jax.precision import Precision
from powers_jax.simulation.feedback import AnyFeedback, Feedback
from powers_jax.simulation.metrics import Metrics, metrics_of
from powers_jax.simulation.problem import PerSeed, Problem

Method = Literal["grid", "halving", "refine"]
Better = Literal["less", "more"]
Across = Literal["rewards"]


class Setting(NamedTuple):
    problem: Problem
    learner: Learner
    label: str  # settings with the same label and problem compete in tuning


@dataclasses.dataclass(frozen=True)
class Options:
    """Shared by all the settings of an experiment."""

    records: Annotated[int, Field(ge=1, le=limits.RECORDS)] | list[Episodes] = 50
    record_spacing: Literal["linear", "log"] = "linear"
    precision: Precision = "float32"
    diagnostics: bool = False

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            vars(self)[name] = check_value(Options, name, value)
        if isinstance(self.records, list) and len(self.records) > limits.RECORDS:
            raise InputError(f"records lists over {limits.RECORDS:,} episodes, which is the limit")

    def recorded(self, episodes: int) -> tuple[int, ...]:
        """The episode counts at which metrics are read. The last one is always K."""
        if isinstance(self.records, list):
            marks = self.records
        elif self.record_spacing == "log":
            marks = np.geomspace(1, episodes, self.records)[self.records == 1 :].round().tolist()
        else:
            marks = [-(-episodes * part // self.records) for part in range(1, self.records)]
        return (*sorted({int(mark) for mark in marks if mark < episodes}), episodes)


@dataclasses.dataclass(frozen=True)
class Tuning:
    seeds: Count = 20
    method: Method = "grid"
    across: Across | None = None
    metric: str = "regret"
    better: Better | None = None
    rounds: Annotated[int, Field(ge=1, le=100)] = 4
    search_seed: Annotated[int, Field(ge=0, le=1000)] = 0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            vars(self)[name] = check_value(Tuning, name, value)


def _each(what: str, value: Any, kinds: Any) -> list[Any]:
    """One value or nested lists of them, as a flat list."""
    if isinstance(value, kinds):
        return [value]
    if isinstance(value, list | tuple) and value:
        return [one for item in value for one in _each(what, item, kinds)]
    hint = "; call it to make one" if isinstance(value, type) else ""
    raise InputError(f"{what} should be one such object or a list of them, not {value!r:.60}{hint}")


def _named(what: str, value: Any, kinds: Any) -> list[tuple[Any, str | None]]:
    """As `_each`, with the name that a dict gives each, if any."""
    if isinstance(value, Mapping) and value:
        return [(one, str(name)) for name in value for one in _each(what, value[name], kinds)]
    if isinstance(value, list | tuple) and value:
        return [pair for item in value for pair in _named(what, item, kinds)]
    return [(one, None) for one in _each(what, value, kinds)]


def _given(**names: str | None) -> dict[str, str]:
    return {part: name for part, name in names.items() if name}


def _whole_numbers(name: str, value: Any, declared: Callable[..., Any]) -> list[int]:
    listed = value if isinstance(value, list | tuple | range | np.ndarray) else [value]
    if not 0 < len(listed) <= limits.RUNS:
        raise InputError(f"{name} has {len(listed):,} entries; give 1 to {limits.RUNS:,}")
    numbers = [check_value(declared, name, one) for one in listed]
    if len(set(numbers)) < len(numbers):
        raise InputError(f"{name} lists a number twice")
    return numbers


def _entries(episodes: Episodes, seeds: Seed) -> None:
    """Declares the entries of those lists."""


def _count(seeds: Annotated[int, Field(ge=1)]) -> None:
    """Declares a number of seeds."""


def episode_counts(episodes: Any) -> list[int]:
    return _whole_numbers("episodes", episodes, _entries)


def seeds_of(seeds: Any) -> np.ndarray:
    if isinstance(seeds, list | tuple | range | np.ndarray):
        return np.array(_whole_numbers("seeds", seeds, _entries), np.int64)
    check_runs(1, count := check_value(_count, "seeds", seeds))
    return np.arange(count, dtype=np.int64)


def check_runs(settings: int, seeds: int) -> None:
    check_settings(settings)
    if settings * seeds > limits.RUNS:
        raise InputError(
            f"{settings:,} settings with {seeds:,} seeds are {settings * seeds:,} runs; "
            f"the limit is {limits.RUNS:,}"
        )


@readable
class Experiment:
    """Every learner on every combination of MDP, adversary and K, for every seed.

    Args:
        mdp: An MDP, a `PerSeed`, a function from K to either, or a list of these. A dict gives
            them names for tables and figures.
        learners: A learner, a list of them, or a dict from labels to either. `tune` picks the
            best setting of each label; by default the label is the learner's kind.
        episodes: K, or a list of values.
        seeds: A number n for the seeds 0 to n − 1, or a list of seeds.
        adversary: One, a list, or a dict from names. By default the MDP's own rewards are played.
        records: At how many episodes the metrics are recorded, or a list of those episodes.
        record_spacing: "linear" or "log".
        precision: "float32" or "float64".
        diagnostics: Whether to record the checks of the theory against the true θ.
        name: The title of reports.
        metrics: More to record: a dict from names to functions of a `Snapshot`, or a list of the
            shipped "theta_error" and "entropy".
        feedback: "full" shows the learner each episode's whole reward function, and "bandit" only
            the rewards that it earned. A `Feedback` adds delay or noise. It may be a list.

    Example:
        >>> learners = [*pj.grid(pj.Oppo, beta=[0.3, 1]), pj.Auto()]
        >>> experiment = pj.Experiment(pj.hard_instance(), learners, episodes=1000, seeds=20)
    """

    def __new__(cls, *args: Any, **given: Any) -> Self:
        if given:  # Copying and unpickling pass none.
            placed = list(parameters_of(cls.__init__))[: 1 + len(args)]
            check_keys(cls.__init__, dict.fromkeys(placed) | given)
        return super().__new__(cls)

    def __init__(
        self,
        mdp: Any,
        learners: Learner | Sequence[Any] | Mapping[str, Any],
        *,
        episodes: int | Sequence[int],
        seeds: int | Sequence[int] = 20,
        adversary: Adversary | Sequence[Any] | Mapping[str, Any] | None = None,
        records: int | list[int] = 50,
        record_spacing: Literal["linear", "log"] = "linear",
        precision: Precision = "float32",
        diagnostics: bool = False,
        name: str = "experiment",
        metrics: Any = None,
        feedback: AnyFeedback | list[AnyFeedback] = "full",
    ) -> None:
        self.name = str(name)
        self.seeds = seeds_of(seeds)
        self._options = Options(records, record_spacing, precision, diagnostics)
        self._tuning, self._metrics = Tuning(), metrics_of(metrics)
        self._file: str | None = None
        self._source: str | None = None
        self._inputs: dict[str, str] = {}
        labelled = [
            (learner, label_of(learner) if label is None else label)
            for learner, label in _named("learners", learners, Learner)
        ]
        sources, counts = _named("mdp", mdp, (MDP, Callable)), episode_counts(episodes)
        adversaries = _named("adversary", Fixed() if adversary is None else adversary, Adversary)
        feedbacks = _each(
            "feedback", check_value(Experiment.__init__, "feedback", feedback), (str, Feedback)
        )
        axes = (sources, adversaries, feedbacks, counts, labelled)
        check_runs(math.prod(map(len, axes)), len(self.seeds))
        made = [({k: _made(source, k) for k in counts}, name) for source, name in sources]
        combined = itertools.product(made, adversaries, feedbacks, counts)
        problems = [
            Problem(mdps[k], rival, k, seen, _given(mdp=name, rewards=rival_name))
            for (mdps, name), (rival, rival_name), seen, k in combined
        ]
        self._settings = [Setting(problem, *entry) for problem in problems for entry in labelled]

    def __len__(self) -> int:
        """The number of settings."""
        return len(self._settings)

    def __repr__(self) -> str:
        return f"<Experiment {self.name}: {len(self)} settings, {len(self.seeds)} seeds>"


def _made(source: Any, episodes: int) -> MDP | PerSeed:
    if not isinstance(source, MDP | PerSeed) and hasattr(source, "__wrapped__"):
        raise InputError(f"mdp is the function {source.__name__}; call it to make an MDP")
    mdp = source if isinstance(source, MDP | PerSeed) else source(episodes)
    if not isinstance(mdp, MDP | PerSeed):
        raise InputError(f"the mdp's function gave a {type(mdp).__name__}, not an MDP")
    return mdp


class Sweep(NamedTuple):
    """The package's own view of an experiment, from which tuning derives others."""

    name: str
    settings: list[Setting]
    seeds: np.ndarray
    options: Options
    tuning: Tuning
    source: str | None  # the experiment file's text
    inputs: dict[str, str]  # the SHA-256 of each file that it names
    metrics: Metrics
    file: str | None  # the experiment file's path


def sweep_of(experiment: Experiment) -> Sweep:
    if not isinstance(experiment, Experiment):
        raise InputError(f"expected an Experiment, not {experiment!r:.60}; see load_experiment")
    e = experiment
    return Sweep(
        e.name,
        e._settings,
        e.seeds,
        e._options,
        e._tuning,
        e._source,
        e._inputs,
        e._metrics,
        e._file,
    )
