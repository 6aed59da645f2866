"""Whether an array or attribute that was not used could have changed the MDP."""

import contextlib
import copy
import inspect
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from powers_jax.errors import InputError, notice
from powers_jax.mdp.finite import LinearMixtureMDP
from powers_jax.readers import account
from powers_jax.readers.account import plain
from powers_jax.readers.arrays import final_states
from powers_jax.readers.layouts import by_action, dense, is_nested

# Solutions, drawings and records of how the model was made.
_ABOUT = re.compile(
    r"^(opt(imal)?|true|best)?(v|q|pi|(state|action|q)?values?|valuefunction|policy)(star|opt)?$|"
    r"seed|version|coord|position|layout|^grid|shape|size|indptr|^(states|actions|dims?|xy|phi)$|"
    r"stationary"
)
_PAYMENTS = r"^[cr]$|cost|loss|penalt|fees?$|toll|bonus|reward|scale"
_ENDINGS = r"goal|final|sink|^end|^stop|^target(states?)?$|^trap|^exit|^pits?$|^dead|^holes?$"
_SENSE = r"minimi[sz]|^(sign|sense|objective|direction)$"
_NO_STATES = r"v|vals|values?|q|pi|policy|sigma|t|path|file\w*|seed|args|kwargs"
MASKS = r"mask|(legal|valid|available|allowed|feasible|forbidden)actions"
MEANINGS = (
    '. An array may instead be the "mask" (true where an action is available), "terminal" (flags '
    'or indices), or the only "rewards" or "costs"; to use both, save their difference'
)
_DISCOUNTS = ("discount", "gamma", "beta", "discountfactor")


def is_text(value: Any) -> bool:
    if is_nested(value):
        return len(value) > 0 and all(map(is_text, value))
    return isinstance(value, str | bytes) or (hasattr(value, "dtype") and value.dtype.kind in "SUM")


def is_about(name: str) -> bool:
    """Whether its name says that it describes the model, and is no part of it."""
    about = account.is_remark(name) or bool(_ABOUT.search(plain(name)))
    bound = re.search(r"^(max|min)|(max|min|range|bounds?|units?)$", plain(name))
    return (about and not account.is_weighty(name)) or bool(bound and "reward" in plain(name))


def is_scalar(value: Any) -> bool:
    return np.isscalar(value) or (np.prod(getattr(value, "shape", 2)) == 1 and not by_action(value))


def at_rest(mdp: LinearMixtureMDP, states: np.ndarray) -> bool:
    """Whether these states [S] lead only to each other or to the end, and pay nothing."""
    inside = np.pad(states, (0, len(mdp.initial) - len(states)))
    allowed = inside[:, None] & (True if mdp.mask is None else mdp.mask.any(0))
    outside = ~(inside if mdp.ended is None else inside | mdp.ended) * 1.0
    stages = range(len(mdp.kernel.probabilities))
    leaving = sum(np.asarray(mdp.kernel.expect(stage, outside)) for stage in stages)
    return not (leaving * allowed).any() and not mdp.rewards[:, inside].any()


def _numbers(name: str, value: Any) -> np.ndarray | None:
    value = list(value.values()) if isinstance(value, Mapping) else value
    with contextlib.suppress(InputError):
        return np.squeeze(dense(name, list(value) if isinstance(value, set) else value))
    return None


def _is_copy(name: str, array: np.ndarray, mdp: LinearMixtureMDP) -> bool:
    """Whether it only repeats a part of the MDP."""
    costs = re.search("^c$|cost|loss|penalt", plain(name))
    parts = [-mdp.rewards if costs else mdp.rewards]
    if not (costs or account.adds(name)):
        parts += [mdp.initial, np.ones(mdp.rewards.shape[1:]) if mdp.mask is None else mdp.mask]
        parts += (
            [mdp.transitions()] if array.ndim > 2 and array.shape[-1] == len(mdp.initial) else []
        )
    shape = array.shape or (1,)
    return any(shape == part.shape[-len(shape) :] and np.allclose(array, part) for part in parts)


def _names_final_states(name: str, array: np.ndarray, mdp: LinearMixtureMDP) -> bool:
    """Whether it flags or lists states in which nothing more happens anyway."""
    if "absorb" in plain(name):  # These go on paying, if the rewards say so.
        mdp = copy.copy(mdp)
        mdp.rewards = np.zeros_like(mdp.rewards[:1])
    own = len(mdp.initial) - (mdp.ended is not None and array.size == len(mdp.initial) - 1)
    with contextlib.suppress(InputError):
        return (final := final_states(array, own)) is not None and at_rest(mdp, final)
    return False


def _asks_of_states(method: Any) -> bool:
    """Whether it needs an argument that may be a state, unlike a solver's value or policy."""
    with contextlib.suppress(TypeError, ValueError):
        for first in inspect.signature(method).parameters.values():
            return first.default is first.empty and not re.fullmatch(_NO_STATES, first.name.lower())
    return False


def _lists_actions(name: str, value: Any, mdp: LinearMixtureMDP) -> bool:
    """Whether it holds, for each state, something of its actions."""
    if "action" not in plain(name) or not (
        isinstance(value, Mapping | list | tuple) or (isinstance(value, np.ndarray) and value.ndim)
    ):
        return False
    rows = list(value.values() if isinstance(value, Mapping) else value)
    nested = rows and hasattr(rows[0], "__len__") and not isinstance(rows[0], str)
    return bool(nested) and len(mdp.initial) - len(rows) in (0, 1) and "value" not in plain(name)


def changes_nothing(name: str, value: Any, mdp: LinearMixtureMDP) -> bool:
    """Whether the MDP would be the same, were this a part of it in any way that fits."""
    word, weighty = plain(name), account.is_weighty(name)
    ending = re.search(_ENDINGS, word)
    if re.search(_SENSE, word):
        return bool(re.search("(?i)max|reward|false", str(value)))
    if isinstance(value, bool | np.bool_) or (word in _DISCOUNTS and is_scalar(value)):
        return True
    if callable(value):
        return not weighty and (account.is_remark(name) or not _asks_of_states(value))
    if not (ending or _lists_actions(name, value, mdp)) and (
        is_about(name)
        or (
            not weighty
            and (is_text(value) or (not hasattr(value, "__len__") and not is_scalar(value)))
        )
    ):
        return True
    if is_scalar(value) and not (weighty or ending or word == "c"):
        return True
    if (array := _numbers(name, value)) is None:
        return isinstance(value, list | tuple | set | dict | np.ndarray) and not len(value)
    if array.ndim < 2 and not re.search(_PAYMENTS, word) and _names_final_states(name, array, mdp):
        return True
    # An array of other sizes fits nothing in the model, unless it lists states or actions.
    horizon, states, actions = mdp.rewards.shape
    pairs = states * actions if mdp.mask is None else mdp.mask[0].sum()
    fits = set(array.shape) <= {states, states - 1, actions, states * actions, horizon, pairs}
    if not (fits or weighty or (array % 1 == 0).all()):
        return True
    return _is_copy(name, array, mdp) or ((account.adds(name) or word == "c") and not array.any())


def went_into_table(name: str, value: Any, mdp: LinearMixtureMDP) -> bool:
    """A table of outcomes is a whole model, so its holder's other attributes are what made it.

    The exceptions are masks, and payments that the table does not show.
    """
    if re.search(MASKS, plain(name)):
        return not callable(value) and changes_nothing(name, value, mdp)
    if (
        callable(value)
        or not re.search(_PAYMENTS, plain(name))
        or changes_nothing(name, value, mdp)
    ):
        return True
    paid = np.unique(mdp.rewards[0] if mdp.outcomes is None else mdp.outcomes[1])
    if (array := _numbers(name, value)) is None:
        return is_text(value)
    shown = -abs(array) if re.search("^c$|cost|penalt|fee|toll", plain(name)) else array
    return bool(np.isin(shown, [0, *paid]).all())


def account_for(name: str, harmless: Mapping[str, bool], kind: str, key: str, hint: str) -> None:
    """For the arrays or attributes that were not used."""
    if any(plain(one) in _DISCOUNTS for one in harmless):
        notice(f"{name}: the discount is not used: values here are plain sums over the horizon")
    account.account_for(name, kind, harmless, lambda doubtful: account.advice(key, doubtful) + hint)
