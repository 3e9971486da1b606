"""The command or the Python call that repeats a run."""

import hashlib
import inspect
import os
import re
import shlex
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from dataclasses import dataclass, is_dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from fastdvh._core import files
from fastdvh._core.case import Source
from fastdvh._core.dvh import DVH
from fastdvh._core.moment_function import MomentFunction

# In POSIX quotes, on any system.
COMMAND_LINE: ContextVar[str | None] = ContextVar("command_line", default=None)
_LEFT_OUT = {"out", "progress"}
_FILES = ("matrix", "reference", "target", "organs", "case", "protocol", "weights")
_LONGEST_CURVE, _MOST_STORED = 12, 100


@dataclass(frozen=True)
class Call:
    """A public function and the arguments that differ from its defaults."""

    function: str
    arguments: dict[str, Any]
    command_line: str | None

    @classmethod
    def of(cls, function: Callable[..., Any], given: Mapping[str, Any], **read: Any) -> Self:
        """The call with these arguments. `read` has each matrix as its Source."""
        given = {**given, **read}
        arguments = {
            name: given[name]
            for name, parameter in inspect.signature(function).parameters.items()
            if name in given.keys() - _LEFT_OUT
            and not (
                type(given[name]) is type(parameter.default) and given[name] == parameter.default
            )
        }
        return cls(function.__name__, arguments, COMMAND_LINE.get())

    def text(self, folder: Path) -> str:
        """The command line, or else a script. Input that is in no file is saved in `folder`."""
        if self.command_line is not None and files.WINDOWS:
            return " ".join(map(_for_windows, shlex.split(self.command_line)))
        if self.command_line is not None:
            return self.command_line
        lines = [f"    {k}={_literal(v, folder, k)}," for k, v in self.arguments.items()]
        imports = ["import numpy"] * any("numpy.load(" in line for line in lines)
        return "\n".join(
            [*imports, "import fastdvh", "", f"result = fastdvh.{self.function}(", *lines, ")"]
        )


def _for_windows(word: str) -> str:
    """cmd knows only double quotes, and it or PowerShell acts on a bare <, comma or bracket."""
    if re.fullmatch(r"[\w./\\:-]+", word):
        return word
    # Backslashes are literal except before a quote.
    return '"' + re.sub(r'(\\*)("|$)', lambda m: 2 * m[1] + 2 * m[2], word) + '"'


def _literal(value: Any, folder: Path, name: str) -> str:
    def inner(part: Any) -> str:
        return _literal(part, folder, name)

    def keywords(pairs: Mapping[str, Any]) -> str:
        return ", ".join(f"{key}={inner(part)}" for key, part in pairs.items() if part is not None)

    if isinstance(value, Source):
        if value.path is not None:
            path = files.relative(value.path, folder)
            return f"fastdvh.read_matrix({path!r}, {keywords(value.keywords)})".replace(", )", ")")
        return f"fastdvh.read_matrix({inner(_stored(value, folder, name))})"
    if isinstance(value, DVH):
        volume = "" if value.total_volume is None else f", total_volume={value.total_volume!r}"
        labels = f"name={value.name!r}, unit={value.unit!r}{volume}"
        return f"fastdvh.DVH({_curve(value, folder)}, {labels})"
    if isinstance(value, MomentFunction):
        parts = {
            "pieces": [piece.coef for piece in value.numerators],
            "breaks": value.breaks,
            "denominators": [piece.coef for piece in value.denominators],
        }
        return f"fastdvh.MomentFunction({keywords(parts)}, name={value.name!r})"
    is_file = isinstance(value, str) and name in _FILES and os.path.exists(value)  # noqa: PTH110
    if is_file or isinstance(value, os.PathLike):
        return repr(files.relative(value, folder))
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{inner(k)}: {inner(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list | tuple | range):
        listed = ", ".join(map(inner, value))
        return f"({listed})" if isinstance(value, tuple) and len(value) > 1 else f"[{listed}]"
    if hasattr(value, "__array__"):
        return repr(np.asarray(value).tolist())
    if value is None or isinstance(value, str | int | float):
        return repr(value)
    kind = value if isinstance(value, type) else type(value)
    if is_dataclass(value) and kind.__module__.startswith("fastdvh."):
        return f"fastdvh.{kind.__name__}({keywords(vars(value))})"
    return kind.__name__  # The user's own class, which they must import.


def _stored(source: Source, folder: Path, name: str) -> Path:
    from fastdvh._io.arrow import write_arrow

    # A saved sweep already holds its matrices under these names.
    own = folder / f"{'target' if name == 'target' else 'organ'}-{source.digest[:12]}.arrow"
    stored = (folder / f"structure{at}-{source.digest[:12]}.arrow" for at in range(_MOST_STORED))
    path = next(filter(files.is_written, stored), own)
    if not files.is_written(path):
        write_arrow(path, [source.matrix])
    return path


def _curve(reference: DVH, folder: Path) -> str:
    if reference.dose.size <= _LONGEST_CURVE:
        return f"{reference.dose.tolist()}, {reference.volume.tolist()}"
    points = np.array([reference.dose, reference.volume])
    path = folder / f"reference-{hashlib.sha256(points.data).hexdigest()[:12]}.npy"
    with files.atomic_path(path) as scratch:
        np.save(scratch, points)
    return f"*numpy.load({path.name!r})"
