"""What policy optimisation remembers besides its logits, in each of its three forms.

The table form is the paper's. The lazy form of section 4.1 has no table rows for the states that it
visits, and the bandit form has to estimate the rewards. Algorithm 1 asks its form for both.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from powers_jax.arrays import per_stage
from powers_jax.mdp.factored import FactoredRows
from powers_jax.mdp.task import Episode, Task, lazy_features
from powers_jax.parts import bandit, lazy
from powers_jax.parts.optimism import OptimisticState
from powers_jax.parts.policies import Policy, proportional_to
from powers_jax.parts.value_regression import visited_values


class Observed(NamedTuple):
    rewards: Array  # [H, S, A] in [0, 1], for the recursion
    correction: Any  # to be added to Q in the policy's step only
    history: Any


class TableForm:
    def __init__(self, task: Task) -> None:
        self.task = task

    def first_history(self) -> Any:
        return None

    def policy(self, state: OptimisticState) -> Policy:
        return proportional_to(self.task, jnp.exp(state.rule.logits))

    def observe(
        self, state: OptimisticState, table: Array, episode: Episode, gamma: Any
    ) -> Observed:
        return Observed(self.task.reward_table(episode.rewards), 0, state.history)

    def targets(
        self, state: OptimisticState, episode: Episode, ahead: Array, radius: Array, rate: Any
    ) -> tuple[Array, Any]:
        """V_{h+1}(s_{h+1}) [H], and the history. `rate` gives α for an episode."""
        return visited_values(episode, ahead), state.history


class LazyForm(TableForm):
    def __init__(self, task: Task, features: FactoredRows) -> None:
        self.task, self.features = task, features

    def first_history(self) -> lazy.Record:
        return lazy.empty_history(self.features, self.task.horizon)

    def policy(self, state: OptimisticState) -> lazy.LazyPolicy:
        table = super().policy(state).table
        return lazy.LazyPolicy(table, self.features, state.history, state.estimate.episodes)

    def targets(
        self, state: OptimisticState, episode: Episode, ahead: Array, radius: Array, rate: Any
    ) -> tuple[Array, Any]:
        count, hat, _ = state.estimate
        integrals = jax.vmap(self.features.oracle)(ahead)
        hat, radius = per_stage((hat._replace(excess=None), radius), self.task.horizon)
        record = lazy.Record(integrals, hat, radius, episode.rewards, rate(count))
        targets = self.policy(state).targets(record, episode.states)
        # XLA copies the history rather than write into it, unless the write depends on its readers.
        record = jax.tree.map(lambda x: jnp.where(jnp.isnan(targets).any(), jnp.nan, x), record)
        return targets, lazy.remember(self.features, state.history, count, record)


class BanditForm(TableForm):
    """The regression's model need not be a kernel, so recent visits stand for the occupancy."""

    def first_history(self) -> tuple[bandit.SeenLosses, Array]:
        return bandit.SeenLosses.zeros(self.task), jnp.zeros(self.task.shape[:2])

    def observe(
        self, state: OptimisticState, table: Array, episode: Episode, gamma: Any
    ) -> Observed:
        task, count, (seen, recent) = self.task, state.estimate.episodes, state.history
        visited = task.visited(episode.states, episode.actions)
        recent += (visited.any(-1).astype(float) - recent) / jnp.sqrt(count.astype(float) + 1)
        gamma = bandit.default_gamma(task, count) if gamma is None else gamma
        occupancy = recent[..., None] * table
        guess, surprise = bandit.centred_rewards(task, episode, seen, occupancy, gamma)
        # Line 13 would clip the unbounded part, so it goes back along the episode's own path.
        later = bandit.from_here_on(surprise * (occupancy + gamma))
        correction = jnp.where(visited, later / (occupancy + gamma), 0)
        return Observed(guess, correction, (seen.add(task, episode), recent))


def form_of(task: Task) -> TableForm:
    if features := lazy_features(task):
        return LazyForm(task, features)
    return BanditForm(task) if task.feedback == "bandit" else TableForm(task)


def check_room(task: Task, state: OptimisticState) -> None:
    if features := lazy_features(task):
        lazy.check_room(features, state.estimate.episodes)
