"""MDPs from arrays that are known by their names: those of a file, or an object's attributes."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from powers_jax import limits
from powers_jax.arguments import check_value, is_sparse, real_array
from powers_jax.errors import InputError, notice, unknown
from powers_jax.mdp.features import mixture_features
from powers_jax.mdp.finite import LinearMixtureMDP
from powers_jax.mdp.transitions import Transitions
from powers_jax.readers import account
from powers_jax.readers.account import listing, plain
from powers_jax.readers.arrays import final_states, flags_of, from_arrays, tabular_mdp
from powers_jax.readers.layouts import dense, entries, transitions_in
from powers_jax.readers.leftovers import is_scalar, is_text

_NAMES = {
    "transitions": "p t transition transitionmatrix transitionprobabilities transitionprobs "
    "trans txmat",
    "kernels": "",
    "weights": "",
    "features": "",
    "theta": "",
    "theta_bound": "thetabound",
    "rewards": "r reward rewardmatrix rmat",
    "costs": "c cost costmatrix loss losses",
    "initial": "init isd mu mu0 d0 p0 rho start initialdistribution initialstatedistrib "
    "initialstatedistribution initialstatedist",
    "horizon": "h",
    "mask": "actionmask actionmasks available availableactions validactions legalactions "
    "allowed allowedactions feasible admissible",
    "terminal": "terminals terminalstates terminalstate terminalmask isterminal terminated done "
    "dones",
    "exits": "",  # States that pay once more, and then end the episode.
    "state_indices": "sindices stateindices",
    "action_indices": "aindices actionindices",
}
_MEANINGS = {word: name for name, words in _NAMES.items() for word in (name, *words.split())}
# The arrays that each kind of model needs, those that it may have, and the options that it takes.
_TABULAR = ["costs", "horizon", "mask", "terminal", "exits", "state_indices", "action_indices"]
_KINDS = {
    "features": (["theta"], ["costs", "mask", "theta_bound"], []),
    "kernels": ([], [*_TABULAR[:5], "weights"], ["layout", "empty_rows", "weights"]),
    "transitions": ([], _TABULAR, ["layout", "empty_rows", "support"]),
}


class Naming(NamedTuple):
    """What a user says that the arrays mean, and the key under which it is said."""

    given: dict[str, str]
    key: str = "arrays"

    def meaning(self, name: str, arrays: Mapping[str, Any]) -> str | None:
        for one, word in self.given.items():
            if one not in arrays:
                raise unknown(f"name in {self.key}:", one, arrays)
            if word not in (*_NAMES, "ignore"):
                raise unknown(f"meaning in {self.key}:", word, [*_NAMES, "ignore"])
        return self.given.get(name, _MEANINGS.get(plain(name)))

    def line(self, name: str, meaning: str) -> str:
        return account.line(self.key, {name: meaning})


def _could_be(meaning: str | None, name: str, value: Any) -> bool:
    """A short name has many uses: T may be the horizon, H a matrix and `done` one flag."""
    if not is_scalar(value):
        return meaning != "horizon" and (name == meaning or not is_text(value))
    if meaning == "terminal":
        return np.asarray(value).dtype.kind in "iuf"
    return name == meaning or not (is_text(value) or meaning in ("transitions", "mask"))


def names_by_meaning(arrays: Mapping[str, Any], naming: Naming) -> dict[str, str]:
    """The name of each meaning's array. What the user says comes first, and then our names."""
    given, claims = naming.given, dict[str, list[str]]()
    for name, value in arrays.items():
        meaning = naming.meaning(name, arrays)
        if meaning not in (None, "ignore") and (name in given or _could_be(meaning, name, value)):
            claims.setdefault(str(meaning), []).append(name)
    if "Q" in arrays.keys() - given.keys() and not claims.keys() & _KINDS.keys():
        claims["transitions"] = ["Q"]  # As QuantEcon names them.
    found = {}
    for meaning, names in claims.items():
        whole = [name for name in names if not is_scalar(arrays[name])] or names
        names = [n for n in names if n in given] or [n for n in whole if n == meaning] or whole
        if len(names) > 1 and meaning not in ("mask", "terminal"):
            raise InputError(
                f"the arrays {names[0]} and {names[1]} could both be the {meaning}; "
                f"{naming.line(names[1], 'ignore')} takes the first"
            )
        found[meaning] = names[0]
    return found


def _used(arrays: Mapping[str, Any], naming: Naming) -> dict[str, str]:
    found, given = names_by_meaning(arrays, naming), naming.given
    for first, second in (("rewards", "costs"), ("exits", "terminal")):
        if first in found and second in found:  # One is used, and the other accounted for.
            del found[first if found[second] in given and found[first] not in given else second]
    return found


def _from_pairs(held: dict[str, Any], matlab: bool) -> None:
    """Row i of the transitions and of the rewards is for state_indices[i] and action_indices[i]."""
    from scipy import sparse

    shape, (*pair, successor), probability = entries("transitions", held["transitions"])
    keys = ("state_indices", "action_indices", "rewards")
    state, action, paid = (dense(key, held.get(key, [])).ravel() for key in keys)
    if len(shape) != 2 or not shape[0] == len(state) == len(action) == len(paid):
        raise InputError(
            "with state_indices and action_indices, the transitions must be [L, S], and the "
            "indices and the rewards [L]"
        )
    if matlab and state.max() == shape[1] and min(state.min(), action.min()) > 0:
        notice("the indices of states and actions were taken to count from 1")
        state, action = state - 1, action - 1
    if not (np.isin(state, range(shape[1])) & (action >= 0) & (action % 1 == 0)).all():
        raise InputError("state_indices and action_indices must be whole numbers, counted from 0")
    limits.check_array(
        "the table of states and actions", shape[1], actions := int(action.max()) + 1
    )
    rows = (state * actions + action).astype(np.int64)
    if len(np.unique(rows)) < len(rows):
        raise InputError("state_indices and action_indices name a pair twice")
    mask, table = np.zeros((2, shape[1], actions))
    mask.flat[rows], table.flat[rows] = ~np.isinf(paid), paid
    stacked = sparse.coo_array((probability, (rows[pair[0]], successor)), (mask.size, shape[1]))
    if "mask" in held:
        raise InputError("the state-action pairs say which actions there are, and so does a mask")
    held |= {"transitions": stacked, "rewards": table, "mask": mask}
    notice(f"the arrays were read as {len(rows):,} state-action pairs; no others are available")


def _absorbing_of(given: np.ndarray, moves: Transitions, name: str) -> np.ndarray:
    """MATLAB's indices count from 1, and SciPy's from 0. States that absorb tell which these do."""
    left = moves.state[moves.state != moves.successor]
    fits = [one for one in (given, given - 1) if not np.isin(one, left).any()]
    if len(fits) != 1:
        raise InputError(
            f"the states in {name} could count from 0 or from 1; save a flag for each state instead"
        )
    return fits[0]


def _endings(
    held: dict[str, Any], name: str, kind: str, layout: Any, naming: Naming, matlab: bool
) -> Any:
    """The argument `terminal`, where a file leaves one reading only."""
    _, states, actions = (moves := transitions_in(kind, held[kind], layout)[0]).shape
    given: Any = held.get("exits", held.get("terminal"))
    if matlab and not is_sparse(given) and 1 in np.shape(given) and given.size:
        given = dense(name, given).ravel()
        flags = len(given) == states and np.isin(given, (0, 1)).all()
        if not flags and given.max() == states:
            notice(f"the states in {name} were taken to count from 1")
            given = given - 1
        elif not flags and given.min() > 0:
            given = _absorbing_of(given, moves, name)
    if (final := final_states(given, states)) is None:
        return given
    if "exits" in held:
        notice(f"the states in {name} pay once more, and then the episode ends")
        return np.repeat(final[:, None], actions, 1)
    shape, index, _ = entries("rewards", held["rewards"])
    if name not in naming.given and np.prod(shape) == states and final[np.sum(index, 0, int)].any():
        raise InputError(
            f"the rewards are by state, and a state in {name} has one; say "
            f"{naming.line(name, 'exits')} if it is paid once, or "
            f"{naming.line(name, 'terminal')} if it is not paid"
        )
    if final.any():
        shown = listing(list(map(str, np.flatnonzero(final))))
        notice(f"an episode is over in the states of {name} ({shown}), which pay nothing")
    return final


def _from_features(held: dict[str, Any], options: dict[str, Any], name: str) -> LinearMixtureMDP:
    features = mixture_features(
        held["features"], mask=flags_of("mask", held["mask"]) if "mask" in held else None
    )
    rewards, bound = options["sign"] * dense("rewards", held["rewards"]) + 0, None
    if "theta_bound" in held:
        bound = float(real_array("theta_bound", held["theta_bound"]).max())
    mdp = LinearMixtureMDP(
        features, held["theta"], rewards, held["initial"], theta_bound=bound, name=name
    )
    if options.get("horizon", mdp.horizon) != mdp.horizon:
        raise InputError(f"horizon = {options['horizon']}, but theta has {mdp.horizon} stages")
    return mdp


def _held(arrays: Mapping[str, Any], names: dict[str, str], matlab: bool) -> dict[str, Any]:
    """The arrays by their meanings, in the forms that Python's callers give."""
    held = {meaning: arrays[name] for meaning, name in names.items()}
    if matlab and "weights" in held:  # It has no vectors.
        held["weights"] = np.squeeze(dense("weights", held["weights"]))
    initial: Any = held.get("initial")
    if isinstance(initial, np.ndarray) or is_sparse(initial):
        held["initial"] = dense("initial", initial).ravel() if matlab else initial[()]
    if "horizon" in held:
        stored = real_array("horizon", held["horizon"]).item()
        held["horizon"] = int(stored) if stored.is_integer() else stored
    if "costs" in held:
        held["rewards"] = held["costs"]
    if "mask" in held and names["mask"].lower() != "mask":
        if not np.isin(dense(names["mask"], held["mask"]), (0, 1)).all():
            raise InputError(f"{names['mask']} must hold a flag for each state and action")
        notice(f"{names['mask']} was taken to be true where an action is available")
    return held


def from_named(
    arrays: Mapping[str, Any],
    naming: Naming,
    options: dict[str, Any],
    name: str,
    matlab: bool = False,
) -> tuple[LinearMixtureMDP, dict[str, Any]]:
    """The MDP, and the arrays that it did not use."""
    names = _used(arrays, naming)
    kind = next((kind for kind in _KINDS if kind in names), "transitions")
    needed, optional, accepted = _KINDS[kind]
    needed = [kind, *needed, "rewards", "initial"]
    names = {key: names[key] for key in (*needed, *optional) if key in names}
    if unused := [key for key in options if key not in ("horizon", "start", *accepted)]:
        raise InputError(f"{unused[0]} does not apply to arrays with {kind}")
    if isinstance(options.get("start"), str | float | dict | tuple):
        raise InputError("start must be the index of a state; store a distribution as `initial`")
    held, options = _held(arrays, names, matlab), options | {"sign": -1 if "costs" in names else 1}
    for key, meaning in (("start", "initial"), ("horizon", "horizon"), ("weights", "weights")):
        if key in options:
            if meaning in held and not np.array_equal(held[meaning], options[key]):
                notice(f"{name}: the key {key!r} takes the place of its {names[meaning]}")
            held[meaning] = options[key]
    if missing := [key for key in needed if key not in held]:
        hint = f"say which it is, as in {naming.line('its name', missing[0])}"
        hint = "the key 'start' can name the start state" if missing == ["initial"] else hint
        there = listing([one or "one with no name" for one in arrays], 16) or "nothing"
        raise InputError(f"there is no array {', '.join(missing)}; it holds {there}; {hint}")
    if "costs" in names:
        account.notice_costs(name)
    if kind == "features":
        mdp = _from_features(held, options, name)
    else:
        if "horizon" not in held:
            raise InputError("the key 'horizon' is missing")
        check_value(tabular_mdp, "horizon", held["horizon"])
        if held.keys() & {"state_indices", "action_indices"}:
            _from_pairs(held, matlab)
        if names[kind] == "Q" or "state_indices" in held:
            options.setdefault("layout", "SAS")
        if ending := names.get("exits", names.get("terminal")):
            held["terminal"] = _endings(held, ending, kind, options.get("layout"), naming, matlab)
        options |= {k: held.get(k) for k in ("horizon", "initial", "mask", "terminal", "weights")}
        options.pop("start", None)
        mdp = from_arrays(kind, held[kind], held["rewards"], name=name, **options)
    used = {*names.values(), *(key for key, word in naming.given.items() if word == "ignore")}
    return mdp, {key: value for key, value in arrays.items() if key not in used}
