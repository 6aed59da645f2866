"""Posteriors over the kernel, learned from whole transitions: one for counts, one for mixtures.

Both give a mean kernel, the standard deviation of PV, and the evidence: the log-probability that
they gave to what they then saw.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from powers_jax.arrays import Sum, at_stage, contract
from powers_jax.mdp.features import ListedFeatures, MixtureFeatures
from powers_jax.mdp.kernel import FiniteKernel
from powers_jax.mdp.task import Episode, Task
from powers_jax.parts.counts import count_episode, new_counts, support_of, visited_rows
from powers_jax.parts.priors import Gaussian
from powers_jax.parts.tallies import Tally, new_tally, tallies_suit

# The candidates for a Dirichlet prior's total weight.
_WEIGHTS = 2.0 ** np.arange(-2, 5)
_WRITTEN_OUT = 8  # Up to this dimension, a quadratic form is best done in one pass.


class MeanKernel(NamedTuple):
    """The mean of Dirichlet laws, from a tally: PV = (Σ n(s′) V(s′) + w · mean V)/(N + w).

    The prior is even over the possible successors, so with unknown support it is one mean for all.
    """

    features: ListedFeatures
    tallies: tuple[Tally, ...]  # one, or two to choose from
    weight: Array  # w
    last: Any = True  # whether the last tally is the one in use

    def _chosen(self, read: Callable[[Tally], Array]) -> Array:
        first, *rest = map(read, self.tallies)
        return jnp.where(self.last, rest[0], first) if rest else first

    def totals(self, stage: Any) -> Array:
        """[S, A]: N + w."""
        return self._chosen(lambda tally: at_stage(tally.totals, stage)).astype(float) + self.weight

    def expect(self, stage: Any, values: Array, centre: Array | None = None) -> Array:
        """[S, A]: PV; or with `centre` [S, A], P(V − centre)²."""
        if (lists := self.features.lists) is not None:
            prior = lists.weighted(None, values, centre)
            prior /= lists.lengths.astype(float)
        else:
            prior = mean = values.mean()
            if centre is not None:
                prior = jnp.square(values - mean).mean() + jnp.square(mean - centre)
        seen = self._chosen(lambda tally: tally.expect(stage, values, centre))
        return (seen + self.weight * prior) / self.totals(stage)

    @property
    def successors(self) -> Any:
        return self.features.successors

    @property
    def probabilities(self) -> Array:
        """[H or 1, S, A, J], as a `FiniteKernel` has them."""
        possible = (self.features.scales > 0).astype(float)
        prior = self.weight * possible / possible.sum(-1, keepdims=True).clip(1)
        weights = self._chosen(lambda tally: tally.table()).astype(float) + prior
        return weights / weights.sum(-1, keepdims=True).clip(self.weight)


def model_of(
    task: Task, posteriors: tuple[Any, ...], last: Array, weight: Any
) -> tuple[Any, Array]:
    """The `model` of one posterior, or of one of two: the second if `last` is true."""
    chosen = functools.partial(jax.tree.map, functools.partial(jnp.where, last))
    first, second = posteriors[0], posteriors[-1]
    if first is second:
        return first.model(task, weight)
    if not isinstance(getattr(first, "counts", None), Tally):
        return chosen(second, first).model(task, weight)
    (kernel, totals), (other, other_totals) = (one.model(task, weight) for one in posteriors)
    weight, totals = chosen((other.weight, other_totals), (kernel.weight, totals))
    return MeanKernel(kernel.features, kernel.tallies + other.tallies, weight, last), totals


class CountPosterior(NamedTuple):
    """A Dirichlet law for each row of P, whose prior's weight is fitted to the data."""

    counts: Any  # [H or 1, S, A, J], or a tally that stands for that table
    fits: Sum  # the evidence under each candidate weight

    @classmethod
    def start(cls, task: Task, share_stages: bool, sparse: bool = False) -> "CountPosterior":
        """Before the first episode. With `sparse`, a large tabular MDP needs no table of counts."""
        new = new_tally if sparse and tallies_suit(task) else new_counts
        return cls(new(task, share_stages), Sum.zeros(_WEIGHTS.shape))

    @property
    def evidence(self) -> Array:
        return jax.nn.logsumexp(self.fits.total)

    def observe(self, task: Task, episode: Episode) -> "CountPosterior":
        """After one more episode."""
        if isinstance(self.counts, Tally):
            same, visits = self.counts.like(episode), visited_rows(episode, self.counts.totals)
            places = jnp.full(task.horizon, task.shape[1])
            if (lists := cast(ListedFeatures, task.features).lists) is not None:
                places = visited_rows(episode, lists.lengths[None])
        else:
            support, rows = support_of(task), visited_rows(episode, self.counts).astype(float)
            same, visits = jnp.where(support.arrivals(episode), rows, 0).sum(-1), rows.sum(-1)
            places = visited_rows(episode, support.possible).astype(float).sum(-1)
        same, visits, places = (x.astype(float)[:, None] for x in (same, visits, places))
        weights = jnp.asarray(_WEIGHTS, float)
        chances = (same + weights / places) / (visits + weights)
        fits = self.fits.add(jnp.log(chances).sum(0))
        return CountPosterior(count_episode(task, episode, self.counts), fits)

    def model(self, task: Task, weight: Any = None) -> tuple[Any, Array]:
        """The mean kernel, and what `deviation` needs. `weight` replaces the fitted one."""
        if weight is None:
            logs = jnp.asarray(np.log(_WEIGHTS), float)
            weight = jnp.exp((jax.nn.softmax(self.fits.total) * logs).sum())
        if isinstance(self.counts, Tally):
            kernel = MeanKernel(cast(ListedFeatures, task.features), (self.counts,), weight)
            return kernel, self.counts.totals.astype(float) + weight
        support = support_of(task)
        places = support.possible.astype(float).sum(-1, keepdims=True)
        counts = self.counts.astype(float)
        return support.kernel(counts + weight / places), counts.sum(-1) + weight

    @staticmethod
    def deviation(task: Task, kernel: Any, totals: Array, stage: Any, ahead: Array) -> Array:
        """[S, A]: the standard deviation of P_h V."""
        if isinstance(kernel, MeanKernel):
            variance = kernel.expect(stage, ahead, kernel.expect(stage, ahead))
            return jnp.sqrt(variance / (kernel.totals(stage) + 1))
        apart = support_of(task).ahead(stage, ahead) - kernel.expect(stage, ahead)[..., None]
        variance = (at_stage(kernel.probabilities, stage) * jnp.square(apart)).sum(-1)
        return jnp.sqrt(variance / (at_stage(totals, stage) + 1))


class MixturePosterior(NamedTuple):
    """A Gaussian over θ, moved by each transition as by one weighted ridge update."""

    mean: Sum  # [H or 1, d]
    root: Array  # [H or 1, d, d − 1]
    fit: Sum

    @classmethod
    def start(cls, task: Task, prior: Gaussian, share_stages: bool) -> "MixturePosterior":
        """Before the first episode, from `valid_kernels`."""
        layers = 1 if share_stages else task.horizon
        mean, root = (jnp.tile(jnp.asarray(x, float), (layers, *[1] * x.ndim)) for x in prior)
        return cls(Sum(mean, jnp.zeros_like(mean)), root, Sum.zeros())

    @property
    def evidence(self) -> Array:
        return self.fit.total

    def observe(self, task: Task, episode: Episode) -> "MixturePosterior":
        """After one more episode."""
        rows, laws = transition_features(task, episode), (self.mean, self.root)
        if len(self.root) == task.horizon:
            laws, chances = jax.vmap(_condition)(laws, rows)
        else:
            law, chances = lax.scan(_condition, at_stage(laws, 0), rows)
            laws = jax.tree.map(lambda leaf: leaf[None], law)
        return MixturePosterior(*laws, self.fit.add(jnp.log(chances).sum()))

    def model(self, task: Task, weight: Any = None) -> tuple[FiniteKernel, Array]:
        """The mean kernel with any negative entries dropped, and what `deviation` needs."""
        return support_of(task).kernel(mixture_entries(task, self.mean.total).clip(0)), self.root

    @staticmethod
    def deviation(task: Task, kernel: FiniteKernel, root: Array, stage: Any, ahead: Array) -> Array:
        """[S, A]: the standard deviation of P_h V."""
        phi, root = task.features.integrate(stage, ahead), at_stage(root, stage)
        if len(root) > _WRITTEN_OUT:
            return jnp.sqrt(jnp.square(contract("sad,dr->sar", phi, root)).sum(-1))
        parts, (dim, rank) = [phi[..., i] for i in range(len(root))], root.shape
        rows = [sum(parts[i] * root[i, r] for i in range(dim)) for r in range(rank)]
        return jnp.sqrt(sum(map(jnp.square, rows)))


def mixture_entries(task: Task, theta: Array) -> Array:
    """[H or 1, S, A, J]: ⟨φ(s′|s, a), θ_h⟩, for θ [H or 1, d]."""
    assert isinstance(task.features, MixtureFeatures)
    if len(vectors := task.features.vectors) == 1:
        return contract("sadj,hd->hsaj", vectors[0], theta)
    return contract(
        "hsadj,hd->hsaj", vectors, jnp.broadcast_to(theta, (len(vectors), theta.shape[1]))
    )


def transition_features(task: Task, episode: Episode) -> Array:
    """[H, d]: φ(s_{h+1}|s_h, a_h)."""
    arrived = jax.nn.one_hot(episode.states[1:], task.shape[1], dtype=float)
    stages = jnp.arange(task.horizon, dtype=jnp.int32)
    visit = jax.vmap(task.features.integrate_at)
    return visit(stages, arrived, episode.states[:-1], episode.actions)


def _condition(law: tuple[Sum, Array], phi: Array) -> tuple[tuple[Sum, Array], Array]:
    """With v = φᵀCφ and p = max(⟨φ, θ⟩, √v): θ += Cφ p/(p² + v/2), and C −= CφφᵀC/(p² + v).

    Without the terms in v these are the exact moments after one outcome. Those terms damp the
    steps while the Gaussian still reaches below p = 0. The root of C takes Potter's update.
    It also returns the chance that was given to this outcome.
    """
    mean, root = law
    projected = contract("d,dr->r", phi, root)
    variance, predicted = jnp.square(projected).sum(), (phi * mean.total).sum()
    chance = jnp.maximum(jnp.maximum(predicted, jnp.sqrt(variance)), 1e-12)
    total, gain = chance**2 + variance, contract("dr,r->d", root, projected)
    root -= gain[:, None] * (projected / (total + chance * jnp.sqrt(total)))
    # What has happened cannot have a negative chance, so θ first moves to where it has none.
    # Else such outcomes would halve v again and again, and freeze θ outside the valid kernels.
    step = jnp.maximum(-predicted, 0) / jnp.maximum(variance, 1e-30)
    step += chance / (chance**2 + variance / 2)
    return (mean.add(gain * step), root), jnp.minimum(jnp.maximum(predicted, chance / 4), 1)
