"""Checks before the first episode, so that a mistake is an error and not a sweep of NaNs."""

import contextlib
import traceback
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from powers_jax.adversaries.base import Adversary
from powers_jax.adversaries.oblivious import RewardFunction
from powers_jax.arguments import real_array
from powers_jax.arrays import to_device
from powers_jax.components import has_own_code, is_builtin
from powers_jax.errors import InputError, notice
from powers_jax.learners.base import with_all_held
from powers_jax.mdp.altered import AlteredMDP
from powers_jax.mdp.distributions import ROUNDING
from powers_jax.mdp.factored import FactoredRows
from powers_jax.simulation.draws import Draws, Purpose
from powers_jax.simulation.episodes import Run
from powers_jax.simulation.feedback import Feedback
from powers_jax.simulation.guards import checked_table
from powers_jax.simulation.metrics import Metrics
from powers_jax.simulation.opponents import Opponent, is_fixed
from powers_jax.simulation.problem import Problem

# The range in which scripts/benchmark compares float32 with float64.
_CHECKED_EPISODES, _CHECKED_HORIZON = 10**5, 100


def has_user_code(run: Run, metrics: Metrics) -> bool:
    """Whether tracing this run executes anything that a user wrote."""
    functions: list[Any] = [metric for _, metric in metrics]
    nodes = jax.tree.leaves(run.world, is_leaf=lambda node: isinstance(node, Partial))
    functions += [node.func for node in nodes if isinstance(node, Partial)]
    own_parts = any(map(has_own_code, (run.learner, run.adversary, run.world.feedback)))
    return own_parts or not all(map(is_builtin, functions))


@contextlib.contextmanager
def blaming_user_code(run: Run, metrics: Metrics) -> Iterator[None]:
    """Turn an exception in a user's learner or adversary into a short error with its place."""
    try:
        yield
    except Exception as error:
        if isinstance(error, InputError) or not has_user_code(run, metrics):
            raise
        libraries = ("powers_jax", "jax", "optax", "numpy", "contextlib")
        places = [
            f" at {frame.f_code.co_filename}:{line}"
            for frame, line in traceback.walk_tb(error.__traceback__)
            if frame.f_globals.get("__name__", "").partition(".")[0] not in libraries
        ]
        reason = str(error).strip().partition("\n")[0]
        if isinstance(error, jax.errors.ConcretizationTypeError):
            reason += " A sweep is compiled, so choose by a number with `jnp.where` or `lax.cond`."
        raise InputError(
            f"{run.learner.kind} against {run.adversary.kind} failed{''.join(places[-1:])}: "
            f"{type(error).__name__}: {reason}"
        ) from error


def check_first_episode(run: Run) -> None:
    """The values that a user's code gives in episode 0. Later ones show as failed runs."""
    shipped = all(is_builtin(type(one)) for one in with_all_held(run.learner))
    if shipped and is_builtin(type(run.adversary)):
        function = isinstance(run.adversary, RewardFunction)
        if not function and not isinstance(run.world.task.features, FactoredRows):
            return
    seed, learner, adversary, world = run = to_device(run)
    table: Any = jnp.full(world.task.shape, 1 / world.task.shape[2])
    world = world.seeded(seed)
    if not shipped:
        table = checked_table(
            learner, world.task, learner.policy(world.task, learner.init(world.task))
        )
        if (wrong := np.isnan(table).any(-1)).any():
            raise InputError(
                f"the first policy of {learner.kind!r} is not a distribution over the available "
                f"actions, at stage {np.argwhere(wrong)[0, 0]}"
            )
    index, opponent = jnp.int32(0), Opponent(adversary, world)
    round = opponent.round(index, table, Draws(seed, index).key(Purpose.ADVERSARY))
    played = opponent.played(opponent.init(), round)
    name = f"what the adversary {adversary.kind!r} plays"
    real_array(name, played)
    unit = real_array(f"the reward for {name}", world.task.reward_table(world.for_learner(played)))
    if unit.min() < -ROUNDING or unit.max() > 1 + ROUNDING:
        low, high, least, most = world.offset + world.scale * np.array(
            [0, 1, unit.min(), unit.max()]
        )
        raise InputError(
            f"{name} runs from {least:g} to {most:g}, outside its range [{low:g}, {high:g}]"
        )


def _may_pay(adversary: Adversary, states: np.ndarray) -> bool:
    """Whether it may pay in these states [S], where the MDP does not. Only tables can be read."""
    tables, silent = (getattr(adversary, name, None) for name in ("tables", "silent"))
    if tables is not None and not has_own_code(adversary):
        states = states & tables.any((0, 1, 3)) & (silent != 1)
    return bool(states.any()) and not is_fixed(adversary)


def give_notices(problem: Problem, run: Run, float32: bool) -> None:
    mdp = problem.example
    sharing = (getattr(one, "share_stages", False) is True for one in with_all_held(run.learner))
    if any(sharing) and not mdp.stationary:
        notice(f"share_stages fits one theta to all stages, but those of {mdp.name} differ")
    feedback, lost = run.world.feedback, getattr(mdp, "lost_outcomes", False)
    by_chance = (lost or mdp.outcomes is not None) and is_fixed(run.adversary)
    if by_chance and feedback.kind == "bandit" and feedback.noise is None:
        notice(
            f"the rewards of {mdp.name} depend on chance, but this bandit feedback shows their "
            f"means; give the feedback noise = {'bernoulli' if lost else 'outcome'!r}"
        )
    adversary, ended = problem.adversary, getattr(mdp, "ended", None)
    if ended is not None and adversary.terminal_pays is None and _may_pay(adversary, ended):
        notice(
            f"the adversary {adversary.kind!r} also sets the rewards of the terminal states of "
            f"{mdp.name}, so an episode that has ended may go on earning; give the adversary "
            "terminal_pays = False to make them pay 0, or True if that is meant"
        )
    # With a user's `wait`, the delay is only a bound.
    if feedback.delay >= problem.episodes and type(feedback).wait is Feedback.wait:
        notice(
            f"delay = {feedback.delay} is not below episodes = {problem.episodes}, "
            "so no episode ever reaches the learner"
        )
    jumps = isinstance(mdp, AlteredMDP) and mdp.changes and not mdp.smooth
    if jumps and (period := mdp.period) >= problem.episodes:  # type: ignore[attr-defined]
        notice(
            f"period = {period} is not below episodes = {problem.episodes}, "
            f"so the kernel of {mdp.name} never changes"
        )
    if float32 and (problem.episodes > _CHECKED_EPISODES or mdp.horizon > _CHECKED_HORIZON):
        notice(
            f"float32 was checked up to {_CHECKED_EPISODES:,} episodes and a horizon of "
            f"{_CHECKED_HORIZON}, and this goes beyond; precision = 'float64' is safer"
        )
