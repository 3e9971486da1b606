"""OpenKBP-Opt: a patient's folder, with ``dij.npz`` and one CSV file of voxels per structure."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import numpy as np

from fastdvh._core.arrays import Sparse
from fastdvh._core.errors import InputError
from fastdvh._core.matrix import DoseMatrix
from fastdvh._core.text import quoted
from fastdvh._io.encoding import read_lines
from fastdvh._io.guards import EmptyStructureError, reading
from fastdvh._io.matrix.blocks import first_occurrences, indices
from fastdvh._io.matrix.numpy_files import read_sparse
from fastdvh._io.matrix_file import MatrixChoices, MatrixFile
from fastdvh._io.recognise import check_regular

_SIDE_FILES = {"dose", "ct", "possible_dose_mask", "voxel_dimensions", "beamlet_indices"}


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
        yield MatrixFile("OpenKBP-Opt", [None], lambda _: DoseMatrix(whole(), beams=_beams(path)))
        return
    volume, beams = _voxel_volume(path), _beams(path)

    def load(at: int) -> DoseMatrix:
        name, matrix = files[at].stem, whole()
        with _table(files[at]) as table:
            listed = np.array([row[0] for row in table[1:]], dtype=np.float64)
            rows = first_occurrences(indices(listed, matrix.shape[0], "it"))
        if not rows.size:
            raise EmptyStructureError(f"structure {quoted(name)} has no voxel")
        volumes = None if volume is None else np.full(rows.size, volume)
        return DoseMatrix(
            matrix[rows],
            volumes=volumes,
            volume_unit="cc" if volume else None,
            name=name,
            beams=beams,
        )

    names = [file.stem for file in files]
    yield MatrixFile("OpenKBP-Opt", names, load, "Gy per unit weight, whole course", "cm3")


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


def _voxel_volume(path: Path) -> float | None:
    if not (path / "voxel_dimensions.csv").exists():
        return None
    with _table(path / "voxel_dimensions.csv") as table:
        sides = [float(cell) for row in table for cell in row if cell]
        if len(sides) != 3 or not all(0 < side < np.inf for side in sides):
            raise InputError("it must hold three lengths in mm")
        return float(np.prod(sides)) / 1000


def _beams(path: Path) -> list[str] | None:
    """The angle of each beamlet."""
    if not (path / "beamlet_indices.csv").exists():
        return None
    with _table(path / "beamlet_indices.csv") as table:
        header = [cell.lower() for cell in table[0]]
        column = header.index("angle") if "angle" in header else -1
        rows = table[1:] if header[-1][:1].isalpha() else table
        return [f"{float(row[column]):g}" for row in rows]
