"""A name for what a traced program computes, whatever Python code it was traced from.

Each value is named by its operation and the names of its operands. So dead code, the order of
independent lines, the names of functions and where `jit` stands make no difference, and every
constant that reaches a result does. An operation on a mutable array renames that array too.
"""

import dataclasses
import enum
import hashlib
import re
import uuid
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from powers_jax.compiler import jaxprs

OPAQUE = "opaque-"  # Starts the name of a program whose results pass through a Python callback.
_CALLBACKS = frozenset(["pure_callback", "io_callback", "buffer_callback", "ffi_call"])
_INCIDENTAL = frozenset(["name", "sharding", "out_sharding", "linear", "unroll", "weak_type"])


def _named(*parts: Any) -> str:
    text = repr(parts)
    return OPAQUE * (OPAQUE in text) + hashlib.sha256(text.encode()).hexdigest()[:32]


def _constant(value: Any, aval: Any) -> str:
    if jax.dtypes.issubdtype(aval.dtype, jax.dtypes.prng_key):
        array = np.asarray(jax.random.key_data(value))
    else:
        array = np.asarray(value).astype(aval.dtype)
    return _named(str(aval.dtype), aval.shape, hashlib.sha256(array.tobytes()).hexdigest())


def _parameter(value: Any) -> Any:
    if hasattr(value, "eqns"):
        return fingerprint(value)
    if isinstance(value, enum.Enum):
        return value.name
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [_parameter(item) for item in value]
    if isinstance(value, Mapping):
        kept = (key for key in value if key not in _INCIDENTAL and value[key] is not None)
        return [(key, _parameter(value[key])) for key in sorted(kept)]
    if dataclasses.is_dataclass(value) and hasattr(value, "__dict__"):
        return _parameter(vars(value))
    return re.sub(r" at 0x\w+", "", repr(value))


def _results(closed: Any, arguments: Sequence[str]) -> list[str]:
    jaxpr, constants = jaxprs.opened(closed)
    names = dict(zip(jaxpr.invars, arguments, strict=True))
    names |= {v: _constant(c, v.aval) for v, c in zip(jaxpr.constvars, constants, strict=True)}

    def read(var: Any) -> str:
        return _constant(var.val, var.aval) if isinstance(var, Literal) else names[var]

    for equation in jaxprs.live_equations(jaxpr):
        inputs, operation = list(map(read, equation.invars)), equation.primitive.name
        written = [*equation.outvars, *filter(jaxprs.is_ref, equation.invars)]
        if (callee := jaxprs.callee(equation)) is not None:
            outputs = _results(callee, inputs)
        else:
            hidden = operation in _CALLBACKS  # Unlike anything else, itself included.
            options = OPAQUE + uuid.uuid4().hex if hidden else _parameter(equation.params)
            whole = _named(operation, options, inputs)
            outputs = [_named(whole, place) for place in range(len(written))]
        names.update(zip(written, outputs, strict=True))
    return list(map(read, [*jaxpr.outvars, *filter(jaxprs.is_ref, jaxpr.invars)]))


def fingerprint(*programs: Any) -> str:
    """Equal for jaxprs that do the same operations on the same arguments and constants."""

    def arguments(closed: Any) -> list[str]:
        avals = (var.aval for var in jaxprs.opened(closed)[0].invars)
        return [_named(place, str(aval.dtype), aval.shape) for place, aval in enumerate(avals)]

    return _named([_results(closed, arguments(closed)) for closed in programs])
