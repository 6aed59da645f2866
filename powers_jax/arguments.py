"""Checking arguments against their annotations, the same way from Python and from files."""

import functools
import inspect
import reprlib
import typing
from collections.abc import Callable, Mapping
from typing import Annotated, Any, ParamSpec, TypeVar

import numpy as np
import pydantic
from pydantic import Field

from powers_jax import limits
from powers_jax.errors import InputError, unknown
from powers_jax.helptext import readable

Real = Annotated[float, Field(allow_inf_nan=False)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
NonNegative = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Probability = Annotated[float, Field(ge=0, le=1, allow_inf_nan=False)]
OpenProbability = Annotated[float, Field(gt=0, lt=1, allow_inf_nan=False)]
Count = Annotated[int, Field(ge=1, le=2**31 - 1)]
Episodes = Annotated[int, Field(ge=1, le=limits.EPISODES)]
Horizon = Annotated[int, Field(ge=1, le=limits.HORIZON)]
Seed = Annotated[int, Field(ge=0, le=limits.SEED)]

_CONFIG = pydantic.ConfigDict(strict=True, arbitrary_types_allowed=True)
_P = ParamSpec("_P")
_T = TypeVar("_T")


@functools.cache
def parameters_of(target: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    return inspect.signature(target).parameters


@functools.cache
def _adapter(target: Callable[..., Any], name: str) -> pydantic.TypeAdapter[Any]:
    annotation = typing.get_type_hints(target, include_extras=True).get(name, Any)
    # Wrapped in a tuple because pydantic takes no config for a bare dataclass.
    return pydantic.TypeAdapter(tuple[annotation], config=_CONFIG)  # type: ignore[valid-type]


def check_value(target: Callable[..., Any], name: str, value: Any) -> Any:
    """`value` as the argument `name` of `target` takes it, or an error that names both."""
    if isinstance(value, np.generic):
        value = value.item()
    try:
        return _adapter(target, name).validate_python((value,))[0]
    except pydantic.ValidationError as error:
        reasons = dict.fromkeys(
            problem["msg"].removeprefix("Value error, ").removeprefix("Input ")
            for problem in error.errors()
        )
        raise InputError(f"{name} = {reprlib.repr(value)}: {', or '.join(reasons)}") from None


def accepts(target: Callable[..., Any], name: str, value: Any) -> bool:
    try:
        check_value(target, name, value)
    except InputError:
        return False
    return True


def check_keys(target: Callable[..., Any], given: Mapping[str, Any]) -> None:
    known = parameters_of(target)
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in known.values()):
        return
    for name in given:
        if name not in known:
            if "feedback" in known and name in ("delay", "jitter", "noise"):
                raise InputError(f"unknown key {name!r}; give feedback=pj.Feedback({name}=...)")
            keys = [key for key in known if key != "self"]
            raise unknown("key", name, keys) if keys else InputError(f"unknown key {name!r}")
    for name, parameter in known.items():
        if parameter.default is parameter.empty and name not in given:
            raise InputError(f"the key {name!r} is missing")


def checked(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Validate every call of `function` against its annotations."""

    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> _T:
        positional = inspect.signature(function).bind_partial(*args).arguments
        if twice := positional.keys() & kwargs.keys():
            raise TypeError(f"{function.__name__}() got {sorted(twice)} twice")
        given = {**positional, **kwargs}
        check_keys(function, given)
        valid = {name: check_value(function, name, value) for name, value in given.items()}
        return function(**valid)  # type: ignore[call-arg]

    return readable(wrapper)


def is_sparse(value: Any) -> bool:
    return hasattr(value, "tocoo")


def real_array(name: str, value: Any, *layouts: str, finite: bool = True) -> np.ndarray:
    """A finite, non-empty float64 array with the rank of one of `layouts`, such as "S, A"."""
    try:
        if np.iscomplexobj(value):
            raise TypeError
        array = np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a rectangular array of real numbers") from None
    if array.size == 0:
        raise InputError(f"{name} is empty: its shape is {list(array.shape)}")
    if layouts and array.ndim not in [layout.count(",") + 1 for layout in layouts]:
        wanted = " or ".join(f"[{layout}]" for layout in layouts)
        raise InputError(f"{name} has shape {list(array.shape)}; expected {wanted}")
    distinct = array[:1] if array.ndim and array.strides[0] == 0 else array  # It may be broadcast.
    if finite and not (fine := np.isfinite(distinct)).all():
        index = [int(i) for i in np.unravel_index(fine.argmin(), distinct.shape)]
        raise InputError(f"{name} has a NaN or an infinity at index {index}")
    return array


def check_shape(name: str, array: Any, layout: str, shape: tuple[int, ...]) -> None:
    if tuple(array.shape) != tuple(shape):
        raise InputError(
            f"{name} has shape {list(array.shape)}; expected [{layout}] = {list(shape)}"
        )


def check_index(name: str, index: Any, count: int) -> int:
    if not hasattr(index, "__index__") or not 0 <= index < count:
        raise InputError(f"{name} = {index!r}: should be a whole number from 0 to {count - 1}")
    return int(index)
