"""MATLAB's values, the same for either version of the file. Contents are read on request."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastdvh._core.arrays import Bools, Floats
from fastdvh._core.errors import InputError
from fastdvh._io.guards import check_memory, check_shape
from fastdvh._io.matrix.blocks import BLOCK_ENTRIES, Block, dense_block, indices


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

    def blocks(self, columns: Bools | None = None) -> Iterator[Block]:
        """The chosen columns, by default all, a few at a time."""
        raise NotImplementedError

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

    def blocks(self, columns: Bools | None = None) -> Iterator[Block]:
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

    def blocks(self, columns: Bools | None = None) -> Iterator[Block]:
        runs = self._runs(columns)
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
        for low, end in runs:
            while low < end:
                high = int(np.searchsorted(starts, starts[low] + BLOCK_ENTRIES, "right")) - 1
                high = min(max(high, low + 1), end)
                span = slice(int(starts[low]), int(starts[high]))
                check_memory(32 * (span.stop - span.start))
                own = indices(rows[span], self.shape[0], "the dose matrix")
                yield Block(np.diff(starts[low : high + 1]), own, _native(doses[span]))
                low = high


def refuse_complex() -> Any:
    """Stands in for the contents of a complex array."""
    raise InputError("it holds complex numbers, and doses must be real")


def _native(array: Any) -> Any:
    return array.astype(array.dtype.newbyteorder("="), copy=False)
