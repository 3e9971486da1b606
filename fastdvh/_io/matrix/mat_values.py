"""MATLAB's values, the same for either version of the file. Contents are read on request."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastdvh._core.arrays import Bools, Floats, Ints
from fastdvh._core.errors import InputError
from fastdvh._core.matrix import View
from fastdvh._io.guards import affordable, check_memory, check_shape
from fastdvh._io.matrix.blocks import (
    BLOCK_ENTRIES,
    Chunk,
    RowFilter,
    assemble,
    dense_block,
    indices,
)
from fastdvh._io.views import checked_view, fits_single


@dataclass
class Value:
    """Any value. This class itself stands for one that is not understood, such as an object."""

    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        """The number of elements."""
        return math.prod(self.shape)

    def field(self, name: str, at: int = 0) -> "Value":
        """A struct's field. A missing one is empty."""
        return EMPTY

    def first(self) -> "Value":
        """A cell's first element, or this value if it is no cell."""
        return self

    def numbers(self) -> Floats:
        """The numbers in a dense array, in MATLAB's order. Other values have none."""
        return np.empty(0)

    def elements(self) -> Iterator["Value"]:
        """A cell's elements, or this value alone if it is no cell."""
        yield self

    def scalar(self) -> float | None:
        """The value, if it is one number."""
        numbers = self.numbers() if self.size == 1 else np.empty(0)
        return float(numbers[0]) if numbers.size else None

    def text(self) -> str:
        """The text in a character array."""
        return ""


EMPTY = Value((0, 0))


@dataclass
class Text(Value):
    """A character array."""

    read: Callable[[], str]

    def text(self) -> str:
        return self.read().strip("\0 ")


@dataclass
class Cell(Value):
    """A cell array. `element` takes a linear index, with the first dimension running fastest."""

    element: Callable[[int], Value]

    def first(self) -> Value:
        return self.element(0) if self.size else EMPTY

    def elements(self) -> Iterator[Value]:
        return map(self.element, range(self.size))


@dataclass
class Struct(Value):
    """A struct array."""

    read: Callable[[str, int], Value]

    def field(self, name: str, at: int = 0) -> Value:
        return self.read(name, at) if at < self.size else EMPTY


@dataclass
class Matrix(Value):
    """A numeric array, sparse or dense."""

    def blocks(self, columns: Bools | None = None) -> Iterator[Chunk]:
        """The chosen columns, by default all, a few at a time."""
        raise NotImplementedError

    def read(
        self,
        keep: RowFilter | None = None,
        columns: Bools | None = None,
        factors: Floats | None = None,
    ) -> View:
        """The rows that a filter keeps, times their `factors`, in the chosen columns."""
        if keep is None:
            return assemble(self.blocks(columns), self.shape[0], factors)
        return assemble(map(keep, self.blocks(columns)), keep.rows.size, factors)

    def _runs(self, columns: Bools | None) -> Sequence[tuple[int, int]]:
        if len(self.shape) != 2:
            raise InputError(f"the dose matrix must be voxels × beamlets, not {self.shape}")
        check_shape(*self.shape)
        if columns is None:
            return [(0, self.shape[1])]
        edges = np.flatnonzero(np.diff(np.r_[False, columns, False])).tolist()
        return list(zip(edges[::2], edges[1::2], strict=True))


@dataclass
class Dense(Matrix):
    """`transposed` gives something that slices like an array, with the dimensions reversed."""

    transposed: Callable[[], Any]

    def numbers(self) -> Floats:
        stored = self.transposed()
        check_memory(16 * self.size)
        return np.asarray(stored[...], dtype=np.float64).ravel()

    def text(self) -> str:
        """Character codes, as in a v7.3 file whose classes could not be read."""
        return "".join(map(chr, self.numbers()[:1000].astype(np.uint16))).strip("\0 ")

    def blocks(self, columns: Bools | None = None) -> Iterator[Chunk]:
        runs, stored = self._runs(columns), self.transposed()
        step = max(BLOCK_ENTRIES // max(self.shape[0], 1), 1)
        if chunks := getattr(stored, "chunks", None):  # so that no chunk is inflated many times
            step = max(step, min(chunks[0], 16 * step))
        for start, end in runs:
            for low in range(start, end, step):
                yield dense_block(_native(stored[low : min(low + step, end)]))


@dataclass
class Compressed(Matrix):
    """A sparse matrix. `parts` gives its column starts, rows and values, to be sliced."""

    parts: Callable[[], tuple[Any, Any, Any]]

    def numbers(self) -> Floats:
        """Only the stored values."""
        starts, _, values = self.parts()
        check_memory(16 * len(values))
        return np.asarray(values[: int(starts[-1])], dtype=np.float64)

    def read(
        self,
        keep: RowFilter | None = None,
        columns: Bools | None = None,
        factors: Floats | None = None,
    ) -> View:
        starts, rows, doses = self._checked_parts()
        in_memory = isinstance(rows, np.ndarray) and rows.dtype == np.int32
        if in_memory and doses.dtype in (np.float32, np.float64) and starts[-1] > 4 * BLOCK_ENTRIES:
            from fastdvh._io.matrix.by_rows import by_rows

            chosen = slice(None) if columns is None else columns
            spans, kept = (starts[:-1][chosen], starts[1:][chosen]), keep.rows if keep else None
            csr = by_rows(*spans, rows, doses, self.shape[0], kept)
            return checked_view(csr, doses.dtype if csr.nnz else None, factors)
        if not affordable(24 * int(starts[-1])):  # Counting first keeps a refusal from coming late.
            entries, single = 0, True
            for block in map(keep, self.blocks(columns)) if keep else self.blocks(columns):
                entries, single = entries + block.doses.size, single and fits_single(block.doses)
            check_memory(2 * entries * (8 if single else 12))
        return super().read(keep, columns, factors)

    def _checked_parts(self) -> tuple[Ints, Any, Any]:
        self._runs(None)
        pointers, rows, doses = self.parts()
        starts = np.asarray(pointers[...]).astype(np.int64)
        if (
            starts.shape != (self.shape[1] + 1,)
            or starts[0] != 0
            or starts[-1] > min(len(rows), len(doses))
            or (starts[1:] < starts[:-1]).any()
        ):
            raise InputError("the dose matrix's index pointers are out of order or out of range")
        check_shape(self.shape[0], self.shape[1], starts[-1])
        return starts, rows, doses

    def blocks(self, columns: Bools | None = None) -> Iterator[Chunk]:
        starts, rows, doses = self._checked_parts()
        for low, end in self._runs(columns):
            while low < end:
                high = int(np.searchsorted(starts, starts[low] + BLOCK_ENTRIES, "right")) - 1
                high = min(max(high, low + 1), end)
                span = slice(int(starts[low]), int(starts[high]))
                check_memory(32 * (span.stop - span.start))
                own = indices(rows[span], self.shape[0], "the dose matrix")
                yield Chunk(np.diff(starts[low : high + 1]), own, _native(doses[span]))
                low = high


def refuse_complex() -> Any:
    """Stands in for the contents of a complex array."""
    raise InputError("it holds complex numbers, and doses must be real")


def _native(array: Any) -> Any:
    return array.astype(array.dtype.newbyteorder("="), copy=False)
