"""One run, traced once, ready to be batched in any layout."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from powers_jax.compiler import jaxprs, products
from powers_jax.compiler.fingerprints import OPAQUE, fingerprint
from powers_jax.compiler.workload import suits_lanes
from powers_jax.components import has_own_code
from powers_jax.errors import InputError
from powers_jax.learners.options import Estimator
from powers_jax.simulation.episodes import Progress, Run, begin, measure, play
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


def _is_key(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _bare(progress: Progress) -> Progress:
    """With each random key as its words, so that all of it can be stored and compared."""
    return jax.tree.map(lambda x: jax.random.key_data(x) if _is_key(x) else x, progress)


class Traces:
    """The functions of one run, traced once, and which parts of its progress differ by run."""

    def __init__(self, signature: Signature) -> None:
        self.signature, self._generators = signature, list[Any]()
        self.run = run = jax.tree.unflatten(signature.structure, signature.leaves)
        trace: Any = functools.partial(jax.make_jaxpr, return_shape=True)

        # JAX remembers the trace of a function, so each gets a new one: users edit their helpers.
        def first(run: Run) -> Progress:
            leaves = jax.tree.leaves(progress := begin(run, signature.diagnose))
            self._generators += [jax.random.key_impl(x) if _is_key(x) else None for x in leaves]
            return _bare(progress)

        def step(run: Run, progress: Progress, index: Any) -> Progress:
            return _bare(play(run, self.with_keys(progress), index))

        def read(run: Run, progress: Progress, index: Any) -> dict[str, Any]:
            return measure(run, self.with_keys(progress), index, signature.metrics)

        self.begin, progress = trace(first)(run)
        index = jax.ShapeDtypeStruct((), np.int32)
        self.play, _ = trace(step)(run, progress, index)
        self.measure, metrics = trace(read)(run, progress, index)
        self.all = self.begin, self.play, self.measure
        self.metrics: list[str] = sorted(metrics)
        self.progress: Progress = progress
        if any(jaxprs.is_ref(var) for one in self.all for var in jaxprs.opened(one)[0].constvars):
            raise InputError(
                "your code uses a `jax.new_ref` from outside, which all runs would share; "
                "keep what changes in the state"
            )
        self.calls_back = any(map(jaxprs.calls_back, self.all))
        self.mixes_runs = any(map(jaxprs.mixes_runs, self.all))
        self.has_effects = any(one.effects for one in self.all)
        given = list(signature.varying)
        # What passes through a mutable array or a callback cannot be followed.
        self.carried = jaxprs.settle(
            lambda flags: jaxprs.varies(self.play, [*given, *flags, False]),
            [flag or self.has_effects for flag in jaxprs.varies(self.begin, given)],
        )

    def with_keys(self, progress: Progress) -> Progress:
        """As the learner and the adversary take it."""
        leaves, structure = jax.tree.flatten(progress)
        pairs = zip(leaves, self._generators, strict=True)
        wrap = jax.random.wrap_key_data
        return jax.tree.unflatten(
            structure, [x if i is None else wrap(x, impl=i) for x, i in pairs]
        )

    @functools.cached_property
    def is_mostly_matrices(self) -> bool:
        """As a user's network is. For what is shipped or built on POWERS, layouts were measured."""
        learner, varying = self.run.learner, [*self.signature.varying, *self.carried, False]
        measured = not has_own_code(learner) or isinstance(learner, Estimator)
        return not (measured or suits_lanes(self.play, varying))

    @functools.cached_property
    def has_matrix_products(self) -> bool:
        return products.has_matrix_products(self.play)

    @functools.cached_property
    def fingerprint(self) -> str:
        return fingerprint(*self.all)

    @functools.cached_property
    def name(self) -> tuple[Any, ...] | None:
        """What the compiled program depends on; None if that is more than the traces show."""
        if OPAQUE in self.fingerprint or self.calls_back:
            return None
        given = self.signature
        leaves = tuple((leaf.shape, str(leaf.dtype)) for leaf in given.leaves)
        known = (self.fingerprint, leaves, given.varying, given.x64, given.partitionable)
        try:  # A user's own batching rule is part of the program, and shows only under `vmap`.
            return *known, fingerprint(
                *map(jaxprs.under_vmap, filter(jaxprs.has_own_rule, self.all))
            )
        except Exception:
            return None

    def __eq__(self, other: object) -> bool:
        """Traces of the same program share its compilation."""
        same = isinstance(other, Traces) and self.name is not None and self.name == other.name
        return same or self is other

    def __hash__(self) -> int:
        return hash(self.fingerprint)


# Only for the package's own code, which does not change while it runs.
traces_for = functools.lru_cache(maxsize=128)(Traces)
