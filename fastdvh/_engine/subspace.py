"""The projection onto the pairs (x, B x), for a matrix B with few rows."""

from collections.abc import Callable

import numpy as np
from scipy.linalg.blas import ssyrk

from fastdvh._core.arrays import Singles, Sparse
from fastdvh._core.clock import count_work
from fastdvh._core.rows import Rows
from fastdvh._core.sizes import LANES
from fastdvh._engine import tiles
from fastdvh._engine.products import lane_array
from fastdvh._engine.skyline import Skyline

WIDTH = (0,) * LANES
_COLUMNS_AT_ONCE = 1024
_FEW = 16  # A column with no more entries than this is multiplied as a sparse one.
_RIDGE = 2e-6  # of the diagonal, which outweighs the rounding of its sums in single precision


class Subspace:
    """Its factor is that of I + B Bᵀ.

    A projection moves a point by (Bᵀy, −y), so the move is orthogonal to the subspace however
    poorly y is solved for. Proofs are made from those moves.
    """

    def __init__(self, matrix: Sparse, go_on: Callable[[], None]) -> None:
        """The matrix is in single precision. `go_on` may raise, to stop the set-up."""
        self.rows, self.columns = matrix.shape
        self._tiles, self._entries = tiles.tiles_of(Rows.of(matrix)), matrix.nnz
        by_column = matrix.tocsc()
        is_dense = np.diff(by_column.indptr) > _FEW
        gram, dense = np.zeros((self.rows, self.rows), np.float32), np.flatnonzero(is_dense)
        for first in range(0, dense.size, _COLUMNS_AT_ONCE):
            go_on()
            some = by_column[:, dense[first : first + _COLUMNS_AT_ONCE]].toarray(order="F")
            ssyrk(1.0, some, 1.0, gram.T, overwrite_c=True)
        rest = (by_column[:, ~is_dense] @ by_column[:, ~is_dense].T).tocoo()
        gram[rest.row, rest.col] += rest.data
        np.fill_diagonal(gram, 1 + (1 + _RIDGE) * gram.diagonal())
        self._factor = Skyline(gram, np.arange(self.rows), go_on)
        self._offsets = lane_array(self.rows, LANES)
        count_work(1.2e-11 * self.rows**2 * (dense.size + self.rows / 2) + 5e-8 * matrix.nnz)

    def project(self, points: Singles) -> None:
        """In place, for each lane."""
        x, image = points[: self.columns], points[self.columns :]
        offsets, own = self._offsets, self._tiles
        tiles.gather(own, x, offsets, WIDTH)
        np.subtract(image, offsets, out=offsets)
        self._factor.solve(offsets)
        image -= offsets
        tiles.scatter(own, offsets, x, WIDTH)
        count_work(2e-5 + 4e-10 * self.rows**2 + 1.3e-9 * self._entries)

    def complete(self, points: Singles) -> None:
        """In place, set each lane's second part to B x."""
        tiles.gather(self._tiles, points[: self.columns], points[self.columns :], WIDTH)
