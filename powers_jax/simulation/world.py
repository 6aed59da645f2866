"""The true MDP as the episode loop needs it: something to act in, and to measure regret with."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from powers_jax.adversaries.base import Arena
from powers_jax.arrays import masked, pick
from powers_jax.components import compiled
from powers_jax.mdp.episode import Episode
from powers_jax.mdp.factored import FactoredRows
from powers_jax.mdp.features import row_of
from powers_jax.mdp.kernel import FiniteKernel, Kernel, greedy, true_values
from powers_jax.mdp.pruning import Rows
from powers_jax.mdp.task import InformedTask, Task
from powers_jax.parts.policies import Policy, UniformEverywhere, uniform_policy
from powers_jax.simulation.budgets import Budget
from powers_jax.simulation.changes import Changes, tabular_theta
from powers_jax.simulation.draws import Draws, Purpose, draw
from powers_jax.simulation.feedback import Feedback, shown
from powers_jax.simulation.metrics import SummedMetrics
from powers_jax.simulation.outcomes import Outcomes
from powers_jax.simulation.steps import (
    ContinuousSteps,
    FiniteSteps,
    Steps,
)


class Yardstick(NamedTuple):
    """A kernel to measure regret under, with the advantages of the MDP's own rewards.

    Adding (advantages − own rewards) to a reward table lowers every policy's value by the same
    V*. Regret is then a sum of small terms, not the difference of two large sums. Under a
    constraint, the first stage also gets back what that costs the best policy.
    """

    kernel: Kernel
    advantages: Any  # [H, S, A]


class World(NamedTuple):
    """S counts the states on which regret is measured: the last S rows of the learner's table."""

    task: Task
    arena: Arena
    steps: Steps
    yardsticks: tuple[Yardstick, ...]  # on a continuous space: a fine grid, then a coarser one
    initial: Any  # [S]
    own_rewards: Any  # [H, S, A], scaled
    optimal_value: Any  # V* of the scaled own rewards
    offset: Any  # reward in the user's units = offset + scale · reward as learned
    scale: Any
    theta: Any  # [H or 1, ...], for diagnostics
    reachable: Any  # [H, S], for diagnostics
    rows: Rows | None  # which states were kept, if any were pruned
    feedback: Feedback
    outcomes: Outcomes | None  # if the feedback shows them
    changes: Changes | None  # if the kernel changes; `in_episode` then gives each episode's world
    summed: SummedMetrics
    budget: Budget | None  # if there is a constraint
    unpaid: Any = None  # [H, S]: the terminal states, if they are to pay 0 whatever is played

    def seeded(self, seed: Array) -> "World":
        """With the run's `task.key`."""
        return self._replace(task=self.task.with_key(Draws(seed, jnp.int32(0)).key(Purpose.START)))

    def in_episode(self, index: Array) -> "World":
        """With that episode's kernel."""
        if self.changes is None:
            return self
        kernel, cumulative, advantages, best, theta = self._plan(index)
        task = self.task
        if isinstance(task, InformedTask):
            task = dataclasses.replace(task, kernel=kernel)
        return self._replace(
            task=task,
            steps=FiniteSteps(cumulative, kernel.successors),
            yardsticks=(Yardstick(kernel, advantages),),
            optimal_value=best,
            theta=theta,
        )

    @compiled
    def _plan(self, index: Array) -> tuple[Any, ...]:
        assert self.changes is not None and isinstance(self.steps, FiniteSteps)
        (probabilities, cumulative, theta), features = self.changes.at(index), self.task.features
        kernel, mask = FiniteKernel(probabilities, self.steps.successors), features.mask
        q, _, first = true_values(kernel, self.own_rewards, greedy(mask))
        advantages = masked(mask, q - masked(mask, q, -jnp.inf).max(-1, keepdims=True), 0)
        theta = tabular_theta(features, kernel) if theta is None else theta
        return kernel, cumulative, advantages, (self.initial * first).sum(), theta

    def shown(self, episode: Episode, draws: Draws) -> Episode:
        """An episode that has all its true rewards, as the feedback shows it."""
        key = draws.key(Purpose.FEEDBACK)
        return shown(self.feedback, self.task, episode, key, self.scale, self.outcomes)

    def measured(self, table: Array) -> Array:
        """A table [H, rows, ...] of the learner's, on the states where regret is measured."""
        return table[:, -len(self.initial) :]

    def kept(self, table: Array) -> Array:
        """A table [H, S, ...] in the user's numbering, on the learner's rows."""
        if self.rows is None:
            return table
        return jax.vmap(lambda stage, kept: stage[kept])(table, self.rows.states[:-1])

    def scaled(self, rewards: Array) -> Array:
        if self.unpaid is not None:
            rewards = jnp.where(self.unpaid[..., None], 0, rewards)
        return masked(self.task.features.mask, (rewards - self.offset) / self.scale, 0)

    def for_learner(self, rewards: Array) -> Array:
        """An adversary's rewards, scaled and on the learner's rows."""
        if isinstance(self.task.features, FactoredRows):
            return rewards
        return self.scaled(self.kept(rewards))

    def policy_for_adversary(self, table: Array) -> Array:
        """[H, S, A] in the user's numbering; it is arbitrary at states that were pruned."""
        table = self.measured(table)
        if self.rows is None:
            return table
        return jax.vmap(lambda rows, index: rows[index])(table, self.rows.row_of[:-1])

    def unpruned(self, table: Array) -> Array:
        """[H, S, A] in the user's numbering, uniform at the states that were pruned."""
        assert self.rows is not None
        kept = jnp.take_along_axis(self.rows.states, self.rows.row_of, 1)[:-1, :, None]
        allowed = masked(self.arena.mask, jnp.ones(self.arena.rewards.shape), 0)
        uniform = allowed / allowed.sum(-1, keepdims=True)
        here = kept == jnp.arange(kept.shape[1])[:, None]
        return jnp.where(here, self.policy_for_adversary(table), uniform)

    def states_for_adversary(self, states: Array) -> Array:
        return (
            states if self.rows is None else jax.vmap(pick)(jnp.asarray(self.rows.states), states)
        )

    @compiled
    def roll_out(self, policy: Policy, draws: Draws) -> tuple[Array, Array]:
        """Lines 5 and 8: states [H + 1] and actions [H]."""
        horizon, features = self.task.horizon, self.task.features
        for_actions, for_world = draws.uniforms(horizon + 1)
        if isinstance(self.steps, ContinuousSteps):
            assert isinstance(features, FactoredRows)
            start = features.points[-1]
        else:
            start = draw(self.initial, for_world[0])

        def step(state: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, Any]:
            stage, uniform, noise = inputs
            action = draw(policy.at(stage, state), uniform)
            after = self.steps.step(noise, stage, state, action)
            return after, (after, action)

        noise = self.steps.noise(draws.key(Purpose.WORLD), for_world[1:])
        inputs: Any = (np.arange(horizon, dtype=np.int32), for_actions[1:], noise)
        _, (states, actions) = lax.scan(step, start, inputs)
        return jnp.concatenate([start[None], states]), actions

    def blank_episode(self) -> Episode:
        """One with the shapes and types of any."""
        features, policy = self.task.features, uniform_policy(self.task)
        path = self.roll_out(UniformEverywhere(policy.table), Draws(jnp.uint32(0), jnp.int32(0)))
        shape = features.reward_shape if isinstance(features, FactoredRows) else self.task.shape
        return Episode(*path, jnp.zeros(shape)).played_as(None, policy.table)

    def earned(self, rewards: Array, states: Array, actions: Array) -> Array:
        """The return of one episode, in scaled units."""
        features, stages = self.task.features, jnp.arange(self.task.horizon, dtype=jnp.int32)
        reward = features.reward if isinstance(features, FactoredRows) else row_of
        return jax.vmap(reward, (None, 0, 0, 0))(rewards, stages, states[:-1], actions).sum()
