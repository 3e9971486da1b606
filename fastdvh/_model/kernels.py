"""The loops that count and fill a tile of CSR rows, one term at a time.

`cursor` has one entry per row of the tile: first its length, then where its next entry goes.
Subscripts are unsigned, which spares Numba's test for a negative one.
"""

import numpy as np

from fastdvh._core.arrays import Floats, Ints, Reals
from fastdvh._core.jit import kernel


@kernel
def place_rows(cursor: Ints, position: int, starts: Ints) -> None:
    """Turn row lengths into row starts, the first at `position`."""
    for row in range(np.uint64(cursor.size)):
        length = cursor[row]
        cursor[row] = starts[row] = position
        position += length


@kernel
def fill_strided(
    column: int,
    steps: tuple[int, int, int],
    coefficients: Floats,
    coefficient_steps: tuple[int, int, int],
    shape: tuple[int, int, int],
    cursor: Ints,
    columns: Ints,
    values: Floats,
) -> None:
    """Write the non-zero entries (i, j, k) of a regular term to row (i, j)."""
    for i in range(shape[0]):
        row = i * shape[1]
        first, source = column + i * steps[0], i * coefficient_steps[0]
        if shape[2] == 1:
            for j in range(shape[1]):
                value = coefficients[np.uint64(source + j * coefficient_steps[1])]
                if value != 0:
                    at = np.uint64(cursor[np.uint64(row + j)])
                    columns[at], values[at] = first + j * steps[1], value
                    cursor[np.uint64(row + j)] = at + np.uint64(1)
            continue
        for j in range(shape[1]):
            at = np.uint64(cursor[np.uint64(row + j)])
            for k in range(shape[2]):
                offset = j * coefficient_steps[1] + k * coefficient_steps[2]
                value = coefficients[np.uint64(source + offset)]
                if value != 0:
                    columns[at], values[at] = first + j * steps[1] + k * steps[2], value
                    at += np.uint64(1)
            cursor[np.uint64(row + j)] = at


@kernel
def fill_listed(
    starts: Ints,
    indices: Ints,
    entries: Reals,
    offset: int,
    scale: float,
    cursor: Ints,
    columns: Ints,
    values: Floats,
) -> None:
    """Append the rows of a CSR matrix, moved by `offset` columns and times `scale`."""
    for row in range(cursor.size):
        source, at = np.uint64(starts[row]), np.uint64(cursor[row])
        length = np.uint64(starts[row + 1]) - source
        for entry in range(length):
            columns[at + entry] = indices[source + entry] + offset
        for entry in range(length):
            values[at + entry] = entries[source + entry] * scale
        cursor[row] = at + length
