"""Sets of rows of one CSR matrix, which are multiplied and compared without a copy."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Self, TypeAlias

import numpy as np
import scipy.sparse
from numpy.typing import DTypeLike

from fastdvh._core.arrays import Floats, Ints, Reals, Sparse
from fastdvh._core.jit import kernel
from fastdvh._core.phases import first_use
from fastdvh._core.threads import run_jobs, threads_for

Csr: TypeAlias = tuple[Ints, Ints, Reals]  # row starts, columns and values
Chosen: TypeAlias = tuple[Ints, Ints, Reals, Ints]  # and the numbers of some rows
_MIX = np.uint64(0x9E3779B97F4A7C15)


def parts(matrix: Sparse) -> Csr:
    """Row starts, columns and values as read-only views, so a mapped file needs no recompile."""
    starts = matrix.indptr.astype(np.int64)
    columns = matrix.indices.astype(np.int32, copy=False).view()
    values = matrix.data.view()
    starts.flags.writeable = columns.flags.writeable = values.flags.writeable = False
    return starts, columns, values


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows `numbers` of a matrix, in that order.

    With `columns`, only those columns count, each times its entry of `scales`. Products are in
    double precision, and do not depend on the number of threads.
    """

    whole: Sparse
    numbers: Ints  # int64
    columns: Ints | None = None
    scales: Floats | None = None

    @classmethod
    def of(cls, matrix: Sparse) -> Self:
        """Every row."""
        return cls(matrix, np.arange(matrix.shape[0], dtype=np.int64))

    def __getitem__(self, chosen: Ints | slice) -> Self:
        return replace(self, numbers=np.ascontiguousarray(self.numbers[chosen]))

    @property
    def arrays(self) -> Chosen:
        """As kernels take them."""
        return *parts(self.whole), self.numbers

    @cached_property
    def lengths(self) -> Ints:
        """Each row's number of stored entries."""
        return np.asarray(self.whole.indptr[self.numbers + 1] - self.whole.indptr[self.numbers])

    @cached_property
    def entries(self) -> int:
        """The number of stored entries."""
        return int(self.lengths.sum(dtype=np.int64))

    @cached_property
    def factors(self) -> Floats:
        """The scale of each of the whole matrix's columns, or 0 if it does not count."""
        if self.columns is None:
            return np.ones(self.whole.shape[1])
        factors = np.zeros(self.whole.shape[1])
        factors[self.columns] = self.scales
        return factors

    @property
    def width(self) -> int:
        """The number of columns that count."""
        return int(self.whole.shape[1] if self.columns is None else self.columns.size)

    @property
    def counted(self) -> Ints | slice:
        """Those columns, as a subscript."""
        return slice(None) if self.columns is None else self.columns

    @cached_property
    def csr(self) -> Sparse:
        """A `copy` that is made once, and kept."""
        with first_use.apart():
            return self.copy()

    def copy(self, precision: DTypeLike | None = None) -> Sparse:
        """The rows as a matrix of their own, without stored zeros, by default in its precision."""
        precision = self.whole.dtype if precision is None else precision
        renumbered = np.zeros(self.whole.shape[1], dtype=np.int32)
        renumbered[self.counted] = np.arange(self.width)
        starts = np.zeros(self.numbers.size + 1, dtype=np.int64)
        indices, values = (np.empty(self.entries, kind) for kind in (np.int32, precision))
        _copy(self.arrays, renumbered, self.factors, (starts, indices, values))
        used = int(starts[-1])
        pointers = starts.astype(np.int32) if used < 2**31 else starts
        return scipy.sparse.csr_array(
            (values[:used], indices[:used], pointers), shape=(self.numbers.size, self.width)
        )

    def even_parts(self, count: int) -> list[slice]:
        """So many runs of these rows, each with about as many entries."""
        ends = np.searchsorted(np.cumsum(self.lengths), self.entries * np.arange(1, count) / count)
        return [slice(*pair) for pair in pairwise([0, *ends.tolist(), self.numbers.size])]

    def times(self, weights: Reals) -> Floats:
        """The rows times a vector."""
        spread, product = self.factors.copy(), np.empty(self.numbers.size)
        spread[self.counted] *= weights
        threads, arrays = threads_for(self.entries), parts(self.whole)
        runs = self.even_parts(threads) if threads > 1 else [slice(None)]
        jobs = [partial(_times, *arrays, self.numbers[at], spread, product[at]) for at in runs]
        run_jobs(jobs, threads)
        return product

    def transpose_times(self, row_weights: Reals) -> Floats:
        """The sum of the rows, each times its weight."""
        sums = np.zeros(self.whole.shape[1])
        _transpose_times(*parts(self.whole), self.numbers, np.array(row_weights, np.float64), sums)
        return self._kept(sums)

    def column_maxima(self) -> Floats:
        """The largest entry of each column."""
        maxima = np.zeros(self.whole.shape[1])
        _column_maxima(*parts(self.whole), self.numbers, maxima)
        return self._kept(maxima)

    def equal_sets(self) -> tuple[Ints, Ints]:
        """The place of the first of each set of equal rows, and for every row its set's number."""
        count, values = self.numbers.size, parts(self.whole)[2]
        slots = np.full(1 << (2 * count).bit_length(), -1, dtype=np.int64)
        firsts, sets = np.empty(count, dtype=np.int64), np.empty(count, dtype=np.int64)
        bits = values.view(f"u{values.itemsize}")
        found = _group(self.arrays, bits, slots, firsts, sets)
        return firsts[:found], sets

    def _kept(self, by_column: Floats) -> Floats:
        return by_column if self.columns is None else (by_column * self.factors)[self.columns]


@kernel
def _times(
    starts: Ints, columns: Ints, values: Reals, rows: Ints, weights: Floats, out: Floats
) -> None:
    one, two = np.uint64(1), np.uint64(2)
    for at, row in enumerate(rows):
        even = odd = 0.0  # Two sums, so that each addition need not wait for the last.
        entry, end = np.uint64(starts[row]), np.uint64(starts[row + 1])
        while entry + one < end:
            even += values[entry] * weights[np.uint32(columns[entry])]
            odd += values[entry + one] * weights[np.uint32(columns[entry + one])]
            entry += two
        if entry < end:
            even += values[entry] * weights[np.uint32(columns[entry])]
        out[at] = even + odd


@kernel
def _transpose_times(
    starts: Ints, columns: Ints, values: Reals, rows: Ints, weights: Floats, out: Floats
) -> None:
    for at, row in enumerate(rows):
        weight = weights[at]
        if weight != 0:
            for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
                out[np.uint32(columns[entry])] += values[entry] * weight


@kernel
def _column_maxima(starts: Ints, columns: Ints, values: Reals, rows: Ints, maxima: Floats) -> None:
    for row in rows:
        for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            column = np.uint32(columns[entry])
            if values[entry] > maxima[column]:
                maxima[column] = values[entry]


@kernel
def _same_row(chosen: Chosen, one: int, other: int) -> bool:
    starts, columns, values, _ = chosen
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
def _group(chosen: Chosen, bits: Ints, slots: Ints, firsts: Ints, sets: Ints) -> int:
    """Group by an open-addressed hash table. Rows are compared in full, so no hash is trusted."""
    starts, columns, values, rows = chosen
    mask = slots.size - 1
    count = 0
    for at, row in enumerate(rows):
        digest = np.uint64(0)
        for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            mixed = ((np.uint64(columns[entry]) << np.uint64(32)) ^ np.uint64(bits[entry])) * _MIX
            digest += (mixed ^ (mixed >> np.uint64(29))) * np.uint64(values[entry] != 0)
        digest = (digest ^ (digest >> np.uint64(32))) * _MIX
        slot = np.int64(digest >> np.uint64(24)) & mask
        while slots[slot] >= 0 and not _same_row(chosen, rows[firsts[slots[slot]]], row):
            slot = (slot + 1) & mask
        if slots[slot] < 0:
            slots[slot], firsts[count] = count, at
            count += 1
        sets[at] = slots[slot]
    return count


@kernel
def _copy(chosen: Chosen, renumbered: Ints, factors: Floats, new: Csr) -> None:
    starts, columns, values, rows = chosen
    new_starts, new_columns, new_values = new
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
