"""Tabular benchmarks."""

from typing import Annotated

import numpy as np
from pydantic import Field
from scipy import special

from powers_jax import limits
from powers_jax.arguments import Count, Horizon, NonNegative, Positive, Probability, Seed
from powers_jax.environments.family import LATER, family, outcome_tables, random_rows
from powers_jax.errors import InputError
from powers_jax.mdp.finite import LinearMixtureMDP
from powers_jax.mdp.transitions import Support, tabular_from


@family
def river_swim(
    states: Annotated[int, Field(ge=2)] = 6,
    horizon: Horizon = 20,
    *,
    forward: Annotated[Probability, LATER] = 0.35,
    back: Annotated[Probability, LATER] = 0.05,
    first_forward: Annotated[Probability, LATER] = 0.6,
    last_back: Annotated[Probability, LATER] = 0.4,
    support: Support = "known",
) -> LinearMixtureMDP:
    """A chain in which action 0 drifts left and action 1 swims right, against the current.

    Drifting at the left end pays 0.005, and swimming at the right end pays 1. A swimmer who neither
    moves on nor slips back stays. The default probabilities are those of Osband's TabulaRL.

    Args:
        states: S.
        horizon: H.
        forward: The chance that swimming moves on, between the ends.
        back: The chance that it slips back, between the ends.
        first_forward: The chance that it moves on from the left end.
        last_back: The chance that it slips back from the right end.
        support: Whether the learner is told which successors are possible.

    Example:
        >>> mdp = pj.river_swim(support="unknown")
    """
    limits.check_array("river_swim", horizon, states, 2, 9)
    successors = (np.arange(states)[:, None, None] + np.arange(-1, 2)).clip(0, states - 1)
    # Rounded, so that chances which sum to 1 leave no sliver of staying.
    if (stay := round(1 - forward - back, 14)) < 0:
        raise InputError(f"forward + back is {forward + back:g}; it may be at most 1")
    probabilities = np.tile([[1, 0, 0], [back, stay, forward]], (states, 1, 1))
    probabilities[0, 1] = 0, 1 - first_forward, first_forward
    probabilities[-1, 1] = last_back, 1 - last_back, 0
    rewards = np.zeros((states, 2))
    rewards[0, 0], rewards[-1, 1] = 0.005, 1
    moves = outcome_tables(successors, probabilities)
    return tabular_from(moves, rewards, 0, horizon, mask=None, support=support, name="river_swim")


@family
def grid_world(
    width: Count = 4,
    height: Count = 4,
    horizon: Horizon = 12,
    *,
    slip: Probability = 0.1,
    support: Support = "known",
) -> LinearMixtureMDP:
    """Walk from the first cell to the opposite corner, which pays 1 for each step spent there.

    Cells are numbered row by row, and the actions are left, down, right and up. With probability
    `slip` a step goes in a random direction.

    Args:
        width: Columns.
        height: Rows.
        horizon: H.
        slip: The chance of a random step.
        support: Whether the learner is told which successors are possible.

    Example:
        >>> mdp = pj.grid_world(5, 3, horizon=10)
    """
    limits.check_array("grid_world", horizon, width * height, 4, 16)
    row, column = np.divmod(np.arange(width * height)[:, None, None], width)
    rows = (row + np.array([0, 1, 0, -1])).clip(0, height - 1)
    columns = (column + np.array([-1, 0, 1, 0])).clip(0, width - 1)
    moves = outcome_tables(rows * width + columns, (1 - slip) * np.eye(4) + slip / 4)
    rewards = np.zeros((width * height, 4))
    rewards[-1] = 1
    mdp = tabular_from(moves, rewards, 0, horizon, mask=None, support=support, name="grid_world")
    mdp.grid = height, width, "←↓→↑"
    return mdp


@family
def garnet(
    states: Count = 30,
    actions: Count = 4,
    successors: Count = 3,
    horizon: Horizon = 10,
    support: Support = "known",
    seed: Seed = 0,
) -> LinearMixtureMDP:
    """A random sparse MDP, after Archibald, McKinnon and Thomas (1995).

    Each state and action has its own few successors, with chances drawn uniformly from the
    simplex, and a reward drawn uniformly from [0, 1]. Episodes start in a uniformly drawn state.

    Args:
        states: S.
        actions: A.
        successors: How many distinct states can follow each state and action.
        horizon: H.
        support: Whether the learner is told which successors are possible.
        seed: Chooses the instance.

    Example:
        >>> mdp = pj.garnet(states=100, actions=5, successors=4, support="unknown")
    """
    if successors > states:
        raise InputError(f"successors = {successors}, but there are only {states} states")
    limits.check_array("garnet", states, actions, max(horizon, 5 * successors))
    random = np.random.default_rng(seed)
    moves = random_rows(random, states, actions, successors)
    rewards, start = random.random((states, actions)), np.full(states, 1 / states)
    return tabular_from(moves, rewards, start, horizon, mask=None, support=support, name="garnet")


@family
def inventory(
    capacity: Count = 6,
    horizon: Horizon = 10,
    *,
    demand: Positive = 2.0,
    price: NonNegative = 8.0,
    order_cost: NonNegative = 4.0,
    unit_cost: NonNegative = 2.0,
    holding_cost: NonNegative = 1.0,
    support: Support = "known",
) -> LinearMixtureMDP:
    """A shop that starts empty. The state is its stock, and the action is how much to order.

    An order arrives at once, and must fit. Then a Poisson number of customers come, and those who
    find no stock are lost. The reward is the profit, which may be negative.

    Args:
        capacity: The most that the shop can hold, so S and A are one more.
        horizon: H.
        demand: The mean number of customers in a step.
        price: Earned for each item sold.
        order_cost: Paid for any order that is not empty.
        unit_cost: Paid for each item ordered.
        holding_cost: Paid for each item in stock once the order has arrived.
        support: Whether the learner is told which successors are possible.

    Example:
        >>> mdp = pj.inventory(capacity=10, demand=3)
    """
    size = capacity + 1
    limits.check_array("inventory", size, size, max(horizon, 6 * size))
    stock, order, sold = np.indices((size, size, size))
    held = np.minimum(stock + order, capacity)
    exactly = np.exp(sold * np.log(demand) - demand - special.gammaln(sold + 1))
    at_least = np.where(sold > 0, special.gammainc(np.maximum(sold, 1), demand), 1)
    chances = np.select([sold < held, sold == held], [exactly, at_least])
    profit = price * sold - order_cost * (order > 0) - unit_cost * order - holding_cost * held
    moves, fits = outcome_tables((held - sold).clip(0), chances), (stock + order)[..., 0] < size
    rewards = (chances * profit).sum(-1)
    mdp = tabular_from(moves, rewards, 0, horizon, mask=fits, support=support, name="inventory")
    mdp.outcomes = moves, profit.ravel()
    return mdp
