"""The true MDP as the episode loop needs it: something to act in, and to measure regret with."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from powers_jax.adversaries.base import Adversary, Arena
from powers_jax.arrays import masked, pick
from powers_jax.components import compiled, has_own_code
from powers_jax.errors import InputError
from powers_jax.learners.base import Learner
from powers_jax.mdp.base import MDP, reward_range
from powers_jax.mdp.factored import FactoredRows
from powers_jax.mdp.factored_mdp import FactoredMDP
from powers_jax.mdp.features import FeatureMap, row_of
from powers_jax.mdp.finite import LinearMixtureMDP
from powers_jax.mdp.kernel import Kernel, plan_on_host
from powers_jax.mdp.listed import ListedMDP
from powers_jax.mdp.lists import ListedKernel
from powers_jax.mdp.pruning import Rows, prune, reachable
from powers_jax.mdp.task import Feedback, InformedTask, Room, Task, task_of
from powers_jax.parts.policies import Policy
from powers_jax.simulation.draws import Draws, Purpose, draw
from powers_jax.simulation.steps import (
    ContinuousSteps,
    FactoredSteps,
    FiniteSteps,
    ListedSteps,
    Steps,
)

# Up to this many episodes float32 is accurate enough without compensation, which doubles the state.
SHORT_RUN = 10_000


class Yardstick(NamedTuple):
    """A kernel to measure regret under, with the advantages of the MDP's own rewards.

    Adding (advantages − own rewards) to a reward table lowers every policy's value by the same
    V*. Regret is then a sum of small terms, not the difference of two large sums.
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

    def measured(self, table: Array) -> Array:
        """A table [H, rows, ...] of the learner's, on the states where regret is measured."""
        return table[:, -len(self.initial) :]

    def kept(self, table: Array) -> Array:
        """A table [H, S, ...] in the user's numbering, on the learner's rows."""
        if self.rows is None:
            return table
        return jax.vmap(lambda stage, kept: stage[kept])(table, self.rows.states[:-1])

    def scaled(self, rewards: Array) -> Array:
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

    def earned(self, rewards: Array, states: Array, actions: Array) -> Array:
        """The return of one episode, in scaled units."""
        features, stages = self.task.features, jnp.arange(self.task.horizon, dtype=jnp.int32)
        reward = features.reward if isinstance(features, FactoredRows) else row_of
        return jax.vmap(reward, (None, 0, 0, 0))(rewards, stages, states[:-1], actions).sum()


def build_world(
    mdp: MDP,
    learner: Learner,
    adversary: Adversary,
    episodes: int,
    *,
    may_prune: bool = True,
    feedback: Feedback = "full",
) -> World:
    """The world of a run, with NumPy leaves."""
    low, high = adversary.reward_range(mdp.rewards, *reward_range(mdp.rewards))
    if not low < high:
        raise InputError(f"{adversary.kind}: the reward range [{low:g}, {high:g}] is empty")
    offset, scale, rows, initial, own = 0.0, 1.0, None, mdp.initial, mdp.reward_table
    reached = np.ones(own.shape[:2], bool)
    features: FeatureMap
    kernels: tuple[Kernel, ...]
    steps: Steps
    if isinstance(mdp, FactoredMDP):
        if adversary.needs_table and mdp.reward is not None:
            raise InputError(f"{adversary.kind} needs reward tables, and {mdp.name} has a function")
        shape, kernels = mdp.rewards.shape, mdp.kernels
        features = mdp.features.tabulate(mdp.horizon, episodes, mdp.reward, shape, mdp.points)
        finite = isinstance(features.space, int)
        steps = FactoredSteps(mdp.kernel) if finite else ContinuousSteps(Partial(mdp.sample))
    else:
        assert isinstance(mdp, LinearMixtureMDP)
        offset, scale, features, kernel = low, high - low, mdp.features, mdp.kernel
        every, reached = mdp.features, reachable(mdp)[:-1]
        if may_prune and learner.may_prune() and adversary.may_prune() and (pruned := prune(mdp)):
            rows, features, kernel, initial = pruned
            kept = (np.arange(mdp.horizon)[:, None], rows.states[:-1])
            own, reached = own[kept], reached[kept]
        own = (own - offset) / scale * (1 if features.mask is None else features.mask)
        kernels = (kernel,)
        if isinstance(kernel, ListedKernel):
            steps = ListedSteps.of(kernel)
        else:
            steps = FiniteSteps(kernel.probabilities.cumsum(-1), kernel.successors)

    plans = [plan_on_host(kernel, own, features.mask) for kernel in kernels]
    yardsticks = tuple(map(Yardstick, kernels, [advantages for _, advantages in plans]))
    number: Any = np.float64
    long = episodes > SHORT_RUN
    task = task_of(features, mdp.horizon, episodes, mdp.theta_bound, long, initial, feedback)
    learner.check_feedback(task)
    whole = task if rows is None else dataclasses.replace(task, features=every, initial=mdp.initial)
    task = dataclasses.replace(task, survey=learner.survey(whole))
    kernel_told = kernels[0]
    if isinstance(mdp, ListedMDP):
        if not has_own_code(learner):
            task = dataclasses.replace(task, room=Room(task.room.episodes, mdp.lists))  # type: ignore[union-attr]
        elif learner.knows_transitions:
            kernel_told = mdp.padded_kernel()
    if learner.knows_transitions:
        told = {field.name: getattr(task, field.name) for field in dataclasses.fields(task)}
        task = InformedTask(**told, kernel=kernel_told)
    return World(
        task=task,
        arena=Arena(mdp.rewards, number(low), number(high), mdp.mask),  # type: ignore[arg-type]
        steps=steps,
        yardsticks=yardsticks,
        initial=initial,
        own_rewards=own,
        optimal_value=initial @ plans[0][0],
        offset=number(offset),
        scale=number(scale),
        theta=mdp.listed_theta if isinstance(mdp, ListedMDP) else mdp.theta,
        reachable=reached,
        rows=rows,
    )
