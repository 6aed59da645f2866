"""PSRL: posterior sampling for reinforcement learning."""

from typing import Any

import jax.numpy as jnp

from powers_jax import parts
from powers_jax.arguments import Positive
from powers_jax.components import compiled
from powers_jax.learners.base import Learner
from powers_jax.learners.counting import MeanRewards
from powers_jax.learners.ucbvi import PlanState
from powers_jax.mdp.task import Episode, Task, key_of
from powers_jax.parts.dirichlet import sample_on_lists
from powers_jax.parts.policies import Policy
from powers_jax.parts.tallies import OnLists, may_tally, new_tally


class Psrl(Learner):
    """PSRL (Osband, Russo and Van Roy, 2013): the best policy of a kernel drawn from the posterior.

    It plans on the mean of the rewards seen so far, and has no guarantee when they change.

    Args:
        prior_weight: The Dirichlet prior's total weight, spread over the possible successors.
        share_stages: Count all stages together. Only for kernels that do not depend on the stage.

    Example:
        >>> learner = pj.Psrl(share_stages=True)
    """

    prior_weight: Positive = 1.0
    share_stages: bool = False

    def init(self, task: Task) -> PlanState:
        # A draw reaches every possible successor, so with unknown support it needs the table.
        if may_tally(self, task) and getattr(task.features, "lists", None) is not None:
            counts: Any = new_tally(task, self.share_stages, every=True)
        else:
            counts = parts.new_counts(task, self.share_stages)
        return PlanState(jnp.zeros(task.shape), MeanRewards.start(task), counts)

    def policy(self, task: Task, state: PlanState) -> Policy:
        # A drawn row sums to 1 only up to rounding, which must not choose among equal actions.
        return parts.greedy_policy(task, state.q, slack=8 * float(jnp.finfo(state.q.dtype).eps))

    @compiled
    def update(self, task: Task, state: PlanState, episode: Episode) -> tuple[PlanState, None]:
        counts, key = parts.count_episode(task, episode, state.counts), key_of(episode, self.kind)
        if isinstance(counts, OnLists):
            kernel: Any = sample_on_lists(task, counts, self.prior_weight, key)
        else:
            support = parts.support_of(task)
            prior = self.prior_weight / support.possible.astype(float).sum(-1, keepdims=True)
            kernel = parts.sample_kernel(support, prior + counts.astype(float), key)
        rewards = state.rewards.add(task, episode)
        q = parts.true_values(kernel, rewards.table, parts.greedy(task.features.mask)).q
        return PlanState(q, rewards, counts), None
