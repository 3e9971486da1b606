"""The ways that an array of linear expressions describes its entries without storing them."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any, Self, TypeAlias

import numpy as np

from fastdvh._core.arrays import Floats, Ints, Reals
from fastdvh._core.rows import Rows
from fastdvh._model import kernels
from fastdvh._model.kernels import Shape, StridedArrays


def frozen(array: Any, dtype: Any = None) -> Any:
    """A read-only, contiguous view, so that each kernel is compiled for one kind of array."""
    view = np.ascontiguousarray(array, dtype=dtype).view()
    view.flags.writeable = False
    return view


@dataclass(frozen=True)
class Strided:
    """Entries whose column is an affine function of their subscripts.

    `shape` is the expression's, then the number of entries summed in each row. `coefficients` has
    as many axes, each of that length or of length 1.
    """

    column: int
    steps: Shape
    shape: Shape
    coefficients: Floats

    @property
    def span(self) -> tuple[int, int]:
        """The least and the greatest column."""
        moves = [step * (size - 1) for step, size in zip(self.steps, self.shape, strict=True)]
        return (
            self.column + sum(move for move in moves if move < 0),
            self.column + sum(move for move in moves if move > 0),
        )

    def is_finite(self) -> bool:
        """Whether every coefficient is."""
        return bool(np.isfinite(self.coefficients).all())

    def times(self, factor: Floats) -> Self:
        """Each row times its factor."""
        return replace(self, coefficients=self.coefficients * factor[..., None])

    def broadcast(self, shape: Shape) -> "Strided":
        """The rows repeated as NumPy would."""
        extra = len(shape) + 1 - len(self.shape)
        kept = (0 if size == 1 else step for step, size in zip(self.steps, self.shape, strict=True))
        coefficients = self.coefficients[(None,) * extra]
        return Strided(self.column, (0,) * extra + (*kept,), (*shape, self.shape[-1]), coefficients)

    def sliced(self, keys: tuple[int | slice | None, ...]) -> "Strided":
        """The rows under a basic subscript that names every axis."""
        column, steps, shape, picks, axis = self.column, [], [], [], 0
        for key in keys:
            pick = key
            if key is None:
                steps.append(0)
                shape.append(1)
            else:
                taken = range(self.shape[axis])[key]
                shared = self.coefficients.shape[axis] == 1
                if isinstance(taken, range):
                    steps.append(self.steps[axis] * taken.step)
                    shape.append(len(taken))
                    taken, pick = taken.start, slice(None) if shared else key
                elif shared:
                    pick = 0
                column += taken * self.steps[axis]
                axis += 1
            picks.append(pick)
        coefficients = self.coefficients[tuple(picks)]
        return Strided(column, (*steps, self.steps[-1]), (*shape, self.shape[-1]), coefficients)

    def summed(self, axis: int) -> "Strided | None":
        """The rows added along an axis, or None if the result is not regular."""
        if self.shape[-1] != 1 or (self.steps[axis] == 0 and self.shape[axis] > 1):
            return None

        def moved(sizes: Shape) -> Shape:
            return (*sizes[:axis], *sizes[axis + 1 : -1], sizes[axis])

        coefficients = np.moveaxis(self.coefficients[..., 0], axis, -1)
        return Strided(self.column, moved(self.steps), moved(self.shape), coefficients)

    def columns(self) -> Ints:
        """The column of every entry, as an array of `shape`."""
        columns = np.array(self.column)
        for step, size in zip(self.steps, self.shape, strict=True):
            columns = columns[..., None] + step * np.arange(size)
        return columns

    def listed(self, rows: Ints | None = None) -> "Listed":
        """The same entries, stored: of all rows, or of these flat row numbers."""
        flat = (prod(self.shape[:-1]), self.shape[-1])
        columns = self.columns().reshape(flat)
        values = np.broadcast_to(self.coefficients, self.shape).reshape(flat)
        if rows is not None:
            columns, values = columns[rows], values[rows]
        starts = np.arange(len(columns) + 1) * flat[1]
        return Listed.of(starts, columns.ravel(), values.ravel(), 0, self.span)

    def tile(self, first: int, last: int) -> "StridedTile":
        """The rows from `first` to `last` along the first axis."""
        pad = 3 - len(self.shape)
        coefficients = self.coefficients
        if pad < 2 and len(coefficients) > 1:
            coefficients = coefficients[first:last]
        steps = (*self.steps[:-1], *(0,) * pad, self.steps[-1])
        shape = (last - first, 1 if pad else self.shape[1], self.shape[-1])
        sizes = (*coefficients.shape[:-1], *(1,) * pad, coefficients.shape[-1])
        column = self.column + first * steps[0]
        return StridedTile(column, steps, shape, coefficients.reshape(sizes), self.has_zeros)

    @cached_property
    def has_zeros(self) -> bool:
        """Whether any coefficient is zero."""
        return not self.coefficients.all()

    def count(self) -> int:
        """The number of non-zero entries."""
        if not self.has_zeros:
            return prod(self.shape)
        return int(np.count_nonzero(self.coefficients)) * (
            prod(self.shape) // self.coefficients.size
        )

    def count_columns(self, cursor: Ints) -> None:
        """Count the entries in their columns."""
        kernels.count_strided(self._along_columns()[0], cursor)

    def scatter(self, row: int, cursor: Ints, rows: Ints, values: Floats) -> None:
        """Append the entries to their columns. The first row is `row`."""
        layout, row_steps = self._along_columns()
        kernels.scatter_strided(layout, row, row_steps, cursor, rows, values)

    def _along_columns(self) -> tuple[StridedArrays, Shape]:
        """The layout and the rows' steps, with the axes in the order that walks the columns."""
        whole = self.tile(0, self.shape[0] if len(self.shape) > 1 else 1)
        column, steps, flat, sources, shape = whole.layout()
        axes = sorted(range(3), key=lambda axis: (shape[axis] > 1, -abs(steps[axis])))
        steps, sources, shape, row_steps = (
            tuple(sizes[axis] for axis in axes)
            for sizes in (steps, sources, shape, (shape[1], 1, 0))
        )
        return (column, steps, flat, sources, shape), row_steps


@dataclass(frozen=True)
class StridedTile(Strided):
    """A `Strided` with exactly three axes, as the kernel takes it."""

    has_zeros: bool = True  # Known from the whole term, so no tile is searched again.

    def lengths(self) -> Ints:
        """The entries in each row, as an array that broadcasts to the tile's rows."""
        if not self.has_zeros:
            return np.array(self.shape[2])
        repeats = self.shape[2] if self.coefficients.shape[2] == 1 else 1
        lengths: Ints = (self.coefficients != 0).sum(axis=2) * repeats
        return lengths

    def layout(self) -> StridedArrays:
        """The term as the kernels take it."""
        a, b, c = self.coefficients.shape
        steps = (b * c * (a > 1), c * (b > 1), int(c > 1))
        return self.column, self.steps, frozen(self.coefficients).ravel(), steps, self.shape

    def fill(self, cursor: Ints, columns: Ints, values: Floats) -> None:
        """Append the entries to their rows."""
        kernels.fill_strided(self.layout(), self.has_zeros, cursor, columns, values)


@dataclass(frozen=True)
class Listed:
    """Entries stored as CSR, one row per expression in C order, with no zeros among them."""

    starts: Ints
    indices: Ints
    entries: Reals
    offset: int
    span: tuple[int, int]
    finite: bool
    scale: float = 1.0
    width: int = 1  # rows per step along the expression's first axis

    @classmethod
    def of(
        cls, starts: Ints, indices: Ints, entries: Reals, offset: int, span: tuple[int, int]
    ) -> Self:
        """A term over these arrays, which are copied only to drop zeros or to change type."""
        entries = frozen(entries, np.float32 if entries.dtype == np.float32 else np.float64)
        has_zeros, finite = kernels.survey(entries)
        if has_zeros:
            kept = entries != 0
            starts = np.concatenate([[0], np.cumsum(kept)])[starts]
            indices, entries = indices[kept], frozen(entries[kept])
        stored = frozen(starts, np.int64), frozen(indices, np.int32), entries
        return cls(*stored, offset, span, finite)

    def is_finite(self) -> bool:
        """Whether every coefficient is."""
        return self.finite and bool(np.isfinite(self.scale))

    def times(self, factor: Floats) -> Self:
        """Each row times its factor: one for all, or one for each."""
        if factor.size == 1 and factor.item() != 0:
            return replace(self, scale=self.scale * factor.item())
        lengths = np.diff(self.starts)
        factors = np.repeat(np.broadcast_to(factor.ravel() * self.scale, lengths.shape), lengths)
        return self.of(self.starts, self.indices, self.entries * factors, self.offset, self.span)

    def listed(self, rows: Ints | None = None) -> Self:
        """These flat row numbers, or all rows."""
        if rows is None:
            return self
        lengths = np.diff(self.starts)[rows]
        starts = np.concatenate([[0], np.cumsum(lengths)])
        taken = np.repeat(self.starts[rows] - starts[:-1], lengths) + np.arange(starts[-1])
        picked = self.of(starts, self.indices[taken], self.entries[taken], self.offset, self.span)
        return replace(picked, scale=self.scale)

    def tile(self, first: int, last: int) -> Self:
        """The rows from `first` to `last` along the first axis."""
        return replace(self, starts=self.starts[first * self.width : last * self.width + 1])

    def count(self) -> int:
        """The number of non-zero entries."""
        return int(self.starts[-1] - self.starts[0])

    def lengths(self) -> Ints:
        """The entries in each row."""
        return np.diff(self.starts).reshape(-1, self.width)

    def fill(self, cursor: Ints, columns: Ints, values: Floats) -> None:
        """Append the entries to their rows."""
        stored = self.starts, self.indices, self.entries, self.offset, self.scale
        kernels.fill_listed(stored, cursor, columns, values)

    def count_columns(self, cursor: Ints) -> None:
        """Count the entries in their columns."""
        kernels.count_listed(self.indices[self.starts[0] : self.starts[-1]], self.offset, cursor)

    def scatter(self, row: int, cursor: Ints, rows: Ints, values: Floats) -> None:
        """Append the entries to their columns. The first row is `row`."""
        stored = self.starts, self.indices, self.entries, self.offset, self.scale
        kernels.scatter_listed(stored, row, cursor, rows, values)


@dataclass(frozen=True)
class Picked:
    """Rows of a finite matrix over consecutive variables, read from where they are stored."""

    rows: Rows
    offset: int
    by_row: Ints  # the non-zero entries of each row
    by_column: Ints  # and of each column that counts
    scale: float = 1.0

    @classmethod
    def of(cls, rows: Rows, offset: int) -> Self:
        """A term over these rows, whose first column is the variable `offset`."""
        by_row = np.empty(rows.numbers.size, dtype=np.int64)
        by_column = np.zeros(rows.whole.shape[1], dtype=np.int64)
        kernels.count_picked(rows.arrays, rows.factors, by_row, by_column)
        return cls(rows, offset, by_row, by_column[rows.counted])

    @property
    def span(self) -> tuple[int, int]:
        """The least and the greatest column."""
        return self.offset, self.offset + self.rows.width - 1

    def is_finite(self) -> bool:
        """Whether every coefficient is."""
        return bool(np.isfinite(self.scale))

    def times(self, factor: Floats) -> "Picked | Listed":
        """Each row times its factor: one for all, or one for each."""
        if factor.size == 1 and factor.item() != 0:
            return replace(self, scale=self.scale * factor.item())
        return self.listed().times(factor)

    def listed(self, rows: Ints | slice | None = None) -> Listed:
        """A copy of these rows, or of all."""
        copy = (self.rows if rows is None else self.rows[rows]).copy(np.float64)
        stored = Listed.of(copy.indptr, copy.indices, copy.data, self.offset, self.span)
        return replace(stored, scale=self.scale)

    def tile(self, first: int, last: int) -> "PickedTile":
        """The rows from `first` to `last`."""
        return PickedTile(self, slice(first, last))

    def count(self) -> int:
        """The number of non-zero entries."""
        return int(self.by_row.sum())

    def count_columns(self, cursor: Ints) -> None:
        """Count the entries in their columns."""
        cursor[self.offset : self.offset + self.rows.width] += self.by_column

    def scatter(self, row: int, cursor: Ints, rows: Ints, values: Floats) -> None:
        """Append the entries to their columns. The first row is `row`."""
        stored, own = self.rows, cursor[self.offset : self.offset + self.rows.width]
        spread = np.zeros(stored.whole.shape[1], dtype=cursor.dtype)
        spread[stored.counted] = own
        kernels.scatter_picked(stored.arrays, stored.factors, self.scale, row, spread, rows, values)
        own[:] = spread[stored.counted]


@dataclass(frozen=True)
class PickedTile:
    """Some rows of a `Picked`. They are copied only while they are written, and stay in cache."""

    term: Picked
    rows: slice

    def count(self) -> int:
        """The number of non-zero entries."""
        return int(self.lengths().sum())

    def lengths(self) -> Ints:
        """The entries in each row."""
        return self.term.by_row[self.rows, None]

    def fill(self, cursor: Ints, columns: Ints, values: Floats) -> None:
        """Append the entries to their rows."""
        self.term.listed(self.rows).fill(cursor, columns, values)


Term: TypeAlias = Strided | Listed | Picked
Tile: TypeAlias = StridedTile | Listed | PickedTile
