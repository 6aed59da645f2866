"""All that a learner is told: the task beforehand, and each episode once it is over."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from powers_jax.arguments import Episodes, Horizon, Positive, check_shape, checked, real_array
from powers_jax.arrays import to_device
from powers_jax.errors import InputError
from powers_jax.mdp.factored import FactoredFeatures, FactoredRows
from powers_jax.mdp.features import STATIC, FeatureMap
from powers_jax.mdp.kernel import Kernel


class Episode(NamedTuple):
    """A finished episode. `Task.episode` builds one from recorded data, and checks it."""

    states: Array  # [H + 1] state ids, or [H + 1, n] state vectors
    actions: Array  # [H]
    rewards: Array  # [H, S, A] in [0, 1], or the parameters of the task's reward function
    key: Array | None = None  # for a learner that draws random numbers


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Task:
    """A problem without its θ. Build one with `make_task` or `mdp.task`."""

    features: FeatureMap
    episodes: Array  # K, for the theorem's learning rate
    theta_bound: Array  # B ≥ ‖θ_h‖, for the theory radii
    horizon: int = dataclasses.field(metadata=STATIC)
    compensated: bool = dataclasses.field(metadata=STATIC)  # whether regressions use Kahan sums

    @property
    def shape(self) -> tuple[int, int, int]:
        """(H, S, A): the shape of a policy, a Q function or a reward table."""
        return (self.horizon, *self.features.shape)

    def reward_table(self, rewards: Array) -> Array:
        """An episode's `rewards` as [H, S, A], whether they came as a table or as parameters."""
        if isinstance(self.features, FactoredRows):
            return self.features.reward_table(self.horizon, rewards)
        return rewards

    def episode(self, states: Any, actions: Any, rewards: Any, key: Array | None = None) -> Episode:
        """Check an episode recorded on a real system, and put it in the form `update` takes."""
        features = self.features
        chosen = _indices("actions", actions, "H", self.horizon, features.shape[1])
        given = real_array("rewards", rewards)
        if isinstance(features, FactoredRows):
            visited = features.check_states("states", states, (self.horizon + 1,))
            check_shape("rewards", given, "as declared", features.reward_shape)
        else:
            visited = _indices("states", states, "H + 1", self.horizon + 1, features.shape[0])
            check_shape("rewards", given, "H, S, A", self.shape)
        table = real_array("the reward function", self.reward_table(to_device(given)))
        if table.min() < -1e-6 or table.max() > 1 + 1e-6:
            raise InputError(
                f"rewards run from {table.min():g} to {table.max():g}; scale them to [0, 1]"
            )
        if features.mask is not None:
            allowed = np.asarray(features.mask)[0, visited[:-1], chosen]
            if not allowed.all():
                raise InputError(f"actions: the one at stage {allowed.argmin()} is not available")
        return Episode(*to_device((visited, chosen, given)))._replace(key=key)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class InformedTask(Task):
    """The one exception to "a learner never sees θ", for the known-transition baseline."""

    kernel: Kernel


def _indices(name: str, value: Any, layout: str, length: int, count: int) -> np.ndarray:
    array = real_array(name, value, layout)
    check_shape(name, array, layout, (length,))
    if (array != array.round()).any() or array.min() < 0 or array.max() >= count:
        raise InputError(f"{name} must be whole numbers from 0 to {count - 1}")
    return array.astype(np.int32)


@checked
def make_task(
    features: FeatureMap | FactoredFeatures,
    *,
    horizon: Horizon,
    episodes: Episodes,
    theta_bound: Positive = 1.0,
    reward: Callable[..., Any] | None = None,
    reward_shape: tuple[int, ...] | None = None,
) -> Task:
    """The task of learning for `episodes` episodes, for use step by step with no θ.

    With factored features, `reward(parameters, stage, state, action)` may replace reward tables;
    each episode then brings parameters of shape `reward_shape`.
    """
    if isinstance(features, FactoredFeatures):
        features = features.tabulate(horizon, episodes, reward, reward_shape)
    elif reward is not None:
        raise InputError("a reward function needs factored features; give reward tables instead")
    return to_device(Task(features, np.float64(episodes), np.float64(theta_bound), horizon, True))  # type: ignore[arg-type]
