"""One run as a Python loop, to look at and to debug."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from powers_jax.adversaries.base import Adversary
from powers_jax.adversaries.oblivious import Fixed
from powers_jax.arguments import Episodes, Seed, checked
from powers_jax.arrays import to_device
from powers_jax.components import in_the_open
from powers_jax.errors import notice
from powers_jax.learners.base import Learner
from powers_jax.mdp.base import MDP
from powers_jax.mdp.task import Episode
from powers_jax.parts.policies import Policy
from powers_jax.precision import Precision, use_precision
from powers_jax.simulation import failures, preflight
from powers_jax.simulation.building import build_world
from powers_jax.simulation.episodes import Run, begin, measure, play
from powers_jax.simulation.feedback import AnyFeedback
from powers_jax.simulation.metrics import Metrics, metrics_of
from powers_jax.simulation.problem import PerSeed, Problem
from powers_jax.simulation.scores import Played


class Moment(NamedTuple):
    """One episode of a simulation, and where it left the learner."""

    episode: Episode
    policy: Policy
    state: Any
    info: Any
    metrics: dict[str, float]
    number: int


@checked
def simulate(
    mdp: MDP | PerSeed,
    learner: Learner,
    *,
    episodes: Episodes,
    seed: Seed = 0,
    adversary: Adversary | None = None,
    feedback: AnyFeedback = "full",
    precision: Precision = "float32",
    metrics: Any = None,
) -> Iterator[Moment]:
    """Play one run in plain Python, with the draws that this seed meets in a sweep.

    Your own code is not compiled, so `print` and `pdb` show its numbers. No state is pruned, so
    the states are numbered as in the MDP. There is one item for each episode, with these fields:
    `number` counts from 0, `policy` is the one that was played, `episode` has the `states`,
    `actions` and `rewards` that the learner saw, `state` and `info` are what its update returned,
    and `metrics` has "regret" and the others so far.

    Args:
        mdp: Where it learns.
        learner: Who learns.
        episodes: K. Some learners depend on it, so to replay a run give the same, and stop early.
        seed: Chooses the draws.
        adversary: By default the MDP's own rewards are played.
        feedback: "full", "bandit" or a `Feedback`. Under delay, `episode` is the one just played,
            and `info` is from the last update that followed it, if any.
        precision: "float32" or "float64".
        metrics: Further metrics, as for an `Experiment`.

    Example:
        >>> for step in pj.simulate(pj.river_swim(3, 4), pj.Oppo(beta=1), episodes=3):
        ...     print(step.episode.states, step.episode.actions, step.metrics["regret"])
    """
    instance = mdp(seed) if isinstance(mdp, PerSeed) else mdp
    problem = Problem(instance, adversary or Fixed(), episodes, feedback)
    options: dict[str, Any] = {"feedback": feedback, "metrics": (own := metrics_of(metrics))}
    world = build_world(instance, learner, problem.adversary, episodes, may_prune=False, **options)
    run = Run(np.uint32(seed), learner, problem.adversary, world)
    preflight.give_notices(problem, run, precision == "float32")
    return _moments(run, episodes, precision, own)


def _moments(run: Run, episodes: int, precision: Precision, own: Metrics) -> Iterator[Moment]:
    compilations, sound = dict[Any, Any](), True
    # No context stays open across a `yield`, where it would reach the caller's code.
    with use_precision(precision), in_the_open(compilations):
        progress = begin(run := to_device(run), diagnose=False)
    for number in range(episodes):
        with use_precision(precision), in_the_open(compilations):
            before, seen = progress, list[Played]()
            progress = play(run, before, jnp.int32(number), seen.append)
            found = measure(run, progress, jnp.int32(number + 1), own)
            signs = failures.signs(run, before, seen[0], progress) if sound else {}
        if wrong := next((name for name, shown in signs.items() if shown), None):
            sound = False
            notice(f"{wrong} in episode {number}")
        played, metrics = seen[0], {name: float(value) for name, value in found.items()}
        yield Moment(played.episode, played.policy, progress.learner, played.info, metrics, number)
