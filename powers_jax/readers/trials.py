"""Playing a copy of an environment, to see whether its own `step` and `reset` follow its table."""

import contextlib
import copy
import io
import itertools
import random
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from powers_jax.errors import InputError, notice
from powers_jax.mdp.finite import LinearMixtureMDP
from powers_jax.readers.account import line
from powers_jax.readers.ids import as_key
from powers_jax.readers.wrappers import notice_limit

_STEPS, _MOST_STEPS, _STARTS = 12_000, 100_000, 2_000
_OVER = -1  # In place of any state from which nothing more is paid.
_Law = dict[tuple[int, float], float]  # From a successor and a reward to their probability.


class _Differs(Exception):
    """The method that does not follow the table, and how."""


def _rounded(reward: float) -> float:
    return float(f"{np.float32(reward):.5g}")


def _laws(mdp: LinearMixtureMDP) -> tuple[dict[tuple[int, int], _Law], set[int]]:
    """What the table says of each state and action, and the states that are as good as the end."""
    rows: Sequence[np.ndarray]
    if mdp.outcomes is None:
        kernel = mdp.transitions()[0]
        state, action, successor = np.nonzero(kernel)
        rows = (state, action, successor, kernel[kernel != 0], mdp.rewards[0, state, action])
    else:
        rows = (*mdp.outcomes[0][2:], mdp.outcomes[1])
    allowed = np.broadcast_to(True if mdp.mask is None else mdp.mask[0], mdp.rewards.shape[1:])
    steps = [r for r in zip(*(x.tolist() for x in rows), strict=True) if r[3] and allowed[r[:2]]]
    ended = set() if mdp.ended is None else set(np.flatnonzero(mdp.ended).tolist())
    live = {s for s, _, t, _, reward in steps if reward or (t != s and t not in ended)}
    laws: dict[tuple[int, int], _Law] = defaultdict(lambda: defaultdict(float))
    for s, a, t, probability, reward in steps:
        if s not in ended:
            laws[s, a][t if t in live else _OVER, _rounded(reward)] += probability
    return dict(laws), set(range(len(mdp.initial))) - live


def _fits(samples: Sequence[tuple[Mapping[Any, int], Mapping[Any, float]]]) -> bool:
    """Pearson's test on pairs of counts and probabilities, far out in its tail."""
    terms = [
        (counts.get(cell, 0) - mean) ** 2 / max(mean, 5)
        for counts, law in samples
        for total in [sum(counts.values())]
        for cell, mean in ((cell, total * share) for cell, share in law.items())
        if len(law) > 1
    ]
    cells = len(terms) - sum(len(law) > 1 for _, law in samples)
    return sum(terms) < cells + 6 * (2 * cells) ** 0.5 + 25 and max(terms, default=0) < 50


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """A user's code may print, or draw from the global generators."""
    states = random.getstate(), np.random.get_state()
    try:
        random.seed(0)
        np.random.seed(0)
        with contextlib.redirect_stdout(io.StringIO()):
            yield
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])


class _Trial:
    def __init__(self, environment: Any, states: Sequence[Any]) -> None:
        self.environment, self.states = copy.deepcopy(environment), states
        self.masks: set[str] = set()  # Those that `step` gives in its info.
        self.places = {state: place for place, state in enumerate(states)}
        with contextlib.suppress(AttributeError):
            getattr(self.environment, "unwrapped", self.environment).render_mode = None
        with contextlib.suppress(TypeError):
            self.environment.reset(seed=0)

    def place(self, observation: Any, method: str) -> int:
        own = (getattr(self.environment, key, None) for key in ("s", "state"))
        for state in itertools.chain([observation], own):
            with contextlib.suppress(TypeError, KeyError):
                return self.places[as_key(state)]
        raise _Differs(method, f"it met {observation!r:.40}, which is no state of the table")

    def reset(self, trying: str = "step") -> int:
        found = self.environment.reset()
        paired = isinstance(found, tuple) and len(found) == 2 and isinstance(found[1], Mapping)
        return self.place(found[0] if paired else found, trying)


def _try_starts(trial: _Trial, initial: np.ndarray) -> None:
    counts = Counter(trial.reset("reset") for _ in range(_STARTS))
    law = {int(place): initial[place] for place in np.flatnonzero(initial)}
    for place in counts.keys() - law.keys():
        raise _Differs("reset", f"it began in state {trial.states[place]!r}")
    if not _fits([(counts, law)]):
        raise _Differs("reset", "it draws the first state with other probabilities")


def _try_steps(
    trial: _Trial, mdp: LinearMixtureMDP, actions: Sequence[Any], changed: Callable[[float], float]
) -> tuple[int, int, int | None]:
    """How many states and actions were tried, how many can be met, and any time limit."""
    (laws, over), choices, draw = _laws(mdp), defaultdict(list), random.Random(0)
    for state, action in laws:
        choices[state].append(action)
    risk = {pair: sum(p for (t, _), p in law.items() if t == _OVER) for pair, law in laws.items()}
    met = new = set(np.flatnonzero(mdp.initial).tolist())
    for _ in range(mdp.horizon - 1):
        new = {t for s in new for a in choices[s] for t, _ in laws[s, a]} - met - {_OVER}
        met = met | new
    pairs = [pair for pair in laws if pair[0] in met]
    seen, cuts, longest = defaultdict[Any, Counter[Any]](Counter), set[int](), 0

    def walk(state: int, length: int, choose: Callable[[int], int]) -> int:
        """The number of steps taken."""
        for time in range(1, length + 1):
            if not choices[state]:  # The table has it end here, but the episode has not ended.
                reward = 0
                with contextlib.suppress(Exception):
                    reward = trial.environment.step(draw.choice(actions))[1]
                if reward:
                    raise _Differs("step", f"it pays {reward} in state {trial.states[state]!r}")
                return time
            pair = state, choose(state)
            observation, reward, *ends, info = trial.environment.step(actions[pair[1]])
            trial.masks |= {key for key in info or () if "mask" in str(key)}
            successor = _OVER if ends[0] else trial.place(observation, "step")
            cell = _OVER if successor in over else successor, _rounded(changed(float(reward)))
            if cell not in laws[pair]:
                ending = ", and ended the episode" * bool(ends[0])
                raise _Differs(
                    "step",
                    f"in state {trial.states[state]!r}, action {actions[pair[1]]!r} led to "
                    f"{observation!r:.40} with reward {cell[1]:g}{ending}",
                )
            seen[pair][cell] += 1
            if any(ends[1:]) and not ends[0]:
                cuts.add(time)
            if any(ends) or state in over:
                return time
            state = successor
        return length

    # Some walks keep out of danger, since a change may only show late in an episode.
    policies = itertools.cycle([
        lambda state: draw.choice(choices[state]),
        lambda state: min(choices[state], key=lambda a: (risk[state, a], draw.random())),
    ])  # fmt: skip
    budget, steps = min(max(_STEPS, 10 * len(pairs)), _MOST_STEPS), 0
    while steps < budget:
        steps += (length := walk(trial.reset(), mdp.horizon, next(policies)))
        longest = max(longest, length)
    # Gymnasium's own environments keep the state in `s`, so they can be put in any state.
    if trial.states[trial.reset()] == as_key(vars(trial.environment).get("s")):
        for state, action in itertools.islice(itertools.cycle(pairs), max(budget // 2, len(pairs))):
            trial.reset()
            trial.environment.s = trial.states[state]
            walk(state, 1, lambda _: action)  # noqa: B023
    if cuts - {longest}:
        raise _Differs("step", f"it cut an episode short after {min(cuts)} steps")
    if not _fits([(counts, laws[pair]) for pair, counts in seen.items()]):
        raise _Differs("step", "its outcomes come with other probabilities")
    return sum(pair in seen for pair in pairs), len(pairs), min(cuts, default=None)


def try_out(
    environment: Any,
    methods: Sequence[str],
    mdp: LinearMixtureMDP,
    names: tuple[Sequence[Any], Sequence[Any]],
    changed: Callable[[float], float],
) -> str:
    """Refuses `methods` that depart from the MDP, or says how far they agree with it.

    `names` are the table's keys for the states and actions.
    """
    agreement = f"the table is the model; in a trial its own `{'` and `'.join(methods)}` agreed"
    try:
        # A copy's would still play the original.
        for method in set(methods) & vars(environment).keys():
            raise _Differs(method, "it was replaced on the object, and cannot be tried")
        with _quietly():
            trial = _Trial(environment, names[0])
            if "reset" in methods:
                _try_starts(trial, mdp.initial)
            if "step" not in methods:
                return agreement
            tried, pairs, limit = _try_steps(trial, mdp, names[1], changed)
        # A `step` that overrides another is there to change something, so it must be seen whole.
        owners = [cls for cls in type(environment).__mro__ if "step" in vars(cls)]
        if tried < pairs and any(cls.__name__ not in ("Env", "Wrapper") for cls in owners[1:]):
            raise _Differs("step", f"only {tried:,} of {pairs:,} actions could be tried")
    except _Differs as error:
        method, how = error.args
    except Exception as error:  # It is the user's code, which may raise anything.
        method, how = methods[-1], f"a trial of it raised {error!r:.80}"
    else:
        if limit is not None and limit < mdp.horizon:
            notice_limit(mdp.name, mdp.horizon, limit)
        if trial.masks:
            notice(f"{mdp.name}: ignoring {min(trial.masks)!r} in the info of its steps")
        return f"{agreement}, on {tried:,} of {pairs:,} pairs of a state and an action"
    better = "give `start`" if method == "reset" else "put the change into the table"
    raise InputError(
        f"its own `{method}` may not follow its table: {how}; {better}, or say "
        f"{line('attributes', {method: 'ignore'})} to take the table as it is"
    )
