"""Learners that hold another."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from powers_jax.arguments import Count
from powers_jax.components import is_builtin
from powers_jax.learners.base import Learner, held_by
from powers_jax.mdp.episode import Episode, OffPolicyEpisode
from powers_jax.mdp.task import Task
from powers_jax.parts.policies import Policy
from powers_jax.parts.tallies import is_tally


class Wrapper(Learner):
    """The base of a learner that holds another. Each method passes the call on, until overridden.

    The inner learner gets its survey, the kernel if it knows it, and the policy that was really
    played. Its hyperparameters are columns of the results, and a grid over them compiles once.

    Args:
        base: The inner learner.

    Example:
        >>> class Exploring(pj.Wrapper):
        ...     share: float = 0.1
        ...     def policy(self, task, state):
        ...         own, uniform = super().policy(task, state), pj.parts.uniform_policy(task)
        ...         return pj.TablePolicy((1 - self.share) * own.table + self.share * uniform.table)
        >>> learner = Exploring(base=pj.Oppo(beta=1))
    """

    prunable = True
    base: Learner = dataclasses.field(kw_only=False)

    @staticmethod
    def _traces(value: Any) -> bool:
        return isinstance(value, Learner) or Learner._traces(value)

    @property
    def knows_transitions(self) -> bool:  # type: ignore[override]
        return any(held.knows_transitions for held in held_by(self).values())

    @property
    def needs_full_information(self) -> bool:  # type: ignore[override]
        return any(held.needs_full_information for held in held_by(self).values())

    def check_feedback(self, task: Task) -> None:
        if isinstance(type(self).needs_full_information, property):  # No subclass has decided.
            for held in held_by(self).values():
                held.check_feedback(task)
        super().check_feedback(task)

    def may_prune(self) -> bool:
        return self.prunable and all(held.may_prune() for held in held_by(self).values())

    def init(self, task: Task) -> Any:
        return self.base.init(task)

    def policy(self, task: Task, state: Any) -> Policy:
        return self.base.policy(task, state)

    def update(self, task: Task, state: Any, episode: Episode) -> tuple[Any, Any]:
        if not is_builtin(type(self).policy):
            episode = OffPolicyEpisode.of(episode)
        return self.base.update(task, state, episode)


class RestartState(NamedTuple):
    base: Any
    episodes: Array  # that have reached the learner, over all its starts

    def __getattr__(self, name: str) -> Any:
        """So that a metric of the inner learner, which reads `theta_hat`, say, still works."""
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.base, name)


class Restart(Wrapper):
    """Starts a learner afresh after every `every` episodes that reach it.

    The inner learner is told that K is `every`, so its "theory" rates suit one stretch.

    Args:
        every: Episodes from one start to the next.

    Example:
        >>> learners = pj.grid(pj.Restart, base=pj.Oppo(beta=1), every=[100, 300])
    """

    prunable = True
    every: Count

    def _stretch(self, task: Task) -> Task:
        episodes = jnp.minimum(task.episodes, jnp.asarray(self.every).astype(float))
        return dataclasses.replace(task, episodes=episodes)

    def init(self, task: Task) -> RestartState:
        return RestartState(super().init(self._stretch(task)), jnp.int32(0))

    def policy(self, task: Task, state: RestartState) -> Policy:
        return super().policy(self._stretch(task), state.base)

    def update(self, task: Task, state: RestartState, episode: Episode) -> tuple[Any, Any]:
        task, count = self._stretch(task), state.episodes + 1
        inner, info = super().update(task, state.base, episode)
        due = count % self.every == 0
        if isinstance(due, jax.core.Tracer) or due:  # Step by step, `init` runs only when due.
            if task.key_words is not None:
                task = task.with_key(jax.random.fold_in(task.key, count))
            fresh = super().init(task)

            def chosen(new: Any, old: Any) -> Any:
                return old.cleared(due) if is_tally(old) else jnp.where(due, new, old)

            inner = jax.tree.map(chosen, fresh, inner, is_leaf=is_tally)
        return RestartState(inner, count), info


def label_of(learner: Learner) -> str:
    """The label in tables, and in tuning, of a learner that was given none."""
    if isinstance(learner, Wrapper):
        return f"{learner.kind}({label_of(learner.base)})"
    return learner.kind
