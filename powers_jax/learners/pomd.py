"""POMD: policy optimisation under bandit feedback, with an optimistic model."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from powers_jax import parts
from powers_jax.components import compiled
from powers_jax.learners.base import own_policy, played_policy
from powers_jax.learners.counting import Counting, sizes, upper_losses
from powers_jax.mdp.task import Episode, Task, initial_of
from powers_jax.parts.policies import Policy
from powers_jax.parts.scaled import NumberOrTheory


class LogitState(NamedTuple):
    logits: Array  # [H, S, A]
    model: Any  # what the confidence set is built from


class Pomd(Counting):
    """POMD (Shani, Efroni, Rosenberg and Mannor, 2020): π ∝ π exp(−ηQ), with Q = ℓ̂ + min p·V.

    It reads only the rewards that it earned, whatever the feedback.

    Args:
        learning_rate: η; "theory" is K^(−2/3)/H, the order in the paper with a constant of 1.
        implicit_exploration: γ in ℓ̂ = ℓI/(u + γ); "theory" is likewise A^(−1/2) K^(−1/3).

    Example:
        >>> learner = pj.Pomd(learning_rate=0.05, radius_scale=0.03)
    """

    learning_rate: NumberOrTheory = "theory"
    implicit_exploration: NumberOrTheory = "theory"

    def init(self, task: Task) -> LogitState:
        initial_of(task, self.kind)
        return LogitState(jnp.zeros(task.shape), parts.new_counts(task, self.share_stages))

    def policy(self, task: Task, state: LogitState) -> Policy:
        return parts.proportional_to(task, jnp.exp(state.logits))

    @compiled
    def update(self, task: Task, state: LogitState, episode: Episode) -> tuple[LogitState, None]:
        horizon, _, actions, episodes = sizes(task)
        rate = parts.resolve(self.learning_rate, episodes ** (-2 / 3) / horizon)
        gamma = parts.resolve(self.implicit_exploration, episodes ** (-1 / 3) / actions**0.5)
        box, played = self.box(task, state.model), played_policy(self, task, state, episode)
        losses = upper_losses(task, box, task.initial, played, episode, gamma)

        def backup(stage: Array, ahead: Array) -> Array:
            return parts.at_stage(losses, stage) - box.best(stage, -ahead)

        q = parts.backward(losses, backup, parts.under(own_policy(self, task, state))).q
        logits = parts.mirror_step(task, state.logits, -rate * q)
        return LogitState(logits, parts.count_episode(task, episode, state.model)), None
