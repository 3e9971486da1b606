"""A matrix in tiles of four rows by one column.

Neighbouring voxels see nearly the same beamlets, so the tiles are nearly full, and each lane vector
that a product loads serves four rows.
"""

from typing import NamedTuple

import numpy as np

from fastdvh._core.arrays import Ints, Reals, Singles, Sparse
from fastdvh._core.jit import fast_kernel
from fastdvh._core.rows import parts
from fastdvh._search.simd import LANES, add_scaled, load, store, zeros

HEIGHT = 4


class Tiles(NamedTuple):
    """Band b holds rows 4b to 4b + 3, and its tiles run from `starts[b]` to the next."""

    starts: Ints
    columns: Ints
    values: Singles  # a row of four for each tile


def tiled(matrix: Sparse, fullest: float) -> Tiles | None:
    """The matrix as tiles, unless they would hold over `fullest` times its entries."""
    source, bands = parts(matrix), -(-matrix.shape[0] // HEIGHT)
    starts, places = np.zeros(bands + 1, dtype=np.int64), np.empty(matrix.shape[1], dtype=np.int64)
    nothing = Tiles(starts, np.zeros(0, dtype=np.uint32), np.zeros((0, HEIGHT), dtype=np.float32))
    _fill(*source, places, *nothing)
    if HEIGHT * starts[-1] > fullest * matrix.nnz:
        return None
    count = int(starts[-1])
    tiles = Tiles(starts, np.empty(count, dtype=np.uint32), np.zeros((count, HEIGHT), np.float32))
    _fill(*source, places, *tiles)
    return tiles


@fast_kernel
def _fill(
    row_starts: Ints,
    row_columns: Ints,
    row_values: Reals,
    places: Ints,
    starts: Ints,
    columns: Ints,
    values: Singles,
) -> None:
    """Count each band's tiles, and write them too if there is room."""
    places[:] = -1
    count = 0
    for row in range(row_starts.size - 1):
        band = row // HEIGHT
        for at in range(row_starts[row], row_starts[row + 1]):
            column = row_columns[at]
            if places[column] < starts[band]:
                places[column] = count
                count += 1
            if columns.size:
                columns[places[column]] = column
                values[places[column], row % HEIGHT] = row_values[at]
        starts[band + 1] = count


@fast_kernel
def gather(starts: Ints, columns: Ints, values: Singles, weights: Singles, out: Singles) -> None:
    """out = tiles @ weights."""
    last = out.shape[0] - 1
    for band in range(starts.size - 1):
        a, b, c, d = zeros(), zeros(), zeros(), zeros()
        for at in range(np.uint64(starts[band]), np.uint64(starts[band + 1])):
            vector = load(weights, columns[at])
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
def scatter(starts: Ints, columns: Ints, values: Singles, doses: Singles, out: Singles) -> None:
    """out += tilesᵀ @ doses."""
    last = doses.shape[0] - 1
    for band in range(starts.size - 1):
        row = HEIGHT * band
        if all_zero(doses, row, min(row + HEIGHT, last + 1)):
            continue
        a, b = load(doses, row), load(doses, min(row + 1, last))
        c, d = load(doses, min(row + 2, last)), load(doses, min(row + 3, last))
        for at in range(np.uint64(starts[band]), np.uint64(starts[band + 1])):
            total = add_scaled(load(out, columns[at]), values[at, 0], a)
            total = add_scaled(add_scaled(total, values[at, 1], b), values[at, 2], c)
            store(out, columns[at], add_scaled(total, values[at, 3], d))


@fast_kernel
def all_zero(doses: Singles, first: int, end: int) -> bool:
    """Whether these rows are zero in every lane. Most rows of a whole patient are."""
    count = 0
    for row in range(first, end):
        for lane in range(LANES):
            count += doses[row, lane] != 0
    return count == 0
