"""One run, in plain JAX: how it begins, the protocol of an episode, and what is measured."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from powers_jax.adversaries.base import Adversary
from powers_jax.arrays import Sum
from powers_jax.learners.base import Learner
from powers_jax.mdp.kernel import under
from powers_jax.mdp.task import Episode
from powers_jax.parts.policies import Policy
from powers_jax.simulation import scores
from powers_jax.simulation.delivery import Queue, deliver, empty_queue
from powers_jax.simulation.draws import Draws, Purpose
from powers_jax.simulation.guards import as_state, checked_table, checked_update, same_form
from powers_jax.simulation.metrics import BetweenEpisodes, Metrics, Snapshot, Summed, evaluate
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
    queue: Queue | None  # the episodes on their way to the learner
    totals: Sums  # of the user's `Summed` metrics


def begin(run: Run, diagnose: bool) -> Progress:
    seed, learner, adversary, world = run
    task = world.seeded(seed).task
    state, memory = as_state((learner.init(task), opponent_in(world, adversary).init()))
    sums = scores.first_sums(world, is_fixed(adversary), diagnose)
    totals = {name: Sum.zeros() for name, _ in world.summed.metrics}
    return Progress(state, memory, sums, empty_queue(world.feedback, world.blank_episode), totals)


def play(
    run: Run, progress: Progress, index: Array, watch: Callable[[Played], Any] = lambda _: None
) -> Progress:
    """Episode number `index`, counted from 0. `watch` is shown what happened in it."""
    seed, learner, adversary, world = run
    world = world.seeded(seed).in_episode(index)
    task, opponent, draws = world.task, opponent_in(world, adversary), Draws(seed, index)
    before, memory, sums, queue, totals = progress

    def learn(state: Any, episode: Episode) -> tuple[Any, Any]:
        return checked_update(learner, state, learner.update(task, state, episode))

    policy = learner.policy(task, before)
    table = world.measured(checked_table(learner, task, policy))
    round = opponent.round(index, table, draws.key(Purpose.ADVERSARY))
    rewards = opponent.rewards(memory, round)
    states, actions = world.roll_out(policy, draws)
    episode = Episode(states, actions, rewards, draws.key(Purpose.LEARNER))
    episode = world.shown(episode.played_as(index, policy.table), draws)
    state, info, queue = deliver(world.feedback, queue, episode, draws, learn, before)
    memory = same_form("adversary", memory, opponent.update(memory, round, states, actions))

    watch(played := Played(policy, table, rewards, episode, info))
    totals = _summed(world, learner, totals, before, index, played)
    return Progress(state, memory, scores.score(world, sums, before, played), queue, totals)


def measure(run: Run, progress: Progress, episodes: Array, own: Metrics = ()) -> dict[str, Array]:
    """The metrics after `episodes` episodes."""
    metrics = scores.read(run.world, progress.sums, episodes)
    metrics |= {name: summed.total for name, summed in progress.totals.items()}
    if not (own := tuple(entry for entry in own if not isinstance(entry[1], Summed))):
        return metrics
    world, state = run.world.seeded(run.seed).in_episode(episodes), progress.learner
    policy = run.learner.policy(world.task, state)
    snapshot = _snapshot(world, run.learner, state, policy, episodes)
    return metrics | evaluate(own, BetweenEpisodes(*snapshot))


def _summed(
    world: World, learner: Learner, totals: Sums, before: Any, index: Array, played: Played
) -> Sums:
    if not totals:
        return totals
    snapshot = _snapshot(world, learner, before, played.policy, index)._replace(
        states=played.episode.states,
        actions=played.episode.actions,
        rewards=world.offset + world.scale * world.task.reward_table(played.rewards),
    )
    terms = evaluate(world.summed.metrics, snapshot)
    return {name: total.add(terms[name]) for name, total in totals.items()}


def _snapshot(
    world: World, learner: Learner, state: Any, policy: Policy, episodes: Array
) -> Snapshot:
    theta = jnp.broadcast_to(world.theta, (world.task.horizon, *world.theta.shape[1:]))

    def value(rewards: Array) -> Array:
        collapse = under(world.measured(policy.table))
        return scores.value_of(world, world.yardsticks[0].kernel, world.measured(rewards), collapse)

    return Snapshot(world.task, state, policy, theta, episodes, learner, value)
