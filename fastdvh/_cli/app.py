"""The ``fastdvh`` program: its commands, and how errors become exit statuses."""

import atexit
import errno
import gc
import importlib
import inspect
import logging
import pkgutil
import re
import sys
import warnings
from collections.abc import Callable
from dataclasses import fields
from typing import Annotated, Any

import typer

from fastdvh._cli import commands
from fastdvh._cli.flags import parameter, with_flags
from fastdvh._cli.streams import spell_out_missing_characters
from fastdvh._core.clock import LOG as COMPILING
from fastdvh._core.errors import FastDVHError, InputError

# What loading a library or starting a thread says when there is no room for it.
_NO_ROOM = re.compile(
    r"(?i)failed to map segment|cannot allocate memory|paging file is too small|bad_alloc|"
    r"can't start new thread"
)


def _show_version(asked: bool) -> None:
    if asked:
        from fastdvh._core.version import __version__

        print(f"fastdvh {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """How bad can a DVH get under convex limits? Research software, not a medical device.

    Example: fastdvh demo --out demo-out
    """


def build_app() -> typer.Typer:
    """The program, with one command per module of `commands`."""
    app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
    app.callback()(_root)
    for found in pkgutil.iter_modules(commands.__path__):
        module = importlib.import_module(f"{commands.__name__}.{found.name}")
        (own,) = (
            x
            for _, x in inspect.getmembers(module, inspect.isclass)
            if x.__module__ == module.__name__
        )
        app.command(found.name, help=own.__doc__)(_as_function(own, found.name))
    return app


def _as_function(command: Any, name: str) -> Callable[..., None]:
    def run(**given: Any) -> None:
        command(**given).main(name)

    run.__signature__ = inspect.Signature(list(map(parameter, fields(command))))  # type: ignore[attr-defined]
    return run


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"warning: {with_flags(message)}", file=sys.stderr)


def _is_out_of_memory(error: BaseException | None) -> bool:
    """Libraries report it in their own ways, and some wrap it in another error."""
    while error is not None:
        if isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM:
            return True
        if isinstance(error, ImportError | OSError | RuntimeError) and _NO_ROOM.search(str(error)):
            return True
        error = error.__cause__ or error.__context__
    return False


def _collect_less() -> None:
    """Searching Numba's and SciPy's objects for garbage would be a third of a short command."""
    gc.set_threshold(10_000)
    atexit.register(gc.freeze)


def main(arguments: list[str] | None = None) -> None:
    """Run the program. It always ends in SystemExit."""
    if arguments is None:
        _collect_less()
    spell_out_missing_characters()
    COMPILING.setLevel(logging.INFO)
    COMPILING.handlers[:] = [logging.StreamHandler()]
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            build_app()(arguments, prog_name="fastdvh")
        except InputError as error:
            print(f"error: {with_flags(error)}", file=sys.stderr)
            sys.exit(2)
        except Exception as error:
            if _is_out_of_memory(error):
                print("error: out of memory; free some, or use a smaller case", file=sys.stderr)
                sys.exit(2)
            if not isinstance(error, FastDVHError):
                raise
            print(f"error: {with_flags(error)}", file=sys.stderr)
            sys.exit(1)
