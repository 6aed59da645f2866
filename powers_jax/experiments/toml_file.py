"""Experiments from TOML files."""

import dataclasses
import functools
import math
import re
import tomllib
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from powers_jax import files, limits
from powers_jax.adversaries.base import Adversary
from powers_jax.arguments import accepts, check_keys, parameters_of
from powers_jax.components import is_builtin
from powers_jax.errors import InputError, located, unknown
from powers_jax.experiments import kinds
from powers_jax.experiments.experiment import (
    Experiment,
    Tuning,
    check_runs,
    episode_counts,
    seeds_of,
)
from powers_jax.experiments.grids import LogUniform, axes_of, log_grid, points_of
from powers_jax.experiments.presets import preset_path
from powers_jax.learners.base import Learner
from powers_jax.learners.wrapper import Wrapper, label_of
from powers_jax.mdp.base import MDP
from powers_jax.readers.costs import constrained
from powers_jax.readers.loading import load_mdp, load_rewards
from powers_jax.simulation.feedback import Feedback
from powers_jax.simulation.problem import PerSeed

_PLAIN_KEYS: tuple[str, ...] = (
    "episodes",
    "seeds",
    "records",
    "record_spacing",
    "precision",
    "diagnostics",
    "name",
)
_TABLES = ("mdp", "rewards", "feedback", "learners", "tune", "metrics")
_HELD = ("base", "mdp", "mdps", "truth")  # The keys whose values may be tables with a `kind`.
_LIMIT = ("costs", "budget")  # The keys that put a constraint on an MDP of any kind.


class _Block(NamedTuple):
    """One table of the file, with its grid laid out but nothing built yet."""

    place: str
    target: Callable[..., Any]
    axes: list[list[dict[str, Any]]]
    label: str | None
    per_seed: bool
    limited: bool = False  # whether the axes have `costs` and `budget`, which are not the target's


def _parse(text: str) -> dict[str, Any]:
    try:
        return _lower_keys(tomllib.loads(text))
    except RecursionError:
        raise InputError("brackets are nested too deeply") from None
    except ValueError as error:
        number = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1].strip()[:80] if number else ""
        hints = {
            "[“”‘’]": 'use straight quotes (")',
            r"=\s*-?\d+,\d": "write numbers with a decimal point and no grouping",
            r"\\": "write paths with / or in 'single quotes'",
            r"=\s*(True|False|TRUE|FALSE)": "write true and false in lower case",
            r"=\s*[A-Za-z]": 'put words in "quotes"',
        }
        hint = next((f"; {hint}" for sign, hint in hints.items() if re.search(sign, line)), "")
        raise InputError(f"not valid TOML: {error}{line and f': {line}'}{hint}") from None


def _lower_keys(table: dict[str, Any], known: Any = ()) -> dict[str, Any]:
    lowered = {key if key in known else key.lower(): value for key, value in table.items()}
    if len(lowered) < len(table):
        twice = Counter(key.lower() for key in table).most_common(1)[0][0]
        raise InputError(f"the key {twice!r} is given twice")
    return lowered


def _as_meant(target: Callable[..., Any], name: str, value: Any) -> Any:
    """A range for its table, a whole number for 1e5, and a word in the letter case expected."""
    if isinstance(value, dict) and len(value) == 1:
        ((form, bounds),) = value.items()
        if form in ("log_uniform", "log_grid"):
            make, parts = (log_grid, 3) if form == "log_grid" else (LogUniform, 2)
            if not isinstance(bounds, list) or len(bounds) != parts:
                raise InputError(f"{name}: {form} takes [{', '.join(parameters_of(make))}]")
            with located(name):
                return _as_meant(target, name, make(*bounds))
    if isinstance(value, list):
        return [_as_meant(target, name, item) for item in value]
    candidates: list[Any] = []
    if isinstance(value, str):
        candidates = [value, value.strip().lower(), value.strip().upper()]
    elif isinstance(value, float) and value.is_integer():
        candidates = [value, int(value)]
    return next((one for one in candidates if accepts(target, name, one)), value)


def _made(block: _Block, arguments: dict[str, Any]) -> Any:
    if not block.limited:
        return block.target(**arguments)
    free = block.target(**{k: v for k, v in arguments.items() if k not in _LIMIT})
    return constrained(free, **{k: v for k, v in arguments.items() if k in _LIMIT})


@dataclasses.dataclass(frozen=True)
class _Instances:
    block: _Block
    arguments: dict[str, Any]

    def __call__(self, seed: int) -> MDP:
        return _made(self.block, self.arguments | {"seed": seed})


class _Reader:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.inputs: dict[str, str] = {}

    def path(self, written: Any) -> Any:
        if isinstance(written, list):
            return [self.path(one) for one in written]
        if not isinstance(written, str) or not written.isprintable():
            raise InputError(f"path = {written!r}: should be a file name, with / between folders")
        return self.folder / Path(written.replace("\\", "/")).expanduser()

    def tables(self, path: Any, options: dict[str, Any]) -> Any:
        if isinstance(path, list):
            return [self.tables(one, options) for one in path]
        tables = load_rewards(path, **options)
        self.inputs[str(path)] = files.sha256(path)
        return tables

    def metrics(self, given: Any) -> Any:
        """Shipped names and "file.py:name" references, in a list or under names of their own."""
        given = [given] if isinstance(given, str) else given
        if isinstance(given, list):
            given = {str(one).rpartition(":")[2]: one for one in given}
        if not isinstance(given, dict):
            return given
        with located("metrics"):
            return {
                name: kinds.imported(one, self.folder, self.inputs) if ":" in str(one) else one
                for name, one in given.items()
            }

    def blocks(self, section: str, value: Any, known: kinds.Kinds) -> list[_Block]:
        tables = value if isinstance(value, list) else [value]
        if not tables or not all(isinstance(table, dict) for table in tables):
            raise InputError(f"{section} should be a table, [{section}], or several, [[{section}]]")
        blocks = []
        for number, table in enumerate(tables, 1):
            place = f"[[{section}]] {number}" if isinstance(value, list) else f"[{section}]"
            with located(place):
                blocks.append(self.block(place, table, known))
        return blocks

    def feedbacks(self, given: Any) -> list[_Block]:
        """Each is a kind alone, or a table. Its kind is "full", "bandit" or the user's class."""
        blocks = []
        for one in given if isinstance(given, list) and given else [given]:
            with located("feedback"):
                table = dict(one) if isinstance(one, dict) else {"kind": one}
                target: Any = Feedback
                if isinstance(kind := _lower_keys(table).get("kind"), str) and ":" in kind:
                    target = kinds.imported(kind, self.folder, self.inputs)
                    table = {key: value for key, value in table.items() if key.lower() != "kind"}
                table = _lower_keys(table, parameters_of(target))
                check_keys(target, table)
                axes = axes_of(target, {k: _as_meant(target, k, v) for k, v in table.items()})
                blocks.append(_Block("feedback", target, axes, None, False))
        return blocks

    def held(self, name: str, value: Any, known: kinds.Kinds, own: bool) -> Any:
        """The learners or MDPs that tables inside a table stand for, with their grids laid out."""
        tables = value if isinstance(value, list) else [value]
        if not (tables and all(isinstance(t, dict) and "kind" in _lower_keys(t) for t in tables)):
            if own:  # A user's code may mean anything by that name.
                return value
            raise InputError(f'{name} should be a table, {{ kind = "..." }}, or a list of tables')
        blocks, kind = self.blocks(name, value, known), MDP if known is kinds.MDPS else Learner
        if any(block.per_seed for block in blocks):
            raise InputError(f"{name}: per_seed belongs to the outermost table")
        return [_build(block, kind, point) for block in blocks for point in points_of(block.axes)]

    def limit(self, target: Callable[..., Any], given: dict[str, Any]) -> dict[str, Any]:
        """Take the keys of a constraint out of `given`, unless they are the target's own."""
        costs, accepted = given.get("costs"), parameters_of(target)
        if "costs" in accepted and target is not constrained:
            return {}
        if isinstance(costs, str) and target is load_mdp and not Path(costs).suffix:
            raise InputError(
                f"costs = {costs!r} names no file. A column or array called cost needs only the "
                "key 'budget', and `columns` or `arrays` can give that meaning to another"
            )
        if isinstance(costs[0] if isinstance(costs, list) and costs else costs, str):
            given["costs"] = self.path(costs)
        if target is constrained or (costs is None and "budget" in accepted):
            return {}
        return {k: _as_meant(constrained, k, given.pop(k)) for k in _LIMIT if k in given}

    def block(self, place: str, table: dict[str, Any], known: kinds.Kinds) -> _Block:
        target = kinds.resolve(_lower_keys(table).get("kind"), known, self.folder, self.inputs)
        accepted = parameters_of(target)
        given = _lower_keys(table, accepted)
        del given["kind"]
        free = "label" not in accepted
        label = given.pop("label", None) if known is not kinds.ADVERSARIES or free else None
        per_seed = given.pop("per_seed", False) if known is kinds.MDPS else False
        if not isinstance(per_seed, bool) or not isinstance(label, str | None):
            raise InputError("per_seed should be true or false, and label a text")
        if per_seed and ("seed" not in accepted or "seed" in given):
            raise InputError("per_seed needs a kind that takes a `seed`, and sets that key itself")
        if "path" in given:
            given["path"] = self.path(given["path"])
        if target is load_mdp and "rewards" in given:
            given["rewards"] = self.path(given["rewards"])
        limit = self.limit(target, given) if known is kinds.MDPS else {}
        reads = "tables" in accepted and "path" in given
        how: dict[str, Any] = {
            key: given.pop(key)
            for key in ("columns", "encoding", "costs", "header", "arrays")
            if reads and key in given
        }
        given = {name: _as_meant(target, name, value) for name, value in given.items()}
        for name in (name for name in _HELD if name in given):
            own = not is_builtin(target) or name not in accepted
            given[name] = self.held(name, given[name], known, own)
        if reads:
            given["tables"] = self.tables(given.pop("path"), how)
        elif target is kinds.ADVERSARIES["file"] and not given:
            raise InputError("the key 'path' is missing")
        if isinstance(function := given.get("function"), str) and is_builtin(target):
            given["function"] = kinds.imported(function, self.folder, self.inputs)
        axes = axes_of(target, given)
        supplied = ["episodes"] * (known is kinds.MDPS) + ["seed"] * per_seed
        first = {key: None for axis in axes for key in axis[0]}
        check_keys(target, first | {key: None for key in supplied if key in accepted})
        return _Block(
            place, target, axes + axes_of(constrained, limit), label, per_seed, bool(limit)
        )


def _build(block: _Block, kind: type, arguments: dict[str, Any]) -> Any:
    with located(block.place):
        try:
            if block.per_seed:
                made: Any = PerSeed(_Instances(block, arguments))
            else:
                made = _made(block, arguments)
            example = made.example if block.per_seed else made
        except Exception as error:
            if isinstance(error, InputError) or is_builtin(block.target):
                raise
            raise InputError(f"{block.target.__name__}: {type(error).__name__}: {error}") from error
        if not isinstance(example, kind):
            raise InputError(f"kind gives a {type(example).__name__}; expected {kind.__name__}")
    if isinstance(example, MDP):
        example.name = block.label or example.name
        if not is_builtin(block.target):
            hidden = ("episodes", "costs") if block.limited else ("episodes",)
            example.parameters = {k: v for k, v in arguments.items() if k not in hidden}
    return made


def _mdp(block: _Block, arguments: dict[str, Any]) -> Any:
    if "episodes" in parameters_of(block.target) and "episodes" not in arguments:
        return lambda episodes: _build(block, MDP, arguments | {"episodes": episodes})
    return _build(block, MDP, arguments)


def _labelled(blocks: list[_Block]) -> dict[str, list[Learner]]:
    groups: dict[str, list[Learner]] = {}
    for block in blocks:
        learners = [_build(block, Learner, point) for point in points_of(block.axes)]
        labels = {label_of(one) for one in learners if isinstance(one, Wrapper)}
        label, number = block.label or (labels.pop() if len(labels) == 1 else learners[0].kind), 1
        while (unique := label if number == 1 else f"{label} {number}") in groups:
            number += 1
        groups[unique] = learners
    return groups


def experiment_in(text: str, path: Path, overrides: dict[str, Any]) -> Experiment:
    top, reader = _parse(text) | overrides, _Reader(path.parent)
    for key in top:
        if key not in (*_PLAIN_KEYS, *_TABLES):
            raise unknown("key", key, (*_PLAIN_KEYS, *_TABLES))
    for key in ("episodes", "mdp", "learners"):
        if key not in top:
            raise InputError(f"the key {key!r} is missing")
    meant = functools.partial(_as_meant, Experiment.__init__)
    plain = {key: meant(key, top[key]) for key in _PLAIN_KEYS if key in top}
    plain.setdefault("name", path.stem)
    with located("[tune]"):
        if not isinstance(tune := top.get("tune", {}), dict):
            raise InputError("should be one table")
        check_keys(Tuning, tune := _lower_keys(tune))
        tuning = Tuning(**{key: _as_meant(Tuning, key, value) for key, value in tune.items()})
    mdps = reader.blocks("mdp", top["mdp"], kinds.MDPS)
    rewards = reader.blocks("rewards", top.get("rewards", {"kind": "fixed"}), kinds.ADVERSARIES)
    learners = reader.blocks("learners", top["learners"], kinds.ANY_LEARNER)
    feedbacks = reader.feedbacks(top.get("feedback", "full"))
    parts = (mdps, rewards, feedbacks, learners)
    sizes = [sum(math.prod(map(len, block.axes)) for block in part) for part in parts]
    settings = math.prod(sizes) * len(episode_counts(plain["episodes"]))
    check_runs(settings, len(seeds_of(plain.get("seeds", 20))))

    experiment = Experiment(
        learners=_labelled(learners),
        adversary=[
            {
                block.label or "": [
                    _build(block, Adversary, point) for point in points_of(block.axes)
                ]
            }
            for block in rewards
        ],
        mdp=[_mdp(block, point) for block in mdps for point in points_of(block.axes)],
        feedback=[_build(b, Feedback, point) for b in feedbacks for point in points_of(b.axes)],
        metrics=reader.metrics(top.get("metrics")),
        **plain,
    )
    experiment._file = str(path.resolve())
    experiment._tuning, experiment._source, experiment._inputs = tuning, text, reader.inputs
    return experiment


def load_experiment(
    source: files.PathLike, *, seeds: Any = None, episodes: Any = None
) -> Experiment:
    """An experiment from a TOML file, or a preset by name.

    Args:
        source: The file's path, or a name that `powers presets` lists.
        seeds: In place of the file's.
        episodes: In place of the file's.

    Example:
        >>> experiment = pj.load_experiment("continuous", seeds=4)
    """
    path = Path(source)
    if not path.is_file() and re.fullmatch(r"[\w-]+", str(source)):
        path = preset_path(str(source), "file or preset")
    text = files.read_text(path, limits.EXPERIMENT_FILE_BYTES)
    given = {"seeds": seeds, "episodes": episodes}
    with located(source):
        return experiment_in(text, path, {k: v for k, v in given.items() if v is not None})
