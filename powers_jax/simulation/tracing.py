"""One run, traced once, ready to be batched in any layout."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from powers_jax.errors import InputError
from powers_jax.simulation import jaxprs
from powers_jax.simulation.episodes import Progress, begin, measure, play


@dataclasses.dataclass(frozen=True)
class Signature:
    """All that a compiled program depends on."""

    structure: Any  # of one `Run`
    leaves: tuple[jax.ShapeDtypeStruct, ...]  # of one `Run`
    varying: tuple[bool, ...]  # which leaves differ between the runs of a batch
    diagnose: bool
    x64: bool


class Traces:
    """The functions of one run, traced once, and which parts of its progress differ by run."""

    def __init__(self, signature: Signature) -> None:
        self.signature = signature
        run = jax.tree.unflatten(signature.structure, signature.leaves)
        trace: Any = functools.partial(jax.make_jaxpr, return_shape=True)
        self.begin, progress = trace(lambda run: begin(run, signature.diagnose))(run)
        index = jax.ShapeDtypeStruct((), np.int32)
        self.play, after = trace(play)(run, progress, index)
        _check_stable(progress, after)
        self.measure, metrics = trace(measure)(run, progress, index)
        self.metrics: list[str] = sorted(metrics)
        self.progress: Progress = progress
        given = list(signature.varying)
        self.carried = jaxprs.settle(
            lambda flags: jaxprs.varies(self.play, [*given, *flags, False]),
            jaxprs.varies(self.begin, given),
        )


def _check_stable(before: Progress, after: Progress) -> None:
    for part in ("learner", "adversary"):
        old, new = (
            jax.tree.map(lambda leaf: f"{leaf.dtype}{list(leaf.shape)}", getattr(progress, part))
            for progress in (before, after)
        )
        if old != new:
            raise InputError(f"the {part}'s update turns a state of {old} into one of {new}")


traces_for = functools.lru_cache(maxsize=128)(Traces)
