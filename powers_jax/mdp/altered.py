"""MDPs whose true kernel is not one fixed member of the model that the learner is told."""

import math
from typing import Any

import numpy as np

from powers_jax import limits
from powers_jax.mdp.finite import LinearMixtureMDP
from powers_jax.mdp.kernel import FiniteKernel
from powers_jax.mdp.listed import ListedMDP
from powers_jax.mdp.transitions import Transitions

_KEPT = ("name", "mask", "horizon", "rewards", "reward_table", "initial", "inputs")
_KEPT += ("state_names", "action_names", "grid", "ended")  # type: ignore[assignment]


class AlteredMDP(LinearMixtureMDP):
    """The features of `model` and the rewards and start of `first`, with N kernels in turn.

    `kernel`, `transitions()`, `optimal_value` and `uniform_value` are those of the first episode.

    Attributes:
        model: The MDP whose features the learner is told.
        kernels: [N, H or 1, S, A, J], on the successors of `kernel`.
        thetas: [N, H or 1, d] for a mixture. Tabular features read θ off the kernel.
        period: Episodes from one kernel to the next.
        smooth: Whether it moves there in a straight line.
    """

    def __init__(
        self,
        first: LinearMixtureMDP,
        model: LinearMixtureMDP,
        phases: list[Transitions],
        thetas: np.ndarray | None,
        *,
        period: int = 1,
        smooth: bool = False,
    ) -> None:
        for name in ("features", "dim", "theta_bound", "support"):
            setattr(self, name, getattr(model, name))
        for name in _KEPT:
            setattr(self, name, getattr(first, name))
        self.model, self.thetas, self.period, self.smooth = model, thetas, period, smooth
        # Regret is scored on the means of `first`, so outcomes with other means cannot be shown.
        paid = first.outcomes
        lost = paid is not None and not all(_keeps_means(phase, *paid) for phase in phases)
        self.outcomes = None if lost else paid
        self.lost_outcomes = lost or getattr(first, "lost_outcomes", False)
        layers = max(phase.shape[0] for phase in phases)
        every = stacked([in_layers(phase, layers) for phase in phases])
        successors, table = every.listed(every.merged())
        tables = np.moveaxis(table[0], 2, 0).reshape(len(phases), layers, *table.shape[1:3], -1)
        # An unavailable action needs any valid row.
        tables[..., 0] += tables.sum(-1) == 0
        self.kernels = tables / tables.sum(-1, keepdims=True)
        self.kernel = FiniteKernel(self.kernels[0], successors)

    @property
    def changes(self) -> bool:
        return len(self.kernels) > 1

    def _unconstrainable(self) -> str | None:
        return "its kernel changes, and so would the policies that keep it" * self.changes

    @property
    def theta(self) -> np.ndarray:  # type: ignore[override]
        """That of the model."""
        return self.model.theta

    @property
    def stationary(self) -> bool:
        return self.kernels.shape[1] == 1 and (self.mask is None or len(self.mask) == 1)


def _keeps_means(kernel: Transitions, moves: Transitions, paid: np.ndarray) -> bool:
    """Whether what `moves` pay has the same means under `kernel`. Any other move pays the mean."""
    kernel = in_layers(kernel, max(kernel.shape[0], moves.shape[0]))
    shape = (*moves.shape, moves.shape[1])
    codes = [np.ravel_multi_index(one[1:5], shape, mode="wrap") for one in (moves, kernel)]
    distinct, places = np.unique(np.concatenate(codes), return_inverse=True)
    listed, met = np.split(places, [len(paid)])
    excess = paid - (moves.total(paid) / moves.total().clip(1e-300))[moves[1:4]]
    chances, sums = (np.bincount(listed, moves.probability * x, len(distinct)) for x in (1, excess))
    return abs(kernel.total((sums / chances.clip(1e-300))[met])).max() <= 1e-6 * np.ptp(paid)


def phases_of(mdp: LinearMixtureMDP) -> list[Transitions]:
    """The transitions of each true kernel, without those of unavailable actions."""
    if isinstance(mdp, ListedMDP):
        lists, tables = mdp.lists, [mdp.listed_kernel.probabilities]
        rows, successors = lists.rows[:, None], lists.successors[None]
    else:
        tables = list(mdp.kernels) if isinstance(mdp, AlteredMDP) else [mdp.kernel.probabilities]
        rows = np.arange(math.prod(mdp.features.shape)).reshape(*mdp.features.shape, 1)
        listed = mdp.kernel.successors
        successors = np.arange(len(mdp.initial)) if listed is None else listed
    phases = []
    for table in tables:
        places = np.nonzero(table)
        row, successor = (np.broadcast_to(x, table.shape)[places] for x in (rows, successors))
        state, action = np.divmod(row, mdp.features.shape[1])
        columns = (places[0], state, action, successor, table[places])
        kept = np.s_[:] if mdp.mask is None else mdp.mask[:, state, action].any(0)
        phases.append(Transitions((len(table), *mdp.features.shape), *(c[kept] for c in columns)))
    return phases


def in_layers(moves: Transitions, layers: int) -> Transitions:
    """With one layer for each stage, even if the stages share theirs."""
    return moves if moves.shape[0] == layers else stacked([moves] * layers)


def stacked(parts: list[Transitions]) -> Transitions:
    """The layers of each, one after another. All have the same shape."""
    layers, *rest = parts[0].shape
    moved = [part._replace(layer=part.layer + at * layers) for at, part in enumerate(parts)]
    return _joined((len(parts) * layers, *rest), moved)


def blend(parts: list[Transitions], weights: list[float]) -> Transitions:
    """Σ weight · P."""
    layers = max(part.shape[0] for part in parts)
    whole = [in_layers(part, layers) for part in parts]
    scaled = [
        p._replace(probability=w * p.probability) for p, w in zip(whole, weights, strict=True)
    ]
    return _joined(whole[0].shape, scaled)


def _joined(shape: Any, parts: list[Transitions]) -> Transitions:
    limits.check_array("the list of transitions", 5, sum(len(part.layer) for part in parts))
    return Transitions(shape, *map(np.concatenate, zip(*(p[1:] for p in parts), strict=True)))
