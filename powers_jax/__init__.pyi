from . import parts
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
from .batching.training import train
from .components import static
from .environments.altering import changing, misspecified
from .environments.classic import garnet, grid_world, inventory, river_swim
from .environments.continuous import continuous
from .environments.exploration import combination_lock, deep_sea
from .environments.hard import authors_instance, hard_instance, uneven_noise
from .environments.mixtures import random_mixture
from .errors import InputError, Notice
from .experiments.experiment import Experiment
from .experiments.grids import LogUniform, grid, log_grid
from .experiments.toml_file import load_experiment
from .learners.auto import Auto
from .learners.base import Learner
from .learners.dilated_bonuses import DilatedBonuses
from .learners.fpop import Fpop
from .learners.mdp_e import MdpE
from .learners.o_reps import OReps
from .learners.oppo import Oppo
from .learners.pd_powers import PdPowers
from .learners.pomd import Pomd
from .learners.powers import Powers
from .learners.psrl import Psrl
from .learners.q_learning import OptimisticQLearning
from .learners.recommended import Recommended
from .learners.saving import load_policy, save_policy
from .learners.state_files import load_state, save_state
from .learners.uc_o_reps import UcOReps
from .learners.ucbvi import Ucbvi
from .learners.ucrl_vtr import UcrlVtr
from .learners.ucrl_vtr_plus import UcrlVtrPlus
from .learners.uniform import Random
from .learners.uob_reps import UobReps
from .learners.vlsuob_reps import VlsuobReps
from .learners.wrapper import Restart, Wrapper
from .mdp.base import MDP
from .mdp.episode import Episode
from .mdp.factored import FactoredFeatures
from .mdp.factored_mdp import FactoredMDP
from .mdp.features import mixture_features, tabular_features
from .mdp.finite import LinearMixtureMDP
from .mdp.spaces import Box
from .mdp.task import Task, make_task
from .parts.policies import Policy, TablePolicy
from .precision import use_precision
from .readers.arrays import kernel_mixture, tabular_mdp
from .readers.costs import constrained
from .readers.loading import load_mdp, load_rewards
from .readers.objects import from_gymnasium
from .reports.curves import plot_regret
from .reports.policy_maps import plot_policy
from .reports.statistics import (
    Interval,
    log_log_slope,
    mean_interval,
    paired_difference,
    seeds_needed,
    unpaired_difference,
)
from .reports.writing import report
from .simulation.feedback import Feedback
from .simulation.metrics import Snapshot, Summed
from .simulation.problem import PerSeed
from .simulation.stepping import simulate
from .store.results import Results
from .sweeps.engines.slurm import Slurm
from .sweeps.results import load_results
from .sweeps.run import run
from .sweeps.sizing import check
from .sweeps.tuning import tune
from .sweeps.worst_case import WorstCase, worst_case

__version__: str
__all__ = [
    "MDP",
    "Adversary",
    "AgainstHistory",
    "AgainstPolicy",
    "Alternating",
    "Arena",
    "Auto",
    "Box",
    "DilatedBonuses",
    "Drifting",
    "Episode",
    "Experiment",
    "FactoredFeatures",
    "FactoredMDP",
    "Feedback",
    "Fixed",
    "Fpop",
    "Independent",
    "InputError",
    "Interval",
    "Learner",
    "LinearMixtureMDP",
    "LogUniform",
    "MdpE",
    "Notice",
    "OReps",
    "Oppo",
    "OptimisticQLearning",
    "PdPowers",
    "PerSeed",
    "Policy",
    "Pomd",
    "Powers",
    "Psrl",
    "Random",
    "Recommended",
    "Replay",
    "Restart",
    "Results",
    "RewardFunction",
    "Round",
    "Slurm",
    "Snapshot",
    "Summed",
    "Switching",
    "TablePolicy",
    "Task",
    "UcOReps",
    "Ucbvi",
    "UcrlVtr",
    "UcrlVtrPlus",
    "UobReps",
    "VlsuobReps",
    "WorstCase",
    "Wrapper",
    "authors_instance",
    "changing",
    "check",
    "combination_lock",
    "constrained",
    "continuous",
    "deep_sea",
    "from_gymnasium",
    "garnet",
    "grid",
    "grid_world",
    "hard_instance",
    "inventory",
    "kernel_mixture",
    "load_experiment",
    "load_mdp",
    "load_policy",
    "load_results",
    "load_rewards",
    "load_state",
    "log_grid",
    "log_log_slope",
    "make_task",
    "mean_interval",
    "misspecified",
    "mixture_features",
    "paired_difference",
    "parts",
    "plot_policy",
    "plot_regret",
    "random_mixture",
    "report",
    "river_swim",
    "run",
    "save_policy",
    "save_state",
    "seeds_needed",
    "simulate",
    "static",
    "tabular_features",
    "tabular_mdp",
    "train",
    "tune",
    "uneven_noise",
    "unpaired_difference",
    "use_precision",
    "worst_case",
]
