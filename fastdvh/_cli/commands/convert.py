"""``fastdvh convert``."""

import os
from pathlib import Path
from typing import Any

from fastdvh._cli.command import Command
from fastdvh._cli.commands.info import print_info
from fastdvh._cli.flags import argument, flag
from fastdvh._cli.inputs import MatrixFlags
from fastdvh._core.errors import InputError
from fastdvh._core.text import printable


class Convert(Command, MatrixFlags):
    """Convert any readable matrix to the Arrow store, which opens without being copied.

    Example: fastdvh convert data/tg119_matrad.mat case.arrow --structure Core
    """

    sources: list[str] = argument(
        "SOURCE", "Matrix files or a case's folder. NAME=FILE names a file's lone matrix."
    )
    out: Path = argument("OUT.arrow", "The store to write.")
    structure: list[str] | None = flag(
        "NAME", "Keep only this structure, or name a lone matrix. Repeatable."
    )
    volumes: list[str] | None = flag(
        "[NAME=]FILE", "A structure's voxel volumes: .npy, or text with one a line. Repeatable."
    )

    def run(self) -> Any:
        from fastdvh._api.convert import convert_named
        from fastdvh._io.matrices import matrix_choices

        by_name: dict[Any, str] = dict(map(_named, self.volumes or ()))
        if len(by_name) < len(self.volumes or ()):
            raise InputError("--volumes is given twice for one structure; write each as NAME=FILE")
        sources, choices = list(map(_named, self.sources)), self.call(matrix_choices)
        return convert_named(sources, self.out, self.structure or (), by_name, choices)

    def text(self, result: Any) -> None:
        print(f"Wrote {printable(str(self.out))}")
        print_info(result)


def _named(argument: str) -> tuple[str | None, str]:
    """``NAME=FILE``, unless a file is called just that."""
    name, _, path = argument.partition("=")
    return (name, path) if name and path and not os.path.lexists(argument) else (None, argument)
