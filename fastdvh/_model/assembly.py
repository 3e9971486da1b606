"""Count, allocate once and fill: from constraints to CSR arrays, tile by tile."""

from collections.abc import Iterator, Sequence
from functools import partial
from math import prod

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._core.threads import Job, run_jobs, threads_for
from fastdvh._model.expressions import Constraint
from fastdvh._model.kernels import place, repeat_shifted
from fastdvh._model.sparse_model import SparseRows
from fastdvh._model.terms import Strided, Tile

# Each term passes over its tile, so a tile must stay in the cache.
TILE_ENTRIES = 1 << 18
# A block that repeats itself is written from a pattern of this size, which stays in the L1 cache.
PATTERN_ENTRIES = 1 << 10


def count_entries(constraint: Constraint) -> int:
    """The non-zeros of these rows."""
    return sum(term.count() for term in constraint.terms)


def plan_rows(constraints: Sequence[Constraint]) -> tuple[SparseRows, list[Job]]:
    """Untouched arrays of the final size, and independent jobs that fill them."""
    counts = [count_entries(constraint) for constraint in constraints]
    rows = _allocate(sum(prod(constraint.shape) for constraint in constraints), sum(counts))
    jobs: list[Job] = []
    row = position = 0
    for constraint, count in zip(constraints, counts, strict=True):
        if size := prod(constraint.shape):
            jobs += _plan_block(rows, row, position, constraint, count)
        row, position = row + size, position + count
    return rows, jobs


def assemble_rows(*constraints: Constraint) -> SparseRows:
    """The arrays of rows to add to a loaded model."""
    rows, jobs = plan_rows(constraints)
    run_jobs(jobs, threads_for(rows.values.size))
    return rows


def fill_sides(lower: Floats, upper: Floats, row: int, constraint: Constraint) -> None:
    """Write a block's bounds, from `row` on, into arrays of zeros."""
    here = slice(row, row + prod(constraint.shape))
    for side, bound in ((lower, constraint.lower), (upper, constraint.upper)):
        if bound.any():  # Pages never written cost nothing.
            side[here].reshape(constraint.shape)[...] = bound


def _allocate(height: int, entries: int) -> SparseRows:
    starts = np.empty(height + 1, dtype=np.int32)
    starts[-1] = entries
    columns, values = np.empty(entries, dtype=np.int32), np.empty(entries)
    return SparseRows(starts, columns, values, np.zeros(height), np.zeros(height))


def _plan_block(
    rows: SparseRows, row: int, position: int, constraint: Constraint, count: int
) -> Iterator[Job]:
    """Jobs over slices of the block's first axis."""
    size = prod(constraint.shape)
    length = constraint.shape[0] if constraint.shape else 1
    width, done = size // length, 0
    yield partial(fill_sides, rows.lower, rows.upper, row, constraint)

    period = max(length * PATTERN_ENTRIES // (count + size), 1)
    if count and length >= 8 * period and _is_periodic(constraint):
        twice = _allocate(2 * period * width, 2 * period * count // length)
        _fill_tile(twice, 0, 0, (2 * period, width), _tiles(constraint, 0, 2 * period))
        copies, stride = length // period, max(4 * TILE_ENTRIES // twice.values.size, 1)
        for first in range(0, copies, stride):
            yield partial(_repeat, rows, row, position, twice, first, min(first + stride, copies))
        done = copies * period
        position += done * count // length

    stride = max(length * TILE_ENTRIES // (count + size), 1)
    for first in range(done, length, stride):
        last = min(first + stride, length)
        tiles = _tiles(constraint, first, last)
        yield partial(_fill_tile, rows, row + first * width, position, (last - first, width), tiles)
        position += sum(tile.count() for tile in tiles)


def _is_periodic(constraint: Constraint) -> bool:
    """Whether the rows differ along the first axis only by a steady shift of their columns."""
    return all(isinstance(t, Strided) and len(t.coefficients) == 1 for t in constraint.terms)


def _tiles(constraint: Constraint, first: int, last: int) -> list[Tile]:
    return [term.tile(first, last) for term in constraint.terms]


def _fill_tile(
    rows: SparseRows,
    row: int,
    position: int,
    shape: tuple[int, int],
    tiles: list[Tile],
) -> None:
    lengths = np.empty(shape, dtype=np.int32)
    lengths[:] = sum(tile.lengths() for tile in tiles)
    cursor = lengths.ravel()
    place(cursor, position, rows.starts[row : row + cursor.size])
    for tile in tiles:
        tile.fill(cursor, rows.columns, rows.values)


def _repeat(
    rows: SparseRows, row: int, position: int, twice: SparseRows, first: int, last: int
) -> None:
    """Write periods `first` to `last` of a block, given its first two. It is pure streaming."""
    height, entries = twice.lower.size // 2, twice.values.size // 2
    here = slice(position + first * entries, position + last * entries)
    columns, starts = twice.columns[:entries], twice.starts[:height] + np.int32(position)
    repeat_shifted(columns, twice.columns[entries:] - columns, first, rows.columns[here])
    rows.values[here].reshape(-1, entries)[:] = twice.values[:entries]
    shifts = np.full(height, entries, dtype=np.int32)
    repeat_shifted(starts, shifts, first, rows.starts[row + first * height : row + last * height])
