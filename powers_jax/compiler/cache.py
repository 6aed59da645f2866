"""Compiled programs kept on disk, so that a second run of a command need not compile.

JAX's own cache would need a global setting, takes a lock, and still lowers the program to find it.
Here a program is found by its trace's fingerprint. POWERS_JAX_CACHE names the folder, or is "off".
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jaxlib
from jax.experimental import serialize_executable

from powers_jax import files

MOST_BYTES = 2 * 10**8


def _is_private(path: Path) -> bool:
    """A compiled program is code, so it is only taken from where no one else can write."""
    found = path.stat()
    return found.st_uid == os.getuid() and not found.st_mode & 0o022


def _folder() -> Path | None:
    given = os.environ.get("POWERS_JAX_CACHE", "")
    # A program that came out of JAX's own cache cannot be stored again.
    if (
        given.lower() in ("off", "0")
        or not hasattr(os, "getuid")
        or jax.config.values["jax_compilation_cache_dir"]
    ):
        return None
    with contextlib.suppress(OSError, RuntimeError):
        usual = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "powers-jax"
        (folder := Path(given) if given else usual).mkdir(0o700, parents=True, exist_ok=True)
        return folder if _is_private(folder) else None
    return None


@functools.cache
def _machine() -> str:
    """All else that the machine code depends on: nodes that share a disk may differ in CPU."""
    cpu: Any = platform.node()
    with contextlib.suppress(OSError):
        cpu = (
            re.findall(
                r"(?m)^(?:flags|Features|model name)\s*:.*", Path("/proc/cpuinfo").read_text()
            )[:2]
            or cpu
        )
    package = Path(__file__).parents[1]
    paths = [path for part in ("batching", "compiler") for path in (package / part).glob("*.py")]
    sources = [path.read_bytes() for path in sorted(paths)]
    versions = jax.__version__, jaxlib.__version__, platform.python_version(), platform.machine()
    return hashlib.sha256(
        repr((cpu, versions, os.environ.get("XLA_FLAGS"), sources)).encode()
    ).hexdigest()


def _trim(folder: Path) -> None:
    """The programs that were used longest ago go first."""
    files.remove_leftovers(folder)
    entries = sorted(
        ((p.stat().st_mtime, p.stat().st_size, p) for p in folder.glob("*.program")), reverse=True
    )
    total = 0
    for _, size, path in entries:
        if (total := total + size) > MOST_BYTES:
            path.unlink(missing_ok=True)


def _path(name: Any, device: Any) -> Path | None:
    if name is None or device.platform != "cpu" or (folder := _folder()) is None:
        return None
    key = hashlib.sha256(repr((name, device.id, _machine())).encode()).hexdigest()[:40]
    return folder / f"{key}.program"


def recalled(name: Any, device: Any) -> Any:
    """What was kept under this name, or None. Any trouble with the cache only costs time."""
    with contextlib.suppress(Exception):
        if path := _path(name, device):
            data = path.read_bytes()
            if _is_private(path) and hashlib.sha256(data[32:]).digest() == data[:32]:
                path.touch()
                return pickle.loads(data[32:])
    return None


def keep(name: Any, device: Any, make: Callable[[], Any]) -> None:
    with contextlib.suppress(Exception):
        if path := _path(name, device):
            data = pickle.dumps(make())
            files.write_whole(path, hashlib.sha256(data).digest() + data)
            path.chmod(0o600)
            _trim(path.parent)


def remembered(name: Any, device: Any, compile: Callable[[], tuple[Any, ...]]) -> tuple[Any, ...]:
    """The programs that `compile` gives."""
    if (kept := recalled(name, device)) is not None:
        with contextlib.suppress(Exception):
            load: Any = serialize_executable.deserialize_and_load
            return tuple(load(*parts, execution_devices=[device]) for parts in kept)
    programs = compile()
    keep(name, device, lambda: [serialize_executable.serialize(program) for program in programs])
    return programs
