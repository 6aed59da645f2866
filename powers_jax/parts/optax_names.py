"""Optax schedules and optimizers chosen by name, as experiment files must."""

import dataclasses
from typing import Any

import jax
import optax

from powers_jax.errors import unknown


@dataclasses.dataclass(frozen=True, repr=False)
class _Named:
    """Compares by value, so settings that name the same thing share a compilation."""

    name: str
    options: tuple[tuple[str, Any], ...]

    def as_written(self) -> str:
        return f"{self.name}({', '.join(f'{key}={value!r}' for key, value in self.options)})"

    __repr__ = as_written


class _Schedule(_Named):
    def __call__(self, episode: Any) -> Any:
        return getattr(optax.schedules, self.name)(**dict(self.options))(episode)


class _Optimizer(_Named):
    def __call__(self, learning_rate: Any) -> optax.GradientTransformation:
        return getattr(optax, self.name)(learning_rate, **dict(self.options))


def _name_and_options(value: Any, what: str, known: list[str]) -> tuple[str, Any]:
    options = {"name": value} if isinstance(value, str) else value
    if not isinstance(options, dict) or "name" not in options:
        raise ValueError(f"should be an optax {what}, its name, or a table with the key 'name'")
    if options["name"] not in known:
        raise unknown(f"optax {what}", options["name"], known)
    if not all(isinstance(option, str | int | float) for option in options.values()):
        raise ValueError("should have single numbers, flags or words as options")
    return options["name"], tuple(sorted(item for item in options.items() if item[0] != "name"))


def parse_schedule(value: Any) -> Any:
    if value is None or callable(value):
        return value
    known = [name for name in dir(optax.schedules) if name.endswith(("_schedule", "_decay"))]
    schedule = _Schedule(*_name_and_options(value, "schedule", known))
    try:
        jax.eval_shape(lambda: schedule(0))  # Only traced, so that no device is taken.
    except TypeError as error:
        raise ValueError(str(error)) from None
    return schedule


def parse_optimizer(value: Any) -> Any:
    if value is None or callable(value) or isinstance(value, optax.GradientTransformation):
        return value
    known = [
        n for n in dir(optax) if getattr(getattr(optax, n), "__module__", "").endswith("alias")
    ]
    optimizer = _Optimizer(*_name_and_options(value, "optimizer", known))
    try:
        rule, probe = optimizer(1.0), jax.ShapeDtypeStruct((2, 2, 2), "float32")
        jax.eval_shape(lambda x: rule.update(x, rule.init(x), x), probe)
    except TypeError as error:
        raise ValueError(str(error)) from None
    return optimizer
