"""What `auto` adds to follow change: rivals to its posterior, doubts, and a mix of plans."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from powers_jax import parts
from powers_jax.mdp.task import Episode, Task
from powers_jax.parts.counts import support_of, visited_rows

# Episodes, in the running means of the rewards that the greedy plans are made for.
_MEMORIES = np.array([1.0, 4, 16, 64])
# The weights at the start: of auto's own plan, of the forecast's, and then of those. Where rewards
# never change all plans agree, so it costs nothing to favour the one that is quickest once they do.
_PRIOR = np.array([1, 4, 1, 1, 1, 1]) / 9
_SEASONS = 8  # How many past reward tables the forecast remembers.
# How many episodes each fresh rival may lag before it starts again. A slight change shows slowly.
_PATIENCE = np.array([1, 8, 64])
_PACE = 0.5  # Nats that it must gain in each such span.
_MARGIN = 3.0  # Nats that a rival must lead by, beyond the log of the mean time between changes.
_CURIOSITY = 0.025  # The share of the way to a row's best successor that even odds of a change add.
_SURE = 4.0  # The largest such odds. Beyond them it is for a rival to take over.
_TIE = 1e-6  # As a share of the values' range. Rounding must not choose among equal actions.
_STALE = 64  # Under bandit feedback, an unseen reward fades to 1 over this many memories.


class Outlook(NamedTuple):
    """What `auto` has made of an episode."""

    kernel: Any  # the posterior's mean
    hope: Callable[[Array, Array], Array]  # (h, V_{h+1}) → an optimistic PV, up to a constant
    rewards: Array  # the episode's, or their estimate
    within: Callable[..., tuple[Array, Any]]  # (a planner, rewards) → its policy within any budget


def _observed(task: Task, episode: Episode, posteriors: Any) -> tuple[Any, Array]:
    """The posteriors after an episode, and the log of the chance that they gave to it."""
    after = tuple(posterior.observe(task, episode) for posterior in posteriors)
    old, new = (jnp.stack([one.evidence for one in both]) for both in (posteriors, after))
    return after, jax.nn.logsumexp(new - old.max()) - jax.nn.logsumexp(old - old.max())


class Rivals(NamedTuple):
    """Posteriors that have seen only the latest episodes, and last of all the one replaced last.

    One takes over once it has predicted the transitions far better than the posterior in use. The
    last one learns nothing meanwhile, so it undoes a false alarm, and knows a kernel that returns.
    It does keep the episode on which it lost, or that gap in its knowledge would lose every time.
    """

    posteriors: Any  # [n, ...]
    leads: Array  # [n]  in log-probability, over the posterior in use
    ages: Array  # [n]
    changes: Array  # how often one has taken over
    fresh: Any  # the posterior that has seen nothing

    @classmethod
    def start(cls, fresh: Any) -> Self:
        count = len(_PATIENCE) + 1
        posteriors = jax.tree.map(lambda leaf: jnp.stack([leaf] * count), fresh)
        return cls(posteriors, jnp.zeros(count), jnp.zeros(count, jnp.int32), jnp.int32(0), fresh)

    def contest(self, task: Task, episode: Episode, holder: Any, count: Array) -> tuple[Any, Self]:
        """The posterior to use after the `count`-th episode, and its rivals."""
        kept, fit = _observed(task, episode, holder)
        rivals, fits = jax.vmap(lambda rival: _observed(task, episode, rival))(self.posteriors)
        leads, ages = self.leads + fits - fit, self.ages + 1
        # Going back to a known kernel needs no margin: if that is wrong, nothing has been lost.
        margins = jnp.append(jnp.full(len(_PATIENCE), _MARGIN), jnp.where(self.changes, 0, _MARGIN))
        beyond = leads - margins - jnp.log1p(count / (self.changes + 1).astype(float))
        taken, best = beyond.max() > 0, parts.at_stage(rivals, beyond.argmax().astype(jnp.int32))
        # One that has come to agree with the holder keeps its lead for ever, and would see nothing.
        spans = ages[:-1].astype(float) / jnp.asarray(_PATIENCE, float)
        again = taken | jnp.append((spans >= 1) & (leads[:-1] < _PACE * spans), leads[-1] < 0)

        def renewed(learned: Array, before: Array, fresh: Array, replaced: Array) -> Array:
            young = jnp.where(again[:-1].reshape(-1, *[1] * fresh.ndim), fresh, learned[:-1])
            return jnp.concatenate([young, jnp.where(taken, replaced, before[-1])[None]])

        return jax.tree.map(lambda new, old: jnp.where(taken, new, old), best, kept), self._replace(
            posteriors=jax.tree.map(renewed, rivals, self.posteriors, self.fresh, kept),
            leads=jnp.where(again, 0, leads),
            ages=jnp.where(again, 0, ages),
            changes=self.changes + taken.astype(jnp.int32),
        )


class Doubts(NamedTuple):
    """The odds that each row of a tabular kernel has changed unseen, by Shiryaev's recursion.

    They grow while a row is left alone, and a visit weighs an even law against the posterior's.
    """

    odds: Array  # [H, S, A]

    def after(self, task: Task, episode: Episode, kernel: Any, shared: Array, rate: Array) -> Self:
        """`rate` is the chance of a change in one episode; with `shared`, all stages change."""
        support, rows = support_of(task), visited_rows(episode, kernel.probabilities)
        chances = jnp.where(support.arrivals(episode), rows, 0).sum(-1)
        places = visited_rows(episode, support.possible).astype(float).sum(-1)
        # An episode off the support has no chance under either law, and tells nothing.
        surprises = -jnp.log(jnp.where(chances > 0, places * chances, 1))
        logs = jnp.where(task.visited(episode.states, episode.actions), surprises[:, None, None], 0)
        logs = jnp.log(self.odds + rate) + jnp.where(shared, logs.sum(0), logs)
        return type(self)(jnp.exp(jnp.minimum(logs, np.log(_SURE).item())))

    @property
    def curiosity(self) -> Array:
        return _CURIOSITY * self.odds


class Seasons(NamedTuple):
    """The last few stretches of constant rewards, the present one first."""

    tables: Array  # [n, H, S, A]
    lengths: Array  # [n]  in episodes, and 0 before there were so many

    @classmethod
    def start(cls, task: Task) -> Self:
        return cls(jnp.zeros((_SEASONS + 1, *task.shape)), jnp.zeros(_SEASONS + 1, jnp.int32))

    def _like(self, rewards: Array) -> Array:
        return jnp.abs(self.tables - rewards).max((1, 2, 3)) < 1e-5

    def add(self, rewards: Array) -> Self:
        begun = type(self)(
            jnp.concatenate([rewards[None], self.tables[:-1]]),
            jnp.concatenate([jnp.ones(1, jnp.int32), self.lengths[:-1]]),
        )
        longer = self._replace(lengths=jnp.append(self.lengths[0] + 1, self.lengths[1:]))
        same = self._like(rewards)[0]
        return jax.tree.map(lambda old, new: jnp.where(same, old, new), longer, begun)

    def forecast(self) -> Array:
        """The present rewards; or, if a regular switch is due, those that followed them before."""
        even = self.lengths[1:] == self.lengths[0]
        before = self._like(self.tables[0])[1:] & even & even[0]
        # Stretch j + 1 was followed by stretch j. With none like it, this gives the present one.
        return parts.at_stage(self.tables, before.argmax().astype(jnp.int32))


class Mix(NamedTuple):
    """AdaHedge over plans, scored under the posterior. It plays the mean of their occupancies."""

    means: Array  # [M, H, S, A]  of the rewards, one for each memory
    seasons: Seasons
    starts: Array  # [S]  the share of episodes that began in each state
    occupancies: Array  # [M + 2, H, S, A]
    weights: Array  # [M + 2]
    gap: Array  # the summed mixability gaps
    table: Array  # [H, S, A]  proportional to the policy

    @classmethod
    def start(cls, task: Task) -> Self:
        tables, prior = jnp.zeros((len(_PRIOR), *task.shape)), jnp.asarray(_PRIOR, float)
        past = tables[2:] + 1, Seasons.start(task), jnp.zeros(task.shape[1])
        return cls(*past, tables, prior, jnp.zeros(()), jnp.ones(task.shape))

    def after(
        self, task: Task, episode: Episode, outlook: Outlook, own: Array, count: Array
    ) -> Self:
        """After the `count`-th episode. `own` [H, S, A] is the policy of auto's own plan."""
        weights, gap = self._weighed(task, outlook.rewards, count)
        means = self._averaged(task, episode, count)
        seasons = self.seasons.add(means[0])
        begun = jax.nn.one_hot(episode.states[0], task.shape[1], dtype=float)
        starts = self.starts + (begun - self.starts) / count

        def plan(rewards: Array) -> Array:
            def backup(stage: Array, ahead: Array) -> Array:
                return parts.at_stage(rewards, stage) + outlook.hope(stage, ahead)

            q = parts.backward(rewards, backup, parts.greedy(task.features.mask)).q
            return parts.greedy_policy(task, q - q.min(), slack=_TIE).table

        expected = jnp.concatenate([seasons.forecast()[None], means])
        others = jax.vmap(lambda rewards: outlook.within(plan, rewards)[0])(expected)
        policies = jnp.concatenate([own[None], others])
        occupancies = jax.vmap(lambda one: parts.occupancy(outlook.kernel, starts, one))(policies)
        # In a state that no plan expects to reach, the policies themselves are mixed.
        table = (weights[:, None, None, None] * (occupancies + 1e-9 * policies)).sum(0)
        return type(self)(means, seasons, starts, occupancies, weights, gap, table)

    def _weighed(self, task: Task, rewards: Array, count: Array) -> tuple[Array, Array]:
        def temperature(gap: Array) -> Array:
            return jnp.maximum(gap, 1e-4 * task.horizon) / np.log(len(_PRIOR)).item()

        gains, prior = (self.occupancies * rewards).sum((1, 2, 3)), jnp.asarray(_PRIOR, float)
        gains, before = gains - gains.max(), temperature(self.gap)
        logits = jnp.log(self.weights) + gains / before
        gap = self.gap + (before * jax.nn.logsumexp(logits) - (self.weights * gains).sum()).clip(0)
        cooled = jnp.log(prior) + (logits - jnp.log(prior)) * before / temperature(gap)
        # A share goes back to the prior, so that no plan is ever out of reach. Its sum is finite.
        share = (count + 1) ** -2
        return (1 - share) * jax.nn.softmax(cooled) + share * prior, gap

    def _averaged(self, task: Task, episode: Episode, count: Array) -> Array:
        memories = jnp.asarray(_MEMORIES, float)[:, None, None, None]
        seen = self.means + (episode.rewards - self.means) / jnp.minimum(count, memories)
        if task.feedback == "full":
            return seen
        faded = self.means + (1 - self.means) / (_STALE * memories)
        return jnp.where(task.visited(episode.states, episode.actions), seen, faded)


class TrackingState(NamedTuple):
    """It also gives the fields of `steady`, such as `theta_hat`."""

    steady: Any  # auto's own state, with the posterior in use
    rivals: Rivals
    mix: Mix
    doubts: Doubts | None  # None for a mixture, where every transition tells of the same θ

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.steady, name)
