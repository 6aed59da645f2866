"""One run, in plain JAX: how it begins, the protocol of an episode, and what is measured."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from powers_jax.adversaries.base import Adversary
from powers_jax.learners.base import Learner
from powers_jax.mdp.kernel import under
from powers_jax.mdp.task import Episode
from powers_jax.simulation import scores
from powers_jax.simulation.draws import Draws, Purpose
from powers_jax.simulation.guards import as_state, checked_table, checked_update, same_form
from powers_jax.simulation.metrics import Metrics, Snapshot, evaluate
from powers_jax.simulation.opponents import is_fixed, opponent_in
from powers_jax.simulation.scores import Played, Sums
from powers_jax.simulation.world import World


class Run(NamedTuple):
    seed: Any
    learner: Learner
    adversary: Adversary
    world: World


class Progress(NamedTuple):
    """Everything that changes from one episode to the next."""

    learner: Any
    adversary: Any
    sums: Sums


def begin(run: Run, diagnose: bool) -> Progress:
    _, learner, adversary, world = run
    state, memory = as_state((learner.init(world.task), opponent_in(world, adversary).init()))
    return Progress(state, memory, scores.first_sums(world, is_fixed(adversary), diagnose))


def play(
    run: Run, progress: Progress, index: Array, watch: Callable[[Played], Any] = lambda _: None
) -> Progress:
    """Episode number `index`, counted from 0. `watch` is shown what happened in it."""
    seed, learner, adversary, world = run
    task, opponent, draws = world.task, opponent_in(world, adversary), Draws(seed, index)
    before, memory, sums = progress

    policy = learner.policy(task, before)
    table = world.measured(checked_table(learner, task, policy))
    round = opponent.round(index, table, draws.key(Purpose.ADVERSARY))
    rewards = opponent.rewards(memory, round)
    states, actions = world.roll_out(policy, draws)
    episode = task.revealed(Episode(states, actions, rewards, draws.key(Purpose.LEARNER)))
    state, info = checked_update(learner, before, learner.update(task, before, episode))
    memory = same_form("adversary", memory, opponent.update(memory, round, states, actions))

    watch(played := Played(policy, table, rewards, episode, info))
    return Progress(state, memory, scores.score(world, sums, before, played))


def measure(run: Run, progress: Progress, episodes: Array, own: Metrics = ()) -> dict[str, Array]:
    """The metrics after `episodes` episodes."""
    metrics = scores.read(run.world, progress.sums, episodes)
    return metrics | evaluate(own, _snapshot(run, progress, episodes)) if own else metrics


def _snapshot(run: Run, progress: Progress, episodes: Array) -> Snapshot:
    world, task = run.world, run.world.task
    policy = run.learner.policy(task, progress.learner)
    theta = jnp.broadcast_to(world.theta, (task.horizon, *world.theta.shape[1:]))

    def value(rewards: Array) -> Array:
        collapse = under(world.measured(policy.table))
        return scores.value_of(world, world.yardsticks[0].kernel, world.measured(rewards), collapse)

    return Snapshot(task, progress.learner, policy, theta, episodes, run.learner, value)
