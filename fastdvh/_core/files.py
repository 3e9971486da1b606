"""Writing files so that a reader sees the old one or the new one, never a part."""

import errno
import os
import shutil
import sys
import tempfile
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterator
from contextlib import chdir, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple

from fastdvh._core.errors import FastDVHWarning, InputError

WINDOWS = sys.platform == "win32"  # Read it through the module, so that a test can set it.
_LOCK = ".fastdvh-lock"
_PARTIAL = ".partial-"
_CHANGING_FOLDER = threading.Lock()


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a scratch path, with the same suffix, that replaces `path` once it is written."""
    scratch = path.parent / f"{_PARTIAL}{uuid.uuid4().hex[:12]}{path.suffix}"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        with scratch.open("r+b") as written:
            os.fsync(written.fileno())
        if (held := _TOGETHER.get()) is None:
            _replace(scratch, path)
        else:
            held.files[path] = scratch.rename(scratch.with_name(f"{scratch.name}-held"))
    except OSError as error:
        raise _cannot_write(path, error) from None
    finally:
        with suppress(OSError):
            scratch.unlink()


class _Held(NamedTuple):
    files: dict[Path, Path]  # each with its scratch file
    last: list[Callable[[], None]]


_TOGETHER: ContextVar[_Held | None] = ContextVar("together", default=None)


@contextmanager
def together() -> Iterator[None]:
    """The files that are written in this block replace the old ones all at once, or not at all."""
    token = _TOGETHER.set(held := _Held({}, []))
    replaced: list[Path] = []
    try:
        yield
        for path, scratch in held.files.items():
            try:
                if path.is_file():
                    shutil.copyfile(path, f"{scratch}-old")
                _replace(scratch, path)
            except OSError as error:
                raise _cannot_write(path, error) from None
            replaced.append(path)
    except BaseException:
        for path in replaced:
            with suppress(OSError):
                old = Path(f"{held.files[path]}-old")
                old.replace(path) if old.exists() else path.unlink()
        raise
    finally:
        _TOGETHER.reset(token)
        for scratch in held.files.values():
            for stale in (scratch, Path(f"{scratch}-old")):
                with suppress(OSError):
                    stale.unlink()
    for step in held.last:
        step()


def afterwards(step: Callable[[], None]) -> None:
    """Take a step once the files so far are in place."""
    step() if (held := _TOGETHER.get()) is None else held.last.append(step)


def is_written(path: Path) -> bool:
    """Whether a file exists, or is about to."""
    return path.exists() or ((held := _TOGETHER.get()) is not None and path in held.files)


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_path(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


def relative(path: str | os.PathLike[str], folder: Path) -> str:
    """A file as seen from a result's folder. An absolute path could name the patient."""
    try:
        return Path(os.path.relpath(Path(path).resolve(), folder.resolve())).as_posix()
    except ValueError:  # Windows has no path from one drive to another.
        return Path(path).name


@contextmanager
def ascii_path(path: Path) -> Iterator[Path]:
    """A way to `path`, whose own name is ASCII, for C code that opens files with ``fopen``.

    On Windows that reads a path in the local code page, and so cannot find a folder named Łódź.
    The temporary folder is no way out, since it holds the user's name.
    """
    if not WINDOWS or str(path).isascii():
        yield path
        return
    with _CHANGING_FOLDER, chdir(path.parent):
        yield Path(path.name)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Make a folder if need be, and keep other runs out. The lock ends with its process."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # The file stays: if it were deleted, two runs could each lock a file of that name.
        tempfile.TemporaryFile(dir=folder).close()  # A read-only folder shows now.
        descriptor = os.open(folder / _LOCK, os.O_RDWR | os.O_CREAT, 0o666)
    except FileExistsError:
        raise InputError(f"cannot write in {folder}: it is a file, not a folder") from None
    except OSError as error:
        raise _cannot_write(folder, error) from None
    try:
        try:
            _lock(descriptor)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES, errno.EDEADLK):
                raise InputError(
                    f"another run is using {folder}; wait for it, or give another `out`"
                ) from None
            message = f"the file system of {folder} has no locks, so start no other run in it"
            warnings.warn(message, FastDVHWarning, stacklevel=3)
        yield
    finally:
        os.close(descriptor)


def remove_partial_files(folder: Path) -> None:
    """Delete what a killed writer left behind. Hold the folder's lock."""
    for stale in folder.glob(f"{_PARTIAL}{'[0-9a-f]' * 12}*"):
        with suppress(OSError):
            stale.unlink()


def _lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _replace(scratch: Path, path: Path) -> None:
    if WINDOWS:  # It replaces no file that a reader has open.
        for _ in range(10):
            with suppress(PermissionError):
                scratch.replace(path)
                return
            time.sleep(0.05)
        raise InputError(f"cannot write {path}: it is open in another program, or read-only")
    scratch.replace(path)
    with suppress(OSError):  # So that renames survive a power cut in their order.
        descriptor = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _cannot_write(path: Path, error: OSError) -> InputError:
    cause = os.strerror(error.errno) if error.errno else str(error)
    return InputError(f"cannot write {path}: {cause}")
