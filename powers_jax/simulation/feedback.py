"""What a learner is shown of an episode's rewards, and when."""

import dataclasses
import math
from typing import Annotated, Any, Literal

import jax
import jax.numpy as jnp
from jax import Array
from pydantic import Field, PlainValidator

from powers_jax import limits
from powers_jax.arguments import check_shape
from powers_jax.arrays import hashed, masked
from powers_jax.components import Component, has_own_code, snake_case, static
from powers_jax.errors import InputError, notice
from powers_jax.mdp.episode import Episode
from powers_jax.mdp.task import FeedbackKind, Task
from powers_jax.simulation.outcomes import Outcomes

Wait = Annotated[int, Field(ge=0, le=limits.EPISODES)]


def _noise(value: Any) -> Any:
    word = value.strip().lower() if isinstance(value, str) else value
    if word is None or (isinstance(word, str) and word in ("bernoulli", "outcome", "none")):
        return None if word == "none" else word
    if isinstance(word, bool) or not isinstance(word, int | float) or not 0 <= word < math.inf:
        raise ValueError("should be 'bernoulli', 'outcome', or a standard deviation of at least 0")
    return float(word) or None


class Feedback(Component):
    """How the rewards of an episode reach the learner. Regret is always scored on their means.

    A subclass may override `reveal` and `wait`, and its fields are its parameters.

    Args:
        kind: "full" shows the whole reward function, and "bandit" only the rewards earned.
        delay: Episode k reaches the learner after episode k + `delay`.
        noise: "bernoulli" shows the top or the bottom of the reward range, with the right mean.
            "outcome" shows the reward of the transition that happened. A number is the standard
            deviation of Gaussian noise, in the MDP's reward units.
        jitter: Each episode waits longer still, by a number drawn uniformly from 0 to `jitter`.
            Episodes then arrive together and out of order.

    Example:
        >>> feedbacks = pj.grid(pj.Feedback, kind="bandit", delay=[0, 10], noise="bernoulli")
    """

    prunable = True
    kind: FeedbackKind = dataclasses.field(default="bandit", kw_only=False)  # type: ignore[misc]
    delay: Wait = static(0)
    noise: Annotated[float | Literal["bernoulli", "outcome"] | None, PlainValidator(_noise)] = None
    jitter: Wait = static(0)

    def __init_subclass__(cls) -> None:
        # Dataclasses would pass over a new default with no annotation, such as `kind = "full"`.
        own = dict(cls.__annotations__)
        for field in dataclasses.fields(Feedback):
            if field.name in vars(cls) or field.name == "kind":
                default = getattr(cls, field.name)
                if not isinstance(default, dataclasses.Field):
                    options: Any = {"metadata": field.metadata, "kw_only": field.kw_only}
                    setattr(cls, field.name, dataclasses.field(default=default, **options))
                own[field.name] = field.type
        cls.__annotations__ = own
        super().__init_subclass__()

    def __post_init__(self) -> None:
        super().__post_init__()
        if type(self).wait is not Feedback.wait and not self.longest_wait:
            raise InputError(f"{self.title} has its own `wait`, so give the longest one as `delay`")
        cls = type(self)
        added = [name for name in dir(cls) if name[0] != "_" and not hasattr(Feedback, name)]
        if added and cls.reveal is Feedback.reveal and cls.wait is Feedback.wait:
            notice(f"{self.title} overrides neither `reveal` nor `wait`, so `{added[0]}` is unused")

    @property
    def title(self) -> str:
        return snake_case(type(self).__name__)

    @property
    def longest_wait(self) -> int:
        return self.delay + self.jitter

    def reveal(self, task: Task, episode: Episode, key: Array) -> Array:
        """The rewards that the learner gets, given all of them, with any noise, in `episode`."""
        return task.revealed(episode).rewards

    def wait(self, number: Array, key: Array) -> Array:
        """How many more episodes pass before this one arrives. It is cut to `delay + jitter`."""
        if not self.jitter:
            return jnp.int32(self.delay)
        return self.delay + jax.random.randint(key, (), 0, self.jitter + 1, jnp.int32)

    def may_prune(self) -> bool:
        # Noise is drawn for each place of the table, and outcomes go by the MDP's own states.
        by_place = self.noise is not None and not _by_stage(self)
        return self.prunable and not by_place and not _is(self.noise, "outcome")


def _is(noise: Any, word: str) -> bool:
    return isinstance(noise, str) and noise == word


def _by_stage(feedback: Feedback) -> bool:
    """Whether only one reward of each stage is shown, so that one draw serves the stage."""
    return feedback.kind == "bandit" and type(feedback).reveal is Feedback.reveal


def shown(
    feedback: Feedback, task: Task, episode: Episode, key: Array, scale: Any, paid: Outcomes | None
) -> Episode:
    """The episode as the learner will get it. `scale` is the width of the reward range."""
    rewards = episode.rewards
    if feedback.noise is not None:
        shape = (task.horizon, 1, 1) if _by_stage(feedback) else task.shape
        places = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
        # 23 bits, so that both precisions meet the same draws.
        uniform = ((hashed(key, 1, places)[0] >> 9).astype(jnp.int32).astype(float) + 0.5) / 2**23
        if _is(feedback.noise, "bernoulli"):
            rewards = (uniform < rewards).astype(float)
        elif not _is(feedback.noise, "outcome"):
            rewards += feedback.noise / scale * jax.scipy.special.ndtri(uniform)
        elif paid is not None:
            earned = paid.draw(episode.states, episode.actions, uniform[:, 0, 0])[:, None, None]
            rewards = jnp.where(task.visited(episode.states, episode.actions), earned, rewards)
        rewards = masked(task.features.mask, rewards, 0)
    seen = feedback.reveal(task, episode._replace(rewards=rewards), key)
    if has_own_code(feedback):
        name = f"what the feedback {feedback.title!r} reveals"
        if isinstance(seen, tuple) or seen is None:
            raise InputError(f"{name} should be the rewards alone, not a {type(seen).__name__}")
        check_shape(name, seen := jnp.asarray(seen, float), "as the rewards", rewards.shape)
    return episode._replace(rewards=seen)


AnyFeedback = FeedbackKind | Feedback


def in_full(feedback: AnyFeedback) -> Feedback:
    return Feedback(kind=feedback) if isinstance(feedback, str) else feedback


def in_short(feedback: AnyFeedback) -> AnyFeedback:
    """The kind alone, if that says it all."""
    if type(feedback) is Feedback and feedback.noise is None and not feedback.longest_wait:
        return feedback.kind
    return feedback
