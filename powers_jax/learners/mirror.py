"""Mirror descent on the simplex, as an optax transformation of the policy's logits."""

from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from pydantic import PlainValidator

from powers_jax.arguments import Probability
from powers_jax.arrays import masked
from powers_jax.components import Component
from powers_jax.errors import InputError
from powers_jax.learners.adahedge import adahedge
from powers_jax.learners.base import require_table, uniform_policy
from powers_jax.learners.optax_names import parse_optimizer, parse_schedule
from powers_jax.learners.scaled import LearningRate, resolve
from powers_jax.mdp.task import Task


class MirrorState(NamedTuple):
    logits: Array  # [H, S, A], at most 0 and so safe to exponentiate
    optimizer: Any


class MirrorDescent(Component):
    """Attributes:
    learning_rate: α; "theory" is √(log|A| / (H²K)), and "adahedge" adapts it in each state.
    schedule: An optax schedule: a function of the episode (from 0) that multiplies α.
    optimizer: Replaces SGD, on the gradient V − Q: an optax transformation, a function from the
        learning rate to one (such as `optax.adam`), or that function's name.
    fixed_share: After each step, move this share of the policy to the uniform one.
    """

    learning_rate: LearningRate = 1.0
    schedule: Annotated[Callable[[Array], Any] | None, PlainValidator(parse_schedule)] = None
    optimizer: Annotated[Any, PlainValidator(parse_optimizer)] = None
    fixed_share: Probability | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        extras = (self.schedule, self.optimizer, self.fixed_share)
        if self._adaptive and any(extra is not None for extra in extras):
            raise InputError(
                "learning_rate = 'adahedge' takes no schedule, optimizer or fixed_share"
            )
        if isinstance(self.optimizer, optax.GradientTransformation) and self.schedule:
            raise InputError("a finished optax transformation has its own rate; drop `schedule`")

    @property
    def _adaptive(self) -> bool:
        return isinstance(self.learning_rate, str)

    def rate(self, task: Task, episode: Any) -> Array:
        horizon, _, actions = task.shape
        theory = jnp.sqrt(jnp.log(float(actions)) / task.episodes) / horizon
        alpha = resolve(self.learning_rate, theory)
        return alpha if self.schedule is None else alpha * self.schedule(episode)

    def _transformation(self, task: Task) -> optax.GradientTransformation:
        if self._adaptive:
            return adahedge(task.features.mask)
        if isinstance(self.optimizer, optax.GradientTransformation):
            return self.optimizer
        rate = self.rate(task, 0) if self.schedule is None else lambda k: self.rate(task, k)
        return (self.optimizer or optax.sgd)(rate)

    def first_logits(self, task: Task) -> MirrorState:
        """Line 1: the uniform policy."""
        if self._adaptive or self.optimizer is not None or self.fixed_share is not None:
            require_table(task, "mirror descent with adahedge, an optimizer or fixed_share")
        logits = jnp.zeros(task.shape)
        return MirrorState(logits, self._transformation(task).init(logits))

    def descend(self, task: Task, state: MirrorState, q: Array) -> MirrorState:
        """Line 7: π ∝ π exp(αQ), which is SGD on the logits with gradient −Q."""
        mask = task.features.mask
        if self.optimizer is not None:
            # SGD is blind to a shift of Q, but a rule such as Adam would see only that all Q > 0.
            q = q - (jax.nn.softmax(masked(mask, state.logits, -jnp.inf)) * q).sum(
                -1, keepdims=True
            )
            q = masked(mask, q, 0)
        step, optimizer = self._transformation(task).update(-q, state.optimizer, state.logits)
        logits = masked(mask, state.logits + step, -jnp.inf)
        # Raw sums of Q grow with k, and float32 would lose the differences between them.
        logits = logits - logits.max(-1, keepdims=True)
        if self.fixed_share is not None:
            shared = jnp.log(self.fixed_share * uniform_policy(task).table)
            kept = jnp.log1p(-self.fixed_share) + jax.nn.log_softmax(logits)
            logits = jnp.logaddexp(kept, shared)
        return MirrorState(masked(mask, logits, 0), optimizer)
