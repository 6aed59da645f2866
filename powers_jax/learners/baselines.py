"""The two ends of the scale: learning nothing, and knowing the transitions."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from powers_jax.errors import InputError
from powers_jax.learners.base import (
    Learner,
    Policy,
    check_index,
    lazy_features,
    proportional_to,
    require_table,
    uniform_policy,
)
from powers_jax.learners.mirror import MirrorDescent, MirrorState
from powers_jax.mdp.kernel import Values, true_values, under
from powers_jax.mdp.task import Episode, InformedTask, Task


class UniformEverywhere(NamedTuple):
    """The uniform policy on a space whose states have no table rows."""

    table: Array

    def at(self, stage: Any, state: Any) -> Array:
        return self.table[0, 0]

    def probabilities(self, stage: int, state: Any) -> Array:
        return self.table[check_index("stage", stage, len(self.table)), 0]


class Random(Learner):
    """Picks uniformly among the available actions."""

    prunable = True

    def init(self, task: Task) -> tuple[()]:
        return ()

    def policy(self, task: Task, state: tuple[()]) -> Policy:
        policy = uniform_policy(task)
        return UniformEverywhere(policy.table) if lazy_features(task) else policy

    def update(self, task: Task, state: tuple[()], episode: Episode) -> tuple[tuple[()], None]:
        return state, None


class MdpE(MirrorDescent, Learner):
    """MDP-E (Even-Dar, Kakade and Mansour, 2009): mirror descent on the true Q of its policy.

    It is told the transitions, so it shows what adversarial rewards alone cost.
    """

    prunable = True
    knows_transitions = True

    def init(self, task: Task) -> MirrorState:
        if not isinstance(task, InformedTask):
            raise InputError("mdp_e needs the true transitions: use it through `run` or `train`")
        require_table(task, self.kind)
        return self.first_logits(task)

    def policy(self, task: Task, state: MirrorState) -> Policy:
        return proportional_to(task, jnp.exp(state.logits))

    @jax.jit
    def update(
        self, task: Task, state: MirrorState, episode: Episode
    ) -> tuple[MirrorState, Values]:
        assert isinstance(task, InformedTask)
        rewards = task.reward_table(episode.rewards)
        values = true_values(task.kernel, rewards, under(self.policy(task, state).table))
        return self.descend(task, state, values.q), values
