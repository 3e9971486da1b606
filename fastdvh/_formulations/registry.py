"""From options to a formulation: built in, or from a researcher's own file."""

import copy
import os
import runpy
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from inspect import isabstract
from numbers import Integral
from pathlib import Path
from typing import Any

from fastdvh._core.arrays import finite_vector
from fastdvh._core.errors import FastDVHError, InputError
from fastdvh._formulations.base import Formulation
from fastdvh._formulations.binned import Frequency, Geometry, Voxel
from fastdvh._formulations.options import ASSIGNMENTS, TAIL_FORMS, ModelOptions
from fastdvh._formulations.threshold import Threshold
from fastdvh._solvers.registry import check_solver

BUILT_IN: dict[str, type[Formulation]] = {
    "threshold": Threshold,
    "frequency": Frequency,
    "voxel": Voxel,
    "geometry": Geometry,
}
MAX_BINS = 2000
_READINGS = ("relaxed", "dominated", "upper")
_PACKAGE = Path(__file__).parent.parent
_OWN_MODULE = "fastdvh_own_formulation"


def resolve(options: ModelOptions) -> Formulation:
    """The formulation that the options name. Raise InputError for any bad option."""
    _check_variant(options)
    check_solver(options.solver)
    chosen: Any = options.formulation
    if isinstance(chosen, str | os.PathLike):
        text = os.fspath(chosen)
        chosen = BUILT_IN[text] if text in BUILT_IN else _from_file(text)
    if isinstance(chosen, type) and issubclass(chosen, Formulation):
        with own_code(chosen.__name__):
            chosen = chosen()
    if not isinstance(chosen, Formulation):
        raise InputError(
            f"a formulation is a name, a file or a fastdvh.blocks.Formulation, not {chosen!r}"
        )
    if type(chosen) in BUILT_IN.values():
        return chosen
    if not chosen.readings or not set(chosen.readings) <= set(_READINGS):
        raise InputError(f"a formulation's readings are a tuple of {', '.join(_READINGS)}")
    own = copy.copy(chosen)
    own.exact = False
    if own.name == Formulation.name or own.name in BUILT_IN:
        own.name = type(own).__name__
    return own


@contextmanager
def own_code(name: str) -> Iterator[None]:
    """Report an error in a researcher's code as bad input, with the line that raised it."""
    try:
        yield
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        theirs = [
            frame
            for frame in frames
            if not Path(frame.filename).is_relative_to(_PACKAGE)
            and "site-packages" not in frame.filename
            and not frame.filename.startswith(("<frozen", str(Path(os.__file__).parent)))
        ]
        if isinstance(error, FastDVHError) and not theirs:
            raise
        place = f", {Path(theirs[-1].filename).name} line {theirs[-1].lineno}" if theirs else ""
        cause = error if isinstance(error, FastDVHError) else f"{type(error).__name__}: {error}"
        raise InputError(f"formulation {name}{place}: {cause}") from error


def _from_file(text: str) -> object:
    file, separator, name = text.rpartition(":")
    if not (separator and file.endswith(".py")):
        file, name = text, ""
    if not file.endswith(".py"):
        raise InputError(
            f"`formulation` must be one of {', '.join(BUILT_IN)}, or FILE.py[:NAME]: {text!r}"
        )
    if not Path(file).is_file():
        raise InputError(f"`formulation`: there is no file {file}")
    with own_code(file):
        defined = runpy.run_path(file, run_name=_OWN_MODULE)
    found = {
        key: value
        for key, value in defined.items()
        if isinstance(value, Formulation)
        or (
            isinstance(value, type)
            and issubclass(value, Formulation)
            and value.__module__ == _OWN_MODULE
            and not isabstract(value)
        )
    }
    if name in found or (not name and len(found) == 1):
        return found[name or next(iter(found))]
    if not found:
        raise InputError(f"{file} defines no subclass of fastdvh.blocks.Formulation with a build")
    raise InputError(f"{file} defines {', '.join(found)}: name one, as {file}:{next(iter(found))}")


def _check_variant(options: ModelOptions) -> None:
    bins: object = options.bins
    if not isinstance(bins, Integral) or isinstance(bins, bool) or not 1 <= int(bins) <= MAX_BINS:
        raise InputError(f"`bins` must be a whole number from 1 to {MAX_BINS}, not {bins!r}")
    for flag, value, known in (
        ("`tail_form`", options.tail_form, TAIL_FORMS),
        ("`assignment`", options.assignment, ASSIGNMENTS),
    ):
        if value not in known:
            raise InputError(f"{flag} must be one of {', '.join(known)}: {value!r}")
    if options.relative_edges is not None:
        edges = finite_vector(options.relative_edges, "`relative_edges`")
        if not 1 <= edges.size <= MAX_BINS or edges.min() < 0 or edges.max() > 1:
            raise InputError(
                f"`relative_edges` takes 1 to {MAX_BINS} fractions of the maximum dose, from 0 to 1"
            )
