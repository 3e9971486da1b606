"""Matrix products over all lanes at once. They guide the search; no proof uses them."""

import numpy as np

from fastdvh._core.arrays import Ints, Reals, Singles, Sparse
from fastdvh._core.jit import fast_kernel
from fastdvh._core.rows import parts
from fastdvh._proofs.sizes import LARGEST_TILED
from fastdvh._search import tiles
from fastdvh._search.simd import LANES, add_scaled, load, store, zeros
from fastdvh._search.tiles import all_zero

_CACHE_LINE = 64
_FULLEST = 1.8


def lane_array(rows: int) -> Singles:
    """Zeros of shape (rows, LANES), each row on a cache line of its own."""
    raw = np.zeros((rows + 1) * LANES, dtype=np.float32)
    skip = -raw.ctypes.data % _CACHE_LINE // raw.itemsize
    return raw[skip : skip + rows * LANES].reshape(rows, LANES)


class LaneMatrix:
    """CSR matrices stacked on top of one another. Each is copied into tiles where that pays."""

    def __init__(self, *matrices: Sparse, tile: bool = True) -> None:
        ends = np.cumsum([matrix.shape[0] for matrix in matrices])
        tile &= sum(matrix.nnz for matrix in matrices) <= LARGEST_TILED
        self._blocks = [
            (parts(matrix), slice(end - matrix.shape[0], end))
            for matrix, end in zip(matrices, ends.tolist(), strict=True)
        ]
        self._tiles = [tiles.tiled(matrix, _FULLEST) if tile else None for matrix in matrices]
        self.rows, self.columns = int(ends[-1]), int(matrices[0].shape[1])

    def times(self, weights: Singles, out: Singles) -> Singles:
        """out = A @ weights."""
        for (arrays, rows), tiled in zip(self._blocks, self._tiles, strict=True):
            if tiled is None:
                _gather(*arrays, weights, out[rows])
            else:
                tiles.gather(*tiled, weights, out[rows])
        return out

    def transpose_times(self, doses: Singles, out: Singles) -> Singles:
        """out = Aᵀ @ doses."""
        out.fill(0)
        for (arrays, rows), tiled in zip(self._blocks, self._tiles, strict=True):
            if tiled is None:
                _scatter(*arrays, doses[rows], out)
            else:
                tiles.scatter(*tiled, doses[rows], out)
        return out

    def column_squares(self, row_weights: Singles) -> Reals:
        """Σ_i row_weights_i A_ij², for each column."""
        squares = np.zeros(self.columns)
        for arrays, rows in self._blocks:
            _add_squares(*arrays, row_weights[rows], squares)
        return squares


@fast_kernel
def _gather(starts: Ints, columns: Ints, values: Reals, weights: Singles, out: Singles) -> None:
    one, two, three, four = np.uint64(1), np.uint64(2), np.uint64(3), np.uint64(4)
    for row in range(out.shape[0]):
        # Four running sums hide the latency of each multiply-add.
        a, b, c, d = zeros(), zeros(), zeros(), zeros()
        at, end = np.uint64(starts[row]), np.uint64(starts[row + 1])
        while at + three < end:
            a = add_scaled(a, values[at], load(weights, columns[at]))
            b = add_scaled(b, values[at + one], load(weights, columns[at + one]))
            c = add_scaled(c, values[at + two], load(weights, columns[at + two]))
            d = add_scaled(d, values[at + three], load(weights, columns[at + three]))
            at += four
        while at < end:
            a = add_scaled(a, values[at], load(weights, columns[at]))
            at += one
        store(out, row, add_scaled(add_scaled(a, 1, b), 1, add_scaled(c, 1, d)))


@fast_kernel
def _scatter(starts: Ints, columns: Ints, values: Reals, doses: Singles, out: Singles) -> None:
    for row in range(doses.shape[0]):
        if all_zero(doses, row, row + 1):
            continue
        dose = load(doses, row)
        for at in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            store(out, columns[at], add_scaled(load(out, columns[at]), values[at], dose))


@fast_kernel
def _add_squares(
    starts: Ints, columns: Ints, values: Reals, row_weights: Singles, squares: Reals
) -> None:
    for row in range(row_weights.size):
        for at in range(starts[row], starts[row + 1]):
            squares[columns[at]] += row_weights[row] * values[at] * values[at]


@fast_kernel
def dense_times(matrix: Singles, vectors: Singles, out: Singles) -> None:
    """out = matrix @ vectors. BLAS would repack the matrix on every call for so few lanes."""
    last = matrix.shape[0] - 1
    for first in range(0, last + 1, 4):
        second, third, fourth = min(first + 1, last), min(first + 2, last), min(first + 3, last)
        row_a, row_b, row_c, row_d = matrix[first], matrix[second], matrix[third], matrix[fourth]
        a, b, c, d = zeros(), zeros(), zeros(), zeros()
        for column in range(matrix.shape[1]):
            vector = load(vectors, column)
            a = add_scaled(a, row_a[column], vector)
            b = add_scaled(b, row_b[column], vector)
            c = add_scaled(c, row_c[column], vector)
            d = add_scaled(d, row_d[column], vector)
        store(out, first, a)
        store(out, second, b)
        store(out, third, c)
        store(out, fourth, d)
