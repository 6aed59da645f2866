"""How the package tells a user that something is wrong."""

import contextlib
import difflib
import importlib
import warnings
from collections.abc import Iterable, Iterator
from types import ModuleType


class InputError(ValueError):
    """A mistake in what the user gave. The command line prints it and exits 2."""


class JobsFailed(RuntimeError):
    """A cluster did not finish the work that it was given."""


class Notice(UserWarning):
    """Input that is accepted, but changed or outside what the theory assumes."""


def notice(message: str) -> None:
    warnings.warn(message, Notice, stacklevel=3)


@contextlib.contextmanager
def located(place: object) -> Iterator[None]:
    """Put `place` in front of any InputError."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from error.__cause__


def unknown(what: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a misspelt name, with the closest known one."""
    choices = sorted(known)
    written = str(name).lower()
    close = [choice for choice in choices if sorted(choice) == sorted(written)]
    close += difflib.get_close_matches(written, choices, n=1)
    hint = f"did you mean {close[0]!r}?" if close else f"choose from: {', '.join(choices)}"
    return InputError(f"unknown {what} {name!r}; {hint}")


def import_extra(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"this needs {module}, from the extra {extra!r}: "
            f"run `pip install '.[{extra}]'` in a clone of powers-jax"
        ) from error
