"""Reading users' files as they are really saved, and writing files that are whole or absent."""

import codecs
import contextlib
import errno
import hashlib
import io
import math
import os
import platform
import re
import time
import uuid
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from powers_jax import limits
from powers_jax.errors import InputError, notice

PathLike = str | os.PathLike[str]
_T = TypeVar("_T")
_RETRY_SECONDS = (0.05, 0.2, 0.5, 1.0)
_HOST = hashlib.sha256(platform.node().encode()).hexdigest()[:8]
_TEMPORARY = re.compile(r"\.([0-9a-f]{8}-\d+-)?[0-9a-f]{32}\.tmp")
_ABANDONED_SECONDS = 3600  # Longer than any write, and than the clocks of two machines differ.

# UTF-32's marks come first, since one of them begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@contextlib.contextmanager
def opened(path: Path, limit: int) -> Iterator[Any]:
    try:
        limits.check_file(path, limit)
        with path.open("rb") as file:
            yield file
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}") from None


def _decoded(data: bytes, encoding: str, path: Path) -> str:
    even, odd = data[:400:2].count(0), data[1:400:2].count(0)
    if encoding == "utf-8" and 4 * max(even, odd) > len(data[:400]):
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8" or 0 in data:
            raise InputError(f"{path} is not text, or is cut short; save it as UTF-8") from None
    notice(f"{path} is not UTF-8, so it was read as Windows-1252; a data file takes `encoding`")
    # Bytes that Windows-1252 lacks stay distinct, so that two ids never become one.
    return data.decode("cp1252", "backslashreplace")


def read_text(path: Path, limit: int, encoding: str | None = None) -> str:
    """The text of a file in any Unicode encoding or the one named, with plain line ends."""
    with opened(path, limit) as file:
        data = file.read()
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"\x93NUMPY", b"{\\rtf")):
        raise InputError(f"{path} is a spreadsheet, document or archive; save it as plain text")
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is not None and not marked and not data.startswith(codecs.BOM_UTF8):
        try:
            text = data.decode(encoding)
        except (LookupError, UnicodeError) as error:
            raise InputError(
                f"{path} cannot be read with encoding = {encoding!r}: {error}"
            ) from None
    else:
        text = _decoded(data, marked or "utf-8", path)
    text = text.replace("\ufeff", "").replace("\u200b", "").replace("\xa0", " ").rstrip("\x1a\0")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _read_array(name: str, stream: Any) -> np.ndarray:
    """One array in NumPy's format, sized from its header before any of it is read."""
    formats = np.lib.format
    old = formats.read_magic(stream) == (1, 0)
    shape, _, dtype = (formats.read_array_header_1_0 if old else formats.read_array_header_2_0)(
        stream
    )
    if dtype.hasobject:
        raise InputError(f"{name} holds pickled objects, which are never loaded; save plain arrays")
    limits.check_array(
        name, *shape, *([math.ceil(dtype.itemsize / 8)] if dtype.itemsize > 8 else [])
    )
    stream.seek(0)
    return formats.read_array(stream, allow_pickle=False)


def arrays_in(file: Any, path: Path, only: tuple[str, ...] | None = None) -> dict[str, np.ndarray]:
    """The arrays of an open .npz file, or those named; the one of an .npy file has the name ""."""
    try:
        if file.read(2) != b"PK":
            file.seek(0)
            return {"": _read_array(str(path), file)}
        with zipfile.ZipFile(file) as archive:
            members = {member.removesuffix(".npy"): member for member in archive.namelist()}
            return {
                name: _read_array(f"{path}: {name}", archive.open(member))
                for name, member in members.items()
                if only is None or name in only
            }
    except InputError:
        raise
    except (ValueError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} is not a whole NumPy .npy or .npz file ({error})") from None


def read_arrays(path: Path, only: tuple[str, ...] | None = None) -> dict[str, np.ndarray]:
    with opened(path, 4 * limits.ARRAY_BYTES) as file:
        return arrays_in(file, path, only)


class Damaged(Exception):
    """A file whose bytes came out the same on every try, and make no sense."""


def read_steadily(path: Path, parse: Callable[[bytes], _T]) -> _T:
    """`parse` of a file's bytes. Network disks fail or fall short in passing, so it tries again.

    It raises `Damaged` only on proof. A file that cannot be read raises its OSError.
    """
    contents = []
    for wait in (*_RETRY_SECONDS, None):
        try:
            with path.open("rb") as file:
                contents.append(file.read())
            return parse(contents[-1])
        except OSError as error:
            if wait is None or isinstance(error, FileNotFoundError):
                raise OSError(error.errno, error.strerror or str(error), str(path)) from None
        except (ValueError, KeyError, TypeError):
            pass
        time.sleep(wait or 0)
    if contents[-2:] == [contents[-1]] * 2 and len(contents[-1]) == path.stat().st_size:
        raise Damaged
    raise OSError(errno.EIO, "its contents change from one reading to the next", str(path))


def on_google_drive(path: Path) -> bool:
    return bool(
        {"MyDrive", "My Drive", "Shareddrives", "Shared drives"} & set(path.resolve().parts)
    )


def sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def own_name() -> str:
    """For a file that this process alone writes, and that is of no use once it has ended."""
    return f"{_HOST}-{os.getpid()}-{uuid.uuid4().hex}"


def _write_through(temporary: Path, path: Path, data: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with temporary.open("wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
    for wait in _RETRY_SECONDS if os.name == "nt" else ():
        try:
            temporary.replace(path)
            return
        except PermissionError:  # Windows refuses for as long as another process reads the file.
            time.sleep(wait)
    temporary.replace(path)


def write_whole(path: Path, data: bytes) -> None:
    """Readers see the old file or the new one, never a part. This also holds on NFS and Drive."""
    temporary = path.with_name(f".{own_name()}.tmp")
    try:
        try:
            _write_through(temporary, path, data)
        except FileNotFoundError:  # Another process has just cleared the folder away.
            _write_through(temporary, path, data)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, str(path)) from None
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def write_for_reading(path: Path, data: bytes) -> None:
    """A table or figure, which a spreadsheet or a viewer may hold open and so keep locked."""
    spare = path.with_stem(f"{path.stem}.new")
    try:
        write_whole(path, data)
    except OSError as error:
        if not isinstance(error, PermissionError) and error.errno != errno.EBUSY:
            raise
        write_whole(spare, data)
        notice(f"{path} is open in another program, so it is out of date; see {spare.name}")
    else:
        with contextlib.suppress(OSError):
            spare.unlink()


def is_abandoned(path: Path) -> bool:
    """Whether it is old, or has the `own_name` of a process on this machine that has ended."""
    own = re.match(rf"\.?{_HOST}-(\d{{1,9}})-", path.name)
    if own and os.name == "posix":  # On Windows, signal 0 is no mere question.
        try:
            os.kill(int(own[1]), 0)
        except ProcessLookupError:
            return True
        except PermissionError:
            pass
    return time.time() - path.stat().st_mtime > _ABANDONED_SECONDS


def remove_leftovers(folder: Path) -> None:
    """The temporary files of writers that were killed, here and one level down."""
    for path in (*folder.glob(".*.tmp"), *folder.glob("*/.*.tmp")):
        with contextlib.suppress(OSError):
            if _TEMPORARY.fullmatch(path.name) and is_abandoned(path):
                path.unlink()


def write_arrays(path: Path, arrays: dict[str, Any]) -> None:
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    write_whole(path, buffer.getvalue())


def write_array(path: Path, array: np.ndarray) -> None:
    np.save(buffer := io.BytesIO(), array)
    write_whole(path, buffer.getvalue())


def check_format(path: Path, found: Any, newest: int) -> None:
    if not isinstance(found, int) or found > newest:
        raise InputError(f"{path} has format version {found}, which needs a newer powers-jax")
