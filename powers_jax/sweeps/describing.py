"""What a learner, adversary or MDP is called in tables, and how it is recognised on resuming.

Digests name stored runs, so what goes into them is part of the store's format.
"""

import functools
import hashlib
import inspect
import json
import types
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from powers_jax.arguments import check_value
from powers_jax.components import Component, fields_of, is_builtin
from powers_jax.mdp.base import MDP
from powers_jax.mdp.factored_mdp import FactoredMDP
from powers_jax.mdp.features import MixtureFeatures
from powers_jax.mdp.finite import LinearMixtureMDP
from powers_jax.simulation.problem import PerSeed

_PLAIN = bool | int | float | str | None


class Description(NamedTuple):
    kind: str
    parameters: dict[str, Any]  # plain values, for tables
    digest: str


def digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:32]


def _array_digest(array: Any) -> str:
    """Of the values in float32, so that another machine's last bit changes nothing."""
    values = np.ascontiguousarray(array, "<f4") + np.float32(0)
    return digest(values.shape, hashlib.sha256(values.data).hexdigest())


def _code(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _code(constant)


def _function_content(function: Any, seen: set[int]) -> Any:
    """Its instructions, and the data and helpers of its own module that they use."""
    codes, space = list(_code(function.__code__)), function.__globals__
    data = _PLAIN | list | tuple | dict | np.ndarray | jax.Array
    used = {
        name: space[name]
        for name in {name for code in codes for name in code.co_names} & space.keys()
        if isinstance(space[name], data)
        or getattr(space[name], "__module__", None) == function.__module__
    }
    steps = [(code.co_code.hex(), code.co_names, code.co_consts) for code in codes]
    closed = [cell.cell_contents for cell in function.__closure__ or ()]
    return _content([steps, used, closed, function.__defaults__, function.__kwdefaults__], seen)


def _content(value: Any, seen: set[int]) -> Any:
    """Plain data that changes when the behaviour of a user's object does."""
    if isinstance(value, _PLAIN):
        return value
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    if isinstance(value, np.ndarray | np.number | jax.Array) and value.dtype.kind in "biuf":
        return _array_digest(value)
    if isinstance(value, list | tuple):
        return [_content(item, seen) for item in value]
    if isinstance(value, set | frozenset):
        return sorted(map(repr, value))
    if isinstance(value, Mapping):
        return {str(key): _content(value[key], seen) for key in sorted(value, key=str)}
    if isinstance(value, functools.partial):
        return _content([value.func, value.args, value.keywords], seen)
    if isinstance(value, types.MethodType):
        return _content([value.__func__, value.__self__], seen)
    if isinstance(value, property):
        return _content(value.fget, seen)
    value = inspect.unwrap(value)
    if id(value) in seen or isinstance(value, types.ModuleType | types.CodeType):
        return None
    seen = seen | {id(value)}
    if isinstance(value, type | types.FunctionType) and is_builtin(value):
        return value.__qualname__
    if isinstance(value, types.FunctionType):
        return _function_content(value, seen)
    if isinstance(value, type):
        own = [(k, v) for k, v in vars(value).items() if k == "__call__" or k[:2] != "__"]
        return _content([value.__name__, value.__bases__, own], seen)
    if hasattr(value, "__dict__"):
        return _content([type(value), vars(value)], seen)
    return getattr(value, "__name__", type(value).__name__)


def shown(value: Any) -> Any:
    """A parameter as a number, flag or short text that tells it from other values."""
    if hasattr(value, "as_written"):
        return value.as_written()
    if isinstance(value, _PLAIN):
        return value
    if isinstance(value, np.ndarray):
        return f"array{list(value.shape)} #{_array_digest(value)[:12]}"
    content = _content(value, set())
    if isinstance(value, list | tuple | dict) and len(text := json.dumps(content)) < 40:
        return text
    return f"{getattr(value, '__name__', type(value).__name__)} #{digest(content)[:12]}"


@functools.lru_cache(maxsize=256)
def _defaults(cls: type) -> dict[str, Any]:
    given = [field for field in fields_of(cls) if isinstance(field.default, _PLAIN)]
    return {f.name: shown(check_value(cls, f.name, f.default)) for f in given}


def describe_component(component: Component, code: dict[type, Any]) -> Description:
    """`code` remembers the digest of each user's class."""
    cls: type = type(component)
    values = {field.name: shown(getattr(component, field.name)) for field in fields_of(cls)}
    if cls not in code:
        code[cls] = None if is_builtin(cls) else digest(_content(cls, set()))
    # Leaving defaults out lets a later version add options and still recognise these runs.
    defaults = _defaults(cls) if is_builtin(cls) else {}
    chosen = {key: value for key, value in values.items() if defaults.get(key, ...) != value}
    parameters = {key: value for key, value in values.items() if value is not None}
    return Description(component.kind, parameters, digest(component.kind, code[cls], chosen))


def _mdp_digest(mdp: MDP) -> str:
    parts: list[Any] = [mdp.theta, mdp.rewards, mdp.initial, mdp.mask, np.array(mdp.theta_bound)]
    if isinstance(mdp, FactoredMDP):
        features = mdp.features
        parts += [mdp.kernel.mu, mdp.kernel.psi, mdp.reward_table, mdp.reward, mdp.sample]
        parts += [features.oracle, features.nodes, features.oracle_seed, features.form]
    else:
        assert isinstance(mdp, LinearMixtureMDP)
        table = mdp.features
        parts += [table.vectors if isinstance(table, MixtureFeatures) else table.scales]
        parts += [table.successors]
    return digest(mdp.horizon, _content(parts, set()))


def describe_mdp(source: MDP | PerSeed) -> Description:
    mdp = source.example if isinstance(source, PerSeed) else source
    parameters = {key: shown(value) for key, value in mdp.parameters.items() if value is not None}
    if mdp.support:
        parameters["support"] = mdp.support
    if isinstance(source, PerSeed):
        parameters.pop("seed", None)
        content = digest(_mdp_digest(mdp), _mdp_digest(source(1)))
        return Description(mdp.name, parameters | {"per_seed": True}, content)
    return Description(mdp.name, parameters, _mdp_digest(mdp))
