"""The base of learners and adversaries: validated, frozen dataclasses that are pytrees."""

import contextlib
import contextvars
import dataclasses
import functools
import re
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self, TypeVar, cast, dataclass_transform

import jax
import numpy as np

from powers_jax.arguments import accepts, check_keys, check_value, parameters_of
from powers_jax.errors import InputError
from powers_jax.helptext import Documented, inherit_arguments, readable

_Method = TypeVar("_Method", bound=Callable[..., Any])
_simulation = contextvars.ContextVar[dict[Any, Any] | None]("simulation", default=None)


def static(default: Any) -> Any:
    """Declare a number that fixes a shape, so that each of its values compiles separately.

    Args:
        default: The field's default.

    Example:
        >>> class Windowed(pj.Oppo):
        ...     window: int = pj.static(8)
    """
    return dataclasses.field(default=default, metadata={"static": True})


def snake_case(name: str) -> str:
    return re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", name).lower()


class Traced:
    """Marks a pytree of numbers that a component may hold as one hyperparameter."""

    def for_own_code(self, name: str) -> Any:
        """The value to hold in the field `name` of a user's class."""
        return self


@dataclass_transform(kw_only_default=True, frozen_default=True, eq_default=False)
class Component(metaclass=Documented):
    """Annotated class attributes become keyword arguments, checked against their annotations.

    Numbers and arrays are pytree leaves, so a grid over them compiles once. Strings, flags,
    functions and fields declared with `static` belong to the compiled program.
    """

    kind: ClassVar[str]
    """The name in tables and experiment files; by default the class name in snake case."""

    prunable: ClassVar[bool] = False
    """True if what happens at one (stage, state) never depends on states that cannot be reached
    and states are never matched across stages. Unreachable states may then be dropped.
    It is never inherited, since a subclass's code may break that promise."""

    def __init_subclass__(cls) -> None:
        if "kind" not in vars(cls):
            cls.kind = snake_case(cls.__name__)
        if "prunable" not in vars(cls):
            # The mark keeps this line out of the class's digest, which older stores are named by.
            cls.prunable, cls.__unwritten__ = False, ("prunable",)  # type: ignore[attr-defined]
        dataclasses.dataclass(frozen=True, kw_only=True, eq=False)(cls)
        readable(cls)
        if is_builtin(cls):
            inherit_arguments(cls)
        jax.tree_util.register_pytree_node(cls, _flatten, cls._unflatten)

    def __new__(cls, *args: Any, **given: Any) -> Self:
        if given:  # Copying and unpickling pass none.
            placed = list(parameters_of(cls.__init__))[: 1 + len(args)]
            check_keys(cls.__init__, dict.fromkeys(placed) | given)
        return super().__new__(cls)

    def __post_init__(self) -> None:
        traced = []
        for field in fields_of(self):
            value = getattr(self, field.name)
            if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
                if isinstance(value, jax.Array):
                    value = np.asarray(value)[()]
                vars(self)[field.name] = value = _checked(type(self), field.name, value)
                if isinstance(value, Traced) and not is_builtin(type(self)):
                    vars(self)[field.name] = value.for_own_code(field.name)
            if self._traces(value) and not field.metadata.get("static"):
                traced.append(field.name)
        vars(self)["_traced"] = tuple(traced)

    @staticmethod
    def _traces(value: Any) -> bool:
        """Whether a field with this value is part of the pytree, and not of the program."""
        numeric = float | int | np.ndarray | jax.Array | Traced
        return isinstance(value, numeric) and not isinstance(value, bool)

    def may_prune(self) -> bool:
        """Whether unreachable states may be dropped, with these hyperparameters."""
        return self.prunable

    @classmethod
    def _unflatten(cls, fixed: Any, leaves: Any) -> Self:
        names, constants = fixed
        component = object.__new__(cls)
        vars(component).update(constants, **dict(zip(names, leaves, strict=True)), _traced=names)
        return component


def _checked(cls: type, name: str, value: Any) -> Any:
    try:
        return check_value(cls, name, value)
    except InputError as error:
        several = isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) == 1
        if not (several and len(value) and accepts(cls, name, value[0])):
            raise
        raise InputError(f"{error}; to try several, give the list to `pj.grid`") from None


def fields_of(component: Any) -> tuple[dataclasses.Field[Any], ...]:
    return dataclasses.fields(component)


def traced_of(component: Component) -> dict[str, Any]:
    """The fields that are part of its pytree."""
    return {name: getattr(component, name) for name in vars(component)["_traced"]}


def _flatten(component: Component) -> tuple[list[Any], Any]:
    values = vars(component)
    names = values["_traced"]
    constants = [(f.name, values[f.name]) for f in fields_of(component) if f.name not in names]
    return [values[name] for name in names], (names, tuple(constants))


def is_builtin(thing: Any) -> bool:
    """Whether a class or function belongs to this package."""
    return str(getattr(thing, "__module__", "")).partition(".")[0] == "powers_jax"


def has_own_code(component: Component) -> bool:
    """Whether it is, or holds, anything that a user wrote and that tracing would run."""

    def own(value: Any) -> bool:
        if isinstance(value, list | tuple):
            return any(map(own, value))
        if isinstance(value, Component):
            return has_own_code(value)
        return callable(value) and not is_builtin(value)

    return not is_builtin(type(component)) or own(list(vars(component).values()))


def compiled(method: _Method, first: Callable[..., None] | None = None) -> _Method:
    """Compile a method for use step by step, after a check `first` that runs on every call.

    Inside a sweep it is traced afresh: `jax.jit` would keep the old trace of a subclass whose
    helpers have since been edited.
    """
    jitted = jax.jit(method)

    @functools.wraps(method)
    def wrapper(*arguments: Any, **named: Any) -> Any:
        if first is not None:
            first(*arguments, **named)
        leaves = jax.tree.leaves((arguments, named))
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
        if traced or (own := _simulation.get()) is None:
            return (method if traced else jitted)(*arguments, **named)
        edited = isinstance(arguments[0], Component) and has_own_code(arguments[0])
        if edited or not all(isinstance(leaf, jax.Array) for leaf in leaves):
            return method(*arguments, **named)
        return own.setdefault(method, jax.jit(functools.partial(method)))(*arguments, **named)

    return cast(_Method, wrapper)


@contextlib.contextmanager
def in_the_open(compilations: dict[Any, Any]) -> Iterator[None]:
    """Leave a user's subclass uncompiled, so that `print` and `pdb` see its numbers.

    All else that is `compiled` goes into `compilations`, and so uses no trace from before.
    """
    token = _simulation.set(compilations)
    try:
        yield
    finally:
        _simulation.reset(token)
