"""Users' own metrics, and the two that are shipped by name."""

import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import entr

from powers_jax.errors import InputError, unknown
from powers_jax.mdp.task import Task
from powers_jax.parts.policies import Policy
from powers_jax.simulation.diagnostics import SHARES

DIAGNOSTICS = (*SHARES, "i1", "i2")
BUILT_IN = ("regret", "dynamic_regret", "return", "grid_error", *DIAGNOSTICS)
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


Metric = Callable[[Snapshot], Any]
Metrics = tuple[tuple[str, Metric], ...]


def theta_error(run: Snapshot) -> Array:
    """The root of the mean over stages of ‖θ̂_h − θ_h‖²; NaN for a learner with no θ̂."""
    if (estimate := getattr(run.state, "theta_hat", None)) is None:
        return jnp.array(jnp.nan)
    return jnp.sqrt(jnp.square(estimate - run.theta).sum() / run.task.horizon)


def entropy(run: Snapshot) -> Array:
    """The entropy of π_h(·|s) in nats, averaged over the stages and the states that π visits."""
    table = run.policy.table
    each = jnp.broadcast_to(entr(table).sum(-1, keepdims=True), table.shape)
    return run.value(each) / run.task.horizon


SHIPPED: dict[str, Metric] = {"theta_error": theta_error, "entropy": entropy}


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
    found = {name: jnp.asarray(metric(run)).astype(float) for name, metric in metrics}
    for name, value in found.items():
        if value.size != 1:
            raise InputError(f"the metric {name!r} gives shape {list(value.shape)}, not one number")
    return {name: value.reshape(()) for name, value in found.items()}
