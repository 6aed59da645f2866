"""What learners are made of: regression, counts, radii, the recursion, policy rules, projections.

Each part is a pure function of arrays, written for one run. `__all__` is the public API, and the
modules behind it are private.

Example:
    >>> task = pj.river_swim().task(100)
    >>> ridge, rewards = pj.parts.new_regression(task), np.ones(task.shape)
    >>> values = pj.parts.optimistic_values(task, ridge, 1.0, rewards, pj.parts.greedy(None))
    >>> policy = pj.parts.greedy_policy(task, values.q)
"""

from powers_jax.arrays import Sum, at_stage, masked
from powers_jax.mdp.kernel import Values, backward, greedy, true_values, under
from powers_jax.parts.bandit import (
    SeenLosses,
    centred_rewards,
    default_gamma,
    from_here_on,
    implicit_losses,
)
from powers_jax.parts.confidence_sets import (
    BallSet,
    BoxSet,
    KnownSet,
    bernstein_box,
    l1_ball,
    reach_bound,
)
from powers_jax.parts.counts import (
    Epochs,
    Support,
    count_episode,
    new_counts,
    occupancy,
    support_of,
    visited_rows,
)
from powers_jax.parts.dirichlet import sample_kernel
from powers_jax.parts.mirror import MirrorState, mirror_step
from powers_jax.parts.optimism import (
    Info,
    OptimisticState,
    Step,
    elliptical_bonus,
    optimistic_values,
)
from powers_jax.parts.policies import greedy_policy, proportional_to, softmax_policy, uniform_policy
from powers_jax.parts.posteriors import CountPosterior, MixturePosterior
from powers_jax.parts.priors import Gaussian, valid_kernels
from powers_jax.parts.projection import action_logits, project, reachable_logs
from powers_jax.parts.radii import Confidence
from powers_jax.parts.regression import Ridge, distance, observe, predict, sample, width
from powers_jax.parts.scaled import resolve
from powers_jax.parts.soft_planning import mixability_gap, soft
from powers_jax.parts.value_regression import (
    Estimate,
    Variance,
    new_regression,
    observe_episode,
    regress_values,
    visited_features,
    visited_regression,
    visited_values,
)

__all__ = [
    "BallSet",
    "BoxSet",
    "Confidence",
    "CountPosterior",
    "Epochs",
    "Estimate",
    "Gaussian",
    "Info",
    "KnownSet",
    "MirrorState",
    "MixturePosterior",
    "OptimisticState",
    "Ridge",
    "SeenLosses",
    "Step",
    "Sum",
    "Support",
    "Values",
    "Variance",
    "action_logits",
    "at_stage",
    "backward",
    "bernstein_box",
    "centred_rewards",
    "count_episode",
    "default_gamma",
    "distance",
    "elliptical_bonus",
    "from_here_on",
    "greedy",
    "greedy_policy",
    "implicit_losses",
    "l1_ball",
    "masked",
    "mirror_step",
    "mixability_gap",
    "new_counts",
    "new_regression",
    "observe",
    "observe_episode",
    "occupancy",
    "optimistic_values",
    "predict",
    "project",
    "proportional_to",
    "reach_bound",
    "reachable_logs",
    "regress_values",
    "resolve",
    "sample",
    "sample_kernel",
    "soft",
    "softmax_policy",
    "support_of",
    "true_values",
    "under",
    "uniform_policy",
    "valid_kernels",
    "visited_features",
    "visited_regression",
    "visited_rows",
    "visited_values",
    "width",
]
