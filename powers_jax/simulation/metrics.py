"""Users' own metrics, and the two that are shipped by name."""

import dataclasses
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import entr

from powers_jax.errors import InputError, located, unknown
from powers_jax.mdp.task import Task
from powers_jax.parts.policies import Policy

SHARES = ("coverage", "optimism", "variance_coverage", "floor_share")
DIAGNOSTICS = (*SHARES, "i1", "i2")
BUILT_IN = ("regret", "dynamic_regret", "return", "grid_error", *DIAGNOSTICS)
OF_CONSTRAINTS = ("violation", "strong_violation", "penalty")  # Free as names on other problems.
COLUMNS = ("setting", "learner", "label", "mdp", "rewards", "episodes", "episode", "seed", "seeds")
RESERVED = {*BUILT_IN, *COLUMNS, "feedback", "failed", "failed_seeds"}


class Snapshot(NamedTuple):
    """One run at a recorded episode, as a metric sees it.

    Attributes:
        task: What the learner was told.
        state: The learner's state.
        policy: The policy that it would play next; `policy.table` is [H, S, A].
        theta: The true θ, [H, d], or [H, S, A, J] with tabular features.
        episode: How many episodes have been played.
        learner: The learner, with its hyperparameters.
        value: A function from rewards [H, S, A] to their true expected sum under `policy`.
        states: Only for a `Summed` metric: the [H + 1] states that `policy` then met.
        actions: Likewise its [H] actions.
        rewards: Likewise that episode's true rewards [H, S, A], in the MDP's units.

    Example:
        >>> def first_action(run: pj.Snapshot):
        ...     return run.policy.table[0, 0, 0]
    """

    task: Task
    state: Any
    policy: Policy
    theta: Array
    episode: Array
    learner: Any
    value: Callable[[Array], Array]
    states: Any = None
    actions: Any = None
    rewards: Any = None


def _of_an_episode(_: Snapshot) -> Any:
    raise InputError("to see an episode's states, actions or rewards, wrap it in `pj.Summed`")


class BetweenEpisodes(Snapshot):
    """It refuses what it lacks: with None there, `run.states == 0` would count 0 in silence."""

    states = actions = rewards = property(_of_an_episode)


Metric = Callable[[Snapshot], Any]
Metrics = tuple[tuple[str, Metric], ...]


def theta_error(run: Snapshot) -> Array:
    """The root of the mean over stages of ‖θ̂_h − θ_h‖²; NaN for a learner with no θ̂."""
    # A wrapper or a subclass may hold the estimate inside a state of its own.
    nodes = jax.tree.leaves(run.state, is_leaf=lambda node: hasattr(node, "theta_hat"))
    if len(found := [node.theta_hat for node in nodes if hasattr(node, "theta_hat")]) != 1:
        return jnp.array(jnp.nan)
    return jnp.sqrt(jnp.square(found[0] - run.theta).sum() / run.task.horizon)


def entropy(run: Snapshot) -> Array:
    """The entropy of π_h(·|s) in nats, averaged over the stages and the states that π visits."""
    table = run.policy.table
    each = jnp.broadcast_to(entr(table).sum(-1, keepdims=True), table.shape)
    return run.value(each) / run.task.horizon


SHIPPED: dict[str, Metric] = {"theta_error": theta_error, "entropy": entropy}


class Summed:
    """A metric that is worked out in every episode, and added up without drift.

    Its `Snapshot` is from just before the episode, so `policy` is the one played and `episode`
    counts from 0. It also has that episode's `states`, `actions` and `rewards`.

    Args:
        metric: A function from a `Snapshot` to a number, or the name of a shipped metric.

    Example:
        >>> metrics = {"visits": pj.Summed(lambda run: (run.states == 5).sum())}
    """

    def __init__(self, metric: Metric | str) -> None:
        if isinstance(metric, Summed):
            raise InputError("Summed takes a metric that is not summed already")
        if not callable(metric) and str(metric) not in SHIPPED:
            raise unknown("metric", metric, SHIPPED)
        self.metric = metric = metric if callable(metric) else SHIPPED[metric]
        # It counts as the user's code, and allows pruning, just as the function inside does.
        self.__module__ = str(getattr(metric, "__module__", None))
        self.__name__ = f"summed {getattr(metric, '__name__', 'metric')}"
        self.prunable = getattr(metric, "prunable", False)

    def __call__(self, run: Snapshot) -> Any:
        return self.metric(run)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class SummedMetrics:
    """Those that each episode has to work out, as a constant of the program."""

    metrics: Metrics = ()

    @classmethod
    def among(cls, metrics: Metrics) -> "SummedMetrics":
        return cls(tuple(entry for entry in metrics if isinstance(entry[1], Summed)))


def metrics_of(given: Any) -> Metrics:
    """From a list of shipped names, or a mapping from names to those or to functions."""
    if isinstance(given, str):
        given = [given]
    if isinstance(given, list | tuple) and all(isinstance(name, str) for name in given):
        given = {name: name for name in given}
    if not isinstance(given := {} if given is None else given, Mapping):
        raise InputError("metrics should be a list of names, or map names to functions")
    for name, metric in given.items():
        if not isinstance(name, str) or not re.fullmatch(r"\w[\w -]*", name) or name in RESERVED:
            raise InputError(f"metrics: {name!r} is taken, or not made of letters and digits")
        if not callable(metric) and str(metric) not in SHIPPED:
            raise unknown("metric", metric, SHIPPED)
    return tuple((name, f if callable(f) else SHIPPED[f]) for name, f in given.items())


def evaluate(metrics: Metrics, run: Snapshot) -> dict[str, Array]:
    found = {}
    for name, metric in metrics:
        with located(f"the metric {name!r}"):
            found[name] = value = jnp.asarray(metric(run)).astype(float)
        if value.size != 1:
            raise InputError(f"the metric {name!r} gives shape {list(value.shape)}, not one number")
    return {name: value.reshape(()) for name, value in found.items()}
