"""Sending learners, adversaries and MDPs to other machines, a user's own code included."""

import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from powers_jax.components import is_builtin
from powers_jax.errors import import_extra
from powers_jax.simulation.problem import PerSeed, Problem


def _code_in(thing: Any, depth: int = 3) -> Iterable[Any]:
    yield from type(thing).__mro__
    if callable(thing):
        yield thing
        yield getattr(thing, "func", None)
    if depth:
        for value in getattr(thing, "__dict__", {}).values():
            yield from _code_in(value, depth - 1)


def pack(payload: Any, parts: Iterable[Any]) -> bytes:
    """Pickle `payload`, with the source of any module of `parts` that is not installed."""
    cloudpickle = import_extra("cloudpickle", "cluster")
    things = [
        thing
        for part in parts
        for thing in (
            (part.mdp, part.adversary, part.feedback) if isinstance(part, Problem) else (part,)
        )
    ]
    things += [thing.make for thing in things if isinstance(thing, PerSeed)]
    names = {
        getattr(c, "__module__", None) for t in things for c in _code_in(t) if not is_builtin(c)
    }
    paths = {
        name: str(getattr(module, "__dict__", {}).get("__file__"))
        for name, module in list(sys.modules.items())
        if name.partition(".")[0] not in (*sys.stdlib_module_names, "powers_jax")
    }
    loose = {
        name: Path(path)
        for name, path in paths.items()
        if path.endswith(".py") and "site-packages" not in path and "dist-packages" not in path
    }
    # Their helpers beside them go too, so that an edit made while jobs wait changes nothing.
    folders = {path.parent for name, path in loose.items() if name in names}
    sent = {name for name, path in loose.items() if path.parent in folders}
    # Each once and by its own name: multiprocessing lists a script under a second one.
    names = sent - cloudpickle.list_registry_pickle_by_value()
    own = [sys.modules[name] for name in names if sys.modules[name].__name__ == name]
    for module in own:
        cloudpickle.register_pickle_by_value(module)
    try:
        return cloudpickle.dumps(payload)
    finally:
        for module in own:
            cloudpickle.unregister_pickle_by_value(module)
