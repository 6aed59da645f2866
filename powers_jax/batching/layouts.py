"""How many runs go in a batch, and on which axis, for each kind of device."""

import bisect
import dataclasses
import functools
import math
from typing import Any

import jax

from powers_jax import limits
from powers_jax.batching.hardware import Hardware
from powers_jax.batching.tracing import Traces
from powers_jax.compiler import jaxprs
from powers_jax.compiler.footprint import peak_numbers
from powers_jax.compiler.products import has_matrix_products
from powers_jax.errors import InputError
from powers_jax.mdp.features import ListedFeatures, TabularFeatures

# Each is at most a quarter more than the one before, which bounds the padding.
ACCELERATOR_WIDTHS = (1, 2, 3, *(n << shift for shift in range(12) for n in (4, 5, 6, 7)), 2**14)
MOST_LEGS = 64  # Records in one call of a program, so that few calls are needed.
_NARROW_WIDTHS = (4, 12, 32)  # On a CPU, for a few runs.
_HEAVY = 20_000  # From this H·S·A on, idle lanes cost more than another compilation.
_LARGE = 24  # Rows and columns of a matrix that a library multiplies faster than lanes do.
_SAVED_NUMBERS = 2 * 10**8  # In one batch's state, which has to be written out now and then.
_COPIES = 5  # Of a run's state: given, returned, carried by the loop, and temporaries.
# Copies of the state and of intermediate results, by whether the runs are last and whether an
# episode iterates. They are fitted to XLA's figures; `scripts/benchmark estimates` checks them.
_GPU_FACTORS = {
    (True, False): (1.0, 1.9),
    (True, True): (1.7, 1.2),
    (False, False): (2.3, 1.0),
    (False, True): (2.5, 1.6),
}


@dataclasses.dataclass(frozen=True)
class Layout:
    width: int  # runs in a batch
    lanes: bool  # whether they lie on the last axis of each array, or on the first
    gpu: bool = False  # whether the program is shaped for a GPU's compiler

    @property
    def axis(self) -> int:
        return -1 if self.lanes else 0


def _numbers(traces: Traces) -> int:
    """What one run holds: its own inputs and state, and one stage's φ_V."""
    signature = traces.signature
    leaves = (*signature.leaves, *jax.tree.leaves(traces.progress))
    own = zip(leaves, (*signature.varying, *traces.carried), strict=True)
    held = sum(math.prod(leaf.shape) for leaf, varies in own if varies)
    return held + _integrals(traces)


def _on_lists(traces: Traces) -> bool:
    """Whether the MDP is a list of transitions, and the learner keeps no table over next states."""
    features = traces.run.world.task.features
    table = (*features.shape, features.block_dim)
    leaves = jax.tree.leaves(traces.progress)
    shapes = (leaf.shape[axis : axis + 3] for leaf in leaves for axis in range(leaf.ndim))
    return isinstance(features, ListedFeatures) and table not in shapes


@functools.lru_cache(maxsize=128)
def _solves_large_systems(traces: Traces) -> bool:
    """Whether it iterates on products of large matrices, as a projection on many states does."""
    loops = (one for one in jaxprs.equations(traces.play) if one.primitive.name == "while")
    return any(
        one.primitive.name == "dot_general"
        and min(*[1, 1, *one.outvars[0].aval.shape][-2:], jaxprs.summed_length(one)) > _LARGE
        for loop in loops
        for one in jaxprs.inner_equations(loop)
    )


def _integrals(traces: Traces) -> int:
    features = traces.run.world.task.features
    return math.prod(features.shape) * (1 if _on_lists(traces) else features.block_dim)


def _in_lanes_on_gpu(traces: Traces) -> bool:
    """With the runs last, neighbouring threads read neighbouring numbers.

    A library's matrix product wants them first, unless it is φ_V: one matrix times each run's V.
    """
    if not traces.has_matrix_products:
        return True

    def multiplications(product: Any) -> int:
        return product.outvars[0].aval.size * jaxprs.summed_length(product)

    costliest = max(jaxprs.products(traces.play), key=multiplications)
    features = traces.run.world.task.features
    integral = costliest.outvars[0].aval.shape == (*features.shape, features.block_dim)
    return integral and any(var.aval.ndim == 1 for var in costliest.invars)


@functools.lru_cache(maxsize=128)
def _gpu_numbers(traces: Traces) -> float:
    """Its state, its metrics, and the intermediate results that are alive at once."""
    lanes, state = _in_lanes_on_gpu(traces), _numbers(traces) - _integrals(traces)
    varying = [*traces.signature.varying, *traces.carried, False]
    passing = peak_numbers(traces.play, varying, lanes, not traces.has_matrix_products)
    for_state, for_passing = _GPU_FACTORS[lanes, "while" in jaxprs.primitives(traces.play)]
    return for_state * state + for_passing * passing + 1.2 * MOST_LEGS * len(traces.metrics)


def batch_bytes(traces: Traces, width: int, gpu: bool = False) -> int:
    """An estimate of the memory that one batch takes while it runs."""
    shared = sum(math.prod(leaf.shape) for leaf in traces.signature.leaves)
    each = _gpu_numbers(traces) if gpu else _COPIES * _numbers(traces)
    return math.ceil((8 if traces.signature.x64 else 4) * (2 * shared + width * each))


def state_bytes(traces: Traces) -> int:
    """Of one run, as it is saved."""
    return (8 if traces.signature.x64 else 4) * _numbers(traces)


def _what_would_fit(traces: Traces, budget: float) -> str:
    run, hints = traces.run, []
    task, shared = run.world.task, batch_bytes(traces, 0)
    one_stage = (batch_bytes(traces, 1) - shared) / task.horizon
    if getattr(run.learner, "share_stages", True) is not True and shared + 2 * one_stage < budget:
        hints += ["share_stages = true"]
    counts = 4 * _COPIES * 3 * math.prod(task.features.shape) * task.features.block_dim
    if getattr(run.learner, "tracking", False) is True:
        hints += ["tracking = false"]
    elif isinstance(task.features, TabularFeatures) and shared + counts < budget:
        hints += ["a learner that counts (auto, ucbvi or psrl) with share_stages = true"]
    elif isinstance(task.features, ListedFeatures) and not _on_lists(traces):
        hints += ["auto or ucbvi, which keep no table over next states"]
    return f". What would fit: {'; or '.join(hints)}" if hints else ""


def _best_on_cpu(traces: Traces, numbers: int) -> Layout:
    """By measurement, from the regressions' dimension and the numbers that one run holds."""
    task = traces.run.world.task
    dim = task.features.block_dim
    if _solves_large_systems(traces):
        return Layout(1, lanes=False)
    if _on_lists(traces):  # All lanes read the same successor: with 32, in whole vectors.
        return Layout(32, lanes=True)
    if dim >= 48 or numbers > 1_000_000:  # Each run is best off with its own matrix products.
        return Layout(8 if numbers < 50_000 else 1, lanes=False)
    if numbers <= (60_000 if dim <= 10 else 12_000):
        # Wide batches spread each loop's overhead; narrow ones keep a large state nearer the cache.
        # With a matrix product, another width could change the last bits of stored runs.
        small = 8_000 if traces.has_matrix_products else 1_000
        return Layout(96 if numbers <= small else 48, lanes=True)
    if isinstance(task.features, TabularFeatures):  # With every core busy, memory sets the pace.
        return Layout(32 if numbers <= 120_000 else 16, lanes=True)
    return Layout(32 if numbers <= 60_000 else 16, lanes=True)


def choose_layout(
    traces: Traces, hardware: Hardware, runs: int, width: int | None, narrow: bool = False
) -> Layout:
    """The layout in which `hardware.workers` devices share `runs` runs.

    On a CPU it follows from the problem's shape alone, and short batches are padded, so that a run
    is the same to the last bit in any sweep. With `narrow`, a few runs get fewer lanes where that
    leaves each lane's arithmetic as it is.
    """
    if hardware.platform == "tpu" and traces.signature.x64:
        raise InputError(
            'a TPU has no float64; use precision = "float32", or set JAX_PLATFORMS=cpu for the CPU'
        )
    gpu = hardware.platform in ("gpu", "cuda", "rocm")
    least = batch_bytes(traces, width or 1, gpu)
    if least > hardware.memory:
        what = f"a batch of {width} runs" if width else "one run"
        raise InputError(
            f"{what} of {traces.run.learner.kind} needs about {limits.size_text(least)}, and the "
            f"memory budget is {limits.size_text(hardware.memory)}"
            + _what_would_fit(traces, hardware.memory)
            * (not width)
        )
    numbers, fixed = _numbers(traces), batch_bytes(traces, 0)
    fits = int((hardware.memory - fixed) // (batch_bytes(traces, 1, gpu) - fixed))
    if hardware.platform != "cpu":
        # Every scan step launches kernels, so the wider the better.
        most = min(fits, max(1, _SAVED_NUMBERS // numbers))
        most = ACCELERATOR_WIDTHS[bisect.bisect(ACCELERATOR_WIDTHS, most) - 1]
        share = -(-runs // batch_count(runs, most, hardware.workers))
        width = width or ACCELERATOR_WIDTHS[bisect.bisect_left(ACCELERATOR_WIDTHS, share)]
        return Layout(width, gpu and _in_lanes_on_gpu(traces), gpu)
    best = _best_on_cpu(traces, numbers)
    if traces.is_mostly_matrices:
        best = Layout(best.width, lanes=False)
    widths, listed = [best.width, fits], _on_lists(traces)
    narrow |= listed and math.prod(traces.run.world.task.shape) >= _HEAVY
    if (
        narrow
        and best.lanes
        and not (traces.has_matrix_products or has_matrix_products(traces.measure))
    ):
        fewer = (1, 2, 4, 8) if listed else _NARROW_WIDTHS
        widths += [few for few in fewer if few * hardware.workers >= runs]
    return Layout(width or min(widths), best.lanes)


def batch_count(runs: int, width: int, devices: int) -> int:
    """The fewest batches of at most `width` runs that keep every device equally busy."""
    return max(1, min(runs, devices * -(-runs // (width * devices))))
