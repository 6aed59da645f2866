"""Learners as people write them, against `jit` and `vmap` by hand; and what their check costs."""

import time
import timeit
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

import powers_jax as pj
from benchmarks import timing
from benchmarks.timing import Rows
from powers_jax.arrays import to_device
from powers_jax.batching.checking import Watched
from powers_jax.batching.reference import Reference
from powers_jax.simulation.building import build_world
from powers_jax.simulation.episodes import Run, begin, measure, play

_SEEDS = 96


class _Softmax(pj.Learner):
    """Its state begins with its logits."""

    def policy(self, task: pj.Task, state: Any) -> Any:
        return pj.TablePolicy(jax.nn.softmax(state[0]))


def _path(task: pj.Task, episode: pj.Episode) -> tuple[Any, ...]:
    return jnp.arange(task.horizon), episode.states[:-1], episode.actions


class ScalarUpdates(_Softmax):
    """Q-learning, one number at a time."""

    def init(self, task: pj.Task) -> Any:
        values = jnp.zeros((task.horizon + 1, task.shape[1]))
        return jnp.ones(task.shape), jnp.zeros(task.shape, jnp.int32), values

    def update(self, task: pj.Task, state: Any, episode: pj.Episode) -> Any:
        def step(stage: Any, tables: Any) -> Any:
            (q, visits, v), here = tables, (stage, episode.states[stage], episode.actions[stage])
            visits = visits.at[here].add(1)
            target = episode.rewards[here] + v[stage + 1, episode.states[stage + 1]]
            q = q.at[here].add((target - q[here]) / visits[here])
            return q, visits, v.at[here[:2]].max(q[here[:2]].max())

        return lax.fori_loop(0, task.horizon, step, state), None


class CountsAndPlans(_Softmax):
    """Value iteration on a table of counts."""

    def init(self, task: pj.Task) -> Any:
        return jnp.zeros(task.shape), jnp.ones((*task.shape[1:], task.shape[1]))

    def update(self, task: pj.Task, state: Any, episode: pj.Episode) -> Any:
        counts = state[1].at[*_path(task, episode)[1:], episode.states[1:]].add(1)
        kernel = counts / counts.sum(-1, keepdims=True)

        def step(ahead: Any, rewards: Any) -> Any:
            q = rewards + kernel @ ahead + counts.sum(-1) ** -0.5
            return q.max(-1), q

        _, q = lax.scan(step, jnp.zeros(task.shape[1]), episode.rewards, reverse=True)
        return (q, counts), None


class Inverses(_Softmax):
    """Value-targeted regression with `jnp.linalg`."""

    def init(self, task: pj.Task) -> Any:
        dim, horizon = task.features.dim, task.horizon
        return (
            jnp.zeros(task.shape),
            jnp.tile(jnp.eye(dim), (horizon, 1, 1)),
            jnp.zeros((horizon, dim)),
        )

    def update(self, task: pj.Task, state: Any, episode: pj.Episode) -> Any:
        (logits, gram, moment), path = state, _path(task, episode)
        policy, inverse = jax.nn.softmax(logits), jnp.linalg.inv(gram)
        theta = jnp.linalg.solve(gram, moment[..., None])[..., 0]

        def step(ahead: Any, stage: Any) -> Any:
            phi = task.features.integrate(stage, ahead)
            width = jnp.sqrt(jnp.einsum("sad,de,sae->sa", phi, inverse[stage], phi))
            q = (episode.rewards[stage] + phi @ theta[stage] + width).clip(0, task.horizon)
            return (policy[stage] * q).sum(-1), (q, ahead)

        _, (q, ahead) = lax.scan(step, jnp.zeros(task.shape[1]), path[0], reverse=True)
        phi = jax.vmap(task.features.integrate_at)(path[0], ahead, *path[1:])
        moment += phi * ahead[path[0], episode.states[1:], None]
        return (logits + q, gram + phi[:, :, None] * phi[:, None], moment), None


class Network(pj.Learner):
    """REINFORCE, with a hidden layer of 64 and Adam."""

    def init(self, task: pj.Task) -> Any:
        sizes = (task.shape[1], 64), (64, 64), (64, task.shape[2])
        weights = [0.1 * jax.random.normal(jax.random.key(n), size) for n, size in enumerate(sizes)]
        return weights, optax.adam(0.01).init(weights)

    def policy(self, task: pj.Task, state: Any) -> Any:
        first, second, third = state[0]
        table = jax.nn.softmax(jnp.tanh(jnp.tanh(first) @ second) @ third)
        return pj.TablePolicy(jnp.broadcast_to(table, task.shape))

    def update(self, task: pj.Task, state: Any, episode: pj.Episode) -> Any:
        path = _path(task, episode)
        returns = episode.rewards[path][::-1].cumsum()[::-1]
        slope = jax.grad(lambda w: -returns @ jnp.log(self.policy(task, (w,)).table[path]))
        change, moments = optax.adam(0.01).update(slope(state[0]), state[1])
        return (optax.apply_updates(state[0], change), moments), None


class Replaying(_Softmax):
    """A buffer of episodes, drawn from at random, with a sort and a branch."""

    def init(self, task: pj.Task) -> Any:
        return jnp.zeros(task.shape), jnp.zeros((200, 2, task.horizon), int), 0

    def update(self, task: pj.Task, state: Any, episode: pj.Episode) -> Any:
        (logits, buffer, count), (stages, *visits) = state, _path(task, episode)
        buffer = buffer.at[count % 200].set(jnp.stack(visits))
        assert episode.key is not None
        drawn = buffer[jax.random.randint(episode.key, (8,), 0, jnp.minimum(count + 1, 200))]
        seen = (stages, drawn[:, 0], drawn[:, 1])
        logits = logits.at[seen].add(episode.rewards[seen] - 0.5)
        centred = lambda x: x - jnp.sort(x)[..., -1:]  # noqa: E731
        return (
            lax.cond(episode.actions[0] > 0, centred, jnp.asarray, logits),
            buffer,
            count + 1,
        ), None


LEARNERS = ScalarUpdates(), CountsAndPlans(), Inverses(), Network(), Replaying()
MDPS = {"6 states": (6, 2, 4, 10), "30 states": (30, 4, 8, 20), "60 states": (60, 4, 40, 10)}


def _by_hand(mdp: pj.MDP, learner: pj.Learner) -> Callable[[int], Any]:
    run = to_device(Run(0, learner, pj.Fixed(), build_world(mdp, learner, pj.Fixed(), 1000)))

    def one(seed: Any, run: Run, episodes: Any) -> Any:
        run = run._replace(seed=seed)
        last = lax.fori_loop(0, episodes, lambda k, old: play(run, old, k), begin(run, False))
        return measure(run, last, episodes)

    batch, seeds = jax.jit(jax.vmap(one, (0, None, None))), jnp.arange(_SEEDS, dtype=jnp.uint32)
    return lambda episodes: jax.block_until_ready(batch(seeds, run, episodes))


def _cpu_seconds(job: Callable[[int], Any], episodes: int) -> float:
    return timeit.timeit(partial(job, episodes), timer=time.process_time, number=1)


def on_one_core(name: str, place: int) -> None:
    """Prints our CPU time for a step and that by hand, less the start-up of each."""
    mdp, learner = pj.random_mixture(*MDPS[name]), LEARNERS[place]

    def ours(episodes: int) -> Any:
        return timing.sweep(mdp, _SEEDS, episodes, learner, records=1).work()

    (by_hand := _by_hand(mdp, learner))(1)
    more = min(9000, 2 + int(0.7 / _cpu_seconds(by_hand, 10) * 10))
    turns = [(job, episodes) for job in (ours, by_hand) for episodes in (1, 1 + more)]
    times = np.min([[_cpu_seconds(*turn) for turn in turns] for _ in range(3)], axis=0)
    print(*(times[1::2] - times[::2]) / (_SEEDS * more * mdp.horizon))


def against_vmap() -> Rows:
    for place, learner in enumerate(LEARNERS):
        row = {"learner": learner.__doc__}
        for name in MDPS:
            code = f"from benchmarks.ordinary import *; on_one_core({name!r}, {place})"
            ours, theirs = map(float, timing.child(code, one_core=True).lines[-1].split())
            row[name] = f"{ours / theirs:.2f}"
        yield row


def check() -> Rows:
    """What a sweep with a new program, on one thread, spends beside the program itself."""
    compiling, comparing = list[float](), list[float]()

    def advance(self: Any, *given: Any, usual: Any = Watched.advance) -> Any:
        began = time.perf_counter()
        reached = usual(self, *given)
        comparing.append(time.perf_counter() - began - self.seconds)
        return reached

    def made(*given: Any, usual: Any = Reference.__init__) -> None:
        compiling.append(timing.seconds(partial(usual, *given)))

    job = timing.sweep(pj.random_mixture(*MDPS["6 states"]), 960, 5000, Inverses(), workers=1)
    with (
        mock.patch.object(Watched, "advance", advance),
        mock.patch.object(Reference, "__init__", made),
    ):
        took = timing.seconds(job.work)
    yield {
        "the sweep": f"{took:.0f} s",
        "compiling the reference": f"{sum(compiling):.1f} s",
        "comparing": f"{sum(comparing):.2f} s, {sum(comparing) / took:.1%}",
    }
