"""What the functions that make an MDP from a few plain parameters share."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numpy as np

from powers_jax.arguments import checked
from powers_jax.mdp.base import MDP
from powers_jax.mdp.transitions import Transitions

_P = ParamSpec("_P")
_M = TypeVar("_M", bound=MDP)


LATER = "later"
"""In an argument's `Annotated`: it is a column only when given, so older tables keep theirs."""


def family(function: Callable[_P, _M]) -> Callable[_P, _M]:
    """Check the arguments, and keep them on the MDP as the columns of its results."""
    annotations = function.__annotations__.items()
    later = {name for name, kind in annotations if LATER in getattr(kind, "__metadata__", ())}

    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> _M:
        mdp = function(*args, **kwargs)
        bound = inspect.signature(function).bind(*args, **kwargs)
        hidden = {"episodes"} | (later - bound.arguments.keys())
        bound.apply_defaults()
        mdp.parameters = {key: value for key, value in bound.arguments.items() if key not in hidden}
        return mdp

    return checked(wrapper)


def outcome_tables(successors: np.ndarray, probabilities: np.ndarray) -> Transitions:
    """From [S, A, n] tables of successors and their probabilities."""
    successors, probabilities = np.broadcast_arrays(successors, probabilities)
    states, actions, _ = successors.shape
    state, action, _ = np.indices(successors.shape).reshape(3, -1)
    entries = (np.zeros_like(state), state, action, successors.ravel(), probabilities.ravel())
    return Transitions((1, states, actions), *entries)


def random_rows(random: np.random.Generator, states: int, actions: int, count: int) -> Transitions:
    """`count` distinct successors in each row, with chances drawn uniformly from the simplex."""
    rows = [random.choice(states, count, replace=False) for _ in range(states * actions)]
    chances = random.dirichlet(np.ones(count), (states, actions))
    return outcome_tables(np.reshape(rows, chances.shape), chances)
