"""The loops that count and fill CSR rows or CSC columns, one term at a time.

`cursor` has one entry per row or column: first its length, then where its next entry goes.
Subscripts are unsigned, which spares Numba's test for a negative one.
"""

from typing import TypeAlias

import numpy as np

from fastdvh._core.arrays import Floats, Ints, Reals
from fastdvh._core.jit import kernel
from fastdvh._core.rows import Chosen

Shape: TypeAlias = tuple[int, ...]
# A regular term's first column and its steps, its coefficients and their steps, and its shape.
StridedArrays: TypeAlias = tuple[int, Shape, Floats, Shape, Shape]
ListedArrays: TypeAlias = tuple[Ints, Ints, Reals, int, float]  # CSR, a column offset and a scale


@kernel
def survey(entries: Reals) -> tuple[bool, bool]:
    """Whether any entry is zero, and whether all are finite, from one pass that vectorises."""
    zero, finite = False, True
    for at in range(np.uint64(entries.size)):
        zero |= entries[at] == 0
        finite &= entries[at] - entries[at] == 0
    return zero, finite


@kernel
def place(cursor: Ints, position: int, starts: Ints) -> int:
    """Turn lengths into starts, the first at `position`, and return where the last ends."""
    for at in range(np.uint64(cursor.size)):
        length = cursor[at]
        cursor[at] = starts[at] = position
        position += length
    return position


@kernel
def fill_strided(
    term: StridedArrays, has_zeros: bool, cursor: Ints, columns: Ints, values: Floats
) -> None:
    """Write the non-zero entries (i, j, k) of a regular term to row (i, j)."""
    column, steps, coefficients, coefficient_steps, shape = term
    length, step = np.uint64(shape[2]), np.int32(steps[2])
    for i in range(shape[0]):
        for j in range(shape[1]):
            row = np.uint64(i * shape[1] + j)
            at, first = np.uint64(cursor[row]), np.int32(column + i * steps[0] + j * steps[1])
            source = np.uint64(i * coefficient_steps[0] + j * coefficient_steps[1])
            if has_zeros or coefficient_steps[2] == 0:
                for k in range(length):
                    value = coefficients[source + k * np.uint64(coefficient_steps[2])]
                    if value != 0:
                        columns[at], values[at] = first + np.int32(k) * step, value
                        at += np.uint64(1)
            else:  # With no branch and no stride, these loops vectorise.
                for k in range(length):
                    columns[at + k] = first + np.int32(k) * step
                for k in range(length):
                    values[at + k] = coefficients[source + k]
                at += length
            cursor[row] = at


@kernel
def fill_listed(term: ListedArrays, cursor: Ints, columns: Ints, values: Floats) -> None:
    """Append the rows of a CSR matrix, moved by `offset` columns and times `scale`."""
    starts, indices, entries, offset, scale = term
    for row in range(cursor.size):
        source, at = np.uint64(starts[row]), np.uint64(cursor[row])
        length = np.uint64(starts[row + 1]) - source
        for entry in range(length):
            columns[at + entry] = indices[source + entry] + offset
        for entry in range(length):
            values[at + entry] = entries[source + entry] * scale
        cursor[row] = at + length


@kernel
def repeat_shifted(pattern: Ints, shifts: Ints, first: int, out: Ints) -> None:
    """Fill `out` with copies of a pattern, copy number c being pattern + c × shifts."""
    size = np.uint64(pattern.size)
    for copy in range(out.size // pattern.size):
        at, times = np.uint64(copy) * size, np.int32(first + copy)
        for entry in range(size):
            out[at + entry] = pattern[entry] + times * shifts[entry]


@kernel
def count_strided(term: StridedArrays, cursor: Ints) -> None:
    """Count the non-zero entries (i, j, k) of a regular term in their columns."""
    column, steps, coefficients, coefficient_steps, shape = term
    for i in range(shape[0]):
        for j in range(shape[1]):
            first = column + i * steps[0] + j * steps[1]
            source = i * coefficient_steps[0] + j * coefficient_steps[1]
            for k in range(shape[2]):
                value = coefficients[np.uint64(source + k * coefficient_steps[2])]
                cursor[np.uint64(first + k * steps[2])] += value != 0


@kernel
def scatter_strided(
    term: StridedArrays, row: int, row_steps: Shape, cursor: Ints, rows: Ints, values: Floats
) -> None:
    """Append the non-zero entries (i, j, k) of a regular term to their columns."""
    column, steps, coefficients, coefficient_steps, shape = term
    for i in range(shape[0]):
        for j in range(shape[1]):
            first = column + i * steps[0] + j * steps[1]
            source = i * coefficient_steps[0] + j * coefficient_steps[1]
            top = row + i * row_steps[0] + j * row_steps[1]
            for k in range(shape[2]):
                value = coefficients[np.uint64(source + k * coefficient_steps[2])]
                if value != 0:
                    own = np.uint64(first + k * steps[2])
                    at = np.uint64(cursor[own])
                    rows[at], values[at] = top + k * row_steps[2], value
                    cursor[own] = at + np.uint64(1)


@kernel
def count_listed(indices: Ints, offset: int, cursor: Ints) -> None:
    """Count a CSR matrix's entries in their columns, moved by `offset`."""
    for index in indices:
        cursor[np.uint64(index + offset)] += 1


@kernel
def scatter_listed(term: ListedArrays, row: int, cursor: Ints, rows: Ints, values: Floats) -> None:
    """Append a CSR matrix's entries to their columns. Its first row is `row`."""
    starts, indices, entries, offset, scale = term
    for line in range(starts.size - 1):
        for entry in range(np.uint64(starts[line]), np.uint64(starts[line + 1])):
            own = np.uint64(indices[entry] + offset)
            at = np.uint64(cursor[own])
            rows[at], values[at] = row + line, entries[entry] * scale
            cursor[own] = at + np.uint64(1)


@kernel
def count_picked(chosen: Chosen, factors: Floats, by_row: Ints, by_column: Ints) -> None:
    """Count the non-zero entries of some rows of a CSR matrix, each times its column's factor."""
    starts, indices, entries, picks = chosen
    for line, pick in enumerate(picks):
        length = 0
        for entry in range(np.uint64(starts[pick]), np.uint64(starts[pick + 1])):
            column = np.uint32(indices[entry])
            counts = entries[entry] * factors[column] != 0
            by_column[column] += counts
            length += counts
        by_row[line] = length


@kernel
def scatter_picked(
    chosen: Chosen,
    factors: Floats,
    scale: float,
    row: int,
    cursor: Ints,
    rows: Ints,
    values: Floats,
) -> None:
    """Append those entries, times `scale`, to their columns. The first row is `row`."""
    starts, indices, entries, picks = chosen
    for line, pick in enumerate(picks):
        for entry in range(np.uint64(starts[pick]), np.uint64(starts[pick + 1])):
            column = np.uint32(indices[entry])
            value = entries[entry] * factors[column]
            if value != 0:
                at = np.uint64(cursor[column])
                rows[at], values[at] = row + line, value * scale
                cursor[column] = at + np.uint64(1)
