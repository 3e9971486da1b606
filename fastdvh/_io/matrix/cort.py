"""CORT: a folder with one whole-grid matrix per beam and one list of voxels per structure."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fastdvh._core.errors import InputError
from fastdvh._core.matrix import View
from fastdvh._io.guards import MAX_VOXELS, reading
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

    def voxels(at: int) -> Voxels:
        with _variable(path, names[at] + _VOXEL_LIST, "v") as listed:
            numbers = listed.numbers() if listed else ()
            return Voxels(first_occurrences(indices(numbers, MAX_VOXELS, "it", first=1)))

    def read(keep: RowFilter) -> tuple[View, list[str]]:
        labels: list[str] = []
        return assemble(_blocks(path, beams, keep, labels), keep.rows.size), labels

    grid = GridCase(names, voxels, read)
    yield MatrixFile(
        "CORT", names, grid.load, "Gy per MU", honours=("beams",), prepare=grid.prepare
    )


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
