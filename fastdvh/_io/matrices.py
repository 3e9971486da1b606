"""Reading a dose matrix from any known format."""

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from numbers import Integral
from pathlib import Path

import numpy as np

from fastdvh._core.errors import InputError
from fastdvh._core.matrix import DoseMatrix, sampling_steps
from fastdvh._core.text import quoted
from fastdvh._io.guards import (
    MAX_STRUCTURES,
    EmptyStructureError,
    check_count,
    reading,
    shown,
    warn,
)
from fastdvh._io.matrix_file import MATRIX_KEYS, MatrixChoices, MatrixFile
from fastdvh._io.names import choose, listed
from fastdvh._io.recognise import as_path, enclosing_case, recognise
from fastdvh._io.views import BeamFilter


def read_matrix(
    path: str | os.PathLike[str],
    *,
    structure: str | None = None,
    beams: str | Sequence[str] | None = None,
    full_matrix: bool = False,
    remove_overlaps: bool = False,
    scenario: int | None = None,
    cst_grid: str | None = None,
    physical_dose: bool = False,
) -> DoseMatrix:
    """Read one structure's dose matrix from a file or a case's folder, recognised by content.

    Args:
        path: The file or folder.
        structure: The structure's name, where the file holds several.
        beams: The labels of the beams to keep, or ``"all"``.
        full_matrix: For PortPy, read the dense matrix and not the truncated one.
        remove_overlaps: For matRad, take from a structure the voxels that its optimiser would.
        scenario: For matRad, read ``dij.physicalDose{scenario}``.
        cst_grid: For matRad, the grid that the indices in ``cst`` are on: "ct" or "dose".
        physical_dose: For matRad, leave ``dij.RBE`` out.
    """
    choices = matrix_choices(beams, full_matrix, remove_overlaps, scenario, cst_grid, physical_dose)
    with open_matrices(as_path(path), choices) as case:
        return case.load(position(case, structure))


def matrix_choices(
    beams: str | Sequence[str] | None = None,
    full_matrix: bool = False,
    remove_overlaps: bool = False,
    scenario: int | None = None,
    cst_grid: str | None = None,
    physical_dose: bool = False,
) -> MatrixChoices:
    """The public functions' keywords, checked."""
    if scenario is not None and not (isinstance(scenario, Integral) and scenario >= 1):
        raise InputError(f"`scenario` must be a whole number from 1, not {scenario!r}")
    grid = None if cst_grid is None else str(cst_grid).strip().lower()
    if grid not in (None, "ct", "dose"):
        raise InputError(f"`cst_grid` must be ct or dose, not {quoted(str(cst_grid))}")
    labels = None if beams is None else _beam_labels(beams)
    return MatrixChoices(labels, full_matrix, remove_overlaps, scenario, grid, physical_dose)


def _beam_labels(beams: str | Sequence[str]) -> tuple[str, ...]:
    words = beams.split(",") if isinstance(beams, str) else np.ravel(beams)
    labels = tuple(label for word in words if (label := str(word).strip()))
    if not labels:
        raise InputError("`beams` names no beam; give labels such as 1,2,3, or all")
    return labels


@contextmanager
def open_matrices(path: Path, choices: MatrixChoices) -> Iterator[MatrixFile]:
    """Open a matrix file. Errors raised inside the block name it."""
    found = recognise(path)
    if found.kind != "matrix":
        raise InputError(
            f"{shown(path)}: not a dose matrix, or damaged at its start. fastdvh reads .arrow, "
            ".npz, .npy, .mat and Matrix Market files, and CORT, PortPy and OpenKBP-Opt folders. "
            "A DVH goes after `reference`"
        )
    with (
        reading(path, found.label),
        np.errstate(all="ignore"),  # What overflows in a damaged file is refused as infinite.
        found.reader().open_case(path, choices) as case,
    ):
        check_count(len(case.names), MAX_STRUCTURES, "structures")
        for choice in MATRIX_KEYS:
            if getattr(choices, choice) and choice not in (*case.honours, "beams"):
                warn(f"{shown(path)}: `{choice}` does not apply to this format")
        if list(case.names) == [None] and (folder := enclosing_case(path)):
            warn(
                f"{shown(path)}: it was read whole, as one structure. For the structures of its "
                f"{folder.label}, give its folder"
            )
        with_beams = BeamFilter(choices.beams)

        def load(at: int) -> DoseMatrix:
            _warn_if_sampled(path, matrix := case.load(at))
            return matrix if "beams" in case.honours else with_beams(matrix)

        yield replace(case, load=load)


def _warn_if_sampled(path: Path, matrix: DoseMatrix) -> None:
    _, rows, _, (grid, cells, *_) = matrix._view
    if grid is None or cells is None:
        return
    placed = cells[rows][cells[rows] >= 0]
    places = np.array(np.unravel_index(placed, grid.shape))
    if placed.size and (every := math.prod(sampling_steps(places))) > 1:
        warn(
            f"{shown(path)}: {quoted(matrix.name or 'it')} is sampled, with a row for only one "
            f"voxel in {every}. So 1 cc of it stands for {every} cc, and no limit or guarantee "
            "holds for the voxels in between"
        )


def load_structures(
    path: Path, case: MatrixFile, structures: Sequence[str] | None
) -> Iterator[DoseMatrix]:
    """The named structures one by one, or all that are not empty."""
    named = list(dict.fromkeys(position(case, structure) for structure in structures or ()))
    if case.prepare is not None:
        case.prepare(named or range(len(case.names)))
    if named:
        yield from map(case.load, named)
        return
    for reason in dict.fromkeys(case.left_out.values()):
        others = listed(name for name, own in case.left_out.items() if own == reason)
        warn(f"{shown(path)}: each matrix that {reason} is left out: {others}")
    empty = 0
    for at, name in enumerate(case.names):
        try:
            yield case.load(at)
        except EmptyStructureError as error:
            empty += 1
            warn(f"{shown(path)}: {error}; it is left out")
        except InputError as error:
            raise InputError(f"structure {quoted(name)}: {error}" if name else error) from None
    if empty == len(case.names):
        raise InputError("it holds no structure with any voxel")


def position(case: MatrixFile, structure: str | None) -> int:
    """Where a structure is among a file's names."""
    if isinstance(structure, str) and structure not in case.names:
        structure = case.aliases.get(structure, structure)
    if isinstance(structure, str) and structure in case.left_out and structure not in case.names:
        raise InputError(
            f"its matrix {quoted(structure)} {case.left_out[structure]}. Known structures: "
            f"{listed(case.names)}"
        )
    return choose(case.names, structure)
