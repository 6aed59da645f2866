"""The decorator of functions that make an MDP from a few plain parameters."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from powers_jax.arguments import checked
from powers_jax.mdp.base import MDP

_P = ParamSpec("_P")
_M = TypeVar("_M", bound=MDP)


def family(function: Callable[_P, _M]) -> Callable[_P, _M]:
    """Check the arguments, and keep them on the MDP as the columns of its results."""

    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> _M:
        mdp = function(*args, **kwargs)
        bound = inspect.signature(function).bind(*args, **kwargs)
        bound.apply_defaults()
        mdp.parameters = {key: value for key, value in bound.arguments.items() if key != "episodes"}
        return mdp

    return checked(wrapper)
