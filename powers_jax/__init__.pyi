from .adversaries.adaptive import AgainstHistory, AgainstPolicy
from .adversaries.base import Adversary, Arena, Round
from .adversaries.oblivious import (
    Alternating,
    Drifting,
    Fixed,
    Independent,
    Replay,
    RewardFunction,
    Switching,
)
from .components import static
from .environments.arrays import kernel_mixture, tabular_mdp
from .environments.classic import grid_world, river_swim
from .environments.continuous import continuous
from .environments.hard import authors_instance, hard_instance, uneven_noise
from .environments.loading import load_mdp, load_rewards
from .environments.mixtures import random_mixture
from .environments.toy_text import from_gymnasium
from .errors import InputError, Notice
from .learners.base import Learner, Policy, TablePolicy
from .learners.baselines import MdpE, Random
from .learners.greedy import UcrlVtr, UcrlVtrPlus
from .learners.powers import Oppo, Powers, Recommended
from .learners.saving import load_policy, save_policy
from .mdp.base import MDP
from .mdp.factored import FactoredFeatures
from .mdp.factored_mdp import FactoredMDP
from .mdp.features import mixture_features, tabular_features
from .mdp.finite import LinearMixtureMDP
from .mdp.spaces import Box
from .mdp.task import Episode, Task, make_task
from .precision import use_precision
from .reports.curves import plot_regret
from .reports.statistics import Interval, log_log_slope, mean_interval, paired_difference
from .reports.writing import report
from .simulation.problem import PerSeed
from .simulation.training import train
from .sweeps.experiment import Experiment
from .sweeps.experiment_file import load_experiment
from .sweeps.grids import LogUniform, grid, log_grid
from .sweeps.results import Results, load_results
from .sweeps.running import check, run
from .sweeps.slurm import Slurm
from .sweeps.tuning import tune

__version__: str
__all__ = [
    "MDP",
    "Adversary",
    "AgainstHistory",
    "AgainstPolicy",
    "Alternating",
    "Arena",
    "Box",
    "Drifting",
    "Episode",
    "Experiment",
    "FactoredFeatures",
    "FactoredMDP",
    "Fixed",
    "Independent",
    "InputError",
    "Interval",
    "Learner",
    "LinearMixtureMDP",
    "LogUniform",
    "MdpE",
    "Notice",
    "Oppo",
    "PerSeed",
    "Policy",
    "Powers",
    "Random",
    "Recommended",
    "Replay",
    "Results",
    "RewardFunction",
    "Round",
    "Slurm",
    "Switching",
    "TablePolicy",
    "Task",
    "UcrlVtr",
    "UcrlVtrPlus",
    "authors_instance",
    "check",
    "continuous",
    "from_gymnasium",
    "grid",
    "grid_world",
    "hard_instance",
    "kernel_mixture",
    "load_experiment",
    "load_mdp",
    "load_policy",
    "load_results",
    "load_rewards",
    "log_grid",
    "log_log_slope",
    "make_task",
    "mean_interval",
    "mixture_features",
    "paired_difference",
    "plot_regret",
    "random_mixture",
    "report",
    "river_swim",
    "run",
    "save_policy",
    "static",
    "tabular_features",
    "tabular_mdp",
    "train",
    "tune",
    "uneven_noise",
    "use_precision",
]
