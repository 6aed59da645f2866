"""MDP-E: the baseline that knows the transitions."""

import jax.numpy as jnp

from powers_jax.components import compiled
from powers_jax.learners.base import Learner, own_policy
from powers_jax.learners.options import MirrorDescent
from powers_jax.mdp.kernel import Values, true_values, under
from powers_jax.mdp.task import Episode, Task, kernel_of, require_table
from powers_jax.parts.mirror import MirrorState
from powers_jax.parts.policies import Policy, proportional_to


class MdpE(MirrorDescent, Learner):
    """MDP-E (Even-Dar, Kakade and Mansour, 2009): mirror descent on the true Q of its policy.

    It is told the transitions, so it shows what adversarial rewards alone cost.

    Example:
        >>> learner = pj.MdpE(learning_rate="theory")
    """

    prunable = True
    knows_transitions = True
    needs_full_information = True

    def init(self, task: Task) -> MirrorState:
        kernel_of(task, self.kind)
        self.check_feedback(task)
        require_table(task, self.kind)
        return self.first_logits(task)

    def policy(self, task: Task, state: MirrorState) -> Policy:
        return proportional_to(task, jnp.exp(state.logits))

    @compiled
    def update(
        self, task: Task, state: MirrorState, episode: Episode
    ) -> tuple[MirrorState, Values]:
        rewards = task.reward_table(episode.rewards)
        values = true_values(
            kernel_of(task, self.kind), rewards, under(own_policy(self, task, state))
        )
        return self.descend(task, state, values.q), values
