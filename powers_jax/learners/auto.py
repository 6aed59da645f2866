"""`auto`: a posterior over kernels, and soft planning at a temperature that sets itself."""

from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from powers_jax import parts
from powers_jax.arguments import NonNegative, Positive
from powers_jax.components import compiled
from powers_jax.errors import InputError
from powers_jax.learners.base import Learner, own_policy, played_policy
from powers_jax.learners.spending import Plan, Spending
from powers_jax.learners.tracking import Doubts, Mix, Outlook, Rivals, TrackingState
from powers_jax.mdp.features import MixtureFeatures, TabularFeatures
from powers_jax.mdp.task import Episode, Task
from powers_jax.parts.counts import largest_ahead
from powers_jax.parts.policies import Policy
from powers_jax.parts.posteriors import model_of
from powers_jax.parts.soft_planning import soft_plan
from powers_jax.parts.tallies import growing, may_tally

# The least temperature, as a share of the values. Below it rounding would break ties.
_COLDEST = 1e-6
_RECENT = 16  # Episodes, in the running mean of the latest rewards.
# The look-ahead adds this many standard deviations, times √log(k + 2). The Gaussian gets fewer,
# since it also spreads over kernels that are not valid. Both come from the design problems.
_DEVIATIONS = {parts.CountPosterior: 0.45, parts.MixturePosterior: 0.18}


class AutoState(NamedTuple):
    episodes: Array
    posteriors: tuple[Any, ...]  # for separate stages, for shared ones, or both in that order
    rewards: parts.Sum  # [H, S, A]  summed over the episodes so far
    gap: parts.Sum  # the summed mixability gaps
    temperature: Array  # of the policy, on the scale of the summed rewards
    logits: Array  # [H, S, A]  log π
    recent: Array  # [H, S, A]  the mean of the latest rewards
    bandit: Any  # under bandit feedback: the losses seen, and the counts of start states
    spending: Spending | None = None  # under a constraint

    @property
    def shares_stages(self) -> Array:
        """Whether the last posterior is in use: with share_stages = "auto", the shared one."""
        # The margin keeps rounding from deciding a tie, as after the first episode.
        return self.posteriors[-1].evidence >= self.posteriors[0].evidence - 1e-3

    @property
    def theta_hat(self) -> Array:
        """[H, d]: the posterior mean, for a mixture."""
        first, last = self.posteriors[0].mean.total, self.posteriors[-1].mean.total
        chosen = jnp.where(self.shares_stages, last, first)
        return jnp.broadcast_to(chosen, (len(self.logits), chosen.shape[1]))


class Auto(Learner):
    """A learner with nothing to tune. It is this package's own, and has no proof.

    It keeps a posterior over valid kernels, and plans afresh in each episode on the summed rewards,
    softly and a little optimistically. It uses neither K nor B. Under a constraint it plans within
    the budget. The arguments other than `share_stages` and `tracking` switch ingredients off.

    Args:
        share_stages: Whether the stages have one kernel; "auto" learns that from the data.
        optimism: Multiplies the number of standard deviations that the look-ahead adds.
        temperature: Multiplies AdaHedge's temperature; 0 plans greedily.
        foresight: How many more episodes like the latest ones the plan expects.
        prior_weight: For tabular features, the Dirichlet prior's weight; by default it is fitted.
        implicit_exploration: Under bandit feedback, γ in the estimate of the rewards; by default
            1/(4H√(Ak)) in episode k.
        tracking: Follow rewards and kernels that change, for a low dynamic regret.

    Example:
        >>> policy = pj.train(pj.river_swim(), pj.Auto(), episodes=200)
    """

    prunable = True
    share_stages: bool | Literal["auto"] = "auto"
    optimism: NonNegative = 1.0
    temperature: NonNegative = 1.0
    foresight: NonNegative = 2.0
    prior_weight: Positive | None = None
    implicit_exploration: Positive | None = None
    tracking: bool = False

    def survey(self, task: Task) -> parts.Gaussian | None:
        if isinstance(task.features, TabularFeatures):
            return None
        if not isinstance(task.features, MixtureFeatures):
            raise InputError(f"{self.kind} needs mixture or tabular features, not factored ones")
        return parts.valid_kernels(task.features)

    def init(self, task: Task) -> AutoState | TrackingState:
        prior = self.survey(task) if task.survey is None else task.survey
        sharing = (False, True) if self.share_stages == "auto" else (bool(self.share_stages),)
        posteriors = tuple(
            parts.CountPosterior.start(task, shared, may_tally(self, task) and not self.tracking)
            if prior is None
            else parts.MixturePosterior.start(task, prior, shared)
            for shared in sharing
        )
        bandit = None
        if task.feedback == "bandit":
            bandit = parts.SeenLosses.zeros(task), jnp.zeros(task.shape[1], jnp.int32)
        sums = parts.Sum.zeros(task.shape), parts.Sum.zeros()
        logits = parts.masked(task.features.mask, jnp.log(parts.uniform_policy(task).table), 0)
        state = AutoState(
            jnp.int32(0), posteriors, *sums, jnp.zeros(()), logits, sums[0].total, bandit
        )
        if task.costs is not None:
            spending = Spending.start(task)
            table = spending.first_policy(task, self._model(task, state)[0])
            state = state._replace(logits=_logits_of(task, table), spending=spending)
        if not self.tracking:
            return state
        rivals, mix = Rivals.start(posteriors), Mix.start(task)
        mix = mix._replace(table=table) if state.spending else mix
        doubts = Doubts(jnp.zeros(task.shape)) if prior is None else None
        return TrackingState(state, rivals, mix, doubts)

    def policy(self, task: Task, state: Any) -> Policy:
        weights = state.mix.table if self.tracking else jnp.exp(state.logits)
        return parts.proportional_to(task, weights)

    @growing
    @compiled
    def update(self, task: Task, state: Any, episode: Episode) -> tuple[Any, None]:
        behaviour = played_policy(self, task, state, episode)
        if not self.tracking:
            policy = own_policy(self, task, state)
            seen = state._replace(
                posteriors=tuple(p.observe(task, episode) for p in state.posteriors)
            )
            return self._replanned(task, seen, episode, policy, behaviour)[0], None

        steady, count = state.steady, (state.episodes + 1).astype(float)
        posteriors, rivals = state.rivals.contest(task, episode, steady.posteriors, count)
        seen, policy = steady._replace(posteriors=posteriors), _table_of(task, steady.logits)
        if (doubts := state.doubts) is not None:
            kernel, rate = self._model(task, steady)[0], (rivals.changes + 1).astype(float) / count
            odds = doubts.after(task, episode, kernel, steady.shares_stages, rate).odds
            doubts = Doubts(jnp.where(rivals.changes > state.rivals.changes, 0, odds))
        steady, outlook = self._replanned(task, seen, episode, policy, behaviour, doubts)
        mix = state.mix.after(task, episode, outlook, _table_of(task, steady.logits), count)
        return TrackingState(steady, rivals, mix, doubts), None

    def _replanned(
        self,
        task: Task,
        state: AutoState,
        episode: Episode,
        policy: Array,
        behaviour: Array,
        doubts: Doubts | None = None,
    ) -> tuple[AutoState, Outlook]:
        """The posteriors have seen the episode. `policy` was planned, and `behaviour` played."""
        mask = task.features.mask
        kernel, spread = self._model(task, state)
        rewards, bandit = self._rewards(task, state, kernel, behaviour, episode)
        spending = state.spending and state.spending.after(task, kernel, behaviour, episode)

        # AdaHedge: the temperature is the summed gaps over the log of the number of trajectories.
        net = rewards if spending is None else rewards - spending.multiplier * task.costs
        played = jnp.maximum(state.temperature, _coldest(task, net))
        gaps = parts.mixability_gap(kernel, mask, state.logits, policy, net, played)
        gap = state.gap.add(gaps[episode.states[0]])
        total, count = state.rewards.add(rewards), (state.episodes + 1).astype(float)
        choices = task.horizon * jnp.log(max(task.shape[2], 2.0))
        temperature = self.temperature * gap.total / choices
        temperature = jnp.maximum(temperature, _coldest(task, total.total))

        recent = state.recent + (rewards - state.recent) / jnp.minimum(count, _RECENT)
        expected = total.total + self.foresight * recent
        posterior = state.posteriors[0]
        deviations = self.optimism * _DEVIATIONS[type(posterior)] * jnp.sqrt(jnp.log(count + 2))

        def hope(stage: Array, ahead: Array) -> Array:
            ahead -= ahead.max()  # A shift changes no policy, and keeps float32's digits.
            bonus = deviations * posterior.deviation(task, kernel, spread, stage, ahead)
            most = largest_ahead(task, stage, ahead)
            hoped = jnp.minimum(kernel.expect(stage, ahead) + bonus, most)
            if doubts is None:
                return hoped
            return hoped + parts.at_stage(doubts.curiosity, stage) * (most - hoped)

        def log_plan(gains: Array) -> Array:
            def backup(stage: Array, ahead: Array) -> Array:
                return parts.at_stage(gains, stage) + hope(stage, ahead)

            return soft_plan(task, backup, temperature)

        def within(plan: Plan, gains: Array) -> tuple[Array, Any]:
            if spending is None:
                return plan(gains), 0
            return spending.within(task, kernel, count, plan, gains)

        if spending is None:
            logits = log_plan(expected)
        else:
            table, price = within(lambda gains: _table_of(task, log_plan(gains)), expected)
            logits = _logits_of(task, table)
            spending = spending._replace(multiplier=price / (count + self.foresight))
        after = (
            state.episodes + 1,
            state.posteriors,
            total,
            gap,
            temperature,
            logits,
            recent,
            bandit,
            spending,
        )
        return AutoState(*after), Outlook(kernel, hope, rewards, within)

    def _model(self, task: Task, state: AutoState) -> tuple[Any, Array]:
        """That of the posterior with the more evidence."""
        return model_of(task, state.posteriors, state.shares_stages, self.prior_weight)

    def _rewards(
        self, task: Task, state: AutoState, kernel: Any, policy: Array, episode: Episode
    ) -> tuple[Array, Any]:
        """The episode's rewards, or their implicit-exploration estimate."""
        if state.bandit is None:
            return episode.rewards, None
        seen, starts = state.bandit
        starts += jax.nn.one_hot(episode.states[0], len(starts), dtype=jnp.int32)
        initial = starts.astype(float) / (state.episodes + 1).astype(float)
        gamma: Any = self.implicit_exploration
        gamma = parts.default_gamma(task, state.episodes) if gamma is None else gamma
        chance = parts.occupancy(kernel, initial, policy)
        guess, correction = parts.centred_rewards(task, episode, seen, chance, gamma)
        return guess + correction, (seen.add(task, episode), starts)


def _table_of(task: Task, logits: Array) -> Array:
    return parts.proportional_to(task, jnp.exp(logits)).table


def _logits_of(task: Task, table: Array) -> Array:
    return parts.masked(task.features.mask, jnp.log(table.clip(1e-35)), 0)


def _coldest(task: Task, rewards: Array) -> Array:
    return jnp.maximum(_COLDEST * jnp.abs(rewards).max((1, 2)).sum(), 1e-30)
