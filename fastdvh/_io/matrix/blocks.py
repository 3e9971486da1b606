"""Taking structures' rows out of a whole-grid matrix that is read once, in blocks of columns."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy.sparse

from fastdvh._core.arrays import Floats, Ints, Reals, Sparse
from fastdvh._core.errors import InputError
from fastdvh._core.matrix import DoseMatrix
from fastdvh._core.text import quoted
from fastdvh._io.guards import MAX_VOXELS, EmptyStructureError, check_memory, check_shape

BLOCK_ENTRIES = 2**20
_BYTES_PER_ENTRY = 24  # an index and a double, held by column and then by row


class Block(NamedTuple):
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
        self._numbers = np.zeros(int(rows[-1]) + 2, dtype=np.int32)  # 0 means "not kept"
        self._numbers[rows] = np.arange(1, rows.size + 1)

    def numbers(self, rows: Ints) -> Ints:
        """The new number of each row, or −1."""
        return self._numbers.take(rows, mode="clip") - 1

    def __call__(self, block: Block) -> Block:
        numbers = self.numbers(block.rows)
        kept = np.flatnonzero(numbers >= 0)
        counts = np.diff(np.searchsorted(kept, np.cumsum(block.counts)), prepend=0)
        return Block(counts, numbers[kept], block.doses[kept])


class GridCase:
    """Structures that are sets of rows of one large matrix.

    `voxels` finds a structure's rows. `read` makes one pass over the file, and returns the rows
    that a filter keeps with a label for each column.
    """

    def __init__(
        self,
        names: Sequence[str],
        voxels: Callable[[int], Voxels],
        read: Callable[[RowFilter], tuple[Sparse, Sequence[str] | None]],
    ) -> None:
        self._names, self._find, self._read = names, voxels, read
        self._voxels: dict[int, Voxels] = {}

    def prepare(self, positions: Sequence[int]) -> None:
        """Read the rows of all these structures in one pass."""
        self._voxels = {at: self._find(at) for at in positions}
        self._union = _union([voxels.rows for voxels in self._voxels.values()])
        if self._union.size:
            self._matrix, self._beams = self._read(RowFilter(self._union))

    def load(self, at: int) -> DoseMatrix:
        """One structure's matrix."""
        if at not in self._voxels:
            self.prepare([at])
        rows, volumes, unit, outside = self._voxels[at]
        if not rows.size:
            name = quoted(self._names[at])
            raise EmptyStructureError(f"structure {name} has no voxel on the dose grid")
        whole = np.array_equal(rows, self._union)
        own = self._matrix if whole else self._matrix[np.searchsorted(self._union, rows)]
        if outside and volumes is not None:
            starts = np.r_[own.indptr, own.indptr[-1:]]
            own = scipy.sparse.csr_array(
                (own.data, own.indices, starts), shape=(rows.size + 1, own.shape[1])
            )
            volumes = np.r_[volumes, outside]
        return DoseMatrix(
            own, volumes=volumes, volume_unit=unit, name=self._names[at], beams=self._beams
        )


def assemble(blocks: Iterable[Block], height: int) -> Sparse:
    """The blocks side by side, in at most twice the memory of the result."""
    rows: Any = np.empty(0, dtype=np.int32)
    doses: Any = np.empty(0, dtype=np.float32)
    counts: list[Ints] = [np.zeros(1, dtype=np.int64)]
    for block in blocks:
        if block.doses.dtype.kind not in "fiub":
            raise InputError("the dose matrix must hold real numbers")
        if block.doses.size and block.doses.dtype != np.float32:
            doses = doses.astype(np.float64, copy=False)
        start, end = rows.size, rows.size + block.rows.size
        check_memory(end * _BYTES_PER_ENTRY)
        for whole, part in ((rows, block.rows), (doses, block.doses)):
            whole.resize(end, refcheck=False)  # In place: joining a list of parts would copy.
            whole[start:] = part
        counts.append(block.counts)
    starts = np.cumsum(np.concatenate(counts))
    shape = (height, starts.size - 1)
    check_shape(*shape, rows.size)
    if 0 in shape:
        raise InputError(f"the dose matrix is empty: {shape[0]} × {shape[1]}")
    pointers = starts.astype(np.int32) if rows.size < 2**31 else starts
    if rows.size <= BLOCK_ENTRIES:  # Too small to be worth loading a kernel.
        return scipy.sparse.csc_array((doses, rows, pointers), shape=shape).tocsr()
    from fastdvh._io.matrix.by_rows import by_rows

    if rows.view(np.uint32).max() >= height or np.diff(starts).min() < 0 or starts[-1] != rows.size:
        raise InputError("the dose matrix has an index out of range")
    return by_rows(pointers, rows, doses, height)


def dense_block(columns: Any) -> Block:
    """The non-zero entries of an array that has one row per column of the matrix."""
    present = columns != 0
    return Block(present.sum(axis=1), np.nonzero(present)[1], columns[present])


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


def _union(sets: Sequence[Ints]) -> Ints:
    height = max((int(rows.max()) + 1 for rows in sets if rows.size), default=0)
    present = np.zeros(min(height, MAX_VOXELS), dtype=bool)
    for rows in sets:
        present[rows] = True
    return np.flatnonzero(present)
