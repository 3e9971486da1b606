"""matRad's two grids, and which of them a structure's indices are on."""

import math
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fastdvh._core.arrays import Bools, Floats, Ints
from fastdvh._core.errors import InputError
from fastdvh._core.matrix import Grid
from fastdvh._io.guards import MAX_CT_VOXELS, check_count, check_memory, shown, warn
from fastdvh._io.matrix.mat_values import Value
from fastdvh._io.views import grid_of

AXES = "zxy"  # slowest first, in a linear index
_SAMPLE = 1_000_000


class Resampling(NamedTuple):
    """The grid that `cst` is on, and for each axis and dose plane its nearest plane or −1."""

    shape: tuple[int, ...]
    nearest: list[Ints] | None = None  # None if it is the dose grid

    def rows(self, inside: Bools) -> Ints:
        """The dose voxels of a mask."""
        if self.nearest is not None:
            inside = inside.reshape(self.shape)[np.ix_(*self.nearest)]
            for axis, planes in enumerate(self.nearest):
                np.moveaxis(inside, axis, 0)[planes < 0] = False
        return np.flatnonzero(inside)


class RowOrder(NamedTuple):
    """Between voxels in matRad's order and a file's rows, for slices of `nx` by `ny` voxels.

    pyRadPlan transposes each slice as if it were `ny` by `nx`. That is right only for square ones,
    and otherwise is matRad's order transposed twice more.
    """

    nx: int = 1
    ny: int = 1

    def rows(self, voxels: Ints) -> Ints:
        """The row of each voxel."""
        return _transposed(_transposed(voxels, self.nx, self.ny), self.nx, self.ny)

    def voxels(self, rows: Ints) -> Ints:
        """The voxel of each row."""
        return _transposed(_transposed(rows, self.ny, self.nx), self.ny, self.nx)


def _transposed(numbers: Ints, slow: int, fast: int) -> Ints:
    planes, within = np.divmod(numbers, slow * fast)
    return np.asarray(planes * (slow * fast) + within % fast * slow + within // fast)


def row_order(path: Path, dij: Value, ct: Value) -> RowOrder:
    """matRad's own, unless pyRadPlan saved the file: its `dimensions` are x, y, z, not y, x, z."""
    grid = dij.field("doseGrid")
    if not (dij.field("quantities").size or grid.field("direction").size):
        return RowOrder()
    if (ct.field("numOfCtScen").scalar() or 1) > 1 and dij.field("quantities").size:
        raise InputError(
            "pyRadPlan saved it with several CT phases, and then lists voxels in another order. "
            "Give its (dij, cst) in Python"
        )
    nx, ny = grid.field("x").size, grid.field("y").size
    stated = grid.field("dimensions").numbers()[:2].tolist()
    if stated == [ny, nx] or (len(stated) == 2 and stated[0] == stated[1]):
        return RowOrder()
    if stated != [nx, ny]:
        raise InputError(
            "pyRadPlan saved it, and its dose grid does not show the order of its rows"
        )
    warn(
        f"{shown(path)}: pyRadPlan saved it. Version 0.5 shuffles the rows of slices that are not "
        "square, and that was undone"
    )
    return RowOrder(nx, ny)


def resampling(
    path: Path,
    dij: Value,
    ct: Value,
    height: int,
    lists: Callable[[], Iterable[Floats]],
    chosen: str | None,
) -> Resampling:
    """How to get from the structures' `lists` of indices to the matrix's `height` rows."""
    if chosen == "dose":
        return Resampling((height,))
    dose_axes = _axes(dij.field("doseGrid"))
    ct_axes = _axes(dij.field("ctGrid")) or _axes(ct)
    if dose_axes is None or ct_axes is None:
        # Old cases have no doseGrid: dose was calculated on the CT grid.
        sizes = [dij.field("ctGrid").field("dimensions").numbers(), ct.field("cubeDim").numbers()]
        counts = [np.prod(size) for size in sizes if size.size]
        if any(count != height for count in counts) or (dose_axes and not counts):
            raise InputError(
                "its dose grid is not its CT grid, and it lacks the x, y and z axes of one of "
                "them. If its cst was resized to the dose grid, give `cst_grid` dose"
            )
        return Resampling((height,))
    ct_shape, dose_shape = (tuple(axis.size for axis in axes) for axes in (ct_axes, dose_axes))
    if math.prod(dose_shape) != height:
        raise InputError(f"its dose grid does not have the {height:,} voxels of its dose matrix")
    check_count(math.prod(ct_shape), MAX_CT_VOXELS, "CT voxels")
    check_memory(math.prod(ct_shape))
    nearest = [_nearest(*pair) for pair in zip(ct_axes, dose_axes, strict=True)]
    same = all(map(np.array_equal, nearest, map(np.arange, ct_shape)))
    if same or (chosen is None and _was_resized(path, lists, ct_shape, dose_shape)):
        return Resampling((height,))
    return Resampling(ct_shape, nearest)


def spacing(dij: Value, ct: Value) -> tuple[float, ...] | None:
    """A dose voxel's sides in mm."""
    for holder in _dose_grids(dij, ct):
        sides = tuple(holder.field("resolution").field(axis).scalar() or 0.0 for axis in AXES)
        if 0 < math.prod(sides) < math.inf:
            return sides
    return None


def geometry(dij: Value, ct: Value, height: int) -> Grid | None:
    """The dose grid, if the file gives its shape and spacing."""
    sides = spacing(dij, ct)
    for holder in _dose_grids(dij, ct):
        axes = _axes(holder) or []
        if sides is None and axes and min(axis.size for axis in axes) > 1:
            sides = tuple(float(np.ptp(axis)) / (axis.size - 1) for axis in axes)
        stated = (holder.field(key).numbers()[::-1].tolist() for key in ("dimensions", "cubeDim"))
        for shape in ([axis.size for axis in axes], *stated):
            if sides and len(shape) == len(AXES) and math.prod(shape) == height:
                return grid_of(shape, sides, AXES, _origin(axes, shape))
    return None


def _origin(axes: list[Floats], shape: list[int]) -> list[float] | None:
    """A grid runs towards higher coordinates, so one that does not has no origin."""
    rising = [axis.size for axis in axes if (np.diff(axis) > 0).all()] == shape
    return [axis[0] for axis in axes] if rising else None


def _dose_grids(dij: Value, ct: Value) -> list[Value]:
    return [dij.field("doseGrid")] if dij.field("doseGrid").size else [dij, ct]


def _was_resized(
    path: Path,
    lists: Callable[[], Iterable[Floats]],
    ct_shape: tuple[int, ...],
    dose_shape: tuple[int, ...],
) -> bool:
    """matRad_resizeCstToGrid leaves no mark, so only the indices can tell."""
    ct_size, dose_size = math.prod(ct_shape), math.prod(dose_shape)
    highest, on_ct, on_dose = 0.0, 0.0, 0.0
    for listed in lists():
        highest = max(highest, listed.max(initial=0))
        if highest > dose_size:
            return False
        on_ct += _solidity(listed, ct_shape)
        on_dose += _solidity(listed, dose_shape)
    if highest > ct_size or on_dose > 1.25 * on_ct:
        warn(
            f"{shown(path)}: its cst fits the dose grid better than the CT grid, and was read as "
            "already resized; `cst_grid` ct or dose settles it"
        )
        return True
    # On a much larger CT, structures would hardly all lie in the first few slices.
    if not highest or (on_ct > 1.25 * on_dose and ct_size < 2 * dose_size):
        return False
    doubt = "the indices in its cst fit both the CT grid and the dose grid"
    if ct_size >= 2 * dose_size and not on_ct > 1.25 * on_dose:
        raise InputError(f"{doubt}. Give `cst_grid` dose if it was resized, and otherwise ct")
    warn(f"{shown(path)}: {doubt}, and were read on the CT grid; `cst_grid` ct or dose settles it")
    return False


def _solidity(listed: Floats, shape: tuple[int, ...]) -> float:
    """How many voxels have a neighbour along x, and along z. On a wrong grid, an organ is shreds.

    Scattered voxels have a few by chance, which count for nothing.
    """
    some = listed[:_SAMPLE]
    pairs = sum(int(np.isin(some + step, some).sum()) for step in (shape[2], shape[2] * shape[1]))
    return pairs if pairs >= some.size / 2 else 0


def _axes(grid: Value) -> list[Floats] | None:
    axes = [grid.field(axis).numbers() for axis in AXES]
    return axes if all(axis.size for axis in axes) else None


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
