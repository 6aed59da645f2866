"""What `kind` may say in an experiment file."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from powers_jax.adversaries import adaptive, oblivious
from powers_jax.environments.altering import changing, misspecified
from powers_jax.environments.classic import garnet, grid_world, inventory, river_swim
from powers_jax.environments.continuous import continuous
from powers_jax.environments.exploration import combination_lock, deep_sea
from powers_jax.environments.hard import authors_instance, hard_instance, uneven_noise
from powers_jax.environments.mixtures import random_mixture
from powers_jax.errors import InputError, unknown
from powers_jax.experiments.own_modules import load_module
from powers_jax.learners.auto import Auto
from powers_jax.learners.dilated_bonuses import DilatedBonuses
from powers_jax.learners.fpop import Fpop
from powers_jax.learners.mdp_e import MdpE
from powers_jax.learners.o_reps import OReps
from powers_jax.learners.oppo import Oppo
from powers_jax.learners.pd_powers import PdPowers
from powers_jax.learners.pomd import Pomd
from powers_jax.learners.powers import Powers
from powers_jax.learners.psrl import Psrl
from powers_jax.learners.q_learning import OptimisticQLearning
from powers_jax.learners.recommended import Recommended
from powers_jax.learners.uc_o_reps import UcOReps
from powers_jax.learners.ucbvi import Ucbvi
from powers_jax.learners.ucrl_vtr import UcrlVtr
from powers_jax.learners.ucrl_vtr_plus import UcrlVtrPlus
from powers_jax.learners.uniform import Random
from powers_jax.learners.uob_reps import UobReps
from powers_jax.learners.vlsuob_reps import VlsuobReps
from powers_jax.learners.wrapper import Restart
from powers_jax.readers.costs import constrained
from powers_jax.readers.loading import load_mdp
from powers_jax.readers.objects import from_gymnasium

Kinds = Mapping[str, Callable[..., Any]]

_FAMILIES = (
    hard_instance,
    authors_instance,
    uneven_noise,
    random_mixture,
    river_swim,
    grid_world,
    garnet,
    deep_sea,
    combination_lock,
    inventory,
    changing,
    misspecified,
    constrained,
    continuous,
)
MDPS: Kinds = {f.__name__: f for f in _FAMILIES} | {"file": load_mdp, "gymnasium": from_gymnasium}
_MIXTURE_LEARNERS = (Auto, Powers, Recommended, Oppo, UcrlVtr, UcrlVtrPlus, VlsuobReps)
_OTHER_LEARNERS = (OReps, UcOReps, Fpop, UobReps, Pomd, DilatedBonuses, Ucbvi, Psrl, MdpE, Random)
LEARNERS: Kinds = {
    cls.kind: cls for cls in (*_MIXTURE_LEARNERS, *_OTHER_LEARNERS, OptimisticQLearning, PdPowers)
}
ANY_LEARNER: Kinds = {**LEARNERS, Restart.kind: Restart}
ADVERSARIES: Kinds = {"file": oblivious.Replay} | {
    cls.kind: cls
    for cls in (
        oblivious.Fixed,
        oblivious.Independent,
        oblivious.Replay,
        oblivious.Switching,
        oblivious.Drifting,
        oblivious.Alternating,
        oblivious.RewardFunction,
        adaptive.AgainstPolicy,
        adaptive.AgainstHistory,
    )
}


def imported(reference: str, folder: Path, inputs: dict[str, str]) -> Callable[..., Any]:
    """The class or function "module:name" or "file.py:name". This runs the user's code."""
    module_name, _, name = reference.rpartition(":")
    if not module_name:
        raise InputError(f"{reference!r} should name your code as 'file.py:name' or 'module:name'")
    try:
        module = load_module(module_name, folder, inputs)
    except Exception as error:
        raise InputError(f"cannot import {reference!r}: {type(error).__name__}: {error}") from error
    if not callable(found := getattr(module, name, None)):
        raise unknown(f"name in {module_name}:", name, [n for n in dir(module) if n[0] != "_"])
    return found


def resolve(kind: Any, kinds: Kinds, folder: Path, inputs: dict[str, str]) -> Callable[..., Any]:
    if not isinstance(kind, str):
        problem = "is missing" if kind is None else "should be one name; use a table for each kind"
        raise InputError(f"the key 'kind' {problem}")
    if ":" in kind:
        return imported(kind, folder, inputs)
    if (name := kind.strip().lower().replace("-", "_").replace("+", "_plus")) not in kinds:
        raise unknown("kind", kind, kinds)
    return kinds[name]
