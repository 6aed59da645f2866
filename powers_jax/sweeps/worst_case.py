"""Searching for the reward sequence on which a learner does worst."""

from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from powers_jax import files
from powers_jax.adversaries.base import Adversary, Arena, Round
from powers_jax.adversaries.oblivious import Replay
from powers_jax.arguments import Count, Episodes, Seed, checked
from powers_jax.arrays import to_device
from powers_jax.batching.hardware import local_hardware
from powers_jax.batching.layouts import choose_layout
from powers_jax.batching.runner import Batch, Recipe, Runner, numbers_of
from powers_jax.errors import InputError
from powers_jax.experiments.experiment import Experiment
from powers_jax.learners.base import Learner
from powers_jax.mdp.finite import LinearMixtureMDP
from powers_jax.simulation.feedback import AnyFeedback
from powers_jax.simulation.problem import Problem
from powers_jax.sweeps.run import run
from powers_jax.sweeps.tuning import FIRST_TUNING_SEED

_POPULATION, _ELITE = 96, 12
_SHAPE = 6  # The numbers in a genome that shape the sequence in time.


class _Waves(Adversary):
    """A steady table, plus a pattern that changes sign in a square wave, plus one switch.

    The genome's entries are about standard normal. After `_SHAPE` numbers come the pattern's and
    the steady table's entries, each for the actions and then for the states and actions.
    """

    prunable = True
    genome: Any

    def rewards(self, arena: Arena, memory: Any, round: Round) -> Array:
        _, states, actions = arena.rewards.shape
        episodes, (length, phase, height, steadiness, own, turn) = (
            self.genome[0],
            self.genome[1:][:_SHAPE],
        )
        tables = self.genome[1 + _SHAPE :].reshape(2, states + 1, actions)
        pattern, steady = jnp.tanh(2 * tables[:, :1] + tables[:, 1:])
        half = jnp.round(episodes ** (length / 3 + 1 / 4).clip(0, 1))

        def summed(k: Array) -> Array:
            return jnp.abs((k + (0.5 + phase / 4) * half) % (2 * half) - half)

        k = round.episode.astype(float)
        wave = (summed(k + 1) - summed(k)) * (0.5 + height / 2).clip(0, 1)
        steady *= steadiness.clip(0) / 2 * jnp.where(k < episodes * (1 + turn / 2), 1, -1)
        span = arena.high - arena.low
        unit = 0.5 + (wave * pattern + steady) / 2
        unit += own.clip(0, 1) * ((arena.rewards.mean(0) - arena.low) / span - 0.5)
        return jnp.broadcast_to(arena.low + span * unit.clip(0, 1), arena.rewards.shape)


class WorstCase(NamedTuple):
    """What `worst_case` found.

    Attributes:
        rewards: The sequence, [K, 1, S, A]; it is the same at every stage.
        regret: The learner's regret against it, on each of the fresh seeds.
        searched: Its regret in the search, which flatters the search.

    Example:
        >>> found = pj.WorstCase(np.zeros((10, 1, 6, 2)), np.zeros(3), 0.0)
        >>> adversary = pj.Replay(tables=found.rewards)
    """

    rewards: np.ndarray
    regret: np.ndarray
    searched: float


@checked
def worst_case(
    mdp: LinearMixtureMDP,
    learner: Learner,
    *,
    episodes: Episodes,
    budget: Count = 1920,
    seeds: Count = 20,
    seed: Seed = 0,
    feedback: AnyFeedback = "full",
    out: str | Path | None = None,
) -> WorstCase:
    """Search for a reward sequence of high regret, and confirm it on fresh seeds.

    It uses the cross-entropy method, with a generation of 96 sequences as one batch. They are sums
    of a steady table, a square wave and one switch, so what it finds is a lower bound on the worst.

    Args:
        mdp: A finite MDP, whose reward range the sequence keeps to.
        learner: The learner to attack.
        episodes: K.
        budget: How many runs the search may use, rounded up to whole generations.
        seeds: How many fresh seeds confirm the result.
        seed: Chooses the search's own random numbers.
        feedback: "full", "bandit" or a `Feedback`.
        out: An .npy file to write the sequence to, for `[rewards] kind = "file"`.

    Example:
        >>> found = pj.worst_case(pj.river_swim(3, 3), pj.UcrlVtr(beta=0.1), episodes=50, budget=96)
    """
    _, states, actions = mdp.rewards.shape
    size, random = _SHAPE + 2 * (states + 1) * actions, np.random.default_rng(seed)
    problem = Problem(mdp, _Waves(genome=np.ones(size + 1)), episodes, feedback)
    runner = Runner(Recipe(problem, learner, (episodes,), own_adversaries=True))
    layout = choose_layout(runner.traces, local_hardware(1), _POPULATION, None)
    numbers = np.tile(np.array(numbers_of(learner), float), (layout.width, 1))
    regret_at = runner.traces.metrics.index("regret")

    def regrets(genomes: np.ndarray, first_seed: int) -> np.ndarray:
        whole, found = np.column_stack([np.full(len(genomes), episodes), genomes]), []
        for part in np.split(whole, range(layout.width, len(whole), layout.width)):
            batch = Batch(np.full(len(part), first_seed), numbers[: len(part)], layout, (part,))
            found.append(runner.finish(batch).values)
        return np.nan_to_num(np.concatenate(found)[:, regret_at, -1], nan=-np.inf)

    mean, spread, elite = np.zeros(size), np.ones(size), np.zeros((0, size))
    for generation in range(-(-budget // _POPULATION)):
        drawn = mean + spread * random.standard_normal((_POPULATION - len(elite) // 3, size))
        genomes = np.vstack([elite[: len(elite) // 3], drawn])
        scores = regrets(genomes, FIRST_TUNING_SEED + generation)
        elite = genomes[np.argsort(-scores, kind="stable")[:_ELITE]]
        # The noise that is kept lets the mean travel, where the elite alone would soon freeze it.
        mean, spread = elite.mean(0), (spread + elite.std(0)) / 2 + 0.03
    if not np.isfinite(scores.max()):
        raise InputError(f"every run of {learner.kind} in the search's last generation failed")

    arena, best = to_device(runner.run.world.arena), _Waves(genome=np.append(episodes, elite[0]))
    played = jax.vmap(lambda k: to_device(best).rewards(arena, (), Round(k, k, k))[:1])
    rewards = np.asarray(played(jnp.arange(episodes)), np.float64)
    if out is not None:
        files.write_array(Path(out), rewards)
    options: dict[str, Any] = {"episodes": episodes, "seeds": seeds, "feedback": feedback}
    again = Experiment(mdp, learner, adversary=Replay(tables=rewards), records=1, **options)
    return WorstCase(rewards, run(again, progress=False).final()[0], float(scores.max()))
