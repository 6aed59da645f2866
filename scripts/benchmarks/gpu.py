"""What XLA's GPU compiler makes of each learner. These are counts: nothing runs on a GPU.

It needs the CUDA plugin, which scripts/benchmark installs for this section alone, and it reaches
the compiler through a private part of JAX.
"""

import math
import re
import time
from typing import Any, NamedTuple

import jax
import numpy as np
from jax._src import xla_bridge

import powers_jax as pj
from benchmarks.sizes import UCBVI, garnet
from benchmarks.timing import LEARNERS, POWERS, Rows
from powers_jax.batching.hardware import Hardware
from powers_jax.batching.layouts import Layout, batch_bytes, choose_layout
from powers_jax.batching.programs import Program, bounds_of
from powers_jax.batching.runner import Batch, Recipe, Runner, numbers_of
from powers_jax.compiler.fusion import gpu_options
from powers_jax.simulation.problem import Problem

_COMMON = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "shared_memory_per_block": 48 * 1024,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "fpus_per_core": 64,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
_OWN = "threads_per_core_limit shared_memory_per_block_optin shared_memory_per_core core_count"
_OWN += " clock_rate_ghz memory_bandwidth l2_cache_size device_memory_size"
# NVIDIA's figures for those fields, and the compute capability.
CARDS = {
    "A100": (
        (2048, 163 * 1024, 164 * 1024, 108, 1.41, 1555 * 10**9, 40 * 2**20, 40 * 10**9),
        (8, 0),
    ),
    "T4": ((1024, 64 * 1024, 64 * 1024, 40, 1.59, 320 * 10**9, 4 * 2**20, 15 * 10**9), (7, 5)),
}
_FREE = {"parameter", "get-tuple-element", "tuple", "bitcast", "constant", "while", "call"}
_INSTRUCTION = re.compile(r"^ +(ROOT )?%([\w.-]+) = (\(.*?\)|\S+) ([\w-]+)\((.*?)\)(.*)$", re.M)


class Counts(NamedTuple):
    kernels: int
    read: int
    written: int


class _Operation(NamedTuple):
    name: str
    size: int
    kind: str
    operands: list[str]
    rest: str


def _size(shape: str) -> int:
    arrays = re.findall(r"([a-z]+)(\d*)\[([\d,]*)\]", shape)
    return sum(
        int(bits or 8) // 8 * math.prod(map(int, filter(None, dims.split(","))))
        for _, bits, dims in arrays
    )


def _computations(text: str) -> dict[str, dict[str, _Operation]]:
    bodies = re.findall(r"^(?:ENTRY )?%([\w.-]+) .*\{\n((?:  .*\n)*)", text, re.M)
    return {
        name: {
            own: _Operation(own, _size(shape), kind, re.findall(r"%([\w.-]+)", operands), rest)
            for _, own, shape, kind, operands, rest in _INSTRUCTION.findall(body)
        }
        for name, body in bodies
    }


def _traffic(inner: dict[str, _Operation]) -> tuple[int, int]:
    """Of a fusion: an array that is only sliced, or updated in place, counts with that part."""

    shares = dict.fromkeys(inner, 0.0) | {list(inner)[-1]: 1.0}
    for one in reversed(inner.values()):
        for place, operand in enumerate(dict.fromkeys(one.operands)):
            share = shares[one.name]
            if place == 0 and one.kind in ("dynamic-slice", "slice", "gather"):
                share *= one.size / max(inner[operand].size, 1)
            elif place == 0 and one.kind in ("dynamic-update-slice", "scatter"):
                share = 0
            elif one.kind in ("dynamic-update-slice", "scatter", "concatenate", "gather"):
                share = 1
            sliced = one.kind in ("dynamic-slice", "slice", "gather")
            shares[operand] = min(
                1.0, shares[operand] + share if sliced else max(shares[operand], share)
            )

    def stored(one: _Operation) -> int:
        if one.kind in ("tuple", "bitcast"):
            return sum(stored(inner[name]) for name in one.operands)
        updates = {"dynamic-update-slice": 1, "scatter": 2}
        return inner[one.operands[updates[one.kind]]].size if one.kind in updates else one.size

    read = round(
        sum(shares[one.name] * one.size for one in inner.values() if one.kind == "parameter")
    )
    return read, stored(list(inner.values())[-1])


def _count(every: dict[str, dict[str, _Operation]], name: str) -> Counts:
    """A loop of unknown length, such as a solver's, counts once."""
    total = np.zeros(3, np.int64)
    for one in every[name].values():
        called = re.search(r"(?:body|calls|to_apply)=%([\w.-]+)", one.rest)
        if one.kind in ("while", "call") and called:
            trips = re.search(r'known_trip_count":\{"n":"(\d+)', one.rest)
            total += int(trips[1] if trips else 1) * np.array(_count(every, called[1]))
        elif one.kind == "fusion" and called:
            total += (1, *_traffic(every[called[1]]))
        elif one.kind not in _FREE:
            total += (1, sum(every[name][operand].size for operand in one.operands), one.size)
    return Counts(*total.tolist())


def episode_counts(text: str) -> Counts:
    """Of the loop over episodes, which is the costliest inside the loop over records."""
    every = _computations(text)

    def loops(name: str) -> list[str]:
        found = (re.search(r"body=%([\w.-]+)", one.rest) for one in every[name].values())
        return [body[1] for body in found if body]

    (records,) = loops(re.findall(r"^ENTRY %([\w.-]+)", text, re.M)[0])[-1:]
    unbounded = [
        o for o in every[records].values() if o.kind == "while" and "known_trip" not in o.rest
    ]
    return max(_count(every, re.findall(r"body=%([\w.-]+)", o.rest)[0]) for o in unbounded)


def compiled_for(card: str, runner: Runner, layout: Layout) -> Any:
    own, (major, minor) = CARDS[card]
    fields = _COMMON | dict(zip(_OWN.split(), own, strict=True))
    device = " ".join(f"{key}: {value}" for key, value in fields.items())
    device += f" cuda_compute_capability {{ major: {major} minor: {minor} }}"
    target = f'gpu_device_info {{ {device} }} platform_name: "CUDA" dnn_version_info {{ major: 9 }}'
    jax.devices()
    describe: Any = xla_bridge._topology_factories["cuda"]
    topology = describe(card, target_config=target, topology="1x1x1")
    where = jax.sharding.SingleDeviceSharding(topology._make_compile_only_devices()[0])
    numbers = np.array([numbers_of(runner.recipe.learner)], float)
    program, runs = (
        Program(runner.traces, layout),
        runner.inputs(Batch(np.arange(1), numbers, layout)),
    )
    arguments = (runs, jax.eval_shape(program.start, runs), *bounds_of([0, 1]))
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=where), arguments
    )
    return jax.jit(program.advance, donate_argnums=1).lower(*shapes).compile(gpu_options())


def row_for(
    card: str, mdp: pj.MDP, learner: pj.Learner, layout: Layout | None = None
) -> dict[str, Any]:
    runner = Runner(Recipe(Problem(mdp, pj.Fixed(), 1000), learner, (1000,)))
    hardware = Hardware("gpu", 1, CARDS[card][0][-1] * 0.75 / 2)
    layout, began = (
        layout or choose_layout(runner.traces, hardware, 2**14, None),
        time.perf_counter(),
    )
    compiled = compiled_for(card, runner, layout)
    took, counts, used = (
        time.perf_counter() - began,
        episode_counts(compiled.as_text()),
        compiled.memory_analysis(),
    )
    memory = used.argument_size_in_bytes + used.output_size_in_bytes + used.temp_size_in_bytes
    memory -= used.alias_size_in_bytes
    return {
        "card": card,
        "problem": mdp.name,
        "learner": learner.kind,
        "runs": layout.width,
        "kernels": counts.kernels,
        "read, GB": f"{counts.read / 1e9:.2f}",
        "written, GB": f"{counts.written / 1e9:.2f}",
        "memory, MB": f"{memory / 1e6:.0f}",
        "estimate / memory": f"{batch_bytes(runner.traces, layout.width, True) / memory:.2f}",
        "compilation": f"{took:.0f} s",
    }


def compiler() -> Rows:
    dense, small = pj.random_mixture(50, 10, 16, 20, concentration=1), pj.random_mixture(4, 3, 3, 4)
    wide = pj.random_mixture(20, 4, 128, 10, concentration=1)
    dense.name, wide.name, small.name = "dense mixture", "wide mixture", "small mixture"
    for card in CARDS:
        for mdp in (pj.hard_instance(), pj.river_swim(), dense, wide, pj.continuous()):
            yield row_for(card, mdp, POWERS)
        for counting in (UCBVI, pj.Auto()):
            yield row_for(card, garnet(), counting)
        for learner in LEARNERS:
            yield row_for(card, small, learner)


def estimates() -> Rows:
    """Problems to which the memory estimate was not fitted."""
    for card, mdp in (
        ("A100", pj.grid_world(horizon=20)),
        ("T4", pj.random_mixture(20, 5, 5, 8, concentration=1)),
        ("T4", pj.river_swim(support="unknown")),
    ):
        yield from (row_for(card, mdp, learner) for learner in LEARNERS)
