"""UOB-REPS: bandit feedback and an unknown kernel, through upper occupancy bounds."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from powers_jax import parts
from powers_jax.learners.base import played_policy
from powers_jax.learners.counting import sizes, upper_losses
from powers_jax.learners.o_reps import OccupancyState
from powers_jax.learners.uc_o_reps import OccupancyDescent
from powers_jax.mdp.task import Episode, Task
from powers_jax.parts.scaled import NumberOrTheory


class UobReps(OccupancyDescent):
    """UOB-REPS (Jin, Jin, Luo, Sra and Yu, 2020): a Bernstein box in doubling epochs.

    It reads only the rewards that it earned, whatever the feedback.

    Args:
        learning_rate: η; "theory" is √(H log(HXA/δ) / (KXA)), with X = HS.
        implicit_exploration: γ in ℓ̂ = ℓI/(u + γ); "theory" is the same as for η.

    Example:
        >>> learner = pj.UobReps(learning_rate="3*theory", radius_scale=0.03)
    """

    implicit_exploration: NumberOrTheory = "theory"

    def kernels(self, task: Task, model: Any) -> parts.BoxSet:
        return self.box(task, model.frozen)

    def step(self, task: Task, state: OccupancyState, episode: Episode) -> Array:
        horizon, states, actions, episodes = sizes(task)
        logarithm = jnp.log(horizon * states * actions / self.delta)
        theory = jnp.sqrt(horizon * logarithm / (episodes * states * actions))
        gamma = parts.resolve(self.implicit_exploration, theory)
        kernels, played = self.kernels(task, state.model), played_policy(self, task, state, episode)
        losses = upper_losses(task, kernels, task.initial, played, episode, gamma)
        return parts.resolve(self.learning_rate, theory) * losses
