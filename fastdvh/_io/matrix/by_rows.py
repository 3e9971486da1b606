"""A large CSC matrix as CSR, a band of rows at a time.

SciPy's conversion writes all over the result for each column, and slows once that leaves the cache.
"""

import numpy as np

from fastdvh._core.arrays import Ints, Reals, Sparse
from fastdvh._core.errors import InputError
from fastdvh._core.jit import kernel
from fastdvh._io.guards import check_memory
from fastdvh._io.views import csr_of

_BAND_ENTRIES = 1 << 16
_ENTRIES_PER_VISIT = 32  # A band is large enough that each column's visit pays.


def by_rows(
    starts: Ints, ends: Ints, rows: Ints, doses: Reals, height: int, kept: Ints | None = None
) -> Sparse:
    """The CSR form of the columns that span `starts` to `ends`, in float32 if that is exact.

    `kept` has the rows that are wanted, in order; by default, all. Nothing else is copied.
    """
    starts, ends, rows, doses = starts.astype("i8"), ends.astype("i8"), rows.view(), doses.view()
    rows.flags.writeable = doses.flags.writeable = False  # Then a mapped file needs no recompile.
    kept = np.arange(height) if kept is None else kept
    places = np.full(height, -1, dtype=np.int64)
    places[kept] = 0
    in_range, single = _count(starts, ends, rows, doses, places)
    if not in_range:
        raise InputError(f"the dose matrix has an index out of range: not in 0 to {height - 1}")
    pointers = np.r_[0, np.cumsum(places[kept])]
    places[kept], entries = pointers[:-1], int(pointers[-1])
    dtype = np.dtype(np.float32 if single else np.float64)
    check_memory(entries * (4 + dtype.itemsize), rows.nbytes + doses.nbytes)
    columns, values = np.empty(entries, np.int32), np.empty(entries, dtype)
    bands = max(entries // max(_BAND_ENTRIES, _ENTRIES_PER_VISIT * starts.size), 1)
    cuts = kept[np.searchsorted(pointers[1:], entries * np.arange(1, bands) // bands)]
    _transpose(starts, ends, rows, doses, np.r_[cuts, height], places, columns, values)
    return csr_of(values, columns, pointers, starts.size)


@kernel
def _count(starts: Ints, ends: Ints, rows: Ints, doses: Reals, counts: Ints) -> tuple[bool, bool]:
    """Count the entries of each row whose count is not −1. Are all in range, and all singles?"""
    single = True
    for column in range(starts.size):
        for entry in range(np.uint64(starts[column]), np.uint64(ends[column])):
            row = np.uint32(rows[entry])
            if row >= counts.size:
                return False, False
            if counts[row] >= 0:
                counts[row] += 1
                single &= np.float32(doses[entry]) == doses[entry]
    return True, single


@kernel
def _transpose(
    cursors: Ints,
    ends: Ints,
    rows: Ints,
    doses: Reals,
    band_ends: Ints,
    places: Ints,
    columns: Ints,
    values: Reals,
) -> None:
    """`places` has where each row's next entry goes, or −1."""
    for band_end in band_ends:
        for column in range(cursors.size):
            stop = ends[column]
            for entry in range(np.uint64(cursors[column]), np.uint64(ends[column])):
                row = np.uint32(rows[entry])
                if row >= band_end:
                    stop = np.int64(entry)
                    break
                place = places[row]
                if place >= 0:
                    columns[np.uint64(place)] = column
                    values[np.uint64(place)] = doses[entry]
                    places[row] = place + 1
            cursors[column] = stop
