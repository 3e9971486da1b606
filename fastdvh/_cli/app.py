"""The ``fastdvh`` program: its commands, and how errors become exit statuses."""

import importlib
import pkgutil
import sys
import warnings
from typing import Annotated

import typer

from fastdvh._cli import commands
from fastdvh._cli.flags import with_flags
from fastdvh._cli.groups import with_option_groups
from fastdvh._core.errors import FastDVHError, InputError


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
        app.command(found.name)(with_option_groups(module.command))
    return app


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"warning: {with_flags(message)}", file=sys.stderr)


def main(arguments: list[str] | None = None) -> None:
    """Run the program. It always ends in SystemExit."""
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            build_app()(arguments, prog_name="fastdvh")
        except FastDVHError as error:
            print(f"error: {with_flags(error)}", file=sys.stderr)
            sys.exit(2 if isinstance(error, InputError) else 1)
