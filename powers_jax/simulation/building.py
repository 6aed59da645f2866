"""Putting the world of a run together, on the host."""

import dataclasses
from typing import Any

import numpy as np
from jax.tree_util import Partial

from powers_jax import limits
from powers_jax.adversaries.base import Adversary, Arena
from powers_jax.components import has_own_code
from powers_jax.errors import InputError
from powers_jax.learners.base import Learner, with_all_held
from powers_jax.mdp.altered import AlteredMDP
from powers_jax.mdp.amounts import reward_range
from powers_jax.mdp.base import MDP
from powers_jax.mdp.factored import FactoredRows
from powers_jax.mdp.factored_mdp import FactoredMDP
from powers_jax.mdp.features import FeatureMap
from powers_jax.mdp.finite import LinearMixtureMDP
from powers_jax.mdp.kernel import Kernel, plan_on_host
from powers_jax.mdp.listed import ListedMDP
from powers_jax.mdp.lists import ListedKernel, Lists
from powers_jax.mdp.pruning import prune, reachable
from powers_jax.mdp.task import InformedTask, Room, Task, task_of, with_budget
from powers_jax.simulation.budgets import Budget
from powers_jax.simulation.changes import Changes
from powers_jax.simulation.feedback import AnyFeedback, Feedback, in_full
from powers_jax.simulation.metrics import OF_CONSTRAINTS, Metrics, SummedMetrics
from powers_jax.simulation.opponents import is_fixed
from powers_jax.simulation.outcomes import Outcomes
from powers_jax.simulation.steps import (
    ContinuousSteps,
    FactoredSteps,
    FiniteSteps,
    ListedSteps,
    Steps,
)
from powers_jax.simulation.world import World, Yardstick

# Up to this many episodes float32 is accurate enough without compensation, which doubles the state.
SHORT_RUN = 10_000


def build_world(
    mdp: MDP,
    learner: Learner,
    adversary: Adversary,
    episodes: int,
    *,
    may_prune: bool = True,
    feedback: AnyFeedback = "full",
    metrics: Metrics = (),
) -> World:
    """The world of a run, with NumPy leaves."""
    feedback = in_full(feedback)
    if mdp.constraint and (taken := dict(metrics).keys() & OF_CONSTRAINTS):
        raise InputError(f"metrics: {min(taken)!r} is taken, since {mdp.name} has a constraint")
    paid = _outcomes_shown(mdp, adversary, feedback)
    amounts = mdp.rewards if paid is None else np.append(paid.rewards, reward_range(mdp.rewards))
    low, high = adversary.reward_range(mdp.rewards, *reward_range(amounts))
    if not low < high:
        raise InputError(f"{adversary.kind}: the reward range [{low:g}, {high:g}] is empty")
    offset, scale, rows, initial, own = 0.0, 1.0, None, mdp.initial, mdp.reward_table
    reached = np.ones(own.shape[:2], bool)
    kept: Any = ...  # Indexes the learner's rows in a table of the whole MDP.
    unpaid = None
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
        every, altered = mdp.features, isinstance(mdp, AlteredMDP)
        reached = reached if altered else reachable(mdp)[:-1]
        may_prune &= not altered and all(c.may_prune() for c in (learner, adversary, feedback))
        if may_prune and (pruned := prune(mdp)):
            rows, features, kernel, initial = pruned
            kept = (np.arange(mdp.horizon)[:, None], rows.states[:-1])
            own, reached = own[kept], reached[kept]
        if adversary.terminal_pays is False:
            ended = False if mdp.ended is None else mdp.ended
            unpaid = np.broadcast_to(ended, mdp.rewards.shape[:2])[kept]
            offset, scale = min(low, 0), max(high, 0) - min(low, 0)  # Its range may leave out 0.
        own = (own - offset) / scale * (1 if features.mask is None else features.mask)
        kernels = (kernel,)
        if isinstance(kernel, ListedKernel):
            steps = ListedSteps.of(kernel)
        else:
            steps = FiniteSteps(kernel.probabilities.cumsum(-1), kernel.successors)

    plans = [plan_on_host(kernel, own, features.mask) for kernel in kernels]
    price = mdp.constraint.price / scale if mdp.constraint else 0.0
    plans[0][1][0] += price
    yardsticks = tuple(map(Yardstick, kernels, [advantages for _, advantages in plans]))
    number: Any = np.float64
    long = episodes > SHORT_RUN
    task = task_of(features, mdp.horizon, episodes, mdp.theta_bound, long, initial, feedback.kind)
    task = dataclasses.replace(task, delay=feedback.longest_wait)
    untabled = isinstance(features, FactoredRows) and (
        features.history or not features.has_reward_tables
    )
    if feedback.noise is not None and untabled:
        raise InputError("noise needs reward tables and form = 'table'")
    if task.delay:
        limits.check_array("the queue of late episodes", task.delay + 1, *task.shape)
    learner.check_feedback(task)
    whole = task if rows is None else dataclasses.replace(task, features=every, initial=mdp.initial)
    if mdp.constraint:
        whole = with_budget(whole, mdp.constraint.costs, mdp.constraint.budget)
        task = dataclasses.replace(task, costs=whole.costs[kept], budget=whole.budget)
    task = dataclasses.replace(task, survey=learner.survey(whole))
    return World(
        task=_told(task, mdp, learner, kernels[0]),
        arena=Arena(mdp.rewards, number(low), number(high), mdp.mask),  # type: ignore[arg-type]
        steps=steps,
        yardsticks=yardsticks,
        initial=initial,
        own_rewards=own,
        optimal_value=initial @ plans[0][0] - price,
        offset=number(offset),
        scale=number(scale),
        theta=_theta_of(mdp),
        reachable=reached,
        rows=rows,
        feedback=feedback,
        outcomes=None if paid is None else paid._replace(rewards=(paid.rewards - offset) / scale),
        changes=_changes_of(mdp),
        summed=SummedMetrics.among(metrics),
        budget=mdp.constraint and Budget.of(mdp.constraint, kept, mdp.mask, scale),
        unpaid=unpaid,
    )


def _told(task: Task, mdp: MDP, learner: Learner, kernel: Kernel) -> Task:
    """The task, with what only some learners are given."""
    informed = any(one.knows_transitions for one in with_all_held(learner))
    if task.room is not None and not has_own_code(learner):
        task = dataclasses.replace(task, room=Room(task.room.episodes, _lists_of(mdp)))
    elif informed and isinstance(mdp, ListedMDP):
        kernel = mdp.padded_kernel()
    if not informed:
        return task
    fields = {field.name: getattr(task, field.name) for field in dataclasses.fields(task)}
    return InformedTask(**fields, kernel=kernel, changing=_changes_of(mdp) is not None)


def _lists_of(mdp: MDP) -> Lists | None:
    """Every transition that can happen in any episode, if those are few."""
    if isinstance(mdp, ListedMDP):
        return mdp.lists
    if not isinstance(mdp, AlteredMDP) or mdp.kernel.successors is None:
        return None
    states, actions = mdp.features.shape
    rows = np.arange(states * actions).reshape(states, actions, 1)
    codes = np.unique((rows * states + mdp.kernel.successors[0])[mdp.kernels.any((0, 1))])
    return Lists.of(*np.divmod(codes, states), (states, actions))[0]


def _theta_of(mdp: MDP) -> Any:
    if isinstance(mdp, AlteredMDP):
        return _theta_of(mdp.model)
    return mdp.listed_theta if isinstance(mdp, ListedMDP) else mdp.theta


def _changes_of(mdp: MDP) -> Changes | None:
    if not isinstance(mdp, AlteredMDP) or not mdp.changes:
        return None
    tables = mdp.kernels, mdp.kernels.cumsum(-1), mdp.thetas
    return Changes(*tables, np.int32(mdp.period), mdp.smooth)


def _outcomes_shown(mdp: MDP, adversary: Adversary, feedback: Feedback) -> Outcomes | None:
    """In the user's units. Without them, a transition's reward is that of its state and action."""
    if feedback.noise != "outcome":
        return None
    if isinstance(mdp, AlteredMDP) and mdp.lost_outcomes:
        raise InputError(
            f"noise = 'outcome' cannot be shown on {mdp.name}: what a step pays depends on where "
            "it leads, so another kernel moves the mean rewards away from those that regret is "
            "scored on; use 'bernoulli' or a number"
        )
    if mdp.outcomes is None:
        return None
    if not is_fixed(adversary):
        raise InputError(
            f"noise = 'outcome' shows what the transitions of {mdp.name} pay, but the adversary "
            f"{adversary.kind!r} plays other rewards; use 'bernoulli' or a number"
        )
    return Outcomes.of(*mdp.outcomes)
