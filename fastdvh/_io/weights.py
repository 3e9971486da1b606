"""A plan's weights, read from any program's file and written for matRad and pyRadPlan.

fastdvh's weights are for the whole course. Those of ``resultGUI.w`` are for one fraction.
"""

import json
import re
from itertools import dropwhile
from pathlib import Path

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._core.errors import InputError
from fastdvh._core.files import atomic_path
from fastdvh._io.encoding import read_lines
from fastdvh._io.guards import reading, warn
from fastdvh._io.matrix.mat_values import EMPTY
from fastdvh._io.matrix.matlab import open_variables
from fastdvh._io.matrix.matrad import fractions_of
from fastdvh._io.matrix.numpy_files import is_npy, read_npy

FORMAT_VERSION = 1
_RESULTS = ("plan.json", "tighten.json", "evaluate.json")
_TITLE = re.compile(r"(?!nan$|inf$)[^-+.\d]", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)


def read_weights(path: Path, beamlets: int, fractions: int | None) -> Floats:
    """From a result of fastdvh or its folder, ``.npy``, text or a matRad file."""
    if path.is_dir():
        path = next((path / x for x in _RESULTS if (path / x).is_file()), path / _RESULTS[0])
    with reading(path):
        with path.open("rb") as file:
            is_matlab = file.read(6) == b"MATLAB"
        if is_matlab:
            return checked_weights(_from_matrad(path, fractions), beamlets)
        return checked_weights(read_npy(path) if is_npy(path) else _from_text(path), beamlets)


def checked_weights(values: object, beamlets: int) -> Floats:
    """One weight for each beamlet."""
    try:
        if np.iscomplexobj(values):  # type: ignore[arg-type]
            raise TypeError
        weights = np.array(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError("a plan's weights must be numbers") from None
    if weights.size != beamlets or weights.size not in (*weights.shape, 1):
        found = " by ".join(f"{side:,}" for side in weights.shape) or "1"
        raise InputError(f"the plan has {found} weights, and the case {beamlets:,} beamlets")
    if (bad := np.flatnonzero(~((weights >= 0) & (weights < 1e100)))).size:
        value = weights.flat[bad[0]]
        raise InputError(f"weight {bad[0] + 1} is {value:g}; each must be a number, 0 or more")
    return weights.ravel()


def write_matrad(path: Path, weights: Floats, fractions: int) -> None:
    """``resultGUI.w``, and ``w`` for short. It has no `pln`, which would replace the user's own."""
    from scipy.io import savemat

    column = (weights / fractions)[:, None]
    about = {"format_version": FORMAT_VERSION, "numOfFractions": float(fractions)}
    with atomic_path(path) as scratch:
        variables = {"fastdvh": about, "resultGUI": {"w": column}, "w": column}
        savemat(str(scratch), variables, appendmat=False)


def _from_matrad(path: Path, fractions: int | None) -> Floats:
    with open_variables(path) as (_, variables):
        found = variables.get("resultGUI", EMPTY).field("w")
        if not (weights := (found if found.size else variables.get("w", EMPTY)).numbers()).size:
            raise InputError("it has no resultGUI.w; optimise the plan, then save")
        own = fractions_of(variables) or fractions_of({"pln": variables.get("fastdvh", EMPTY)})
    if not (own or fractions):
        warn("the fractions are not known, so resultGUI.w is taken for the whole course")
    return weights * (own or fractions or 1)


def _from_text(path: Path) -> object:
    lines = read_lines(path)[0]
    if (text := "\n".join(lines).lstrip()).startswith(("{", "[")):
        document = json.loads(text)
        weights = document.get("weights") if isinstance(document, dict) else document
        if weights is None:
            raise InputError("it holds no plan")
        return weights
    numbered = ((at, line.partition("#")[0].strip()) for at, line in enumerate(lines, 1))
    rows = [(at, re.split(r"\s*[,;]\s*|\s+", line.rstrip(",;"))) for at, line in numbered if line]
    rows = [(at, [cell.strip('"') for cell in cells]) for at, cells in rows if cells != [""]]
    rows = list(dropwhile(lambda row: _TITLE.match(row[1][0]), rows))
    for at, cells in rows:
        if not all(map(_NUMBER.fullmatch, cells)) or (len(cells) > 1 and len(rows) > 1):
            raise InputError(
                f"line {at} is not one number. Give one weight to a line, or all on one line, "
                "with a decimal point"
            )
    return [float(cell) for _, cells in rows for cell in cells]
