"""The normal equations I + BᵀB of a scaled dose matrix B, whole or from its strong entries alone.

Most of a beamlet's entries are faint scatter. Without them it meets only the beamlets that cross
its path, so in a good order the equations are a band. Faint entries still count on the diagonal.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from fastdvh._core.arrays import Floats, Ints, Singles, Sparse
from fastdvh._core.jit import fast_kernel
from fastdvh._core.rows import Chosen, Csr, Rows, parts
from fastdvh._core.threads import run_jobs, threads_for

_AT_ONCE = 128  # columns of the product


def strong_entries(rows: Rows, weights: Floats, faint: float) -> tuple[Sparse, Floats]:
    """Rows times √weight, less entries below `faint` of their column's peak; each column's square.

    The squares are of all entries.
    """
    assert rows.scales is not None
    least = np.full(rows.whole.shape[1], np.inf, dtype=np.float32)
    least[rows.columns] = faint and faint * rows.column_maxima() / rows.scales
    source = (rows.arrays, np.sqrt(weights).astype(np.float32), least)
    starts, squares = np.zeros(rows.numbers.size + 1, dtype=np.int64), np.zeros(least.size)
    # Pages that are never written take no memory.
    columns, values = np.empty(rows.entries + 1, np.int32), np.empty(rows.entries + 1, np.float32)
    _sift(*source, (starts, columns, values), squares)
    held = (values[: starts[-1]], columns[: starts[-1]], starts.astype(np.int32))
    strong = scipy.sparse.csr_array(held, shape=(rows.numbers.size, least.size))
    scaled = Rows(strong, np.arange(rows.numbers.size), rows.columns, rows.scales).copy()
    return scaled, (squares * rows.factors**2)[rows.columns]


def gram(matrix: Sparse, go_on: Callable[[], None]) -> Sparse:
    """matrixᵀ matrix, with zeros on the diagonal. `go_on` may raise, to stop it."""
    size, by_row, by_column = matrix.shape[1], parts(matrix), parts(matrix.T.tocsr())
    pieces: dict[int, Sparse] = {}

    def work(first: int) -> None:
        go_on()
        end = min(first + _AT_ONCE, size)
        dense = np.zeros((end - first, size), dtype=np.float32)
        _below_diagonal(by_row, by_column, first, dense)
        places = np.flatnonzero(dense != 0)
        starts = places.searchsorted(size * np.arange(end - first + 1)).astype(np.int32)
        held = dense.ravel()[places], (places % size).astype(np.int32), starts
        pieces[first] = scipy.sparse.csr_array(held, shape=dense.shape)

    firsts = range(0, size, _AT_ONCE)
    run_jobs([partial(work, first) for first in firsts], threads_for(20 * matrix.nnz))
    lower = scipy.sparse.vstack([pieces.pop(first) for first in firsts], format="csr")
    return scipy.sparse.csr_array(lower + lower.T)


def banding_order(products: Sparse) -> Ints:
    """The unknowns along the Fiedler vector, which keeps those that meet close together."""
    scale = (1 / np.sqrt(np.maximum(products.sum(axis=1), 1e-12))).astype(np.float32)
    balanced = LinearOperator(products.shape, lambda x: scale * (products @ (scale * x)), dtype="f")
    start = np.random.default_rng(0).random(scale.size, dtype=np.float32)
    with suppress(ArpackError):  # Any order is right, and a poor one only slow.
        second = eigsh(balanced, 2, which="LA", v0=start, tol=1e-3, maxiter=30)[1][:, 0]
        return np.argsort(second * scale, kind="stable")
    return np.arange(scale.size)


@fast_kernel
def _sift(chosen: Chosen, scales: Singles, least: Singles, strong: Csr, squares: Floats) -> None:
    row_starts, row_columns, row_values, rows = chosen
    starts, columns, values = strong
    used = np.uint64(0)
    for place, row in enumerate(rows):
        scale = scales[place]
        for at in range(np.uint64(row_starts[row]), np.uint64(row_starts[row + 1])):
            column, value = np.uint32(row_columns[at]), row_values[at]
            columns[used], values[used] = column, scale * value
            squares[column] += np.float64(scale * value) ** 2
            used += np.uint64(value > least[column])
        starts[place + 1] = used


@fast_kernel
def _below_diagonal(by_row: Csr, by_column: Csr, first: int, out: Singles) -> None:
    starts, columns, values = by_row
    column_starts, rows, column_values = by_column
    for own in range(first, first + out.shape[0]):
        sums = out[own - first]
        for entry in range(column_starts[own], column_starts[own + 1]):
            value, at = column_values[entry], np.uint64(starts[rows[entry]])
            while columns[at] < own:  # The row holds `own` itself, which ends this.
                sums[np.uint32(columns[at])] += value * values[at]
                at += np.uint64(1)
