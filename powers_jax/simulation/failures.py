"""Finding where a run that turned NaN first went wrong."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from powers_jax.simulation.episodes import Progress, Run, begin, play
from powers_jax.simulation.guards import in_unit_range
from powers_jax.simulation.scores import Played

_OWNERS = {"learner": "the learner's state", "adversary": "the adversary's memory"}


def named_leaves(progress: Progress) -> list[tuple[str, Any]]:
    """Each array of a run's progress, with what a user would call it."""
    return [
        (_OWNERS.get(part, f"the run's {part}") + jax.tree_util.keystr(path), leaf)
        for part, tree in progress._asdict().items()
        for path, leaf in jax.tree.leaves_with_path(tree)
    ]


def _has_nan(leaf: Array) -> Any:
    return jnp.isnan(leaf).any() if jnp.issubdtype(leaf.dtype, jnp.inexact) else jnp.bool(False)


def signs(run: Run, before: Progress, played: Played, after: Progress) -> dict[str, Array]:
    """What may go wrong in an episode, in the protocol's order, and whether it did."""
    rewards = in_unit_range(run.world.task.reward_table(played.rewards))
    found = {
        "the policy is NaN, or no distribution over the available actions": _has_nan(played.table),
        "the adversary's rewards are NaN, or outside their range": _has_nan(rewards),
    }
    # A state may use NaN from the start, for what it has not seen yet.
    for (name, new), old in zip(named_leaves(after), jax.tree.leaves(before), strict=True):
        found[f"{name} turns NaN"] = _has_nan(new) & ~_has_nan(old)
    return found


def is_spoilt(progress: Progress) -> Array:
    return ~jnp.isfinite(progress.sums["value"].total.sum() + progress.sums["return"].total)


def first_fault(run: Run, episodes: int, call: Callable[[Any, Run], Any]) -> str | None:
    """In words, from playing the run again; None if it does not fail. `call` compiles and calls."""
    names: list[str] = []

    def watched(run: Run, before: Progress, index: Array) -> tuple[Progress, Array]:
        seen: list[Played] = []
        after = play(run, before, index, seen.append)
        found = signs(run, before, seen[0], after)
        names[:] = found
        return after, jnp.stack(list(found.values()))

    def search(run: Run) -> tuple[Array, Array]:
        def step(carry: tuple[Array, Progress, Array]) -> tuple[Array, Progress, Array]:
            index, progress, first = carry
            progress, wrong = watched(run, progress, index)
            here = jnp.stack([index, wrong.argmax().astype(jnp.int32)])
            return index + 1, progress, jnp.where(wrong.any() & (first[0] < 0), here, first)

        start = jnp.int32(0), begin(run, diagnose=False), jnp.full(2, -1, jnp.int32)
        _, last, first = lax.while_loop(lambda c: (c[0] < episodes) & ~is_spoilt(c[1]), step, start)
        return is_spoilt(last), first

    spoilt, (episode, sign) = call(search, run)
    return f"{names[sign]} in episode {episode}" if spoilt and episode >= 0 else None
