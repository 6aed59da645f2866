"""The running sums of a run, and the exact regret that is read from them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from powers_jax.arrays import Sum
from powers_jax.components import compiled
from powers_jax.mdp.frontier import Best, Program
from powers_jax.mdp.kernel import Collapse, Kernel, greedy, true_values, under
from powers_jax.mdp.task import Episode
from powers_jax.parts.policies import Policy
from powers_jax.simulation import diagnostics
from powers_jax.simulation.guards import in_unit_range
from powers_jax.simulation.world import World

Sums = dict[str, Sum]


class Played(NamedTuple):
    """What happened in one episode."""

    policy: Policy
    table: Array  # [H, S, A]: that policy where regret is measured; NaN if it is no distribution
    rewards: Array  # all that the adversary played, scaled
    episode: Episode  # as the learner saw it
    info: Any  # from the learner's update


def first_sums(world: World, fixed: bool, diagnose: bool) -> Sums:
    """`fixed` says that the MDP's own rewards are played in every episode."""
    sums = {"value": Sum.zeros((len(world.yardsticks),)), "return": Sum.zeros()}
    if not fixed:
        sums |= {"change": Sum.zeros(world.own_rewards.shape), "best": Sum.zeros()}
    if world.budget:
        sums |= {"excess": Sum.zeros(), "strong_violation": Sum.zeros()}
    if diagnose:
        sums |= {name: Sum.zeros() for name in diagnostics.NAMES}
    return sums


def score(world: World, sums: Sums, before: Any, played: Played) -> Sums:
    """The sums after one more episode, which the learner began in the state `before`."""
    _, table, rewards, episode, info = played
    terms = _terms(world, sums, table, rewards, episode.states, episode.actions)
    if diagnostics.NAMES[0] in sums:
        value = world.optimal_value + terms["value"][0]
        terms |= diagnostics.inspect(world, before, episode, info, value)
    return {name: total.add(terms[name]) for name, total in sums.items()}


@compiled
def _terms(
    world: World, sums: Sums, table: Array, rewards: Array, states: Array, actions: Array
) -> dict[str, Array]:
    terms = {"return": world.earned(rewards, states, actions)}
    change: Any = 0
    if "change" in sums:
        change = in_unit_range(world.measured(world.task.reward_table(rewards))) - world.own_rewards
        kernel, advantages = world.yardsticks[0]
        terms |= {"change": change, "best": _best(world, kernel, advantages + change).value}
    terms["value"] = jnp.stack(
        [value_of(world, kernel, gaps + change, under(table)) for kernel, gaps in world.yardsticks]
    )
    if world.budget:
        kernel, extra = world.yardsticks[0].kernel, world.budget.extra
        terms |= world.budget.terms(value_of(world, kernel, extra, under(table)))
    return terms


@compiled
def read(world: World, running: Sums, episodes: Array) -> dict[str, Array]:
    """The built-in metrics after `episodes` episodes, in the user's reward units."""
    count, sums = episodes.astype(float), {name: total.total for name, total in running.items()}
    # With fixed rewards the best policy has advantage 0 everywhere, in every episode.
    regrets, dynamic = 0 - sums["value"], 0 - sums["value"][0]
    if "change" in sums:
        found = [_best(world, k, count * gaps + sums["change"]) for k, gaps in world.yardsticks]
        regrets += jnp.stack([best.value for best in found])
        dynamic += sums["best"]
    metrics = {
        # Under a changing kernel the best fixed policy is no solution of a backward recursion.
        "regret": world.scale * (regrets[0] if world.changes is None else dynamic),
        "dynamic_regret": world.scale * dynamic,
        "return": world.scale * sums["return"] + world.offset * world.task.horizon * count,
    }
    if len(world.yardsticks) > 1:
        metrics["grid_error"] = jnp.abs(regrets[0] - regrets[1])
    if world.budget:
        multiplier = found[0].multiplier / count if "change" in sums else world.budget.multiplier
        metrics |= world.budget.report(sums, multiplier, world.scale)
    if diagnostics.NAMES[0] in sums:
        metrics |= diagnostics.report(sums, count, metrics["regret"], world.scale)
    return metrics


def _best(world: World, kernel: Kernel, rewards: Array) -> Best:
    """Of all policies, or of those that keep the budget."""
    mask, budget = world.task.features.mask, world.budget
    if budget is None:
        return Best(value_of(world, kernel, rewards, greedy(mask)), 0)
    return Program(kernel, world.initial, mask, rewards, budget.extra, budget.slack).solve()


def value_of(world: World, kernel: Kernel, rewards: Array, collapse: Collapse) -> Array:
    return (world.initial * true_values(kernel, rewards, collapse).first).sum()
