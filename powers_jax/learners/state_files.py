"""A learner's state in an .npz file, to go on step by step in another process."""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from powers_jax import files
from powers_jax.errors import InputError
from powers_jax.learners.base import Learner
from powers_jax.mdp.task import Task
from powers_jax.parts.tallies import is_tally
from powers_jax.parts.tally_files import counts_from, listing_of

FORMAT = 1


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _by_name(state: Any) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(state, is_leaf=is_tally)
    return {f"state{jax.tree_util.keystr(path)}": leaf for path, leaf in leaves}


def _plain(leaf: Any) -> np.ndarray:
    if is_tally(leaf):
        return listing_of(leaf)
    array = np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf)
    # NumPy's files have no bfloat16 and its like, and float32 holds them exactly.
    return array.astype(np.float32) if array.dtype.kind == "V" else array


def save_state(state: Any, path: files.PathLike) -> None:
    """Write a learner's state as plain arrays, with no pickle.

    Args:
        state: From a learner's `init` or `update`, or from `simulate`.
        path: The .npz file to write.

    Example:
        >>> task = pj.river_swim().task(100)
        >>> pj.save_state(pj.Oppo(beta=1).init(task), "state.npz")
    """
    if isinstance(state, str | Path):
        raise InputError("the arguments are swapped: save_state takes the state, then the path")
    arrays = {name: _plain(leaf) for name, leaf in _by_name(state).items()}
    for name, array in arrays.items():
        if array.dtype.kind not in "biufc":
            raise InputError(
                f"{name} is not an array of numbers; save_state(state, path) needs those"
            )
    numbered = {f"leaf_{place}": array for place, array in enumerate(arrays.values())}
    header = {"format": FORMAT, "names": np.array(list(arrays), str)}
    files.write_arrays(Path(path), header | numbered)


def load_state(path: files.PathLike, learner: Learner, task: Task) -> Any:
    """Read a state. Its parts must have the names, shapes and types that `learner.init` gives.

    Args:
        path: A file that `save_state` wrote.
        learner: The learner whose state it is. The file does not hold its hyperparameters.
        task: The task that it was learning.

    Example:
        >>> task, learner = pj.river_swim().task(100), pj.Oppo(beta=1)
        >>> pj.save_state(learner.init(task), "state.npz")
        >>> state = pj.load_state("state.npz", learner, task)
    """
    if not isinstance(learner, Learner) or not isinstance(task, Task):
        raise InputError("load_state takes the path, the learner and its task, in that order")
    arrays = files.read_arrays(Path(path))
    if not {"format", "names"} <= arrays.keys() or arrays["names"].ndim != 1:
        raise InputError(f"{path} was not written by save_state")
    files.check_format(Path(path), arrays["format"].tolist(), FORMAT)
    saved = {name: arrays.get(f"leaf_{at}") for at, name in enumerate(arrays["names"].tolist())}
    first = learner.init(task)
    expected, leaves = _by_name(first), []
    if odd := sorted(map(str, saved.keys() ^ expected.keys())):
        verb = "has" if odd[0] in saved else "lacks"
        raise InputError(
            f"{path} is not a state of {learner.kind}: it {verb} {odd[0]}; the learner that saved "
            "it may have had other options (such as `tracking`), or been of another kind"
        )
    for name, like in expected.items():
        if (found := saved[name]) is None:
            raise InputError(f"{path} lacks the array of {name}")
        listed = task.room is not None and name.endswith(".counts") and found.ndim == 2
        if is_tally(like) or (listed and np.ndim(like) == 4):
            if (counts := counts_from(task, like, found)) is None:
                raise InputError(f"{path} is from another task or learner: {name} does not suit it")
            leaves.append(counts)
            continue
        wanted = _plain(like if _is_key(like) else jnp.asarray(like))
        # A Python number is saved in 64 bits, whatever the precision.
        loose = not isinstance(like, jax.Array) and found.dtype.kind in "biufc"
        if found.shape != wanted.shape or not (loose or found.dtype == wanted.dtype):
            raise InputError(
                f"{path} is from another task, learner or precision: {name} is "
                f"{found.dtype}{list(found.shape)}, not {wanted.dtype}{list(wanted.shape)}; "
                "the learner's options may differ"
            )
        if _is_key(like):
            leaves.append(
                jax.random.wrap_key_data(jnp.asarray(found), impl=jax.random.key_impl(like))
            )
        else:
            leaf = jnp.asarray(found, None if loose else like.dtype)
            cut = loose and not np.array_equal(leaf, found, equal_nan=True)
            leaves.append(found[()] if cut else leaf)  # What 32 bits cannot hold stays in NumPy.
    return jax.tree.unflatten(jax.tree.structure(first, is_leaf=is_tally), leaves)
