"""``fastdvh convert``."""

import os
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from fastdvh._cli.commands.info import show
from fastdvh._cli.inputs import MatrixFileOptions
from fastdvh._cli.options import AsJson, print_json
from fastdvh._core.errors import InputError
from fastdvh._core.text import printable


def command(
    sources: Annotated[
        list[str],
        Argument(
            metavar="SOURCE",
            help="Matrix files or a case's folder. NAME=FILE names a file's lone matrix.",
        ),
    ],
    out: Annotated[Path, Argument(metavar="OUT.arrow", help="The store to write.")],
    matrix: MatrixFileOptions,
    structure: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="Keep only this structure, or name a lone matrix. Repeatable."),
    ] = None,
    volumes: Annotated[
        list[str] | None,
        Option(
            metavar="[NAME=]FILE",
            help="A structure's voxel volumes: .npy, or text with one a line. Repeatable.",
        ),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Convert any readable matrix to the Arrow store, which opens without being copied.

    Example: fastdvh convert data/tg119_matrad.mat case.arrow --structure Core
    """
    from fastdvh._api.convert import convert_named
    from fastdvh._io.matrices import matrix_choices

    by_name: dict[Any, str] = dict(map(_named, volumes or ()))
    if len(by_name) < len(volumes or ()):
        raise InputError("--volumes is given twice for one structure; write each as NAME=FILE")
    choices = matrix_choices(**matrix.file_keywords())
    written = convert_named(list(map(_named, sources)), out, structure or (), by_name, choices)
    if as_json:
        print_json(written.to_dict())
    else:
        print(f"Wrote {printable(str(out))}")
        show(written)


def _named(argument: str) -> tuple[str | None, str]:
    """``NAME=FILE``, unless a file is called just that."""
    name, _, path = argument.partition("=")
    return (name, path) if name and path and not os.path.lexists(argument) else (None, argument)
