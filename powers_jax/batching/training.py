"""One run, for the policy that it ends with."""

import numpy as np

from powers_jax.adversaries.base import Adversary
from powers_jax.adversaries.oblivious import Fixed
from powers_jax.arguments import Episodes, Seed, checked
from powers_jax.batching.hardware import local_hardware
from powers_jax.batching.layouts import choose_layout
from powers_jax.batching.runner import Batch, Recipe, Runner, numbers_of
from powers_jax.errors import InputError
from powers_jax.learners.base import Learner
from powers_jax.mdp.base import MDP
from powers_jax.parts.policies import Policy
from powers_jax.precision import Precision
from powers_jax.simulation.feedback import AnyFeedback
from powers_jax.simulation.problem import Problem


@checked
def train(
    mdp: MDP,
    learner: Learner,
    *,
    episodes: Episodes,
    seed: Seed = 0,
    adversary: Adversary | None = None,
    precision: Precision = "float32",
    feedback: AnyFeedback = "full",
) -> Policy:
    """The policy that `learner` would play next, after `episodes` episodes on `mdp`.

    Args:
        mdp: Where it learns.
        learner: Who learns.
        episodes: K.
        seed: Chooses the draws.
        adversary: By default the MDP's own rewards are played.
        precision: "float32" or "float64".
        feedback: "full", "bandit" or a `Feedback`.

    Example:
        >>> policy = pj.train(pj.river_swim(), pj.Oppo(beta=1), episodes=100)
    """
    problem = Problem(mdp, adversary or Fixed(), episodes, feedback)
    runner = Runner(Recipe(problem, learner, (episodes,), precision, may_prune=False))
    layout = choose_layout(runner.traces, local_hardware(), runs=1, width=1)
    runner.check()
    batch = Batch(np.array([seed]), np.array([numbers_of(learner)], float), layout)
    segment = runner.finish(batch)
    if not np.isfinite(segment.values).all():
        cause = runner.first_fault(learner, seed) or "it turned NaN"
        raise InputError(
            f"the run of {learner.kind} with seed {seed} failed: {cause}. "
            "`pj.simulate`, with the same arguments, replays it"
        )
    return runner.policy(segment, batch, learner)
