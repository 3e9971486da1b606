"""A large CSC matrix as CSR, a band of rows at a time.

SciPy's conversion writes all over the result for each column, and slows once that leaves the cache.
"""

import numpy as np
import scipy.sparse

from fastdvh._core.arrays import Ints, Reals, Sparse
from fastdvh._core.jit import kernel

_BAND_ENTRIES = 1 << 16
_ENTRIES_PER_VISIT = 32  # A band is large enough that each column's visit pays.


def by_rows(starts: Ints, rows: Ints, doses: Reals, height: int) -> Sparse:
    """The CSR form of these CSC arrays, whose rows must be in range."""
    width = starts.size - 1
    bands = max(rows.size // max(_BAND_ENTRIES, _ENTRIES_PER_VISIT * width), 1)
    pointers = np.zeros(height + 2, dtype=starts.dtype)
    columns, values = np.empty_like(rows), np.empty_like(doses)
    _transpose(
        starts, rows, doses, -(-height // bands), starts[:-1].copy(), pointers, columns, values
    )
    return scipy.sparse.csr_array((values, columns, pointers[:-1]), shape=(height, width))


@kernel
def _transpose(
    starts: Ints,
    rows: Ints,
    doses: Reals,
    band: int,
    cursors: Ints,
    pointers: Ints,
    columns: Ints,
    values: Reals,
) -> None:
    for entry in range(rows.size):
        pointers[rows[entry] + 2] += 1
    for row in range(2, pointers.size):
        pointers[row] += pointers[row - 1]
    # pointers[row + 1] is now the row's start, and moves on to its end as the row fills.
    for first in range(0, pointers.size - 2, band):
        for column in range(cursors.size):
            entry, end = cursors[column], starts[column + 1]
            while entry < end and rows[entry] < first + band:
                place = pointers[rows[entry] + 1]
                columns[place], values[place] = column, doses[entry]
                pointers[rows[entry] + 1] = place + 1
                entry += 1
            cursors[column] = entry
