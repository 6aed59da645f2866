"""Counting transitions, on any finite MDP.

Arrays over next states have the shape [H or 1, S, A, J]: J runs over the places in each state and
action's list of successors, which the feature map gives.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from powers_jax.arrays import at_stage, contract
from powers_jax.mdp.features import ListedFeatures, MixtureFeatures, TabularFeatures, row_of
from powers_jax.mdp.kernel import FiniteKernel, Kernel
from powers_jax.mdp.support import successor_values
from powers_jax.mdp.task import Episode, Task, require_table
from powers_jax.parts.tallies import Tally


class Support(NamedTuple):
    """The next states that the feature map allows."""

    possible: Array  # [H or 1, S, A, J]
    successors: Any  # [H or 1, S, A, J], or None if J runs over all states

    def ahead(self, stage: Any, values: Array) -> Array:
        """V [S] at each successor, in a shape that broadcasts to [S, A, J]."""
        return successor_values(at_stage(self.successors, stage), values)

    def largest(self, stage: Any, values: Array) -> Array:
        """[S, A]: the largest V among the possible successors."""
        possible = at_stage(self.possible, stage)
        return jnp.where(possible, self.ahead(stage, values), -jnp.inf).max(-1)

    def by_state(self, stage: Any, entries: Array, absent: float = 0.0) -> Array:
        """[S, A, J] → [S, A, S], for entries that are at least `absent`."""
        if self.successors is None:
            return entries
        states = jnp.arange(len(entries), dtype=jnp.int32)
        leads_to = at_stage(self.successors, stage)[..., None] == states
        return jnp.where(leads_to, entries[..., None], absent).max(-2)

    def kernel(self, weights: Array) -> FiniteKernel:
        """The kernel proportional to `weights`; uniform over the support where they are all 0."""
        weights = jnp.where(self.possible, weights, 0).astype(float)
        total, even = weights.sum(-1, keepdims=True), self.possible.astype(float)
        even /= even.sum(-1, keepdims=True)
        inverse = 1 / jnp.where(total > 0, total, jnp.inf)
        return FiniteKernel(jnp.where(inverse > 0, weights * inverse, even), self.successors)

    def arrivals(self, episode: Episode) -> Array:
        """[H, J]: true at the place of each s_{h+1}."""

        def place(stage: Array, state: Array, action: Array, after: Array) -> Array:
            possible = row_of(self.possible, stage, state, action)
            if self.successors is None:
                return possible & (jnp.arange(len(possible), dtype=jnp.int32) == after)
            return possible & (row_of(self.successors, stage, state, action) == after)

        stages = jnp.arange(len(episode.actions), dtype=jnp.int32)
        return jax.vmap(place)(stages, episode.states[:-1], episode.actions, episode.states[1:])


def support_of(task: Task) -> Support:
    """From the task's features. Factored features allow every next state."""
    require_table(task, "a learner that counts")
    features, (_, states, actions) = task.features, task.shape
    if isinstance(features, MixtureFeatures):
        possible, successors = (features.vectors != 0).any(3), features.successors
    elif isinstance(features, TabularFeatures):
        possible, successors = features.scales != 0, features.successors
    else:
        return Support(jnp.ones((1, states, actions, states), bool), None)
    if features.mask is not None:  # An unavailable action needs any one successor.
        first = jnp.arange(possible.shape[-1]) == 0
        possible = jnp.where(features.mask[..., None], possible, first)
    return Support(jnp.asarray(possible), successors)


def largest_ahead(task: Task, stage: Any, values: Array) -> Array:
    """`Support.largest`, in a shape that broadcasts to [S, A], with no table for a large MDP."""
    if not isinstance(features := task.features, ListedFeatures):
        return support_of(task).largest(stage, values)
    if (lists := features.lists) is None:
        return values.max()
    return lists.largest(lists.ahead(values))


def new_counts(task: Task, share_stages: bool = False) -> Array:
    """[H or 1, S, A, J]: zeros, for each stage or for all stages together."""
    layers = 1 if share_stages else task.horizon
    return jnp.zeros((layers, *support_of(task).possible.shape[1:]), jnp.int32)


def count_episode(task: Task, episode: Episode, counts: Any) -> Any:
    """`counts` with the H transitions of one more episode."""
    if isinstance(counts, Tally):
        return counts.add(task, episode)
    visited, arrivals = (
        task.visited(episode.states, episode.actions),
        support_of(task).arrivals(episode),
    )
    if len(counts) == task.horizon:
        return counts + (visited[..., None] & arrivals[:, None, None]).astype(jnp.int32)
    added = contract("hsa,hj->saj", visited.astype(float), arrivals.astype(float))
    return counts + added.astype(jnp.int32)


def empirical_kernel(task: Task, counts: Any) -> tuple[Kernel, Array]:
    """n(s′)/N, which is arbitrary where N = 0, and N [H or 1, S, A]."""
    if isinstance(counts, Tally):
        return counts.frequencies(), counts.totals.astype(float)
    return support_of(task).kernel(counts), counts.sum(-1).astype(float)


def visited_rows(episode: Episode, table: Array) -> Array:
    """[H, ...]: the entries of a table [H or 1, S, A, ...] at each (h, s_h, a_h)."""
    stages = jnp.arange(len(episode.actions), dtype=jnp.int32)
    return jax.vmap(row_of, (None, 0, 0, 0))(table, stages, episode.states[:-1], episode.actions)


def occupancy(kernel: Kernel, initial: Array, policy: Array) -> Array:
    """[H, S, A]: the chance that `policy` meets each stage, state and action under `kernel`."""

    def step(here: Array, stage: Array) -> tuple[Array, Array]:
        taken = here[:, None] * at_stage(policy, stage)
        if not isinstance(kernel, FiniteKernel):  # A step forwards is the transpose of one back.
            return jax.vjp(lambda values: kernel.expect(stage, values), here)[1](taken)[0], taken
        flow = taken[..., None] * at_stage(kernel.probabilities, stage)
        if kernel.successors is None or len(here) <= 32:
            return Support(flow > 0, kernel.successors).by_state(stage, flow).sum((0, 1)), taken
        return jnp.zeros_like(here).at[at_stage(kernel.successors, stage)].add(flow), taken

    return jax.lax.scan(step, initial, jnp.arange(len(policy), dtype=jnp.int32))[1]


class Epochs(NamedTuple):
    """Counts that are looked at afresh only once some state and action's count has doubled."""

    counts: Array  # [H or 1, S, A, J]  up to now
    frozen: Array  # [H or 1, S, A, J]  at the start of this epoch
    fresh: Array  # whether the last episode began a new epoch

    @classmethod
    def start(cls, task: Task, share_stages: bool = False) -> "Epochs":
        """Before the first episode."""
        counts = new_counts(task, share_stages)
        return cls(counts, counts, jnp.array(True))

    def add(self, task: Task, episode: Episode) -> "Epochs":
        """After one more episode."""
        counts = count_episode(task, episode, self.counts)
        fresh = (counts.sum(-1) >= jnp.maximum(2 * self.frozen.sum(-1), 1)).any()
        return Epochs(counts, jnp.where(fresh, counts, self.frozen), fresh)
