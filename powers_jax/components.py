"""The base of learners and adversaries: validated, frozen dataclasses that are pytrees."""

import dataclasses
import re
from typing import Any, ClassVar, Self, dataclass_transform

import jax
import numpy as np

from powers_jax.arguments import check_keys, check_value


def static(default: Any) -> Any:
    """Declare a number that fixes a shape, so that each of its values compiles separately."""
    return dataclasses.field(default=default, metadata={"static": True})


class Traced:
    """Marks a pytree of numbers that a component may hold as one hyperparameter."""


def _is_traced(value: Any) -> bool:
    numeric = float | int | np.ndarray | jax.Array | Traced
    return isinstance(value, numeric) and not isinstance(value, bool)


@dataclass_transform(kw_only_default=True, frozen_default=True, eq_default=False)
class Component:
    """Annotated class attributes become keyword arguments, checked against their annotations.

    Numbers and arrays are pytree leaves, so a grid over them compiles once. Strings, flags,
    functions and fields declared with `static` belong to the compiled program.
    """

    kind: ClassVar[str]
    """The name in tables and experiment files; by default the class name in snake case."""

    prunable: ClassVar[bool] = False
    """True if what happens at one (stage, state) never depends on states that cannot be reached
    and states are never matched across stages. Unreachable states may then be dropped."""

    def __init_subclass__(cls) -> None:
        if "kind" not in vars(cls):
            cls.kind = re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", cls.__name__).lower()
        dataclasses.dataclass(frozen=True, kw_only=True, eq=False)(cls)
        jax.tree_util.register_pytree_node(cls, _flatten, cls._unflatten)

    def __new__(cls, *args: Any, **given: Any) -> Self:
        if given:  # Copying and unpickling pass none.
            check_keys(cls.__init__, {"self": None, **given})
        return super().__new__(cls)

    def __post_init__(self) -> None:
        traced = []
        for field in fields_of(self):
            value = getattr(self, field.name)
            if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
                if isinstance(value, jax.Array):
                    value = np.asarray(value)[()]
                vars(self)[field.name] = value = check_value(type(self), field.name, value)
            if _is_traced(value) and not field.metadata.get("static"):
                traced.append(field.name)
        vars(self)["_traced"] = tuple(traced)

    @classmethod
    def _unflatten(cls, fixed: Any, leaves: Any) -> Self:
        names, constants = fixed
        component = object.__new__(cls)
        vars(component).update(constants, **dict(zip(names, leaves, strict=True)), _traced=names)
        return component


def fields_of(component: Any) -> tuple[dataclasses.Field[Any], ...]:
    return dataclasses.fields(component)


def _flatten(component: Component) -> tuple[list[Any], Any]:
    values = vars(component)
    names = values["_traced"]
    constants = [(f.name, values[f.name]) for f in fields_of(component) if f.name not in names]
    return [values[name] for name in names], (names, tuple(constants))


def is_builtin(thing: Any) -> bool:
    """Whether a class or function belongs to this package."""
    return str(getattr(thing, "__module__", "")).partition(".")[0] == "powers_jax"
