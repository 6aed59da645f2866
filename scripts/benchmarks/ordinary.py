"""Learners as people write them, against `jit` and `vmap` by hand; and what their check costs."""

import time
import timeit
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import lax

import powers_jax as pj
from benchmarks import timing
from benchmarks.timing import Rows, nanoseconds
from powers_jax.arrays import to_device
from powers_jax.batching import checking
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


def _by_hand(mdp: pj.MDP, learner: pj.Learner, episodes: int) -> Any:
    run = to_device(Run(0, learner, pj.Fixed(), build_world(mdp, learner, pj.Fixed(), episodes)))

    def one(seed: Any, run: Run) -> Any:
        run = run._replace(seed=seed)
        last = lax.fori_loop(0, episodes, lambda k, old: play(run, old, k), begin(run, False))
        return measure(run, last, jnp.int32(episodes))

    batch = jax.jit(jax.vmap(one, (0, None)))
    return lambda: jax.block_until_ready(batch(jnp.arange(_SEEDS, dtype=jnp.uint32), run))


def on_one_core(name: str, place: int) -> None:
    """Prints the steps, then our CPU time and that by hand."""
    mdp, learner = pj.random_mixture(*MDPS[name]), LEARNERS[place]
    episodes = 400_000 // (mdp.horizon * len(mdp.initial) * mdp.dim)
    jobs = (
        timing.sweep(mdp, _SEEDS, episodes, learner, records=1).work,
        _by_hand(mdp, learner, episodes),
    )
    tries = [
        [timeit.timeit(job, timer=time.process_time, number=1) for job in jobs] for _ in range(3)
    ]
    print(_SEEDS * episodes * mdp.horizon, *map(min, zip(*tries, strict=True)))


def against_vmap() -> Rows:
    for place, learner in enumerate(LEARNERS):
        row = {"learner": learner.__doc__}
        for name in MDPS:
            code = f"from benchmarks.ordinary import *; on_one_core({name!r}, {place})"
            steps, ours, theirs = map(float, timing.child(code, one_core=True).lines[-1].split())
            row[name] = f"{ours / theirs:.2f} of {nanoseconds(theirs / steps)} ns"
        yield row


def check() -> Rows:
    """The time inside comparisons, as a share of a sweep with a new program on one thread."""
    spent, comparing = list[float](), checking.Lockstep

    def timed(method: Any, *given: Any) -> Any:
        began = time.perf_counter()
        result = method(*given)
        spent.append(time.perf_counter() - began)
        return result

    class Timed(comparing):  # type: ignore[misc, valid-type]
        def __init__(self, *given: Any) -> None:
            timed(super().__init__, *given)
            self.check = partial(timed, self.check)

    checking.Lockstep = Timed  # type: ignore[misc]
    mdp = pj.random_mixture(*MDPS["6 states"])
    took = timing.seconds(timing.sweep(mdp, 10 * _SEEDS, 20_000, Inverses(), workers=1).work)
    checking.Lockstep = comparing  # type: ignore[misc]
    yield {
        "the sweep": f"{took:.0f} s",
        "compiling the reference": f"{spent[0]:.1f} s",
        "comparing": f"{sum(spent[1:]):.2f} s, {sum(spent[1:]) / took:.1%}",
    }
