"""A matrix in tiles of four rows by one column.

Neighbouring voxels see nearly the same beamlets, so the tiles are nearly full, and each lane vector
that a product loads serves four rows.
"""

from typing import NamedTuple

import numpy as np

from fastdvh._core.arrays import Ints, Singles
from fastdvh._core.jit import fast_kernel
from fastdvh._core.rows import Chosen, Rows
from fastdvh._engine.simd import Width, add_scaled, load, store, zeros

HEIGHT = 4
MOST_ENTRIES = 40_000_000  # Each worker makes its own copy.
_FULLEST = 1.8


class Tiles(NamedTuple):
    """Band b holds rows 4b to 4b + 3, and its tiles run from `starts[b]` to the next."""

    starts: Ints
    columns: Ints
    values: Singles  # a row of four for each tile


def tiled(rows: Rows) -> Tiles | None:
    """A copy of float32 rows as tiles, unless it would be too large or hold too many zeros."""
    if rows.entries > MOST_ENTRIES:
        return None
    count = int(_filled(rows, 0).starts[-1])
    return None if HEIGHT * count > _FULLEST * rows.entries else _filled(rows, count)


def tiles_of(rows: Rows) -> Tiles:
    """A copy of float32 rows as tiles, however many zeros those hold."""
    return _filled(rows, int(_filled(rows, 0).starts[-1]))


def _filled(rows: Rows, count: int) -> Tiles:
    starts = np.zeros(-(-rows.numbers.size // HEIGHT) + 1, np.int64)
    tiles = Tiles(starts, np.empty(count, dtype=np.uint32), np.zeros((count, HEIGHT), np.float32))
    _fill(rows.arrays, np.empty(rows.whole.shape[1], np.int64), tiles)
    return tiles


@fast_kernel
def _fill(chosen: Chosen, places: Ints, tiles: Tiles) -> None:
    """Count each band's tiles, and write them too if there is room."""
    row_starts, row_columns, row_values, rows = chosen
    starts, columns, values = tiles
    places[:] = -1
    count = 0
    for row, number in enumerate(rows):
        band = row // HEIGHT
        for at in range(row_starts[number], row_starts[number + 1]):
            column = row_columns[at]
            if places[column] < starts[band]:
                places[column] = count
                count += 1
            if columns.size:
                columns[places[column]] = column
                values[places[column], row % HEIGHT] = row_values[at]
        starts[band + 1] = count


@fast_kernel
def gather(tiles: Tiles, weights: Singles, out: Singles, width: Width) -> None:
    """out = tiles @ weights."""
    starts, columns, values = tiles
    last = out.shape[0] - 1
    for band in range(starts.size - 1):
        a, b, c, d = zeros(width), zeros(width), zeros(width), zeros(width)
        for at in range(np.uint64(starts[band]), np.uint64(starts[band + 1])):
            vector = load(weights, columns[at], width)
            a = add_scaled(a, values[at, 0], vector)
            b = add_scaled(b, values[at, 1], vector)
            c = add_scaled(c, values[at, 2], vector)
            d = add_scaled(d, values[at, 3], vector)
        row = HEIGHT * band  # Backwards, so that a short last band keeps its own rows.
        store(out, min(row + 3, last), d)
        store(out, min(row + 2, last), c)
        store(out, min(row + 1, last), b)
        store(out, row, a)


@fast_kernel
def scatter(tiles: Tiles, doses: Singles, out: Singles, width: Width) -> None:
    """out += tilesᵀ @ doses."""
    starts, columns, values = tiles
    last = doses.shape[0] - 1
    for band in range(starts.size - 1):
        row = HEIGHT * band
        if all_zero(doses, row, min(row + HEIGHT, last + 1), width):
            continue
        a, b = load(doses, row, width), load(doses, min(row + 1, last), width)
        c, d = load(doses, min(row + 2, last), width), load(doses, min(row + 3, last), width)
        for at in range(np.uint64(starts[band]), np.uint64(starts[band + 1])):
            total = add_scaled(load(out, columns[at], width), values[at, 0], a)
            total = add_scaled(add_scaled(total, values[at, 1], b), values[at, 2], c)
            store(out, columns[at], add_scaled(total, values[at, 3], d))


@fast_kernel
def all_zero(doses: Singles, first: int, end: int, width: Width) -> bool:
    """Whether these rows are zero in every lane. Most rows of a whole patient are."""
    count = 0
    for row in range(first, end):
        for lane in range(len(width)):
            count += doses[row, lane] != 0
    return count == 0
