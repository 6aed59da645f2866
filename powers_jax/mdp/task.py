"""All that a learner is told: the task beforehand, and each episode once it is over."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from powers_jax.arguments import (
    Episodes,
    Horizon,
    Positive,
    Real,
    check_index,
    check_shape,
    checked,
    real_array,
)
from powers_jax.arrays import STATIC, to_device
from powers_jax.errors import InputError
from powers_jax.helptext import Documented
from powers_jax.mdp import recorded
from powers_jax.mdp.amounts import stage_table
from powers_jax.mdp.constrained import as_told, check_budget
from powers_jax.mdp.distributions import start_distribution
from powers_jax.mdp.episode import Episode, OffPolicyEpisode
from powers_jax.mdp.factored import FactoredFeatures, FactoredRows
from powers_jax.mdp.features import FeatureMap, ListedFeatures
from powers_jax.mdp.kernel import Kernel
from powers_jax.mdp.lists import Lists

FeedbackKind = Literal["full", "bandit"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Room:
    """Where the counts of a large MDP can be kept. It decides their cost, and never their value."""

    episodes: int = dataclasses.field(metadata=STATIC)  # at least as many as will be played
    # Every transition that can happen. Only a simulation of a shipped learner has these, and only
    # `parts/tallies.py` reads them. A user's code is never given them.
    lists: Lists | None = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Task(metaclass=Documented):
    """A problem without its θ. Build one with `make_task` or `mdp.task`.

    Example:
        >>> task = pj.make_task(pj.tabular_features(3, 2), horizon=2, episodes=100)
        >>> horizon, states, actions = task.shape
    """

    features: FeatureMap
    episodes: Array  # K, for the theorem's learning rate
    theta_bound: Array  # B ≥ ‖θ_h‖, for the theory radii
    horizon: int = dataclasses.field(metadata=STATIC)
    compensated: bool = dataclasses.field(metadata=STATIC)  # whether regressions use Kahan sums
    _: dataclasses.KW_ONLY
    initial: Any = None  # [S] the start distribution, if it is known
    survey: Any = None  # what the learner's `survey` found
    room: Room | None = None
    feedback: FeedbackKind = dataclasses.field(default="full", metadata=STATIC)
    delay: int = dataclasses.field(default=0, metadata=STATIC)  # the longest that an episode waits
    key_words: Any = None  # [2], behind `key`
    costs: Any = None  # [H, S, A], scaled to [0, 1] as rewards are, if there is a constraint
    budget: Any = None  # for the expected sum of those costs in one episode

    @property
    def key(self) -> Array:
        """A random key from the run's seed, for `init`. Step by step, `with_key` sets it."""
        if self.key_words is None:
            raise InputError("this learner draws random numbers: give it `task.with_key(key)`")
        return jax.random.wrap_key_data(self.key_words, impl="threefry2x32")

    def with_key(self, key: Array) -> Self:
        """The same task, with this `jax.random.key` as its `key`."""
        return dataclasses.replace(self, key_words=jax.random.key_data(key))

    @property
    def shape(self) -> tuple[int, int, int]:
        """(H, S, A): the shape of a policy, a Q function or a reward table."""
        return (self.horizon, *self.features.shape)

    def reward_table(self, rewards: Array) -> Array:
        """An episode's `rewards` as [H, S, A], whether they came as a table or as parameters."""
        if isinstance(self.features, FactoredRows):
            return self.features.reward_table(self.horizon, rewards)
        return rewards

    def visited(self, states: Array, actions: Array) -> Array:
        """[H, S, A]: true where an episode with these states and actions went."""
        _, rows, columns = self.shape
        here = states[:-1, None] == jnp.arange(rows, dtype=jnp.int32)
        taken = actions[:, None] == jnp.arange(columns, dtype=jnp.int32)
        return here[:, :, None] & taken[:, None]

    def revealed(self, episode: Episode) -> Episode:
        """The episode without the rewards that this task's feedback hides."""
        if self.feedback == "full":
            return episode
        earned = self.visited(episode.states, episode.actions)
        return episode._replace(rewards=jnp.where(earned, episode.rewards, 0))

    def episode(
        self,
        states: Any,
        actions: Any,
        rewards: Any,
        key: Array | None = None,
        *,
        policy: Any = None,
        number: int | None = None,
    ) -> Episode:
        """Check an episode recorded on a real system, and put it in the form `update` takes.

        One with fewer than H actions has ended, and stays in its last state from then on.

        Args:
            states: The states met, from the first to the last.
            actions: The actions taken, one fewer.
            rewards: The whole table [H, S, A], or under bandit feedback the rewards earned.
            key: A fresh `jax.random.key`, for a learner that draws random numbers.
            policy: The policy that played it. Give it if the episode is late, or ended early.
            number: Which episode it was, from 0. With `key`, it seeds the actions after an end.
        """
        table = None if policy is None else recorded.policy_table(policy, self.shape)
        path = recorded.checked_path(self.features, self.horizon, states, actions, table)
        count = None if number is None else np.int32(check_index("number", number, 2**31))
        words = None if key is None else jax.random.key_data(key)
        path = recorded.completed(self.features, self.horizon, path, table, words, count)
        given = np.zeros(0) if recorded.is_empty(rewards) else real_array("rewards", rewards)
        if self.feedback == "bandit" and given.ndim == 1:
            given = recorded.earned_table(given, len(actions), self.shape)
        if isinstance(self.features, FactoredRows):
            check_shape("rewards", given, "as declared", self.features.reward_shape)
        else:
            check_shape("rewards", given, "H, S, A", self.shape)
        paid = real_array("the reward function", self.reward_table(to_device(given)))
        if paid.min() < -1e-6 or paid.max() > 1 + 1e-6:
            raise InputError(
                f"rewards run from {paid.min():g} to {paid.max():g}; scale them to [0, 1]"
            )
        episode = self.revealed(Episode(*to_device((*path, given))))._replace(key=key)
        if policy is None and number is None:
            return episode
        return OffPolicyEpisode.of(episode.played_as(*to_device((count, table))))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class InformedTask(Task):
    """The one exception to "a learner never sees θ", for the known-transition baseline."""

    kernel: Kernel
    changing: bool = dataclasses.field(default=False, metadata=STATIC)  # it is then this episode's


@checked
def make_task(
    features: FeatureMap | FactoredFeatures,
    *,
    horizon: Horizon,
    episodes: Episodes,
    theta_bound: Positive = 1.0,
    reward: Callable[..., Any] | None = None,
    reward_shape: tuple[int, ...] | None = None,
    feedback: FeedbackKind = "full",
    initial: Any = None,
    costs: Any = None,
    budget: Real | None = None,
) -> Task:
    """What a learner may know of a real system, for use step by step with no θ.

    Args:
        features: From `tabular_features` or `mixture_features`, or `FactoredFeatures`.
        horizon: H.
        episodes: K, which only the "theory" rates and the lazy policy use.
        theta_bound: B ≥ ‖θ‖, which only the "theory" radii use.
        reward: With factored features, a function (parameters, stage, state, action) in place of
            reward tables.
        reward_shape: The shape of that function's parameters.
        feedback: "full" if each episode shows its whole reward function, or else "bandit".
        initial: The start distribution [S] or the start state, which some learners need.
        costs: For a constraint, [S, A] or [H, S, A] in any units. The task has them in [0, 1].
        budget: The most that an episode may be expected to cost, in the same units.

    Example:
        >>> task = pj.make_task(pj.tabular_features(3, 2), horizon=2, episodes=100)
    """
    if isinstance(features, FactoredFeatures):
        features = features.tabulate(horizon, episodes, reward, reward_shape)
    elif reward is not None:
        raise InputError("a reward function needs factored features; give reward tables instead")
    unknown = initial is None or (isinstance(features, FactoredRows) and features.history)
    start = None if unknown else start_distribution(initial, features.shape[0])
    task = task_of(features, horizon, episodes, theta_bound, True, start, feedback)
    if (costs is None) != (budget is None):
        raise InputError("a constraint needs both `costs` and `budget`")
    if budget is not None:
        task = with_budget(task, costs, budget)
    # Nothing holds a real system to K episodes.
    room = task.room and Room(max(4 * task.room.episodes, 4096))
    return to_device(dataclasses.replace(task, room=room))


def with_budget(task: Task, costs: Any, budget: float) -> Task:
    """With costs in the user's units."""
    require_table(task, "a constraint")
    mask = task.features.mask
    table = stage_table("costs", costs, task.shape, mask)
    cheapest = table.min((1, 2), where=True if mask is None else mask, initial=np.inf)
    check_budget(table, budget, cheapest.sum(), "at least ")
    scaled, allowed = as_told(table, budget, mask)
    return dataclasses.replace(task, costs=scaled, budget=allowed)


def task_of(
    features: FeatureMap,
    horizon: int,
    episodes: int,
    theta_bound: float,
    compensated: bool,
    initial: Any,
    feedback: FeedbackKind,
) -> Task:
    """A task with NumPy leaves."""
    if isinstance(features, FactoredRows):
        if feedback == "bandit" and (features.history or not features.has_reward_tables):
            raise InputError("feedback = 'bandit' needs reward tables and form = 'table'")
        initial = None if features.history else initial
    sizes: Any = np.float64(episodes), np.float64(theta_bound), horizon, compensated
    # A power of two, so that neighbouring K share a compiled program.
    room = Room(1 << (episodes - 1).bit_length()) if isinstance(features, ListedFeatures) else None
    return Task(features, *sizes, initial=initial, room=room, feedback=feedback)


def kernel_of(task: Task, kind: str) -> Any:
    if not isinstance(task, InformedTask):
        raise InputError(f"{kind} needs the true transitions: use it through `run` or `train`")
    return task.kernel


def initial_of(task: Task, kind: str) -> Array:
    if task.initial is None:
        raise InputError(f"{kind} needs the start distribution: give `make_task` an `initial`")
    return task.initial


def key_of(episode: Episode, kind: str) -> Array:
    if episode.key is None:
        raise InputError(f"{kind} draws random numbers: give `task.episode` a fresh `key`")
    return episode.key


def lazy_features(task: Task) -> FactoredRows | None:
    """The task's features, if its states have no table rows of their own."""
    features = task.features
    return features if isinstance(features, FactoredRows) and features.history else None


def require_table(task: Task, what: str) -> None:
    if lazy_features(task):
        raise InputError(f"{what} has no lazy form: it needs a finite space and form = 'table'")
