"""What a learner, adversary or MDP is called in tables, and how it is recognised on resuming.

Digests name stored runs, so what goes into them is part of the store's format.
"""

import functools
import hashlib
import json
from typing import Any, NamedTuple

import numpy as np

from powers_jax.arguments import check_value
from powers_jax.components import Component, fields_of, is_builtin
from powers_jax.experiments.kinds import ANY_LEARNER
from powers_jax.learners.base import held_by
from powers_jax.learners.wrapper import Wrapper
from powers_jax.mdp.altered import AlteredMDP
from powers_jax.mdp.base import MDP
from powers_jax.mdp.factored_mdp import FactoredMDP
from powers_jax.mdp.features import MixtureFeatures
from powers_jax.mdp.finite import LinearMixtureMDP
from powers_jax.mdp.listed import ListedMDP
from powers_jax.simulation.feedback import Feedback, in_full
from powers_jax.simulation.problem import PerSeed, Problem
from powers_jax.store.digests import PLAIN, array_digest, content, digest

# Those that a user's subclass inherits, and that the first release did not have.
_LATER_OPTIONS = {"implicit_exploration": None, "silent": None, "tracking": False}
_LATER_OPTIONS |= {"terminal_pays": None}
_SEEDS = ("seed", "error_seed")


class Description(NamedTuple):
    kind: str
    parameters: dict[str, Any]  # plain values, for tables
    digest: str


def shown(value: Any) -> Any:
    """A parameter as a number, flag or short text that tells it from other values."""
    if hasattr(value, "as_written"):
        return value.as_written()
    if isinstance(value, PLAIN):
        return value
    if isinstance(value, np.ndarray):
        return f"array{list(value.shape)} #{array_digest(value)[:12]}"
    found = content(value, set())
    if isinstance(value, list | tuple | dict) and len(text := json.dumps(found)) < 40:
        return text
    return f"{getattr(value, '__name__', type(value).__name__)} #{digest(found)[:12]}"


@functools.lru_cache(maxsize=256)
def _defaults(cls: type) -> dict[str, Any]:
    given = [field for field in fields_of(cls) if isinstance(field.default, PLAIN)]
    return {f.name: shown(check_value(cls, f.name, f.default)) for f in given}


def off_default(kind: str, parameters: dict[str, Any]) -> list[str]:
    """Of a stored learner's parameters. A user's defaults are not stored, so all of those count."""

    def default(name: str) -> Any:
        holder, _, key = name.rpartition(".")
        owners = [parameters.get(holder, "")] if holder else [parameters.get("base", ""), kind]
        known = [_defaults(ANY_LEARNER[owner]) for owner in owners if owner in ANY_LEARNER]
        return next((own[key] for own in reversed(known) if key in own), None)

    return [name for name, value in parameters.items() if value != default(name)]


def describe_component(component: Component, code: dict[type, Any]) -> Description:
    """`code` remembers the digest of each user's class."""
    cls: type = type(component)
    values = {field.name: shown(getattr(component, field.name)) for field in fields_of(cls)}
    if cls not in code:
        code[cls] = None if is_builtin(cls) else digest(content(cls, set()))
    # Leaving defaults out lets a later version add options and still recognise these runs.
    defaults = _defaults(cls) if is_builtin(cls) else _LATER_OPTIONS
    chosen = {key: value for key, value in values.items() if defaults.get(key, ...) != value}
    parameters = {key: value for key, value in values.items() if value is not None}
    for name, held in held_by(component).items():
        inner = describe_component(held, code)
        if isinstance(component, Wrapper):
            chosen[name], parameters[name] = inner.digest, inner.kind
        for key, value in inner.parameters.items():
            parameters[key if name == "base" and key not in values else f"{name}.{key}"] = value
    return Description(component.kind, parameters, digest(component.kind, code[cls], chosen))


def describe_feedback(problem: Problem) -> tuple[dict[str, Any], Any]:
    """A setting's entries for its feedback, and what stands for that in the setting's key."""
    feedback = in_full(problem.feedback)
    entries: dict[str, Any] = {} if feedback.kind == "full" else {"feedback": feedback.kind}
    if isinstance(problem.feedback, str):
        return entries, feedback.kind
    values = {field.name: shown(getattr(feedback, field.name)) for field in fields_of(feedback)}
    plain = _defaults(Feedback) | {"kind": feedback.kind}
    options = {key: value for key, value in values.items() if value != plain.get(key)}
    if not is_builtin(type(feedback)):
        options = {"name": feedback.title} | options
    paid = content(problem.example.outcomes, set()) if feedback.noise == "outcome" else None
    return entries | {"feedback_options": options}, digest(feedback.kind, options, paid)


def mdp_digest(mdp: MDP, with_code: bool = True) -> str:
    free, limit = _without_constraint(mdp, with_code), mdp.constraint
    return digest(free, content([limit.costs, np.array(limit.budget)], set())) if limit else free


def _without_constraint(mdp: MDP, with_code: bool) -> str:
    if isinstance(mdp, AlteredMDP):
        own = [mdp.kernels, mdp.kernel.successors, mdp.thetas, np.array(mdp.theta_bound)]
        own += [mdp.rewards, mdp.initial, mdp.period, mdp.smooth]
        return digest(_without_constraint(mdp.model, with_code), content(own, set()))
    parts: list[Any] = [mdp.theta, mdp.rewards, mdp.initial, mdp.mask, np.array(mdp.theta_bound)]
    if isinstance(mdp, FactoredMDP):
        features = mdp.features
        parts += [mdp.kernel.mu, mdp.kernel.psi, mdp.reward_table]
        parts += [mdp.reward, mdp.sample] if with_code else []
        parts += [features.oracle, features.nodes, features.oracle_seed, features.form]
    elif isinstance(mdp, ListedMDP) and mdp.features.vast:
        parts += [
            mdp.support,
            hashlib.sha256(
                np.stack([mdp.given.successors, mdp.given.rows]).astype("<i4").data
            ).hexdigest(),
        ]
    else:
        assert isinstance(mdp, LinearMixtureMDP)
        table = mdp.features
        parts += [table.vectors if isinstance(table, MixtureFeatures) else table.scales]
        parts += [table.successors]
    return digest(mdp.horizon, content(parts, set()))


def describe_mdp(source: MDP | PerSeed) -> Description:
    mdp = source.example if isinstance(source, PerSeed) else source
    parameters = {key: shown(value) for key, value in mdp.parameters.items() if value is not None}
    if isinstance(mdp, AlteredMDP) and mdp.changes:
        parameters["regret"] = "dynamic"
    if mdp.support:
        parameters["support"] = mdp.support
    if isinstance(source, PerSeed):
        parameters = {key: value for key, value in parameters.items() if key not in _SEEDS}
        both = digest(mdp_digest(mdp), mdp_digest(source(1)))
        return Description(mdp.name, parameters | {"per_seed": True}, both)
    return Description(mdp.name, parameters, mdp_digest(mdp))
