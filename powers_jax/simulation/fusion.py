"""Two hints to XLA's CPU compiler, given per operation so that no global flag is needed."""

from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata

from powers_jax.simulation import jaxprs

# What XLA can emit inside one kernel. Library calls (products, sorts, solves) and scatters it cannot.
_IN_KERNEL = frozenset(
    [
        "abs",
        "add",
        "and",
        "argmax",
        "argmin",
        "broadcast_in_dim",
        "ceil",
        "clamp",
        "concatenate",
        "convert_element_type",
        "copy",
        "cos",
        "div",
        "dynamic_slice",
        "dynamic_update_slice",
        "eq",
        "exp",
        "expm1",
        "floor",
        "gather",
        "ge",
        "gt",
        "integer_pow",
        "iota",
        "is_finite",
        "jit",
        "le",
        "log",
        "log1p",
        "logistic",
        "lt",
        "max",
        "min",
        "mul",
        "ne",
        "neg",
        "not",
        "or",
        "pad",
        "pow",
        "random_bits",
        "random_split",
        "random_unwrap",
        "random_wrap",
        "reduce_and",
        "reduce_max",
        "reduce_min",
        "reduce_or",
        "reduce_sum",
        "rem",
        "reshape",
        "rev",
        "round",
        "rsqrt",
        "scan",
        "select_n",
        "shift_left",
        "shift_right_logical",
        "sign",
        "sin",
        "slice",
        "sqrt",
        "square",
        "squeeze",
        "stack",
        "stop_gradient",
        "sub",
        "tanh",
        "threefry2x32",
        "transpose",
        "while",
        "xla_metadata_value",
        "xor",
        "bitcast_convert_type",
    ]
)


@jax.jit
def _identity(array: Any) -> Any:
    return array


def in_memory(array: Any) -> Any:
    """Store `array`, rather than recompute it in each kernel that reads it.

    `lax.optimization_barrier` would not do: XLA drops it before it fuses.
    """
    return set_xla_metadata(_identity(array), inlineable="false")


def fits_one_kernel(jaxpr: Any) -> bool:
    return _IN_KERNEL.issuperset(jaxprs.primitives(jaxpr))


def as_one_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function`, loops included, to one native function.

    Otherwise XLA's runtime dispatches each of a stage's kernels, which costs more than they do.
    """

    def wrapped(*arguments: Any) -> Any:
        results = function(*arguments)
        return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")

    return wrapped
