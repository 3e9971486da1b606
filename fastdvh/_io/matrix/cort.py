"""CORT: a folder with one whole-grid matrix per beam and one list of voxels per structure."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from fastdvh._core.errors import InputError
from fastdvh._core.matrix import Places, View
from fastdvh._io.encoding import read_lines
from fastdvh._io.guards import MAX_VOXELS, reading, shown, warn
from fastdvh._io.matrix.blocks import (
    Chunk,
    GridCase,
    RowFilter,
    Voxels,
    assemble,
    first_occurrences,
    indices,
)
from fastdvh._io.matrix.mat_values import Matrix
from fastdvh._io.matrix.matlab import open_variables
from fastdvh._io.matrix_file import MatrixChoices, MatrixFile
from fastdvh._io.names import chosen_beams
from fastdvh._io.recognise import check_regular

_BEAM = re.compile(r"(Gantry(-?\d+(?:\.\d+)?)_Couch(-?\d+(?:\.\d+)?))_D\.mat")
_VOXEL_LIST = "_VOILIST.mat"
_ABOUT_VOXELS = "CTVOXEL_INFO.txt"
_SIDE = re.compile(r"(?i)([^=:]*voxel size[^=:]*)[=:]\s*(\d*\.?\d+)(\D*)")
_WIDEST_VOXEL = 1.0  # in cm; with no unit, a wider one may be in mm


@contextmanager
def open_case(path: Path, choices: MatrixChoices) -> Iterator[MatrixFile]:
    """Beams are in the order of their gantry angles, then their couch angles."""
    files = sorted(file.name for file in path.iterdir() if not file.name.startswith("._"))
    names = [file.removesuffix(_VOXEL_LIST) for file in files if file.endswith(_VOXEL_LIST)]
    found = sorted(
        filter(None, map(_BEAM.fullmatch, files)), key=lambda m: (float(m[2]), float(m[3]))
    )
    if not names or not found:
        raise InputError("a CORT case needs Gantry*_Couch*_D.mat and *_VOILIST.mat files")
    wanted = choices.beams and [
        label
        for word in choices.beams  # A bare number is a gantry angle.
        for label in [beam[1] for beam in found if beam[2] == word] or [word]
    ]
    beams = chosen_beams((beam[1] for beam in found), wanted or None)

    size = _voxel_volume(path / _ABOUT_VOXELS)

    def voxels(at: int) -> Voxels:
        with _variable(path, names[at] + _VOXEL_LIST, "v") as listed:
            numbers = listed.numbers() if listed else ()
            rows = first_occurrences(indices(numbers, MAX_VOXELS, "it", first=1))
        return Voxels(rows, np.full(rows.size, size), "cc") if size else Voxels(rows)

    def read(keep: RowFilter) -> tuple[View, list[str]]:
        labels: list[str] = []
        view = assemble(_blocks(path, beams, keep, labels), keep.rows.size)
        return view._replace(places=Places(side_volumes=bool(size))), labels

    grid, unit = GridCase(names, voxels, read), "cm3" if size else None
    yield MatrixFile("CORT", names, grid.load, "Gy per MU", unit, ("beams",), grid.prepare)


def _voxel_volume(path: Path) -> float | None:
    """In cc, from three lines such as "[vertical] voxel size = 0.3". CERR wrote them, in cm."""
    if not path.exists():
        return None
    with reading(Path(path.name)):
        check_regular(path)
        found = [side for line in read_lines(path)[0] if (side := _SIDE.fullmatch(line[:300]))]
    units = " ".join(side[1] + side[3] for side in found).lower()
    sides = [float(side[2]) / (10 if "mm" in units else 1) for side in found]
    widest = math.inf if re.search("[cm]m", units) else _WIDEST_VOXEL
    if len(sides) != 3 or not 0 < min(sides) <= max(sides) < widest:
        warn(f"{shown(path)}: it does not give three voxel sizes in cm, so volumes are not known")
        return None
    return math.prod(sides)


def _blocks(path: Path, beams: list[str], keep: RowFilter, labels: list[str]) -> Iterator[Chunk]:
    """The kept rows, beam by beam. `labels` gains one entry per column."""
    height = None
    for beam in beams:
        with _variable(path, f"{beam}_D.mat", "D") as matrix:
            if matrix is None:
                raise InputError("its variable D is not a matrix")
            if height not in (None, matrix.shape[0]):
                raise InputError(f"it has {matrix.shape[0]:,} rows, and other beams {height:,}")
            height = matrix.shape[0]
            if keep.rows[-1] >= height:
                raise InputError(f"a VOILIST has an index out of range: not in 1 to {height}")
            yield from map(keep, matrix.blocks())
            labels += [beam] * matrix.shape[1]


@contextmanager
def _variable(folder: Path, file: str, name: str) -> Iterator[Matrix | None]:
    with reading(Path(file), "MATLAB file"):
        check_regular(folder / file)
        with open_variables(folder / file) as (_, variables):
            if name not in variables:
                raise InputError(f"it has no variable {name}")
            value = variables[name]
            yield value if isinstance(value, Matrix) else None
