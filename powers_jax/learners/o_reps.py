"""O-REPS: mirror descent on occupancy measures, with the kernel known."""

from typing import Any, NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from powers_jax import parts
from powers_jax.arguments import NonNegative
from powers_jax.components import compiled
from powers_jax.errors import InputError
from powers_jax.learners.base import Learner, played_policy
from powers_jax.mdp.kernel import FiniteKernel
from powers_jax.mdp.lists import ListedKernel
from powers_jax.mdp.task import Episode, InformedTask, Task, kernel_of
from powers_jax.parts.confidence_sets import NEVER
from powers_jax.parts.policies import Policy
from powers_jax.parts.scaled import NumberOrTheory


class OccupancyState(NamedTuple):
    log_q: Array  # [H, S, A, J]
    model: Any  # what the confidence set is built from


class OReps(Learner):
    """O-REPS (Zimin and Neu, 2013): q ← the projection of q·exp(−ηℓ̂). It is told the kernel.

    Under full information ℓ̂ = 1 − r, and under bandit feedback ℓ̂ = (1 − r) I / q.

    Args:
        learning_rate: η. With G = log(SA), "theory" is √(G/K), or √(G/(KSA)) for bandit feedback.
        implicit_exploration: γ, added to q under bandit feedback. The theory has none.

    Example:
        >>> learner = pj.OReps(learning_rate="2*theory")
    """

    kind = "o_reps"
    knows_transitions = True
    learning_rate: NumberOrTheory = "theory"
    implicit_exploration: NonNegative = 0.0

    def _known(self, task: Task) -> parts.KnownSet:
        if isinstance(kernel := kernel_of(task, self.kind), ListedKernel):
            kernel = kernel.padded()
        if not isinstance(kernel, FiniteKernel):
            raise InputError(f"{self.kind} needs mixture or tabular features that fit a table")
        support = parts.Support(kernel.probabilities > 0, kernel.successors)
        return parts.KnownSet(support, kernel.probabilities)

    def init(self, task: Task) -> OccupancyState:
        known = self._known(task)
        if cast(InformedTask, task).changing and task.delay and task.feedback == "bandit":
            raise InputError(
                f"{self.kind} cannot weight a late bandit episode once the kernel has changed"
            )
        ones = parts.reachable_logs(task, known.support, task.initial)
        # Weight 1 on each state and action, shared out among its successors.
        weights = ones + jnp.where(ones == 0, known.nearest(ones).log_p, 0)
        return OccupancyState(parts.project(known, task.initial, weights), None)

    def policy(self, task: Task, state: OccupancyState) -> Policy:
        return parts.softmax_policy(task, parts.action_logits(state.log_q))

    @compiled
    def update(self, task: Task, state: OccupancyState, episode: Episode) -> tuple[Any, None]:
        _, states, actions = task.shape
        losses, theory = 1 - episode.rewards, jnp.log(float(states * actions)) / task.episodes
        if task.feedback == "bandit":
            policy = played_policy(self, task, state, episode)
            chance = parts.occupancy(kernel_of(task, self.kind), task.initial, policy)
            losses = parts.implicit_losses(task, episode, chance, self.implicit_exploration)
            theory /= states * actions
        step = parts.resolve(self.learning_rate, jnp.sqrt(theory)) * losses[..., None]
        known, weights = self._known(task), state.log_q - step
        if cast(InformedTask, task).changing:
            weights = _moved_to(task, known, weights)
        return OccupancyState(parts.project(known, task.initial, weights), None), None


def _moved_to(task: Task, known: parts.KnownSet, log_weights: Array) -> Array:
    """Each (s, a)'s weight, shared out by a new kernel. One newly reached gets 1/(KSA)."""
    _, states, actions = task.shape
    live = parts.reachable_logs(task, known.support, task.initial)
    logits = parts.action_logits(log_weights)
    logits = jnp.where(logits > NEVER / 2, logits, -jnp.log(task.episodes * states * actions))
    return live + jnp.where(live == 0, logits[..., None] + known.nearest(live).log_p, 0)
