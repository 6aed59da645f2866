"""Grids and random search over the arguments of any learner, adversary or MDP."""

import copy
import dataclasses
import itertools
import math
import zlib
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import jax
import numpy as np

from powers_jax import limits
from powers_jax.arguments import Count, Positive, Seed, accepts, check_value, checked
from powers_jax.components import Component, fields_of, is_builtin
from powers_jax.errors import InputError, notice
from powers_jax.helptext import Documented, readable
from powers_jax.mdp.base import MDP

_T = TypeVar("_T")
_UNNAMED = (
    "tabular",
    "kernel_mixture",
    "mixture",
    "factored",
)  # The names that MDPs have by default.


def rounded(values: np.ndarray) -> list[float]:
    """To four digits: short enough to read and retype, and the same on every machine."""
    return [float(f"{value:.4g}") for value in values]


def _validated(value: Any) -> Any:
    if not isinstance(value, Component):
        return value
    given = {f.name: _validated(getattr(value, f.name)) for f in fields_of(value) if f.init}
    return type(value)(**given)


def with_numbers(component: _T, numbers: list[float]) -> _T:
    """A copy with other values for its scalar leaves, if it accepts them. Counts are rounded."""
    leaves, structure = jax.tree.flatten(component)
    places = [place for place, leaf in enumerate(leaves) if np.isscalar(leaf)]
    if len(places) != len(numbers):
        raise InputError(f"{len(numbers)} numbers were given for {len(places)} hyperparameters")
    for place, number in zip(places, numbers, strict=True):
        leaves[place] = round(number) if isinstance(leaves[place], int) else number
    return _validated(jax.tree.unflatten(structure, leaves))


def check_settings(count: int) -> None:
    if count > limits.SETTINGS:
        raise InputError(f"the grid has {count:,} settings; the limit is {limits.SETTINGS:,}")


@checked
def log_grid(low: Positive, high: Positive, count: Count) -> list[float]:
    """`count` values from `low` to `high`, each the same multiple of the one before.

    Args:
        low: The first value.
        high: The last.
        count: How many.

    Example:
        >>> radii = pj.log_grid(0.01, 10, 7)
    """
    check_settings(count)
    return rounded(np.geomspace(low, high, count))


@readable
@dataclasses.dataclass(frozen=True)
class LogUniform(metaclass=Documented):
    """An argument of `grid` whose logarithm is drawn uniformly.

    Args:
        low: The least value.
        high: The largest.

    Example:
        >>> learners = pj.grid(pj.Oppo, beta=pj.LogUniform(0.1, 10), samples=50)
    """

    low: Positive
    high: Positive

    def __post_init__(self) -> None:
        low, high = (check_value(LogUniform, name, getattr(self, name)) for name in ("low", "high"))
        if low >= high:
            raise InputError(f"a log-uniform range needs low < high, not {low:g} and {high:g}")


def _is_axis(target: Callable[..., Any], name: str, value: Any) -> bool:
    """A list is an axis, unless the argument is declared to take that very list."""
    vector = isinstance(value, np.ndarray) and value.ndim == 1
    if not (vector or isinstance(value, list | range)):
        return False
    return not accepts(target, name, value) or (not vector and accepts(target, name, object()))


@checked
def _draws(
    ranges: dict[str, LogUniform], samples: Count, sample_seed: Seed
) -> list[dict[str, float]]:
    """More samples extend the list, so stored runs stay useful."""
    check_settings(samples)
    columns = []
    for name, span in ranges.items():
        random = np.random.default_rng([sample_seed, zlib.crc32(name.encode())])
        columns.append(rounded(span.low * (span.high / span.low) ** random.random(samples)))
    return [dict(zip(ranges, row, strict=True)) for row in zip(*columns, strict=True)]


def _is_plain(value: Any) -> bool:
    return value is None or isinstance(value, str | int | float | np.number | np.bool_)


def _once_each(axis: list[dict[str, Any]]) -> list[dict[str, Any]]:
    first: dict[Any, dict[str, Any]] = {}
    for place, point in enumerate(axis):
        values = tuple(point.values())
        first.setdefault(values if all(map(_is_plain, values)) else place, point)
    if len(first) < len(axis):
        notice(f"the grid has a value of {', '.join(axis[0])} more than once, and runs it once")
    return list(first.values())


def axes_of(target: Callable[..., Any], arguments: Mapping[str, Any]) -> list[list[dict[str, Any]]]:
    """The factors of the grid: each is a list of partial sets of arguments."""
    given = dict(arguments)
    ranges = {name: value for name, value in given.items() if isinstance(value, LogUniform)}
    axes: list[list[dict[str, Any]]] = []
    if ranges:
        if "samples" not in given:
            raise InputError(
                f"{next(iter(ranges))} is log-uniform, so give the number of `samples`"
            )
        axes.append(_draws(ranges, given.pop("samples"), given.pop("sample_seed", 0)))
    for name, value in given.items():
        if name not in ranges:
            values = value if _is_axis(target, name, value) else [value]
            if len(values) == 0:
                raise InputError(f"{name} is an empty list")
            check_settings(len(values))
            axes.append([{name: one} for one in values])
    check_settings(math.prod(map(len, axes)))
    # Draws that round alike are no mistake, and their number is the search's budget.
    return [axis if axis[0].keys() == ranges.keys() else _once_each(axis) for axis in axes]


def points_of(axes: list[list[dict[str, Any]]]) -> list[dict[str, Any]]:
    return [{k: v for part in parts for k, v in part.items()} for parts in itertools.product(*axes)]


def _column(value: Any) -> Any:
    """An argument as a table can show it, or None."""
    if _is_plain(value):
        return np.asarray(value).item()
    if (isinstance(value, tuple | list) or getattr(value, "ndim", 0) == 1) and len(value) <= 6:
        return str(tuple(map(_column, value))) if all(map(_is_plain, value)) else None
    return getattr(value, "__name__", None)


def _with_columns(target: Callable[..., Any], made: Any, point: dict[str, Any]) -> Any:
    """An MDP keeps the arguments that made it, for tables."""
    if not isinstance(made, MDP):
        return made
    own = {key: _column(value) for key, value in point.items() if _column(value) is not None}
    if is_builtin(target):  # Only a reader of arrays does not keep its own.
        own = {} if made.parameters else {key: own[key] for key in own.keys() & {"horizon"}}
    made = copy.copy(made)  # The function may hand out an MDP that is in use elsewhere.
    made.parameters = {**own, **made.parameters, **own}
    name = getattr(target, "__name__", "")
    if made.name in _UNNAMED and name.isidentifier() and not is_builtin(target):
        made.name = name.replace("_", " ").strip()
    return made


def grid(target: Callable[..., _T], /, **arguments: Any) -> list[_T]:
    """`target(**arguments)` for each combination of the arguments that are lists.

    The last list varies fastest. Arguments given as `LogUniform` are drawn together, `samples`
    times, from `sample_seed` (0 by default). A value that is listed twice counts once.

    Args:
        target: A learner, an adversary or a function that makes an MDP.
        arguments: Its arguments, each a value, a list of values or a `LogUniform`.

    Example:
        >>> learners = pj.grid(pj.Oppo, beta=[0.3, 1, 3], learning_rate=[0.1, 1])
    """
    points = points_of(axes_of(target, arguments))
    return [_with_columns(target, target(**point), point) for point in points]
