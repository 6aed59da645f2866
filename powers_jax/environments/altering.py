"""Kernels that change from episode to episode, or that lie outside the learner's model."""

from typing import Annotated, Any

import jax
import numpy as np
from pydantic import BeforeValidator

from powers_jax.arguments import Count, Probability, Seed, checked
from powers_jax.environments.family import random_rows
from powers_jax.errors import InputError, notice
from powers_jax.mdp.altered import AlteredMDP, blend, phases_of
from powers_jax.mdp.base import MDP, with_constraint
from powers_jax.mdp.features import MixtureFeatures, TabularFeatures
from powers_jax.mdp.finite import LinearMixtureMDP
from powers_jax.mdp.transitions import Support, Transitions, tabular_from

_STRAY_SUCCESSORS = 8  # In each row of the random kernel, so that a sparse MDP stays sparse.


def _finite(what: str, mdps: list[MDP]) -> list[Any]:
    """The MDPs, once they are known to be able to swap their kernels."""
    first = mdps[0]
    for mdp in mdps:
        if not isinstance(mdp, LinearMixtureMDP):
            raise InputError(f"{what} needs mixture or tabular MDPs, and {mdp.name} is factored")
        if mdp.rewards.shape != first.rewards.shape:
            shapes = f"{list(first.rewards.shape)} and {list(mdp.rewards.shape)}"
            raise InputError(f"{what} needs MDPs of one shape [H, S, A], not {shapes}")
        if not np.array_equal(mdp.mask, first.mask):  # type: ignore[arg-type]
            raise InputError(f"{what} needs MDPs with the same available actions")
        for name in ("state_names", "action_names"):
            names = getattr(first, name), getattr(mdp, name)
            if None not in names and names[0] != names[1]:
                raise InputError(f"{what} needs MDPs with the same {name}, in the same order")
    for name, words in (("rewards", "rewards"), ("initial", "start distributions")):
        if not all(np.allclose(getattr(mdp, name), getattr(first, name)) for mdp in mdps):
            notice(
                f"{what} changes only the kernel: the MDPs' {words} differ, and the first's hold"
            )
    return mdps


def _model_of(mdp: LinearMixtureMDP) -> LinearMixtureMDP:
    return mdp.model if isinstance(mdp, AlteredMDP) else mdp


def _same(first: Any, second: Any) -> bool:
    flattened: Any = jax.tree.flatten(first), jax.tree.flatten(second)
    (left, form), (right, other) = flattened
    return form == other and all(map(np.array_equal, left, right))


def _side_by_side(models: list[LinearMixtureMDP]) -> tuple[LinearMixtureMDP, list[np.ndarray]]:
    """A mixture with the coordinates of all of them, and the θ of each in it."""
    first, root, parts = models[0], np.sqrt(len(models)), list[Transitions]()
    for model in models:
        assert isinstance(model.features, MixtureFeatures)
        vectors, listed = model.features.vectors[0], model.features.successors
        state, action, coordinate, place = places = np.nonzero(vectors)
        successor = place if listed is None else listed[0, state, action, place]
        coordinate = coordinate + sum(part.shape[0] for part in parts)
        shape = (model.dim, *model.features.shape)
        parts.append(Transitions(shape, coordinate, state, action, successor, vectors[places]))
    ends = np.cumsum([model.dim for model in models])
    columns = map(np.concatenate, zip(*(part[1:] for part in parts), strict=True))
    every = Transitions((int(ends[-1]), *first.features.shape), *columns)
    successors, vectors = every.listed(every.merged())
    thetas = [
        np.pad(root * model.theta, ((0, 0), (end - model.dim, ends[-1] - end)))
        for model, end in zip(models, ends, strict=True)
    ]
    features = MixtureFeatures(vectors / root, successors, first.mask)
    theta = np.broadcast_to(thetas[0], (first.horizon, ends[-1]))
    return LinearMixtureMDP(features, theta, first.rewards, first.initial), thetas


def _common_model(models: list[LinearMixtureMDP]) -> tuple[LinearMixtureMDP, Any]:
    """An MDP whose features can express all of these, and for a mixture their θ [N, H or 1, d]."""
    first, tabular = models[0], [isinstance(model.features, TabularFeatures) for model in models]
    alike = all(_same(model.features, first.features) for model in models)
    if not any(tabular):
        model, thetas = (first, [m.theta for m in models]) if alike else _side_by_side(models)
        return model, np.stack(np.broadcast_arrays(*thetas))
    if not all(tabular):
        raise InputError("changing needs MDPs that are all tabular, or all mixtures")
    if alike:
        return first, None
    union = blend([phases_of(model)[0] for model in models], [1 / len(models)] * len(models))
    support: Support = "unknown" if any(m.support == "unknown" for m in models) else "known"
    options: Any = {"mask": first.mask, "support": support, "name": first.name}
    return tabular_from(union, first.rewards, first.initial, first.horizon, **options), None


def _shown(mdps: list[LinearMixtureMDP]) -> dict[str, Any]:
    """Their parameters, with a list for each that differs."""
    keys = dict.fromkeys(key for mdp in mdps for key in mdp.parameters)
    lists = {key: [mdp.parameters.get(key) for mdp in mdps] for key in keys}
    return {k: v[0] if all(_same(x, v[0]) for x in v) else v for k, v in lists.items()}


@checked
def changing(
    mdps: list[MDP] | tuple[MDP, ...], period: Count = 100, smooth: bool = False
) -> LinearMixtureMDP:
    """An MDP that takes the kernel of the next of `mdps` every `period` episodes, round and round.

    The rewards and the start are those of the first. The learner is told features that can express
    every kernel. No best fixed policy can be found exactly, so `regret` is the dynamic regret.

    Args:
        mdps: At least two, of one shape. They are all tabular, or all mixtures.
        period: Episodes from one kernel to the next.
        smooth: Whether the kernel moves to the next in a straight line, and not in one jump.

    Example:
        >>> mdp = pj.changing([pj.river_swim(), pj.river_swim(forward=0.1)], period=200)
    """
    if len(mdps) < 2:
        raise InputError("changing needs at least two MDPs")
    members = _finite("changing", list(mdps))
    if any(mdp.constraint for mdp in members):
        raise InputError("changing takes no MDP with a constraint, which needs one fixed kernel")
    if any(isinstance(mdp, AlteredMDP) and mdp.changes for mdp in members):
        raise InputError(
            "changing takes MDPs that do not change themselves; list all their kernels"
        )
    model, thetas = _common_model(list(map(_model_of, members)))
    phases = [phases_of(mdp)[0] for mdp in members]
    mdp = AlteredMDP(members[0], model, phases, thetas, period=period, smooth=smooth)
    if thetas is None:
        norms = np.sqrt(np.square(mdp.kernels).sum((2, 3, 4)) * _longest_row(model))
    else:
        norms = np.linalg.norm(thetas, axis=-1)
    mdp.theta_bound = max(float(norms.max()), *(member.theta_bound for member in members))
    mdp.name = f"changing {members[0].name}"
    mdp.inputs = {path: digest for member in members for path, digest in member.inputs.items()}
    mdp.parameters = _shown(members) | {"period": period, "smooth": smooth}
    return mdp


def _longest_row(model: LinearMixtureMDP) -> float:
    """J, where tabular features are 1/√J."""
    features: Any = model.features
    scales = features.row_scales if hasattr(features, "row_scales") else features.scales
    return float(scales.max()) ** -2


def _times(moves: Transitions, weights: np.ndarray) -> Transitions:
    """With the rows of each state scaled by its weight [S]."""
    return moves._replace(probability=weights[moves.state] * moves.probability)


def _no_mdp(error: Any) -> Any:
    if isinstance(error, MDP):
        raise ValueError("should be a number; give the MDP with the true kernel as `truth=`")
    return error


@checked
def misspecified(
    mdp: MDP,
    error: Annotated[Probability | None, BeforeValidator(_no_mdp)] = None,
    seed: Seed = 0,
    *,
    truth: MDP | None = None,
) -> LinearMixtureMDP:
    """The learner is told `mdp`'s features, but the kernel is (1 − ε)P + εQ. Regret is exact.

    Q is `truth`'s kernel. Without one it is random, and the same at every stage: each state and
    action gets up to eight successors, with chances drawn uniformly from the simplex. The terminal
    states of `mdp` keep their rows of P.

    Args:
        mdp: It gives the features, P, the rewards and the start.
        error: ε. By default it is 0.1, or 1 with a `truth`.
        seed: Chooses the random Q.
        truth: An MDP of the same shape.

    Example:
        >>> mdps = pj.grid(pj.misspecified, mdp=pj.random_mixture(), error=[0, 0.1, 0.3])
    """
    told, *rest = _finite("misspecified", [mdp] if truth is None else [mdp, truth])
    (states, actions), mine = told.features.shape, phases_of(told)
    if rest:
        theirs, share = phases_of(rest[0]), 1.0 if error is None else error
        source: dict[str, Any] = {"truth": rest[0].name}
        source |= {f"truth.{key}": value for key, value in rest[0].parameters.items()}
        if seed:
            notice("misspecified draws nothing when it has a `truth`, so its seed changes nothing")
        if rest[0].constraint:
            raise InputError("truth gives only its kernel; put the constraint on `mdp`")
        if len(theirs) > 1:
            raise InputError("truth may not change; give `changing` misspecified MDPs instead")
    else:
        # A stream of its own: a family's kernel may come from the same seed.
        random, count = np.random.default_rng([seed, 1]), min(states, _STRAY_SUCCESSORS)
        theirs, source = [random_rows(random, states, actions, count)], {"error_seed": seed}
        share = 0.1 if error is None else error
    ended, other = np.zeros(states, bool) if told.ended is None else told.ended, theirs[0]
    if rest and (ended[other.state] & ~ended[other.successor]).any():
        notice(f"the terminal states of {told.name} stay terminal, although `truth` leaves them")
    shares = np.where(ended, 0, share)  # An episode that has ended must not start again.
    phases = [blend([_times(one, 1 - shares), _times(other, shares)], [1, 1]) for one in mine]
    if isinstance(told, AlteredMDP):
        timing: Any = {"period": told.period, "smooth": told.smooth}
        wrong = AlteredMDP(told, told.model, phases, told.thetas, **timing)
    else:
        tabular = isinstance(told.features, TabularFeatures)
        wrong = AlteredMDP(told, told, phases, None if tabular else told.theta[None])
    wrong.name, wrong.theta_bound = f"misspecified {told.name}", told.theta_bound
    wrong.inputs = {**told.inputs, **(rest[0].inputs if rest else {})}
    wrong.parameters = {**told.parameters, "error": share, **source}
    limit = told.constraint
    return wrong if limit is None else with_constraint(wrong, limit.costs, limit.budget)
