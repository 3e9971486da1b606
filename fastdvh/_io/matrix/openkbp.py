"""OpenKBP-Opt: a patient's folder, with ``dij.npz`` and one CSV file of voxels per structure."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import numpy as np

from fastdvh._core.arrays import Floats, Sparse
from fastdvh._core.errors import InputError
from fastdvh._core.matrix import DoseMatrix, Places, View
from fastdvh._io.encoding import read_lines
from fastdvh._io.guards import reading
from fastdvh._io.matrix.blocks import GridCase, RowFilter, Voxels, first_occurrences, indices
from fastdvh._io.matrix.numpy_files import read_sparse
from fastdvh._io.matrix_file import MatrixChoices, MatrixFile
from fastdvh._io.recognise import check_regular
from fastdvh._io.views import checked_view, grid_of, placed_beamlets

_SIDE_FILES = {"dose", "ct", "possible_dose_mask", "voxel_dimensions", "beamlet_indices"}
_SHAPE = (128, 128, 128)  # by y, x and z


@contextmanager
def open_case(path: Path, choices: MatrixChoices) -> Iterator[MatrixFile]:
    """Any CSV file of bare voxel numbers under the header ",data" is a structure."""
    files = [file for file in sorted(path.glob("*.csv")) if file.stem.lower() not in _SIDE_FILES]
    files = [file for file in files if not file.name.startswith("._") and _lists_voxels(file)]

    @cache
    def whole() -> Sparse:
        with reading(Path("dij.npz"), "NumPy file"):
            check_regular(path / "dij.npz")
            return DoseMatrix(read_sparse(path / "dij.npz")).csr

    if not files:
        yield MatrixFile(
            "OpenKBP-Opt", [None], lambda _: DoseMatrix(whole(), beams=_beamlets(path)[0])
        )
        return
    sides, (beams, beamlets) = _voxel_sides(path), _beamlets(path)

    def voxels(at: int) -> Voxels:
        height = whole().shape[0]
        with _table(files[at]) as table:
            listed = np.array([row[0] for row in table[1:]], dtype=np.float64)
            rows = first_occurrences(indices(listed, height, "it"))
        if sides is None:
            return Voxels(rows)
        return Voxels(rows, np.full(rows.size, float(np.prod(sides)) / 1000), "cc")

    def read(keep: RowFilter) -> tuple[View, list[str] | None]:
        places = Places(beamlets=beamlets)
        if sides and whole().shape[0] == math.prod(_SHAPE):
            places = Places(grid_of(_SHAPE, sides, "yxz"), keep.rows, beamlets)
        return checked_view(whole()[keep.rows])._replace(places=places), beams

    names = [file.stem for file in files]
    case, unit = GridCase(names, voxels, read), "Gy per unit weight, whole course"
    yield MatrixFile("OpenKBP-Opt", names, case.load, unit, "cm3", prepare=case.prepare)


@contextmanager
def _table(file: Path) -> Iterator[list[list[str]]]:
    with reading(Path(file.name), "CSV file"):
        check_regular(file)
        lines = (line.replace('"', "") for line in read_lines(file)[0] if line.strip(" ,;\t"))
        yield [[cell.strip() for cell in re.split("[,;\t]", line)] for line in lines]


def _lists_voxels(file: Path) -> bool:
    with _table(file) as table:
        if not table or any(any(row[1:]) for row in table[1:]):
            return False
        if table[0][0].isdigit():
            raise InputError("it lacks its header line, ',data'")
        return True


def _voxel_sides(path: Path) -> list[float] | None:
    if not (path / "voxel_dimensions.csv").exists():
        return None
    with _table(path / "voxel_dimensions.csv") as table:
        sides = [float(cell) for row in table for cell in row if cell]
        if len(sides) != 3 or not all(0 < side < np.inf for side in sides):
            raise InputError("it must hold three lengths in mm")
        return sides


def _beamlets(path: Path) -> tuple[list[str] | None, Floats | None]:
    """The angle of each beamlet, and its place. The file counts beamlets, and gives no mm."""
    if not (path / "beamlet_indices.csv").exists():
        return None, None
    with _table(path / "beamlet_indices.csv") as table:
        header = [cell.lower() for cell in table[0]]
        rows = table[1:] if header[-1][:1].isalpha() else table

        def column(title: str, usual: int) -> list[float]:
            at = header.index(title) if title in header else usual
            return [float(row[at]) for row in rows]

        angles, places = [f"{angle:g}" for angle in column("angle", -1)], None
        with suppress(LookupError, ValueError):  # The doses can be used without them.
            if rows is table or {"row", "column"} <= set(header):
                places = placed_beamlets(column("column", -2), column("row", -3), 1, 1)
        return angles, places
