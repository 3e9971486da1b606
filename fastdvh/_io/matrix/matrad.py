"""matRad: `dij` holds the dose grid's matrix, and `cst` the structures on the CT grid."""

import math
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from fastdvh._core.arrays import Bools, Floats
from fastdvh._core.errors import InputError
from fastdvh._core.matrix import DoseMatrix, Places, View
from fastdvh._core.text import quoted
from fastdvh._io.guards import MAX_STRUCTURES, check_count, check_shape, shown, warn
from fastdvh._io.matrix.blocks import GridCase, RowFilter, Voxels, indices
from fastdvh._io.matrix.mat_values import EMPTY, Cell, Value
from fastdvh._io.matrix.matrad_beams import beamlet_places
from fastdvh._io.matrix.matrad_dose import choose_scenario, rbe_of
from fastdvh._io.matrix.matrad_grids import geometry, resampling, row_order, spacing
from fastdvh._io.matrix_file import MatrixChoices, MatrixFile
from fastdvh._io.names import chosen_beams, distinct
from fastdvh._io.privacy import hider

NAME, KIND, VOXELS, PROPERTIES, OBJECTIVES = range(1, 6)  # columns of cst
_DOSE_CHOICES = ("beams", "scenario", "physical_dose")


def read_case(
    path: Path, version: str, variables: dict[str, Value], choices: MatrixChoices
) -> MatrixFile:
    """One scenario's physical dose, times its RBE if it has one."""
    dij, cst, ct = variables["dij"], variables.get("cst"), variables.get("ct", EMPTY)
    dose, phase = choose_scenario(path, dij, variables.get("pln", EMPTY), choices.scenario)
    check_shape(*dose.shape)
    height, width = dose.shape
    columns, labels = _beams(dij, width, choices)
    rbe = rbe_of(path, dij, height, choices.physical_dose)
    order = row_order(path, dij, ct)

    def read(keep: RowFilter | None) -> tuple[View, list[str] | None]:
        factors = rbe[keep.rows] if keep and rbe is not None and rbe.size > 1 else rbe
        view, grid = dose.read(keep, columns, factors), geometry(dij, ct, height)
        cells = None if grid is None else order.voxels(keep.rows if keep else view.numbers)
        beamlets = beamlet_places(dij, variables.get("stf", EMPTY), columns)
        return view._replace(places=Places(grid, cells, beamlets, fractions_of(variables))), labels

    label = f"matRad {version}"
    unit = f"{'Gy' if rbe is None else 'Gy(RBE)'} per fraction and unit weight"
    if not isinstance(cst, Cell) or not cst.size:
        warn(f"{shown(path)}: it has no cst, so its one structure is the whole dose grid")
        whole = lambda _: DoseMatrix(read(None)[0], beams=labels)  # noqa: E731
        return MatrixFile(label, [None], whole, unit, honours=_DOSE_CHOICES)
    count = cst.shape[0]
    check_count(count, MAX_STRUCTURES, "structures")
    if len(cst.shape) != 2 or cst.shape[1] <= VOXELS:
        raise InputError("its cst has no column of voxel indices")
    hide = hider(patient_of(ct))
    names = names_of(cst, hide)

    def listed(at: int) -> Floats:
        phases = entry(cst, at, VOXELS)
        if isinstance(phases, Cell) and phase < phases.size:
            return phases.element(phase).numbers()
        return phases.first().numbers()

    to_rows = resampling(path, dij, ct, height, lambda: map(listed, range(count)), choices.cst_grid)
    sides = spacing(dij, ct)

    def voxels(at: int) -> Voxels:
        inside = np.zeros(math.prod(to_rows.shape), dtype=bool)
        for other in (at, *(overriding(cst, at) if choices.remove_overlaps else ())):
            what = f"structure {quoted(names[other])}"
            inside[indices(listed(other), inside.size, what, first=1)] = other == at
        rows = order.rows(to_rows.rows(inside))
        if sides is None:
            return Voxels(rows)
        return Voxels(rows, np.full(rows.size, math.prod(sides) / 1000), "cc")

    case = GridCase(names, voxels, read)
    honours = (*_DOSE_CHOICES, "remove_overlaps", "cst_grid")
    aliases = dict(zip(names_of(cst, str), names, strict=True))
    return MatrixFile(
        label, names, case.load, unit, "cm3", honours, case.prepare, aliases=aliases, hide=hide
    )


def fractions_of(variables: dict[str, Value]) -> int | None:
    """The number of fractions in `pln`, if it has one."""
    count = variables.get("pln", EMPTY).field("numOfFractions").scalar()
    return int(count) if count is not None and 1 <= count < 1e4 and count == int(count) else None


def names_of(cst: Cell, hide: Callable[[str], str]) -> list[str]:
    """The structures' names, each distinct."""
    own = (entry(cst, at, NAME).first().text() or "unnamed" for at in range(cst.shape[0]))
    return distinct(list(map(hide, own)))


def entry(cst: Cell, row: int, column: int) -> Value:
    """One cell of `cst`."""
    return cst.element(row + column * cst.shape[0]) if column < cst.shape[1] else EMPTY


def overriding(cst: Cell, at: int) -> list[int]:
    """The structures with a smaller priority number and at least one objective."""
    priorities = [entry(cst, k, PROPERTIES).field("Priority").scalar() for k in range(cst.shape[0])]
    if (own := priorities[at]) is None:
        raise InputError("its cst has no priorities, which `remove_overlaps` needs")
    return [
        other
        for other, priority in enumerate(priorities)
        if priority is not None and priority < own and entry(cst, other, OBJECTIVES).size
    ]


def _beams(dij: Value, width: int, choices: MatrixChoices) -> tuple[Bools | None, list[str] | None]:
    numbers = dij.field("beamNum").numbers()
    if numbers.size != width:
        if choices.beams not in (None, ("all",)):
            raise InputError("its dij has no beamNum for each column, which `beams` needs")
        return None, None
    labels = [f"{number:g}" for number in numbers.tolist()]
    kept = set(chosen_beams(labels, choices.beams))
    return np.array([label in kept for label in labels]), [x for x in labels if x in kept]


def patient_of(ct: Value) -> Iterator[str]:
    """The name and ID that a DICOM import leaves in the CT."""
    for header in (ct.field("dicomInfo"), ct.field("dicomMeta")):
        name = header.field("PatientName")
        parts = (name.field(part) for part in ("FamilyName", "GivenName", "MiddleName"))
        yield from (value.text() for value in (header.field("PatientID"), name, *parts))
