"""A batch of one run on a CPU, where φ_V is a large table times one vector.

A library adds up each of the table's short rows by itself. Written out over a turned table, the sum
runs down whole vectors, and φ_V comes out in the order that the next product reads it in.
"""

from typing import Any

import jax
from jax import Array

from powers_jax.arrays import FUSED
from powers_jax.batching import jaxprs
from powers_jax.batching.fusion import in_memory
from powers_jax.mdp.features import FeatureMap, MixtureFeatures


def _integrate(vectors: Array, values: Array) -> Array:
    """[S, A, d, J] times [J]. XLA turns the table once, before its loops."""
    states, actions, dim, count = vectors.shape
    turned = in_memory(vectors.reshape(-1, dim, count).transpose(1, 2, 0))
    columns = in_memory(sum(turned[:, j] * values[j] for j in range(count)))
    return columns.T.reshape(states, actions, dim)


def for_one_run(play: Any, features: FeatureMap) -> Any:
    """The trace, with φ_V written out if all stages read the same table."""
    if not isinstance(features, MixtureFeatures):
        return play
    stages, *shape = features.vectors.shape
    if stages > 1 or shape[-1] > FUSED:
        return play

    def written_out(equation: Any) -> Any:
        if equation.primitive.name != "dot_general":
            return equation
        left, right = given = [var.aval for var in equation.invars]
        asked = (list(left.shape), right.ndim, equation.params["dimension_numbers"])
        same_type = left.dtype == right.dtype == equation.outvars[0].aval.dtype
        if asked != (shape, 1, (((3,), (0,)), ((), ()))) or not same_type:
            return equation
        (call,) = jax.make_jaxpr(jax.jit(_integrate))(*given).eqns
        return call.replace(invars=equation.invars, outvars=equation.outvars)

    return jaxprs.rewritten(play, written_out)
