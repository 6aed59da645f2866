"""One episode of one run under plain `jit` on the CPU, which defines every result."""

import functools
import threading
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun

from powers_jax.batching.programs import compiled_once
from powers_jax.batching.tracing import Traces
from powers_jax.compiler.executables import executable
from powers_jax.precision import host_device

_BEGIN, _PLAY, _MEASURE = np.arange(3, dtype=np.int32)
_LOCK = threading.Lock()


class Reference:
    """On flat lists of one run's arrays. Its three jobs are one program, and so one compilation."""

    def __init__(self, traces: Traces) -> None:
        self._traces, self._device = traces, host_device()
        self._empty = [np.zeros(x.shape, x.dtype) for x in jax.tree.leaves(traces.progress)]
        run = [np.zeros(leaf.shape, leaf.dtype) for leaf in traces.signature.leaves]
        given = self.placed((_PLAY, run, self._empty, np.int32(0)))

        def compile() -> tuple[Any]:
            return (executable(self._job, given, self._device)(),)

        with jax.default_device(self._device):
            (self._program,) = compiled_once(traces, "reference", self._device, compile)

    def _job(self, job: Array, run: list[Array], progress: list[Array], index: Array) -> Any:
        begin, play, measure = map(jaxpr_as_fun, self._traces.all)
        nothing = jnp.zeros(len(self._traces.metrics))
        jobs = (
            lambda: (begin(*run), nothing),
            lambda: (play(*run, *progress, index), nothing),
            lambda: (progress, jnp.stack(measure(*run, *progress, index))),
        )
        return lax.switch(job, jobs)

    def placed(self, arrays: Any) -> Any:
        return jax.device_put(arrays, self._device)

    def begin(self, run: list[Any]) -> list[np.ndarray]:
        return list(map(np.asarray, self._program(_BEGIN, run, self._empty, np.int32(0))[0]))

    def play(self, run: list[Any], progress: list[Any], first: int, last: int) -> list[np.ndarray]:
        """The loop is Python's, so that no compiler sees two episodes at once."""
        for index in np.arange(first, last, dtype=np.int32):
            progress = self._program(_PLAY, run, progress, index)[0]
        return list(map(np.asarray, progress))

    def measure(self, run: list[Any], progress: list[Any], episodes: int) -> list[np.ndarray]:
        found = self._program(_MEASURE, run, progress, np.int32(episodes))[1]
        return list(np.asarray(found))


@functools.lru_cache(maxsize=128)
def _place_of(traces: Traces) -> tuple[threading.Lock, list[Reference]]:
    """With a lock of its own, so that one compilation holds up no other program's batches."""
    return threading.Lock(), []


def reference_for(traces: Traces) -> Reference:
    with _LOCK:
        lock, made = _place_of(traces)
    with lock:
        if not made:
            made.append(Reference(traces))
        return made[0]
