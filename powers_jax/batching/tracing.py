"""One run, traced once, ready to be batched in any layout."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from powers_jax.compiler import jaxprs
from powers_jax.compiler.fingerprints import OPAQUE, fingerprint
from powers_jax.simulation.episodes import Progress, begin, measure, play
from powers_jax.simulation.metrics import Metrics


@dataclasses.dataclass(frozen=True)
class Signature:
    """All that a compiled program depends on."""

    structure: Any  # of one `Run`
    leaves: tuple[jax.ShapeDtypeStruct, ...]  # of one `Run`
    varying: tuple[bool, ...]  # which leaves differ between the runs of a batch
    diagnose: bool
    x64: bool
    # This setting of JAX changes what `jax.random` draws, and leaves no mark on the trace.
    partitionable: bool
    metrics: Metrics = ()


class Traces:
    """The functions of one run, traced once, and which parts of its progress differ by run."""

    def __init__(self, signature: Signature) -> None:
        self.signature = signature
        self.run = run = jax.tree.unflatten(signature.structure, signature.leaves)
        trace: Any = functools.partial(jax.make_jaxpr, return_shape=True)
        # JAX remembers the trace of a function, so each gets a new one: users edit their helpers.
        self.begin, progress = trace(lambda run: begin(run, signature.diagnose))(run)
        index = jax.ShapeDtypeStruct((), np.int32)
        self.play, _ = trace(lambda *given: play(*given))(run, progress, index)
        read = functools.partial(measure, own=signature.metrics)
        self.measure, metrics = trace(read)(run, progress, index)
        self.metrics: list[str] = sorted(metrics)
        self.progress: Progress = progress
        given = list(signature.varying)
        self.carried = jaxprs.settle(
            lambda flags: jaxprs.varies(self.play, [*given, *flags, False]),
            jaxprs.varies(self.begin, given),
        )

    @functools.cached_property
    def fingerprint(self) -> str:
        return fingerprint(self.begin, self.play, self.measure)

    @property
    def name(self) -> tuple[Any, ...] | None:
        """What the compiled program depends on; None if it prints or calls back into Python."""
        if OPAQUE in self.fingerprint or any(
            j.effects for j in (self.begin, self.play, self.measure)
        ):
            return None
        given = self.signature
        leaves = tuple((leaf.shape, str(leaf.dtype)) for leaf in given.leaves)
        return self.fingerprint, leaves, given.varying, given.x64, given.partitionable

    def __eq__(self, other: object) -> bool:
        """Traces of the same program share its compilation."""
        same = isinstance(other, Traces) and self.name is not None and self.name == other.name
        return same or self is other

    def __hash__(self) -> int:
        return hash(self.fingerprint)


# Only for the package's own code, which does not change while it runs.
traces_for = functools.lru_cache(maxsize=128)(Traces)
