"""Kernels over the rows of a CSR matrix: merging, rescaling and multiplying."""

import numpy as np
import scipy.sparse

from fastdvh._core.arrays import Floats, Ints, Reals, Sparse
from fastdvh._core.jit import kernel

_MIX = np.uint64(0x9E3779B97F4A7C15)


def parts(matrix: Sparse) -> tuple[Ints, Ints, Reals]:
    """Row starts, columns and values as read-only views, so a mapped file needs no recompile."""
    starts = matrix.indptr.astype(np.int64)
    columns = matrix.indices.astype(np.int32, copy=False).view()
    values = matrix.data.view()
    starts.flags.writeable = columns.flags.writeable = values.flags.writeable = False
    return starts, columns, values


def times(matrix: Sparse, weights: Floats) -> Floats:
    """matrix @ weights in double precision. SciPy would first copy a float32 matrix."""
    product = np.empty(matrix.shape[0])
    _times(*parts(matrix), np.array(weights, dtype=np.float64), product)
    return product


def transpose_times(matrix: Sparse, row_weights: Reals) -> Floats:
    """matrix.T @ row_weights in double precision."""
    product = np.zeros(matrix.shape[1])
    _transpose_times(*parts(matrix), np.array(row_weights, dtype=np.float64), product)
    return product


def column_maxima(matrix: Sparse) -> Floats:
    """The largest entry of each column."""
    maxima = np.zeros(matrix.shape[1])
    _column_maxima(*parts(matrix), maxima)
    return maxima


def equal_rows(matrix: Sparse) -> tuple[Ints, Ints]:
    """The first of each set of equal rows, and for every row the number of its set."""
    rows = matrix.shape[0]
    slots = np.full(1 << (2 * rows).bit_length(), -1, dtype=np.int64)
    firsts, sets = np.empty(rows, dtype=np.int64), np.empty(rows, dtype=np.int64)
    starts, columns, values = parts(matrix)
    bits = values.view(f"u{values.itemsize}")
    return firsts[: _group_rows(starts, columns, values, bits, slots, firsts, sets)], sets


def rescaled(matrix: Sparse, rows: Ints, columns: Ints, scales: Floats) -> Sparse:
    """A copy of these rows and columns without stored zeros, each column times its scale."""
    renumbered = np.zeros(matrix.shape[1], dtype=np.int32)
    renumbered[columns] = np.arange(columns.size)
    factors = np.zeros(matrix.shape[1])
    factors[columns] = scales
    source = parts(matrix)
    room = int(np.diff(source[0])[rows].sum())
    starts = np.zeros(rows.size + 1, dtype=np.int64)
    indices, values = np.empty(room, dtype=np.int32), np.empty(room, dtype=matrix.dtype)
    _copy_rows(*source, rows, renumbered, factors, starts, indices, values)
    used = int(starts[-1])
    pointers = starts.astype(np.int32) if used < 2**31 else starts
    return scipy.sparse.csr_array(
        (values[:used], indices[:used], pointers), shape=(rows.size, columns.size)
    )


@kernel
def _times(starts: Ints, columns: Ints, values: Reals, weights: Floats, out: Floats) -> None:
    for row in range(out.size):
        total = 0.0
        for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            total += values[entry] * weights[np.uint32(columns[entry])]
        out[row] = total


@kernel
def _transpose_times(
    starts: Ints, columns: Ints, values: Reals, weights: Floats, out: Floats
) -> None:
    for row in range(weights.size):
        weight = weights[row]
        if weight != 0:
            for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
                out[np.uint32(columns[entry])] += values[entry] * weight


@kernel
def _column_maxima(starts: Ints, columns: Ints, values: Reals, maxima: Floats) -> None:
    for entry in range(starts[-1]):
        column = np.uint32(columns[entry])
        if values[entry] > maxima[column]:
            maxima[column] = values[entry]


@kernel
def _same_row(starts: Ints, columns: Ints, values: Reals, one: int, other: int) -> bool:
    left, right = starts[one], starts[other]
    while True:
        while left < starts[one + 1] and values[left] == 0:
            left += 1
        while right < starts[other + 1] and values[right] == 0:
            right += 1
        if left == starts[one + 1] or right == starts[other + 1]:
            return bool(left == starts[one + 1] and right == starts[other + 1])
        if columns[left] != columns[right] or values[left] != values[right]:
            return False
        left += 1
        right += 1


@kernel
def _group_rows(
    starts: Ints, columns: Ints, values: Reals, bits: Ints, slots: Ints, firsts: Ints, sets: Ints
) -> int:
    """Group by an open-addressed hash table. Rows are compared in full, so no hash is trusted."""
    mask = slots.size - 1
    count = 0
    for row in range(sets.size):
        digest = np.uint64(0)
        for entry in range(starts[row], starts[row + 1]):
            if values[entry] != 0:
                mixed = (np.uint64(columns[entry] + 1) * _MIX) ^ np.uint64(bits[entry])
                mixed = (mixed ^ (mixed >> np.uint64(29))) * _MIX
                digest += mixed ^ (mixed >> np.uint64(32))
        slot = np.int64(digest >> np.uint64(1)) & mask
        while slots[slot] >= 0 and not _same_row(starts, columns, values, firsts[slots[slot]], row):
            slot = (slot + 1) & mask
        if slots[slot] < 0:
            slots[slot], firsts[count] = count, row
            count += 1
        sets[row] = slots[slot]
    return count


@kernel
def _copy_rows(
    starts: Ints,
    columns: Ints,
    values: Reals,
    rows: Ints,
    renumbered: Ints,
    factors: Floats,
    new_starts: Ints,
    new_columns: Ints,
    new_values: Reals,
) -> None:
    used = 0
    for position in range(rows.size):
        row = rows[position]
        for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            column = np.uint32(columns[entry])
            value = values[entry] * factors[column]
            if value != 0:
                new_columns[np.uint64(used)] = renumbered[column]
                new_values[np.uint64(used)] = value
                used += 1
        new_starts[position + 1] = used
