"""A finished episode, as a learner gets it."""

from typing import Any, NamedTuple, Self

import jax
from jax import Array


class _Path(NamedTuple):
    states: Array  # [H + 1] state ids, or [H + 1, n] state vectors
    actions: Array  # [H]
    rewards: Array  # [H, S, A] in [0, 1], or the parameters of the task's reward function
    key: Array | None = None  # for a learner that draws random numbers


class Episode(_Path):
    """A finished episode. `Task.episode` builds one from recorded data, and checks it.

    It is the tuple (states, actions, rewards, key), with two more attributes.

    Attributes:
        number: Which episode this is, from 0. Under delay it is not the latest.
        policy: [H, S, A], the policy that played it.

    Example:
        >>> task = pj.make_task(pj.tabular_features(3, 2), horizon=2, episodes=100)
        >>> episode = task.episode([0, 1, 2], [1, 0], np.zeros(task.shape))
    """

    # They are no fields, since users' code unpacks episodes and keeps queues of their four parts.
    number: Any = None
    policy: Any = None

    def played_as(self, number: Any, policy: Any) -> Self:
        """The same episode, with this number and policy."""
        episode = type(self)(*self)
        episode.number, episode.policy = number, policy
        return episode

    def _replace(self, **changes: Any) -> Self:
        number, policy = changes.pop("number", self.number), changes.pop("policy", self.policy)
        return super()._replace(**changes).played_as(number, policy)


@jax.tree_util.register_pytree_node_class
class OffPolicyEpisode(Episode):
    """One that the learner's present policy may not have played. Its pytree has all six parts."""

    @classmethod
    def of(cls, episode: Episode) -> Self:
        return cls(*episode).played_as(episode.number, episode.policy)

    def tree_flatten(self) -> tuple[tuple[Any, ...], None]:
        return (*self, self.number, self.policy), None

    @classmethod
    def tree_unflatten(cls, _: None, parts: Any) -> Self:
        return cls(*parts[:4]).played_as(*parts[4:])
