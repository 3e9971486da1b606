"""Taking structures' rows out of a whole-grid matrix that is read once, in blocks of columns."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy.sparse

from fastdvh._core.arrays import Floats, Ints, Reals
from fastdvh._core.errors import InputError
from fastdvh._core.matrix import DoseMatrix, View
from fastdvh._core.text import quoted
from fastdvh._io.guards import EmptyStructureError, check_memory, check_shape
from fastdvh._io.views import checked_view, csr_of, fits_single, union

BLOCK_ENTRIES = 2**20


class Chunk(NamedTuple):
    """Some adjacent columns: the number of entries in each, then those entries."""

    counts: Ints
    rows: Ints
    doses: Reals


class Voxels(NamedTuple):
    """A structure's rows in the whole-grid matrix, each once."""

    rows: Ints
    volumes: Floats | None = None
    volume_unit: Literal["cc"] | None = None
    outside: float = 0.0  # the volume that has no row, because no dose was calculated there


class RowFilter:
    """Keeps the entries in `rows`, which are sorted, and renumbers them from 0."""

    def __init__(self, rows: Ints) -> None:
        self.rows = rows
        self.table = np.full(int(rows[-1]) + 2, -1, dtype=np.int32)  # The last is for all beyond.
        self.table[rows] = np.arange(rows.size)

    def numbers(self, rows: Ints) -> Ints:
        """The new number of each row, or −1."""
        return self.table.take(rows, mode="clip")

    def __call__(self, block: Chunk) -> Chunk:
        numbers = self.numbers(block.rows)
        kept = np.flatnonzero(numbers >= 0)
        counts = np.diff(np.searchsorted(kept, np.cumsum(block.counts)), prepend=0)
        return Chunk(counts, numbers[kept], block.doses[kept])


class GridCase:
    """Structures that are sets of rows of one large matrix.

    `voxels` finds a structure's rows. `read` makes one pass over the file, and returns the rows
    that a filter keeps, with their places, and a label for each column.
    """

    def __init__(
        self,
        names: Sequence[str],
        voxels: Callable[[int], Voxels],
        read: Callable[[RowFilter], tuple[View, Sequence[str] | None]],
    ) -> None:
        self._names, self._find, self._read = names, voxels, read
        self._voxels: dict[int, Voxels] = {}

    def prepare(self, positions: Sequence[int]) -> None:
        """Read the rows of all these structures in one pass."""
        self._voxels = {at: self._find(at) for at in positions}
        sets = [voxels.rows for voxels in self._voxels.values() if voxels.rows.size]
        if not sets:
            return
        self._union = union(sets, max(int(rows.max()) for rows in sets) + 1)
        view, beams = self._read(RowFilter(self._union))
        self._beams = None if beams is None else tuple(beams)
        # The volume that has no dose is one empty row, which no other structure shares.
        self._spilling = [at for at, voxels in self._voxels.items() if voxels.outside]
        self._view = _with_empty_rows(view, len(self._spilling)) if self._spilling else view

    def load(self, at: int) -> DoseMatrix:
        """One structure's matrix."""
        if at not in self._voxels:
            self.prepare([at])
        (rows, volumes, unit, outside), name = self._voxels[at], self._names[at]
        if not rows.size:
            raise EmptyStructureError(f"structure {quoted(name)} has no voxel on the dose grid")
        numbers = np.searchsorted(self._union, rows)
        if outside and volumes is not None:
            numbers = np.r_[numbers, self._union.size + self._spilling.index(at)]
            volumes = np.r_[volumes, outside]
        view = self._view._replace(numbers=numbers)
        return DoseMatrix(view, volumes=volumes, volume_unit=unit, name=name, beams=self._beams)


def _with_empty_rows(view: View, count: int) -> View:
    whole, _, dtype, places = view
    starts = np.pad(whole.indptr, (0, count), "edge")
    if places.cells is not None:
        places = places._replace(cells=np.pad(places.cells, (0, count), constant_values=-1))
    whole = csr_of(whole.data, whole.indices, starts, whole.shape[1])
    return View(whole, np.arange(whole.shape[0]), dtype, places)


def assemble(blocks: Iterable[Chunk], height: int, factors: Floats | None = None) -> View:
    """The blocks side by side, in twice the memory of the result. `factors` multiply the rows."""
    rows: Any = np.empty(0, dtype=np.int32)
    doses: Any = np.empty(0, dtype=np.float32)
    dtype: Any = np.float32
    counts: list[Ints] = [np.zeros(1, dtype=np.int64)]
    for block in blocks:
        if block.doses.dtype.kind not in "fiub":
            raise InputError("the dose matrix must hold real numbers")
        if block.doses.size and block.doses.dtype != np.float32:
            dtype = np.float64
            if doses.dtype != dtype and not fits_single(block.doses.astype(dtype, copy=False)):
                doses = doses.astype(dtype)
        start, end, held = rows.size, rows.size + block.rows.size, rows.nbytes + doses.nbytes
        check_memory(2 * end * (rows.itemsize + doses.itemsize) - held, held)
        for whole, part in ((rows, block.rows), (doses, block.doses)):
            whole.resize(end, refcheck=False)  # In place: joining a list of parts would copy.
            whole[start:] = part
        counts.append(block.counts)
    starts = np.cumsum(np.concatenate(counts))
    shape = (height, starts.size - 1)
    check_shape(*shape, rows.size)
    if 0 in shape:
        raise InputError(f"the dose matrix is empty: {shape[0]} × {shape[1]}")
    if rows.size <= BLOCK_ENTRIES:  # Too small to be worth loading a kernel.
        csr = scipy.sparse.csc_array((doses, rows, starts.astype(np.int32)), shape=shape).tocsr()
    else:
        from fastdvh._io.matrix.by_rows import by_rows

        if np.diff(starts).min() < 0 or starts[-1] != rows.size:
            raise InputError("the dose matrix has an index out of range")
        csr = by_rows(starts[:-1], starts[1:], rows, doses, height)
    del rows, doses, whole
    return checked_view(csr, dtype, factors)


def dense_block(columns: Any) -> Chunk:
    """The non-zero entries of an array that has one row per column of the matrix."""
    present = columns != 0
    return Chunk(present.sum(axis=1), np.nonzero(present)[1], columns[present])


def indices(values: Any, size: int, what: str, first: int = 0) -> Ints:
    """Indices of any numeric type, counted from `first`, as checked 0-based integers."""
    values = np.ravel(values)
    if values.size and not first <= values.min().item() <= values.max().item() < size + first:
        raise InputError(f"{what} has an index out of range: not in {first} to {size + first - 1}")
    whole: Ints = values.astype(np.int64)
    if values.dtype.kind == "f" and (whole != values).any():
        raise InputError(f"{what} has an index that is not a whole number")
    return whole - first if first else whole


def first_occurrences(rows: Ints) -> Ints:
    """`rows` in their order, without repeats."""
    return rows[np.sort(np.unique(rows, return_index=True)[1])]
