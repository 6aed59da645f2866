"""The interface of a learner."""

import abc
import contextlib
from collections.abc import Iterator
from typing import Any, ClassVar

from jax import Array

from powers_jax.components import Component, fields_of
from powers_jax.errors import InputError
from powers_jax.mdp.episode import Episode, OffPolicyEpisode
from powers_jax.mdp.task import Task
from powers_jax.parts.policies import Policy


class Learner(Component, abc.ABC):
    """Three pure functions, written for one run. Fields are the hyperparameters.

    Example:
        >>> class Myopic(pj.Learner):
        ...     rate: float = 1.0
        ...     def init(self, task):
        ...         return jnp.zeros(task.shape)
        ...     def policy(self, task, state):
        ...         return pj.parts.softmax_policy(task, state)
        ...     def update(self, task, state, episode):
        ...         return state + self.rate * episode.rewards, None
    """

    knows_transitions: ClassVar[bool] = False
    """True if a simulation should tell it the true kernel, as `task.kernel`."""

    needs_full_information: ClassVar[bool] = False
    """True if it is to be refused under bandit feedback."""

    def survey(self, task: Task) -> Any:
        """Work to be done once in NumPy, on a task of plain arrays; any pytree of arrays.

        A simulation puts the result in `task.survey`. It may not depend on numeric hyperparameters.
        It sees every state, even if the run prunes some.
        A learner that holds another gives that one's survey.
        """
        found = {type(one).survey: one.survey(task) for one in held_by(self).values()}
        surveys = [survey for survey in found.values() if survey is not None]
        if len(surveys) > 1:
            raise InputError(f"{self.kind} holds learners with different surveys; write its own")
        return surveys[0] if surveys else None

    def check_feedback(self, task: Task) -> None:
        """Refuse a task whose feedback is too little for this learner."""
        if self.needs_full_information and task.feedback == "bandit":
            raise InputError(
                f"{self.kind} needs full information, and feedback is 'bandit', which is also the "
                "default kind of a `Feedback`; give kind = 'full'"
            )

    @abc.abstractmethod
    def init(self, task: Task) -> Any:
        """The state before the first episode: any pytree of arrays."""

    @abc.abstractmethod
    def policy(self, task: Task, state: Any) -> Policy:
        """The policy for the next episode."""

    @abc.abstractmethod
    def update(self, task: Task, state: Any, episode: Episode) -> tuple[Any, Any]:
        """The state after an episode played with `policy`, and diagnostics (or None)."""


def held_by(learner: Component) -> dict[str, Learner]:
    """The learners in its fields."""
    values = {field.name: getattr(learner, field.name) for field in fields_of(learner)}
    return {name: value for name, value in values.items() if isinstance(value, Learner)}


def with_all_held(learner: Learner) -> Iterator[Learner]:
    yield learner
    for held in held_by(learner).values():
        yield from with_all_held(held)


def _policy_of(learner: Learner, task: Task, state: Any) -> tuple[Array, bool]:
    """The state's policy, and whether the learner's own `policy` could read that state.

    A subclass that adds to its parent's state hands only the parent's part to the parent's
    `update`. Its own `policy` fails on that part alone, so the parent's is asked.
    """
    classes: Any = type(learner).__mro__
    *own, shipped = [cls for cls in classes if "policy" in vars(cls) and cls is not Learner]
    for cls in own:
        with contextlib.suppress(AttributeError, LookupError, TypeError, ValueError):
            return cls.policy(learner, task, state).table, cls is own[0]
    return shipped.policy(learner, task, state).table, not own


def own_policy(learner: Learner, task: Task, state: Any) -> Array:
    """[H, S, A]: the policy of the state that a shipped `update` was given."""
    return _policy_of(learner, task, state)[0]


def played_policy(learner: Learner, task: Task, state: Any, episode: Episode) -> Array:
    """[H, S, A]: the policy that played the episode, which is what importance weights need."""
    table, whole = _policy_of(learner, task, state)
    same = whole and not isinstance(episode, OffPolicyEpisode)
    return table if same or episode.policy is None else episode.policy
