"""MDPs from Gymnasium's environments, and from other objects that hold a table or arrays."""

import contextlib
import functools
import inspect
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from powers_jax.arguments import Horizon, checked
from powers_jax.errors import InputError, import_extra, located, notice
from powers_jax.mdp.finite import LinearMixtureMDP
from powers_jax.mdp.transitions import Support
from powers_jax.readers import account, leftovers, trials
from powers_jax.readers.arrays import final_states
from powers_jax.readers.endings import EmptyRows
from powers_jax.readers.ids import as_key
from powers_jax.readers.layouts import ArrayLayout
from powers_jax.readers.named_arrays import Naming, from_named
from powers_jax.readers.toy_text import from_table, is_table
from powers_jax.readers.wrappers import layers_of, origin, reward_changes

_STARTS = ("initial_state_distrib", "isd", "initial_state_distribution")
_ENDINGS = ("terminal", "exits")
_FOR_TABLES = ("initial", *_ENDINGS, "ignore")
# With the keys of its states and actions, and whether each unused attribute is harmless.
_Read = tuple[LinearMixtureMDP, tuple[Any, Any], dict[str, bool]]


def _is_shipped(cls: type) -> bool:
    return cls.__module__.split(".")[0] in ("gymnasium", "gym")


def _attributes(layer: Any) -> dict[str, Any]:
    """Its public data and methods, but for those that Gymnasium's classes define."""
    classes = type(layer).__mro__
    shipped = {name for cls in classes if _is_shipped(cls) or cls is tuple for name in vars(cls)}
    names = [*getattr(layer, "__dict__", ()), *(name for cls in classes for name in vars(cls))]
    found = {}
    for name in dict.fromkeys(names):
        if (
            (name[0] != "_" or re.fullmatch("_(is_)?(terminal|action_mask|mask).*", name))
            and name not in (*shipped, "env", "step", "reset")
            and "space" not in name
        ):
            with contextlib.suppress(Exception):  # A property may need a running episode.
                found[name] = getattr(layer, name)
    return {name: value for name, value in found.items() if value is not None}


def _holder(layers: list[Any]) -> int:
    """The place of the outermost layer with a table, or of the one inside that it has it from."""
    holding = [
        n for n, one in enumerate(layers) if inspect.getattr_static(one, "P", None) is not None
    ]
    tables = [layers[n].P for n in holding]
    same = (t is tables[-1] or (isinstance(t, dict) and t == tables[-1]) for t in tables)
    return next((place for place, agrees in zip(holding, same, strict=True) if agrees), 0)


def _own_methods(holder: Any, wraps: bool, starts: bool, given: dict[str, str]) -> list[str]:
    """Those of `reset` and `step` that run a user's code. A given start takes `reset`'s place."""

    def is_own(method: str) -> bool:
        function = getattr(holder, method, None)
        code = getattr(function, "__code__", None)
        # A stub, which returns nothing or says that it is not written, has nothing to try.
        stub = (
            code
            and set(code.co_names) <= {"NotImplementedError"}
            and not any(isinstance(constant, int | float | tuple) for constant in code.co_consts)
        )
        return callable(function) and not (origin(holder, method) or stub or method in given)

    steps = ["step", "reward", "action"] if wraps else ["step"]
    # A reset may also deal a new table, which only steps can show.
    own = ["reset"] * (starts and is_own("reset"))
    dealt = is_own("reset") and not wraps and origin(holder, "step") not in ("", "Env")
    return own + ["step"] * ((any(map(is_own, steps)) or dealt) and "step" not in given)


def _flags(name: str, value: Any, states: list[Any]) -> np.ndarray:
    """[S], from a function of the state, a table of flags, or the states themselves."""
    try:
        if callable(value):
            return np.array([bool(value(state)) for state in states])
        if isinstance(value, Mapping):  # Flags, or else each final state's reward.
            value = [state for state, flag in value.items() if flag is not False]
        numbered = states == list(range(len(states)))
        if numbered and (found := final_states(value, len(states))) is not None:
            return found
        listed = list(value) if isinstance(value, set | frozenset | range) else as_key(value)
        listed = [listed] if not isinstance(listed, list | tuple) or listed in states else listed
        return np.isin(np.arange(len(states)), [states.index(state) for state in listed])
    except Exception:  # A method is the user's code, which may raise anything.
        raise InputError(
            f"`{name}` does not tell which of the table's states are terminal; if the table ends "
            f"episodes by itself, say {account.line('attributes', {name: 'ignore'})}"
        ) from None


def _read_table(
    holder: Any, held: dict[str, Any], naming: Naming, ending: str | None, **options: Any
) -> _Read:
    """`ending` names the attribute with the terminal states, which `naming` says how to read."""
    given, start = naming.given, options.pop("start")
    if options.pop("layout") is not None or set(given.values()) - {*_FOR_TABLES}:
        raise InputError(f"a table takes no layout, and attributes only: {', '.join(_FOR_TABLES)}")
    starts = [key for key in given if given[key] == "initial"]
    starts += [key for key in _STARTS if key in held and key not in given]
    if start is None and not starts:
        raise InputError("there is no `initial_state_distrib` or `isd`, so give `start`")
    count = getattr(getattr(holder, "action_space", None), "n", None)
    first = held[starts[0]] if start is None else start
    read = functools.partial(from_table, held["P"], first, start is not None, count and int(count))
    mdp, keys = read(**options)
    if ending is not None and (meaning := given.get(ending, "terminal")) != "ignore":
        final = functools.partial(_flags, ending, held[ending])
        if not leftovers.at_rest(mdp, final(keys[0])):
            mdp, keys = read(final=final, pays_once=meaning == "exits", **options)
            notice(f"{mdp.name}: an episode ends in the states of `{ending}`")
    others = {k: v for k, v in held.items() if k not in ("P", *starts, ending)}
    return mdp, keys, {k: leftovers.went_into_table(k, v, mdp) for k, v in others.items()}


def _read_arrays(
    holder: Any, held: dict[str, Any], naming: Naming, ending: str | None, **options: Any
) -> _Read:
    name, data = options.pop("name"), {k: v for k, v in held.items() if not callable(v)}
    if isinstance(data.get("P"), tuple):  # pymdptoolbox keeps an array for each action.
        listed = (key for key in ("P", "R") if isinstance(data.get(key), tuple))
        data |= {k: np.fromiter(data[k], object) for k in listed if np.shape(data[k][0])}
    options = {key: value for key, value in options.items() if value is not None}
    if options["support"] == "known":  # It is the default, and a mixture takes none.
        del options["support"]
    given = {key: word for key, word in naming.given.items() if key in data}
    if ending is not None and callable(held[ending]):
        skipped = {k: "ignore" for k in data if naming.meaning(k, held) == "terminal"}
        with warnings.catch_warnings(action="ignore"):
            plain = from_named(data, naming._replace(given=given | skipped), options, name)[0]
        data[ending] = _flags(ending, held[ending], list(range(len(plain.initial))))
        given |= skipped | {key: word for key, word in naming.given.items() if key == ending}
    mdp, others = from_named(data, naming._replace(given=given), options, name)
    others |= {key: value for key, value in held.items() if key not in data}
    keys = range(len(mdp.initial)), range(mdp.rewards.shape[2])
    return mdp, keys, {k: leftovers.changes_nothing(k, v, mdp) for k, v in others.items()}


def _tried(
    holder: Any,
    methods: list[str],
    readings: Sequence[Callable[[], _Read]],
    changed: Callable[[float], float],
) -> _Read:
    """The first reading that the environment's own methods bear out."""
    failures = []
    for reading in readings:
        try:
            with warnings.catch_warnings(record=True, action="always") as said:
                mdp, keys, others = reading()
            agreement = trials.try_out(holder, methods, mdp, keys, changed)
        except InputError as error:
            failures.append(error)
            continue
        for one in said:
            warnings.warn(one.message, stacklevel=2)
        notice(f"{mdp.name}: {agreement}")
        return mdp, keys, others
    raise failures[-1]


def _read(layers: list[Any], given: dict[str, str], name: str, **options: Any) -> LinearMixtureMDP:
    holder, wrappers = layers[place := _holder(layers)], layers[place + 1 :]
    held, outer = _attributes(holder), dict[str, Any]()
    for wrapper in wrappers:
        outer |= {} if _is_shipped(type(wrapper)) else _attributes(wrapper)
    said = {key: word for key, word in given.items() if key not in ("step", "reset", *outer)}
    naming = Naming(said, "attributes")
    meanings = {key: naming.meaning(key, held) for key in held if not np.isscalar(held[key])}
    if not {"transitions", "kernels", "features"} & {*meanings.values()} and "Q" not in meanings:
        raise InputError("it has no transition table `P`")
    for key, word in given.items():
        if word != "ignore" and (key not in said or (callable(held[key]) and word not in _ENDINGS)):
            raise InputError(f"`{key}` cannot be read as the {word}; hold an array of that instead")
    if getattr(holder, "fickle_passenger", False):
        raise InputError("fickle_passenger acts outside the transition table")
    if place:
        notice(f"{name}: the table is the wrapper's, and the environment inside it is not read")
    changed = functools.cache(reward_changes(wrappers, options["horizon"], name))
    methods = _own_methods(holder, place > 0, options["start"] is None, given)
    stepped = "step" in methods or (not place and origin(holder, "step") not in ("", "Env"))

    # What `step` does tells how terminal states are meant. Gymnasium's own goes by the table.
    endings = [k for k in held if naming.meaning(k, held) in _ENDINGS]
    endings = [key for key in endings if not isinstance(held[key], bool | np.bool_)]
    ending = min(endings, key=lambda key: (key not in given, not callable(held[key])), default=None)
    namings = [naming]
    if stepped and ending is not None and ending not in given:
        ways = ["terminal", "exits", "ignore"] if "step" in methods else ["ignore"]
        skipped = dict.fromkeys(endings, "ignore") | said
        namings = [naming._replace(given=skipped | {ending: way}) for way in ways]
    read = _read_table if is_table(held.get("P")) else _read_arrays
    if read is _read_arrays and any(origin(one, "step") == "RewardWrapper" for one in wrappers):
        raise InputError("a wrapper can change the rewards of a table, but not of arrays")
    options |= {"name": name} | ({"changed": changed} if read is _read_table else {})
    readings = [functools.partial(read, holder, held, one, ending, **options) for one in namings]
    mdp, _, harmless = _tried(holder, methods, readings, changed) if methods else readings[0]()

    # Whatever else there is acts through `step`, if there is one, except a mask.
    harmless |= {key: leftovers.went_into_table(key, value, mdp) for key, value in outer.items()}
    harmless = {
        key: fine
        or ((stepped or key in outer) and not re.search(leftovers.MASKS, account.plain(key)))
        for key, fine in harmless.items()
        if key not in given and (key in outer or not (fine and _is_shipped(type(holder))))
    }
    hint = leftovers.MEANINGS if read is _read_arrays else ", or put it into the table"
    leftovers.account_for(name, harmless, "attribute", "attributes", hint)
    return mdp


@checked
def from_gymnasium(
    id: Any,
    horizon: Horizon,
    *,
    support: Support = "known",
    options: dict[str, Any] | None = None,
    start: Any = None,
    attributes: dict[str, str] | None = None,
    layout: ArrayLayout | None = None,
    empty_rows: EmptyRows | None = None,
) -> LinearMixtureMDP:
    """A toy-text environment such as "FrozenLake-v1", or any table P[state][action] of outcomes.

    An outcome is (probability, next state, reward), with or without a fourth entry, terminated.
    Terminating transitions lead to one added last state, which is absorbing and pays nothing.
    A `step` or `reset` of your own is tried on a copy, and refused if it departs from the table.

    Args:
        id: The environment's id, the environment itself, its table P, or any object that holds a
            table, or arrays such as `P` and `R`.
        horizon: H. It replaces the environment's own time limit.
        support: Whether the learner is told which successors are possible.
        options: Passed to `gymnasium.make`, such as {"map_name": "8x8"}.
        start: A state, a dict from states to probabilities, or a distribution; by default the
            environment's `initial_state_distrib` or `isd`.
        attributes: What the object's attributes and methods mean, such as {"goals": "terminal",
            "step": "ignore"}.
        layout: For an object's arrays, as for `tabular_mdp`.
        empty_rows: As for `tabular_mdp`.

    Example:
        >>> mdp = pj.from_gymnasium({0: {0: [(1.0, 0, 1.0)], 1: [(1.0, 0, 2.0)]}}, 5, start=0)
    """
    environment = id
    if isinstance(id, str):
        gymnasium = import_extra("gymnasium", "gymnasium")
        try:
            environment = gymnasium.make(id, **(options or {}))
        except Exception as error:
            raise InputError(f"Gymnasium cannot make id = {id!r}: {error}") from error
    elif options:
        notice("options are for `gymnasium.make`, and are not used where there is no id")
    inner = (layers := layers_of(environment))[0]
    name = getattr(getattr(inner, "spec", None), "id", None) or type(inner).__name__
    keys: dict[str, Any] = {"horizon": horizon, "support": support, "empty_rows": empty_rows}
    if isinstance(id, Mapping | list | np.ndarray):
        with located("P"):
            if start is None and (isinstance(id, Mapping | list) or id.dtype == object):
                raise InputError("there is no `initial_state_distrib` or `isd`, so give `start`")
            mdp = from_table(id, start, True, None, float, name="P", **keys)[0]
    else:
        with located(name):
            mdp = _read(layers, attributes or {}, name, start=start, layout=layout, **keys)
    if type(inner).__name__ == "FrozenLakeEnv" and _holder(layers) == 0:
        mdp.grid = inner.nrow, inner.ncol, "←↓→↑"
    elif type(inner).__name__ == "CliffWalkingEnv" and _holder(layers) == 0:
        mdp.grid = inner.shape[0], inner.shape[1], "↑→↓←"
    mdp.parameters = {"horizon": horizon, **(options or {}), "start": start}
    return mdp
