"""Bringing each finished episode to the learner: at once, or through a queue."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from powers_jax.arguments import check_shape
from powers_jax.arrays import at_stage
from powers_jax.mdp.episode import Episode, OffPolicyEpisode
from powers_jax.simulation.draws import Draws, Purpose
from powers_jax.simulation.feedback import Feedback

Learn = Callable[[Any, Episode], tuple[Any, Any]]


class Queue(NamedTuple):
    """The last n episodes, where n − 1 is the longest wait. Episode k has the place k mod n."""

    episodes: OffPolicyEpisode  # [n, ...], without their keys and numbers
    due: Array  # [n]: the episode after which each arrives


def empty_queue(feedback: Feedback, like: Callable[[], Episode]) -> Queue | None:
    """`like` gives an episode of the right shapes."""
    if not feedback.longest_wait:
        return None
    places = feedback.longest_wait + 1
    shapes = jax.eval_shape(lambda: _stored(like()))
    episodes = jax.tree.map(lambda leaf: jnp.zeros((places, *leaf.shape), leaf.dtype), shapes)
    return Queue(episodes, jnp.full(places, -1, jnp.int32))


def _stored(episode: Episode) -> OffPolicyEpisode:
    return OffPolicyEpisode.of(episode._replace(key=None, number=None))


def deliver(
    feedback: Feedback,
    queue: Queue | None,
    episode: Episode,
    draws: Draws,
    learn: Learn,
    state: Any,
) -> tuple[Any, Any, Queue | None]:
    """Let the learner learn from all that arrives now, oldest first: its state, info and the queue.

    In a compiled run any number of episodes may arrive, so there is then no one info.
    """
    if queue is None:
        return *learn(state, episode), None
    now, places = draws.episode, len(queue.due)
    wait = jnp.asarray(feedback.wait(now, draws.key(Purpose.DELAY)))
    check_shape(f"the wait of {feedback.title!r}", wait, "", ())
    entry = Queue(_stored(episode), now + wait.clip(0, places - 1).astype(jnp.int32))
    queue = jax.tree.map(
        lambda old, new: lax.dynamic_update_index_in_dim(old, new, now % places, 0), queue, entry
    )
    ages = (now - jnp.arange(places, dtype=jnp.int32)) % places
    arriving = jnp.where(queue.due == now, ages, -1)

    def receive(state: Any, age: Array) -> tuple[Any, Any, Array]:
        """Also the age of the next to arrive, or −1."""
        number = now - age
        key = Draws(draws.seed, number).key(Purpose.LEARNER)
        late = at_stage(queue.episodes, number % places)._replace(key=key, number=number)
        return *learn(state, late), jnp.where(arriving < age, arriving, -1).max()

    age, info = arriving.max(), None
    if isinstance(age, jax.core.Tracer):
        start: Any = state, age
        state, _ = lax.while_loop(lambda c: c[1] >= 0, lambda c: receive(*c)[::2], start)
    else:  # `simulate` leaves a user's code uncompiled.
        while age >= 0:
            state, info, age = receive(state, age)
    return state, info, queue
