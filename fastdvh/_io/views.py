"""Making the one matrix that structures are views of: narrowed, joined, or cut to some beams."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from fastdvh._core.arrays import Floats, Ints, Reals, Sparse
from fastdvh._core.errors import InputError
from fastdvh._core.matrix import DoseMatrix, Grid, Places, View
from fastdvh._io.guards import MAX_CT_VOXELS, check_memory, check_shape
from fastdvh._io.names import chosen_beams


def fits_single(doses: Reals) -> bool:
    """Whether float32 holds these values exactly."""
    with np.errstate(over="ignore", under="ignore"):
        return doses.dtype == np.float32 or bool((doses.astype(np.float32) == doses).all())


def csr_of(doses: Reals, columns: Ints, starts: Ints, width: int) -> Sparse:
    """A matrix on these arrays. With 64-bit pointers, SciPy would widen, and copy, the columns."""
    pointers = starts.astype(np.int32, copy=False) if doses.size < 2**31 else starts
    return scipy.sparse.csr_array((doses, columns, pointers), shape=(starts.size - 1, width))


def checked_view(csr: Sparse, dtype: Any = None, factors: Floats | None = None) -> View:
    """Every row of a reader's own matrix, whose indices are in range, narrowed if that is exact.

    `dtype` is the type that the file gave. `factors` has one factor for all rows, or one for each.
    """
    dtype = np.dtype(dtype or csr.dtype)
    if factors is not None or not csr.has_canonical_format:  # Arithmetic is in the file's type.
        csr = _retyped(csr, dtype)
    if factors is not None:
        lone = factors.size == 1
        csr.data *= float(factors[0]) if lone else np.repeat(factors, np.diff(csr.indptr))
    view = DoseMatrix(csr)._view._replace(dtype=dtype)
    return view._replace(whole=_retyped(view.whole, _narrowest([view])))


def in_one_matrix(matrices: Sequence[DoseMatrix], *, compact: bool = False) -> list[DoseMatrix]:
    """The same structures, where all that have one number of beamlets are views of one matrix.

    With `compact`, even a matrix that they already share is narrowed and loses its unused rows.
    """
    result = list(matrices)
    for width in {matrix.beamlets for matrix in matrices}:
        group = [at for at, matrix in enumerate(matrices) if matrix.beamlets == width]
        views = [matrices[at]._view for at in group]
        if compact or any(view.whole is not views[0].whole for view in views):
            for at, view in zip(group, _joined(views), strict=True):
                result[at] = matrices[at]._with(view)
    return result


def as_edited(matrix: DoseMatrix) -> DoseMatrix:
    """A caller's matrix. If its `csr` is a copy that they have changed or replaced, that counts."""
    view, csr = matrix._view, vars(matrix).get("csr")
    if csr is None or csr is view.whole:
        return matrix
    edited = matrix._with(csr)
    if (edited.voxels, edited.beamlets) == (matrix.voxels, matrix.beamlets):
        edited._view = edited._view._replace(places=_places([view]))
    return edited


def union(sets: Iterable[Ints], height: int) -> Ints:
    """The rows that are in any set, in order."""
    present = np.zeros(height, dtype=bool)
    for rows in sets:
        present[rows] = True
    return np.flatnonzero(present)


class BeamFilter:
    """Keeps the columns of the wanted beams. Successive views of one matrix still share one."""

    def __init__(self, wanted: Sequence[str] | None) -> None:
        self._wanted = wanted
        self._last: tuple[Sparse, tuple[str, ...], Sparse] | None = None

    def __call__(self, matrix: DoseMatrix) -> DoseMatrix:
        if self._wanted is None or tuple(self._wanted) == ("all",):
            return matrix
        if matrix.beams is None:
            raise InputError("it has no beam labels, so `beams` cannot choose among them")
        kept, view = set(chosen_beams(matrix.beams, self._wanted)), matrix._view
        columns = np.flatnonzero([label in kept for label in matrix.beams])
        if self._last is None or self._last[0] is not view.whole or self._last[1] != matrix.beams:
            self._last = view.whole, matrix.beams, view.whole[:, columns]
        places = view.places
        if places.beamlets is not None:
            places = places._replace(beamlets=places.beamlets[columns])
        labels = [label for label in matrix.beams if label in kept]
        return matrix._with(view._replace(whole=self._last[2], places=places), beams=labels)


def _narrowest(views: Sequence[View]) -> Any:
    wide = (view for view in views if view.whole.dtype != np.float32)
    exact = all(fits_single(doses) for view in wide for _, doses in view.pieces())
    return np.dtype(np.float32 if exact else np.float64)


def _retyped(csr: Sparse, dtype: Any) -> Sparse:
    """SciPy's `astype` would copy the columns too, and first sum repeats in the old type."""
    if csr.dtype == dtype:
        return csr
    check_memory(csr.nnz * dtype.itemsize)
    return csr_of(csr.data.astype(dtype), csr.indices, csr.indptr, csr.shape[1])


def _joined(views: Sequence[View]) -> list[View]:
    """Views of one new matrix, which has each row that they use once."""
    sharing: dict[int, list[View]] = {}
    for view in views:
        sharing.setdefault(id(view.whole), []).append(view)
    used = [
        own[0]._replace(numbers=union((view.numbers for view in own), own[0].whole.shape[0]))
        for own in sharing.values()
    ]
    if len(used) == 1 and used[0].numbers.size == used[0].whole.shape[0]:
        whole = _retyped(used[0].whole, _narrowest(used))
    else:
        whole = _stacked(used)
    firsts = np.cumsum([0, *(view.numbers.size for view in used)])
    moved, places = dict(zip(sharing, zip(firsts, used, strict=False), strict=True)), _places(used)
    return [
        View(whole, first + kept.numbers.searchsorted(view.numbers), view.dtype, places)
        for view in views
        for first, kept in [moved[id(view.whole)]]
    ]


def _stacked(views: Sequence[View]) -> Sparse:
    starts = np.cumsum(np.concatenate([[0], *(np.diff(view.starts) for view in views)]))
    entries, width, dtype = int(starts[-1]), views[0].whole.shape[1], _narrowest(views)
    check_shape(starts.size - 1, width, entries)
    check_memory(entries * (4 + dtype.itemsize))
    columns, doses, end = np.empty(entries, np.int32), np.empty(entries, dtype), 0
    for own_columns, own_doses in (piece for view in views for piece in view.pieces()):
        start, end = end, end + own_doses.size
        columns[start:end], doses[start:end] = own_columns, own_doses
    return csr_of(doses, columns, starts, width)


def _places(views: Sequence[View]) -> Places:
    """Those of the stacked rows, where all the views agree."""
    grid, _, beamlets, fractions, _ = views[0].places
    aside = all(view.places.side_volumes for view in views)
    cells = [view.places.cells[view.numbers] for view in views if view.places.cells is not None]
    if not all(np.array_equal(view.places.beamlets, beamlets) for view in views):  # type: ignore[arg-type]
        beamlets = None
    if not cells or any(view.places.grid != grid for view in views):
        return Places(beamlets=beamlets, fractions=fractions, side_volumes=aside)
    return Places(grid, np.concatenate(cells), beamlets, fractions, aside)


def grid_of(shape: Any, spacing: Any, axes: Any, origin: Any = None) -> Grid | None:
    """A grid from a file's numbers, or None if they cannot be one."""
    grid = Grid(tuple(map(int, shape)), tuple(map(float, spacing)), str(axes))
    if sorted(grid.axes) != ["x", "y", "z"] or not len(grid.shape) == len(grid.spacing) == 3:
        return None
    if not all(0 < size < math.inf for size in (*grid.shape, *grid.spacing)):
        return None
    if math.prod(grid.shape) > MAX_CT_VOXELS or grid.shape != tuple(shape):
        return None
    known = origin is not None and len(origin) == 3 and all(map(math.isfinite, origin))
    return grid._replace(origin=tuple(map(float, origin))) if known else grid


def placed_beamlets(*columns: Any) -> Floats | None:
    """`Places.beamlets` from x, y, width and height, or None if they cannot be that."""
    table = np.stack(np.broadcast_arrays(*columns), axis=1, dtype=np.float64)
    return table if np.isfinite(table).all() and (table[:, 2:] >= 0).all() else None
