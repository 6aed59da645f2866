"""Small array operations that the algorithms share, in the form that XLA runs well."""

import functools
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.random import threefry2x32_p

_Tree = TypeVar("_Tree")

_FEW = 4
FUSED = 32  # XLA fuses a sum of up to this many terms with what it reads.
FOLD = 8  # Numbers in a vector register.
STATIC = {"static": True}  # Metadata of a pytree's field that belongs to the compiled program.
IN_RANGE: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def contract(subscripts: str, left: Any, right: Any) -> Any:
    """`einsum` at full precision: accelerators would otherwise round float32 to TF32 or bf16."""
    if isinstance(left, np.ndarray) and isinstance(right, np.ndarray):
        return np.einsum(subscripts, left, right)
    return jnp.einsum(subscripts, left, right, precision=lax.Precision.HIGHEST)


def at_stage(tree: _Tree, stage: Any) -> _Tree:
    """Index the leading axis of each leaf, which has length H, or 1 if the stages share it."""

    def index(leaf: Any) -> Any:
        if leaf.shape[0] == 1:
            return leaf[0]
        if isinstance(stage, int):
            return leaf[stage]
        return lax.dynamic_index_in_dim(leaf, stage, keepdims=False, allow_negative_indices=False)

    return jax.tree.map(index, tree)


def per_stage(tree: _Tree, horizon: int) -> _Tree:
    """Leaves with a leading axis of H or 1, with one of H."""
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (horizon, *leaf.shape[1:])), tree)


def pick(table: Array, index: Array) -> Array:
    """`table[index]` for one index. Between few rows a select vectorises and a gather does not."""
    if table.shape[0] > _FEW:
        return lax.dynamic_index_in_dim(table, index, keepdims=False, allow_negative_indices=False)
    chosen = table[0]
    for row in range(1, table.shape[0]):
        chosen = jnp.where(index == row, table[row], chosen)
    return chosen


def namespace(array: Any) -> Any:
    """NumPy for its own arrays, which then stay float64 on the host, and else `jax.numpy`."""
    return np if isinstance(array, np.ndarray) else jnp


def rows_at(table: Any, indices: Any) -> Any:
    """`table[indices]`, for indices that are known to lie from 0 to below its length."""
    if isinstance(table, np.ndarray) and isinstance(indices, np.ndarray):
        return table[indices]
    return jnp.asarray(table).at[indices].get(**IN_RANGE)


def sum_before(rows: Array, block: int = 16) -> Array:
    """Σ_{i<j} rows[..., i, :] for every j, without cancellation, `block` rows at a time."""
    *batch, count, width = rows.shape
    if count <= block:
        return contract("ji,...ik->...jk", np.tri(count, k=-1, dtype=rows.dtype), rows)
    padding = [(0, 0)] * len(batch) + [(0, -count % block), (0, 0)]
    blocks = jnp.pad(rows, padding).reshape(*batch, -1, block, width)
    sums = sum_before(blocks) + sum_before(blocks.sum(-2))[..., None, :]
    return sums.reshape(*batch, -1, width)[..., :count, :]


@jax.jit
def less_earlier_rows(lower: Array, gains: Array, weights: Array) -> Array:
    """L_j − g_j Σ_{i<j} w_i L_i for each row j of a small, unit lower triangular L.

    Being a call of its own, it can be found in a trace, and done in place where that is faster.
    """
    return lower + -gains[..., None] * sum_before(weights[..., None] * lower)


@jax.jit
def folded_product(matrices: Array, vectors: Array) -> Array:
    """[..., d, d] times [..., d], `FOLD` columns at a time. It too can be found in a trace."""
    dim = vectors.shape[-1]
    parts = [
        matrices[..., i : i + FOLD] * vectors[..., None, i : i + FOLD] for i in range(0, dim, FOLD)
    ]
    rest = parts.pop().sum(-1) if dim % FOLD else 0
    return functools.reduce(jnp.add, parts).sum(-1) + rest


def masked(mask: Any, values: Any, fill: float) -> Any:
    """`values` where the action is available and `fill` elsewhere; None allows all actions."""
    return values if mask is None else jnp.where(mask, values, fill)


def to_device(tree: Any) -> Any:
    """Every leaf as a JAX array of the working precision."""
    return jax.tree.map(lambda leaf: jax.device_put(np.asarray(leaf)), tree)


class Sum(NamedTuple):
    """Kahan's compensated sum, which does not drift over millions of float32 terms."""

    total: Array
    excess: Array

    @classmethod
    def zeros(cls, shape: tuple[int, ...] = ()) -> Self:
        return cls(jnp.zeros(shape), jnp.zeros(shape))

    def add(self, term: Array) -> Self:
        corrected = term - self.excess
        total = self.total + corrected
        return type(self)(total, (total - self.total) - corrected)


def hashed(key: Array, first: Any, second: Array) -> list[Array]:
    """Two random words for each pair of counters: the Threefry hash that `jax.random` rests on."""
    words = jax.random.key_data(key)
    # The primitive needs its four words alike in shape, also under a `vmap` over keys.
    zero = jnp.zeros_like(second) * words[0]
    return threefry2x32_p.bind(*(jnp.uint32(word) + zero for word in (*words, first, second)))
