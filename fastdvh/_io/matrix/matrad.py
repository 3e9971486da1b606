"""matRad: `dij` holds the dose grid's matrix, and `cst` the structures on the CT grid."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fastdvh._core.arrays import Bools, Floats, Ints, Sparse
from fastdvh._core.errors import InputError
from fastdvh._core.matrix import DoseMatrix
from fastdvh._core.text import quoted
from fastdvh._io.guards import MAX_CT_VOXELS, MAX_STRUCTURES, check_count, check_shape, shown, warn
from fastdvh._io.matrix.blocks import GridCase, RowFilter, Voxels, assemble, indices
from fastdvh._io.matrix.mat_values import EMPTY, Cell, Compressed, Matrix, Value
from fastdvh._io.matrix_file import MatrixChoices, MatrixFile
from fastdvh._io.names import chosen_beams, distinct

_NAME, _VOXELS, _PROPERTIES, _OBJECTIVES = 1, 3, 4, 5  # columns of cst
_AXES = "zxy"  # slowest first, in a linear index


class _Grids(NamedTuple):
    """For each axis and dose plane, the nearest CT plane or −1. None if the grids are one."""

    ct_shape: tuple[int, ...]
    nearest: list[Ints] | None


def read_case(
    path: Path, version: str, variables: dict[str, Value], choices: MatrixChoices
) -> MatrixFile:
    """The nominal scenario's physical dose, times a constant RBE if there is one."""
    dij, cst, ct = variables["dij"], variables.get("cst"), variables.get("ct", EMPTY)
    dose = dij.field("physicalDose").first()
    if not isinstance(dose, Matrix) or len(dose.shape) != 2:
        raise InputError("its dij has no physicalDose matrix")
    check_shape(*dose.shape)
    height, width = dose.shape
    columns, labels = _beams(dij, width, choices)
    rbe = _constant_rbe(path, dij)

    def read(keep: RowFilter | None) -> tuple[Sparse, list[str] | None]:
        blocks = dose.blocks(columns)
        matrix = assemble(map(keep, blocks), keep.rows.size) if keep else assemble(blocks, height)
        matrix.data *= rbe
        return matrix, labels

    label = f"matRad {version}"
    unit = f"{'Gy' if rbe == 1 else 'Gy(RBE)'} per fraction and unit weight"
    if not isinstance(cst, Cell) or not cst.size:
        warn(f"{shown(path)}: it has no cst, so its one structure is the whole dose grid")
        whole = lambda _: DoseMatrix(read(None)[0], beams=labels)  # noqa: E731
        return MatrixFile(label, [None], whole, unit, honours=("beams",))
    count = cst.shape[0]
    check_count(count, MAX_STRUCTURES, "structures")
    if len(cst.shape) != 2 or cst.shape[1] <= _VOXELS:
        raise InputError("its cst has no column of voxel indices")
    names = distinct([_entry(cst, at, _NAME).first().text() or "unnamed" for at in range(count)])
    grids, volume = _grids(dij, ct, height), _voxel_volume(dij, ct)

    def voxels(at: int) -> Voxels:
        inside = np.zeros(math.prod(grids.ct_shape), dtype=bool)
        for other in (at, *(_overriding(cst, at) if choices.remove_overlaps else ())):
            listed = _entry(cst, other, _VOXELS).first().numbers()
            what = f"structure {quoted(names[other])}"
            inside[indices(listed, inside.size, what, first=1)] = other == at
        if grids.nearest is not None:
            inside = inside.reshape(grids.ct_shape)[np.ix_(*grids.nearest)]
            for axis, planes in enumerate(grids.nearest):
                np.moveaxis(inside, axis, 0)[planes < 0] = False
        rows = np.flatnonzero(inside)
        return Voxels(rows, None if volume is None else np.full(rows.size, volume))

    grid = GridCase(names, voxels, read)
    return MatrixFile(
        label, names, grid.load, unit, "cm3", ("beams", "remove_overlaps"), grid.prepare
    )


def _entry(cst: Cell, row: int, column: int) -> Value:
    return cst.element(row + column * cst.shape[0]) if column < cst.shape[1] else EMPTY


def _overriding(cst: Cell, at: int) -> list[int]:
    """The structures with a smaller priority number and at least one objective."""
    priorities = [
        _entry(cst, k, _PROPERTIES).field("Priority").scalar() for k in range(cst.shape[0])
    ]
    if (own := priorities[at]) is None:
        raise InputError("its cst has no priorities, which `remove_overlaps` needs")
    return [
        other
        for other, priority in enumerate(priorities)
        if priority is not None and priority < own and _entry(cst, other, _OBJECTIVES).size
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


def _constant_rbe(path: Path, dij: Value) -> float:
    if any(isinstance(dij.field(key).first(), Compressed) for key in ("mAlphaDose", "alphaDose")):
        warn(f"{shown(path)}: its biological dose is not linear in the weights, and is not used")
    rbe = dij.field("RBE").scalar()
    if rbe is None or not 0 < rbe < math.inf or rbe == 1:
        return 1.0
    warn(f"{shown(path)}: its physical dose was multiplied by its constant RBE, {rbe:g}")
    return rbe


def _voxel_volume(dij: Value, ct: Value) -> float | None:
    holders = [dij.field("doseGrid")] if dij.field("doseGrid").size else [dij, ct]
    for holder in holders:
        sides = [holder.field("resolution").field(axis).scalar() or 0.0 for axis in _AXES]
        if 0 < math.prod(sides) < math.inf:
            return math.prod(sides) / 1000
    return None


def _axes(grid: Value) -> list[Floats] | None:
    axes = [grid.field(axis).numbers() for axis in _AXES]
    return axes if all(axis.size for axis in axes) else None


def _grids(dij: Value, ct: Value, height: int) -> _Grids:
    dose_axes = _axes(dij.field("doseGrid"))
    ct_axes = _axes(dij.field("ctGrid")) or _axes(ct)
    if dose_axes is None or ct_axes is None:
        # Old cases have no doseGrid: dose was calculated on the CT grid.
        sizes = [dij.field("ctGrid").field("dimensions").numbers(), ct.field("cubeDim").numbers()]
        counts = [np.prod(size) for size in sizes if size.size]
        if any(count != height for count in counts) or (dose_axes and not counts):
            raise InputError(
                "its dose grid is not its CT grid, and it lacks the x, y and z axes of one of them"
            )
        return _Grids((height,), None)
    if math.prod(axis.size for axis in dose_axes) != height:
        raise InputError(f"its dose grid does not have the {height:,} voxels of its dose matrix")
    ct_shape = tuple(axis.size for axis in ct_axes)
    check_count(math.prod(ct_shape), MAX_CT_VOXELS, "CT voxels")
    return _Grids(ct_shape, [_nearest(*pair) for pair in zip(ct_axes, dose_axes, strict=True)])


def _nearest(ct: Floats, dose: Floats) -> Ints:
    """A tie goes to the higher coordinate, as in MATLAB, whatever the rounding of the axes."""
    order = np.argsort(ct)
    steps = np.diff(ct[order])
    if not (np.isfinite(ct).all() and np.isfinite(dose).all() and steps.all()):
        raise InputError("its grid coordinates are repeated, NaN or infinite")
    if ct.size == 1:
        return np.zeros(dose.size, dtype=np.int64)
    slack = 1e-6 * steps.min()
    nearest = order[np.searchsorted(ct[order][:-1] + steps / 2, dose + slack, side="right")]
    outside = (dose + slack < ct.min() - steps[0] / 2) | (dose - slack > ct.max() + steps[-1] / 2)
    return np.where(outside, -1, nearest)
