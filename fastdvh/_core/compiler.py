"""The one way that kernels are compiled: cached, and without the GIL."""

import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import event

from fastdvh._core.clock import wall
from fastdvh._core.phases import first_use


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


def compiled(function: Callable[..., Any], **options: object) -> Any:
    """The function as Numba compiles it on its first call. A division by zero does not raise."""
    options["error_model"] = "numpy"
    try:
        dispatcher = _cached(function, options)
    except RuntimeError:  # Neither the install nor the home folder is writable.
        usual = numba.config.CACHE_DIR
        try:
            numba.config.CACHE_DIR = _private_folder()
            dispatcher = _cached(function, options)
        except (OSError, RuntimeError):  # Nothing is: compile in each process instead.
            dispatcher = numba.njit(nogil=True, **options)(function)
        finally:
            numba.config.CACHE_DIR = usual
    return dispatcher


def _cached(function: Callable[..., Any], options: dict[str, object]) -> Any:
    dispatcher = numba.njit(cache=True, nogil=True, **options)(function)
    with suppress(AttributeError):  # Numba has no public way to let a cache fail.
        save = dispatcher._cache.save_overload

        def save_if_possible(*arguments: object) -> None:
            with suppress(OSError):  # A full disk must not stop a kernel that has compiled.
                save(*arguments)

        dispatcher._cache.save_overload = save_if_possible
    return dispatcher


def _private_folder() -> str:
    """A temporary folder for the cache. It will hold code, so no one else may write in it."""
    user = os.getuid() if hasattr(os, "getuid") else None  # Windows keeps one for each user.
    folder = Path(tempfile.gettempdir()) / f"fastdvh-kernels-{user or 0}"
    folder.mkdir(mode=0o700, exist_ok=True)
    found = folder.lstat()
    if user is not None and (found.st_uid != user or found.st_mode & 0o077 or folder.is_symlink()):
        raise PermissionError(f"{folder} is not private")
    return str(folder)
