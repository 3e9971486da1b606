"""The one way that kernels are compiled: cached, and without the GIL."""

import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from fastdvh._core.clock import wall
from fastdvh._core.phases import first_use

Function = TypeVar("Function", bound=Callable[..., Any])


class _StopsTheClock(event.Listener):  # type: ignore[misc]
    def on_start(self, _: object) -> None:
        wall.pause()

    def on_end(self, _: object) -> None:
        wall.resume()


class _CountsApart(event.Listener):  # type: ignore[misc]
    def on_start(self, _: object) -> None:
        first_use.start()

    def on_end(self, _: object) -> None:
        first_use.end()


event.register("numba:compile", _StopsTheClock())
event.register("numba:compiler_lock", _CountsApart())  # It is also held to load a cached kernel.


def awaits_compiling(function: Any) -> bool:
    """Whether a kernel has a cache for other processes to load, and that is still empty."""
    try:
        return not function._cache._cache_file._load_index() and not function.signatures
    except (AttributeError, OSError):  # Numba has no public way to ask.
        return False


def _compile(function: Function, **options: object) -> Function:
    try:
        compiled = _cached(function, options)
    except RuntimeError:  # Neither the install nor the home folder is writable.
        usual = numba.config.CACHE_DIR
        try:
            numba.config.CACHE_DIR = _private_folder()
            compiled = _cached(function, options)
        except (OSError, RuntimeError):  # Nothing is: compile in each process instead.
            compiled = numba.njit(nogil=True, **options)(function)
        finally:
            numba.config.CACHE_DIR = usual
    return cast(Function, compiled)


def _cached(function: Function, options: dict[str, object]) -> Any:
    compiled = numba.njit(cache=True, nogil=True, **options)(function)
    with suppress(AttributeError):  # Numba has no public way to let a cache fail.
        save = compiled._cache.save_overload

        def save_if_possible(*arguments: object) -> None:
            with suppress(OSError):  # A full disk must not stop a kernel that has compiled.
                save(*arguments)

        compiled._cache.save_overload = save_if_possible
    return compiled


def _private_folder() -> str:
    """A temporary folder for the cache. It will hold code, so no one else may write in it."""
    user = os.getuid() if hasattr(os, "getuid") else None  # Windows keeps one for each user.
    folder = Path(tempfile.gettempdir()) / f"fastdvh-kernels-{user or 0}"
    folder.mkdir(mode=0o700, exist_ok=True)
    found = folder.lstat()
    if user is not None and (found.st_uid != user or found.st_mode & 0o077 or folder.is_symlink()):
        raise PermissionError(f"{folder} is not private")
    return str(folder)


def kernel(function: Function) -> Function:
    """Compile with exact IEEE arithmetic. Anything that a proof depends on uses this."""
    return _compile(function, error_model="numpy")


def fast_kernel(function: Function) -> Function:
    """Compile with sums that may be reordered, so that they vectorise. For heuristics only."""
    return _compile(function, error_model="numpy", fastmath={"reassoc", "contract", "arcp", "nsz"})
