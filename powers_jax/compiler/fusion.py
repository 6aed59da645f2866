"""Hints to XLA's compilers, given per operation or per program: no global flag is touched."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata

from powers_jax.compiler import jaxprs

# What XLA can emit inside one kernel. Products, sorts, solves and scatters it cannot.
_IN_KERNEL = frozenset(
    """abs add and argmax argmin bitcast_convert_type broadcast_in_dim ceil clamp concatenate
    convert_element_type copy cos cumsum div dynamic_slice dynamic_update_slice eq erf_inv exp expm1
    floor gather ge gt integer_pow iota iota_2x32_shape is_finite jit le log log1p logistic lt max
    min mul ne neg not or pad pow random_bits random_split random_unwrap random_wrap reduce_and
    reduce_max reduce_min reduce_or reduce_sum rem reshape rev round rsqrt scan select_n shift_left
    shift_right_logical sign sin slice sqrt square squeeze stack stop_gradient sub tanh threefry2x32
    transpose unstack while xla_metadata_value xor device_put optimization_barrier reduce""".split()
)


# Never add `xla_cpu_copy_insertion_use_region_analysis`: it makes nested loops give wrong results.
_CPU_OPTIONS: dict[str, Any] = {
    # Sums that XLA hands to its library of neural network kernels run slower than its own loops,
    # and cannot be part of one kernel.
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_prefer_vector_width": 512,
}
# At level 3 LLVM unrolls a short loop, as over lanes, into scalar code before it vectorises.
_SHORT_LOOP_OPTIONS: dict[str, Any] = {"xla_backend_optimization_level": 2}
_GPU_OPTIONS: dict[str, Any] = {
    # Searching for Triton's tilings of a normalised table can take minutes.
    "xla_disable_hlo_passes": "triton-softmax-rewriter",
    # At full float32 precision its products cannot use tensor cores, and they read twice as much.
    "xla_gpu_enable_triton_gemm": False,
}


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _known(wanted: dict[str, Any]) -> dict[str, Any]:
    """Those that this version of XLA knows. It refuses any other with an exception."""
    return {name: value for name, value in wanted.items() if _is_known(name, value)}


def cpu_options(short_loops: bool) -> dict[str, Any]:
    return _known(_CPU_OPTIONS | _SHORT_LOOP_OPTIONS if short_loops else _CPU_OPTIONS)


def gpu_options() -> dict[str, Any]:
    return _known(_GPU_OPTIONS)


@jax.jit
def _identity(array: Any) -> Any:
    return array


def in_memory(array: Any) -> Any:
    """Store `array`, rather than recompute it in each kernel that reads it.

    `lax.optimization_barrier` would not do: XLA drops it before it fuses.
    """
    return set_xla_metadata(_identity(array), inlineable="false")


def flat(array: Any) -> Any:
    """The same memory as one long row. A fused reshape would cost divisions for every number."""
    return in_memory(in_memory(array).reshape(-1))


def fits_one_kernel(jaxpr: Any) -> bool:
    if not all(var.aval.size for var in jaxprs.opened(jaxpr)[0].invars):
        return False  # An empty argument cannot be kept read.
    return _IN_KERNEL.issuperset(jaxprs.primitives(jaxpr))


def in_one_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile it, loops included, to one native function. It must read every argument."""

    def wrapped(*arguments: Any) -> Any:
        results = jax.jit(function)(*arguments)
        return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")

    return wrapped


def as_one_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile the flat form of `advance`, loops included, to one native function.

    Otherwise XLA's runtime dispatches each of a stage's kernels, which costs more than they do.
    It returns the state, the metrics, and a list that means nothing.
    """

    def kernel(*arguments: Any) -> Any:
        # XLA aborts the process on an argument that no operation reads, and its simplifier can
        # leave one so (x·0, a sum over one state). A result taken from each keeps all of them read.
        *state, metrics = function(*(leaves := jax.tree.leaves(arguments)))
        return state, metrics, [leaf.ravel()[:1] for leaf in leaves]

    return in_one_kernel(kernel)
