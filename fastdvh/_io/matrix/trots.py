"""TROTS: one matrix per structure in `data.matrix`, among others that are not voxel doses."""

import re
from pathlib import Path

import numpy as np

from fastdvh._core.matrix import DoseMatrix
from fastdvh._core.text import quoted
from fastdvh._io.guards import MAX_STRUCTURES, check_count, shown, warn
from fastdvh._io.matrix.blocks import RowFilter
from fastdvh._io.matrix.mat_values import EMPTY, Cell, Matrix, Value
from fastdvh._io.matrix_file import MatrixFile
from fastdvh._io.names import distinct, folded

_SCENARIOS = 9  # A robust matrix stacks this many, the nominal one first.


def read_case(path: Path, variables: dict[str, Value]) -> MatrixFile:
    """The matrices that give dose per sampled point."""
    table = variables["data"].field("matrix")
    check_count(table.size, MAX_STRUCTURES, "matrices")
    patient = variables.get("patient", EMPTY)
    samples = _sample_counts(patient)
    found: list[tuple[str, Matrix, int]] = []
    left_out = {}
    for at in range(table.size):
        name, matrix = table.field("Name", at).text() or "unnamed", table.field("A", at)
        if not isinstance(matrix, Matrix) or not matrix.size or table.field("Type", at).scalar():
            left_out[name] = "is not a dose matrix"
        elif _is_mean(name, matrix.shape[0], samples):
            left_out[name] = "holds only a mean dose"
        elif table.field("b", at).numbers().any():
            left_out[name] = "adds a fixed dose b to A·x, which fastdvh cannot model"
        else:
            found.append((name, matrix, _nominal_rows(name, matrix.shape[0], samples)))
    names = distinct([name for name, _, _ in found])

    def load(at: int) -> DoseMatrix:
        _, matrix, rows = found[at]
        keep = None
        if rows < matrix.shape[0]:
            warn(
                f"{shown(path)}: {quoted(names[at])} stacks {_SCENARIOS} robust scenarios; only "
                "the first, the nominal one, was kept"
            )
            keep = RowFilter(np.arange(rows))
        elif not _own_counts(found[at][0], samples) and rows / _SCENARIOS in dict(samples).values():
            warn(
                f"{shown(path)}: {quoted(names[at])} is named after no structure, and may stack "
                f"{_SCENARIOS} robust scenarios; all its rows were kept"
            )
        view = matrix.read(keep)
        return DoseMatrix(view, name=names[at], beams=_beams(patient, matrix.shape[1]))

    return MatrixFile("TROTS", names, load, "Gy per unit weight", left_out=left_out)


def _sample_counts(patient: Value) -> list[tuple[str, int]]:
    """Each structure's name and its number of sampled points."""
    names, points = patient.field("StructureNames"), patient.field("SampledVoxels")
    if not isinstance(points, Cell):
        return []
    check_count(points.size, MAX_STRUCTURES, "structures")
    counts = []
    for at in range(points.size):
        name = names.element(at).text() if isinstance(names, Cell) and at < names.size else ""
        counts.append((folded(name), points.element(at).shape[-1]))
    return counts


def _own_counts(name: str, samples: list[tuple[str, int]]) -> set[int]:
    """Those of its structure. A matrix's name may go on from that, as "CTV (robust)" does."""
    named = [
        x
        for x, _ in samples
        if x and re.match(rf"{re.escape(x)}(?: ?\(.*| robust.*)?$", folded(name))
    ]
    return {count for known, count in samples if known == max(named, key=len, default=None)}


def _is_mean(name: str, rows: int, samples: list[tuple[str, int]]) -> bool:
    if rows != _SCENARIOS:
        return rows == 1
    counts = _own_counts(name, samples) or {count for _, count in samples}
    return "mean" in folded(name) or bool(samples and rows not in counts)


def _nominal_rows(name: str, rows: int, samples: list[tuple[str, int]]) -> int:
    counts = _own_counts(name, samples)
    return rows // _SCENARIOS if rows not in counts and rows / _SCENARIOS in counts else rows


def _beams(patient: Value, width: int) -> list[str] | None:
    """Each column's beam, from 1. `ElementIndex` has each beam's number of columns."""
    counts = patient.field("Beams").field("ElementIndex").numbers()
    if counts.sum() != width or (counts < 0).any() or (counts % 1).any():
        return None
    return [str(beam) for beam, count in enumerate(counts, 1) for _ in range(int(count))]
