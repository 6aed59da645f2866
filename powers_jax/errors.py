"""How the package tells a user that something is wrong."""

import _thread
import contextlib
import difflib
import importlib
import sys
import threading
import traceback
import warnings
from collections.abc import Iterable, Iterator
from types import ModuleType
from typing import Any


class InputError(ValueError):
    """A mistake in what the user gave. The command line prints it and exits 2.

    Example:
        >>> try:
        ...     pj.Oppo(beta=-1)
        ... except pj.InputError as error:
        ...     print(error)
    """


class JobsFailed(RuntimeError):
    """A cluster did not finish the work that it was given."""


class Detached(Exception):
    """Jobs were left to run by themselves, as asked, so there are no results yet."""


class Notice(UserWarning):
    """Input that is accepted, but changed or outside what the theory assumes.

    Example:
        >>> import warnings
        >>> warnings.simplefilter("default", pj.Notice)
    """


def notice(message: str) -> None:
    """Python shows it at the line of the user's that called this package."""
    names = (
        frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(sys._getframe())
    )
    ours = [level for level, name in enumerate(names, 1) if name.startswith("powers_jax.")]
    warnings.warn(message, Notice, stacklevel=ours[-1] + 1)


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


@contextlib.contextmanager
def hearing_interrupts() -> Iterator[None]:
    """Raise again a Ctrl-C that Python dropped.

    An exception inside a garbage-collection callback, and JAX has one, is printed and ignored.
    """
    usual, timers = sys.unraisablehook, list[threading.Timer]()

    def hook(dropped: Any) -> None:
        if not issubclass(dropped.exc_type, KeyboardInterrupt):
            return usual(dropped)
        # At once it would be raised in this hook, and dropped again.
        timers.append(threading.Timer(0.05, _thread.interrupt_main))
        timers[-1].start()

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    sys.unraisablehook = hook
    try:
        yield
        for timer in timers:
            timer.join()
    finally:
        sys.unraisablehook = usual
        for timer in timers:
            timer.cancel()
