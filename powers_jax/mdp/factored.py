"""Factored features φ(s′|s, a) = ψ(s′) ⊙ μ(s, a) (section 4.1 of the paper)."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from powers_jax import limits
from powers_jax.arguments import Count, Seed, check_shape, check_value, real_array
from powers_jax.arrays import STATIC, contract, to_device
from powers_jax.errors import InputError
from powers_jax.helptext import Documented, readable
from powers_jax.mdp.features import FeatureMap
from powers_jax.mdp.spaces import Box, Oracle, oracle_rule

Form = Literal["auto", "table", "lazy"]


def _lookup(table: Array, *index: Array) -> Array:
    return jnp.asarray(table)[index]


def _per_action(function: Callable[..., Array], actions: int, *leading: Any) -> Array:
    return jax.vmap(lambda action: function(*leading, action))(jnp.arange(actions, dtype=jnp.int32))


def reward_table(
    reward: Callable[..., Array], parameters: Array, horizon: int, points: Array, actions: int
) -> Array:
    def stage_table(stage: Array) -> Array:
        return jax.vmap(lambda state: _per_action(reward, actions, parameters, stage, state))(
            points
        )

    return jax.vmap(stage_table)(jnp.arange(horizon, dtype=jnp.int32)).astype(float)


def reward_function(reward: Callable[..., Any] | None) -> Partial:
    """A user's reward function as a pytree; without one, the parameters are a table."""
    return Partial(_lookup if reward is None else reward)


def evaluate(name: str, function: Callable[..., Any], points: Any, *shape: int) -> np.ndarray:
    """`function` at each point, checked to be finite and of the given shape."""
    try:
        values = np.asarray(jax.vmap(function)(to_device(points)), np.float64)
    except Exception as error:
        reason = str(error).partition("\n")[0]
        raise InputError(
            f"{name} failed as a JAX function: {type(error).__name__}: {reason}"
        ) from error
    if values.shape[1:] != shape:
        raise InputError(f"{name} gives shape {list(values.shape[1:])}; expected {list(shape)}")
    if not (finite := np.isfinite(values.reshape(len(values), -1)).all(1)).all():
        raise InputError(f"{name} gives a NaN or an infinity at state {points[finite.argmin()]}")
    return values


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FactoredRows(FeatureMap):
    """Factored features, evaluated at the states for which a learner keeps table rows.

    In the table form those are all states. In the lazy form they are the oracle's nodes, then any
    states at which a simulation watches the policy; these have no effect on the learner.
    """

    points: Any  # [S] ids or [S, n] vectors
    mu_rows: Any  # [S, A, d]
    psi_nodes: Any  # [M, d], times the oracle's weights
    node_rows: Any  # [M], or None if the nodes are the first M rows
    mu: Partial
    reward: Partial
    space: int | Box = dataclasses.field(metadata=STATIC)
    reward_shape: tuple[int, ...] = dataclasses.field(metadata=STATIC)
    history: int = dataclasses.field(
        metadata=STATIC
    )  # episodes that the lazy form stores; 0 in the table form
    mask: None = dataclasses.field(default=None, metadata=STATIC)

    @property
    def shape(self) -> tuple[int, int]:
        return self.mu_rows.shape[:2]

    @property
    def dim(self) -> int:
        return self.mu_rows.shape[2]

    @property
    def has_reward_tables(self) -> bool:
        return self.reward.func is _lookup

    def oracle(self, values: Array) -> Array:
        """Σ_s′ ψ(s′) V(s′): [S] → [d]."""
        nodes = slice(len(self.psi_nodes)) if self.node_rows is None else self.node_rows
        return contract("md,m->d", self.psi_nodes, values[nodes])

    def integrate(self, stage: Any, values: Array) -> Array:
        return self.mu_rows * self.oracle(values)

    def integrate_at(self, stage: Any, values: Array, state: Array, action: Array) -> Array:
        return self.mu(state, action) * self.oracle(values)

    def mu_at(self, state: Array) -> Array:
        """[A, d]."""
        return _per_action(self.mu, self.shape[1], state)

    def rewards_at(self, parameters: Array, stage: Any, state: Array) -> Array:
        """[A]."""
        return _per_action(self.reward, self.shape[1], parameters, stage, state)

    def reward_table(self, horizon: int, parameters: Array) -> Array:
        return reward_table(self.reward, parameters, horizon, self.points, self.shape[1])

    def check_states(self, name: str, value: Any, leading: tuple[int, ...]) -> np.ndarray:
        return check_states(self.space, name, value, leading)


def check_states(space: int | Box, name: str, value: Any, leading: tuple[int, ...]) -> np.ndarray:
    states = real_array(name, value)
    if isinstance(space, int):
        check_shape(name, states, "one id per state", leading)
        if (states != states.round()).any() or states.min() < 0 or states.max() >= space:
            raise InputError(f"{name} must be whole numbers from 0 to {space - 1}")
        return states.astype(np.int32)
    if space.dim == 1 and states.shape == leading:
        states = states[..., None]
    check_shape(name, states, "one vector per state", (*leading, space.dim))
    slack = 1e-6 * np.subtract(space.high, space.low)
    if (states < space.low - slack).any() or (states > space.high + slack).any():
        raise InputError(f"{name} must lie between {list(space.low)} and {list(space.high)}")
    return states


@readable
@dataclasses.dataclass(frozen=True, eq=False)
class FactoredFeatures(metaclass=Documented):
    """φ(s′|s, a) = ψ(s′) ⊙ μ(s, a).

    Args:
        psi: An array [S, d], or a JAX function state → [d].
        mu: An array [S, A, d], or a JAX function (state, action) → [d].
        space: The number of states, or a `Box`. Arrays imply it.
        actions: The number of actions. Arrays imply it.
        oracle: How Σ ψ(s′)V(s′) is found. By default "exact" if finite, else "quadrature".
        nodes: The oracle's budget M: the states at which it evaluates V, fixed for a whole run.
        oracle_seed: Chooses the Monte Carlo nodes.
        form: "table" keeps the policy at every state, "lazy" recomputes it from earlier
            episodes' estimates, and "auto" takes the cheaper.

    Example:
        >>> psi, mu = np.eye(2), np.full((2, 3, 2), 0.5)
        >>> features = pj.FactoredFeatures(psi, mu)
    """

    psi: Any
    mu: Any
    _: dataclasses.KW_ONLY
    space: Count | Box | None = None
    actions: Count | None = None
    oracle: Oracle | None = None
    nodes: Count = 64
    oracle_seed: Seed = 0
    form: Form = "auto"

    def __post_init__(self) -> None:
        values = vars(self)
        for name in list(values):
            values[name] = check_value(FactoredFeatures, name, values[name])
        if not callable(self.mu):
            values["mu"] = real_array("mu", self.mu, "S, A, d")
            values["space"] = self.space or self.mu.shape[0]
            values["actions"] = self.actions or self.mu.shape[1]
        if not callable(self.psi):
            values["psi"] = real_array("psi", self.psi, "S, d")
            values["space"] = self.space or len(self.psi)
        if self.space is None or self.actions is None:
            raise InputError("factored features given as functions need `space` and `actions`")
        if self.oracle is None:
            values["oracle"] = "exact" if isinstance(self.space, int) else "quadrature"
        if isinstance(self.space, Box):
            if self.form == "table" or not (callable(self.psi) and callable(self.mu)):
                raise InputError("a Box has no table: give functions, and form 'lazy' or 'auto'")
        else:
            if not callable(self.psi):
                check_shape("psi", self.psi, "S, d", (self.space, self.psi.shape[1]))
            if not callable(self.mu):
                check_shape("mu", self.mu, "S, A, d", (self.space, self.actions, self.dim))

    @property
    def domain(self) -> tuple[int | Box, int]:
        """The state space and the number of actions."""
        assert self.space is not None and self.actions is not None
        return self.space, self.actions

    @property
    def dim(self) -> int:
        space, _ = self.domain
        state = np.int32(0) if isinstance(space, int) else np.array(space.low)
        try:
            shape = jax.eval_shape(_function(self.psi), state).shape
        except Exception as error:
            reason = str(error).partition("\n")[0]
            raise InputError(f"psi failed as a JAX function: {reason}") from error
        if len(shape) != 1:
            raise InputError(f"psi gives shape {list(shape)}; expected a vector [d]")
        return shape[0]

    def psi_at(self, points: np.ndarray) -> np.ndarray:
        """[len(points), d]."""
        if not callable(self.psi):
            return self.psi[points]
        return evaluate("psi", self.psi, points, self.dim)

    def mu_at(self, points: np.ndarray) -> np.ndarray:
        """[len(points), A, d]."""
        if not callable(self.mu):
            return self.mu[points]
        _, actions = self.domain
        name = f"mu, over the {actions} actions,"
        return evaluate(name, lambda s: _per_action(self.mu, actions, s), points, actions, self.dim)

    def tabulate(
        self,
        horizon: int,
        episodes: int,
        reward: Callable[..., Any] | None,
        reward_shape: tuple[int, ...] | None,
        watched: np.ndarray | None = None,
    ) -> FactoredRows:
        """Evaluate the features on the table's rows, which end with the states `watched`."""
        space, actions = self.domain
        if reward is None:
            if isinstance(space, Box):
                raise InputError("a continuous space needs a reward function")
            reward_shape = (horizon, space, actions)
        elif reward_shape is None:
            raise InputError("a reward function needs `reward_shape`, its parameters' shape")
        assert self.oracle is not None
        budget = space if self.oracle == "exact" and isinstance(space, int) else self.nodes
        limits.check_array("the oracle's table", budget, actions, max(horizon, self.dim))
        nodes, weights = oracle_rule(space, self.oracle, self.nodes, self.oracle_seed)
        lazy_rows = nodes if watched is None else np.concatenate([nodes, watched])
        # A step evaluates Q on every row. The lazy form adds, on average, K/2 stored episodes
        # twice: once to act and once for the regression target.
        lazy = self.form == "lazy" or isinstance(space, Box)
        if self.form == "auto" and isinstance(space, int):
            lazy = len(lazy_rows) + episodes < space
        if lazy:
            points, node_rows = lazy_rows, None
            stored = horizon * (self.dim + 1) ** 2 + int(np.prod(reward_shape))
            limits.check_array("the lazy policy's history (episodes x numbers)", episodes, stored)
        else:
            assert isinstance(space, int)
            limits.check_array("the policy table", space, actions, max(horizon, self.dim))
            points = np.arange(space, dtype=np.int32)
            node_rows = None if self.oracle == "exact" else nodes
        return FactoredRows(
            points=points,
            mu_rows=self.mu_at(points),
            psi_nodes=self.psi_at(nodes) * weights[:, None],
            node_rows=node_rows,
            mu=_function(self.mu),
            reward=reward_function(reward),
            space=space,
            reward_shape=reward_shape,
            history=episodes if lazy else 0,
        )


def _function(given: Any) -> Partial:
    return Partial(given) if callable(given) else Partial(_lookup, given)
