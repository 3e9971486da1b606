"""The Cholesky factor of a matrix whose rows start late, and solves with it in all lanes.

It is held as dense panels of rows, each from its first non-zero column to the diagonal. Panel P is
[−L⁻¹ X, L⁻¹], for its diagonal block L and the rest X, so a solve is only products with panels.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from fastdvh._core.arrays import Ints, Reals, Singles, Sparse
from fastdvh._core.cpus import require_memory
from fastdvh._core.jit import fast_kernel
from fastdvh._engine.simd import Width, add_scaled, load, store, zeros

_PANEL = 64
_NEGLIGIBLE = 1e-12  # Products of smaller entries could be subnormal, which is slow.


class Skyline:
    """Solves with a symmetric positive definite matrix."""

    def __init__(self, matrix: "Sparse | Reals", order: Ints, go_on: Callable[[], None]) -> None:
        """It works in the matrix's precision, with rows and columns in this `order`.

        A dense matrix must be in that order already. Its lower half is read, and overwritten.
        """
        self._order, size = order, order.size
        tops = np.arange(0, size, _PANEL)
        self._firsts = np.zeros(tops.size, np.int64)
        if not isinstance(matrix, np.ndarray):
            matrix = matrix[order]
            matrix.indices = np.argsort(order).astype(np.int32)[matrix.indices]
            self._firsts[:] = np.minimum.reduceat(matrix.indices, matrix.indptr[tops])
        ends = np.minimum(tops + _PANEL, size)
        self._starts = np.r_[0, np.cumsum((ends - tops) * (ends - self._firsts))]
        self.entries = int(self._starts[-1])
        require_memory((4 if matrix.dtype == np.float32 else 12) * self.entries, "this case")
        self._values = np.empty(self.entries, dtype=np.float32)
        if isinstance(matrix, np.ndarray):
            self._factorise_dense(matrix, go_on)
        else:
            self._factorise(matrix, go_on)

    def solve(self, vectors: Singles) -> None:
        """In place, for each lane."""
        width = (0,) * vectors.shape[1]
        _solve(self._order, self._firsts, self._starts, self._values, vectors, width)

    def _factorise_dense(self, matrix: Reals, go_on: Callable[[], None]) -> None:
        lower = scipy.linalg.cho_factor(matrix.T, overwrite_a=True, check_finite=False)[0].T
        for number in range(self._firsts.size):
            go_on()
            rows = slice(number * _PANEL, (number + 1) * _PANEL)
            self._store(number, lower[rows, : rows.start], np.tril(lower[rows, rows]))

    def _store(self, number: int, rest: Reals, corner: Reals) -> Reals:
        """One panel, from its rows of the factor."""
        inverse = scipy.linalg.lapack.dtrtri(corner, lower=True)[0].astype(rest.dtype)
        made = np.hstack([-inverse @ rest, inverse])
        made[np.abs(made) < _NEGLIGIBLE] = 0
        stored = self._values[self._starts[number] : self._starts[number + 1]]
        stored[:] = made.ravel()
        return stored.reshape(made.shape) if made.dtype == stored.dtype else made

    def _factorise(self, matrix: Sparse, go_on: Callable[[], None]) -> None:
        done: list[Reals] = []
        for number, first in enumerate(self._firsts.tolist()):
            go_on()
            top = number * _PANEL
            panel = matrix[top : top + _PANEL][:, first : top + _PANEL].toarray()
            for earlier in range(first // _PANEL, number):
                low, end = max(first, self._firsts[earlier]), (earlier + 1) * _PANEL
                solved = panel[:, low - first : end - first] @ done[earlier][:, low - end :].T
                own = min(_PANEL, end - first)
                solved[np.abs(solved) < _NEGLIGIBLE] = 0
                panel[:, end - first - own : end - first] = solved[:, -own:]
            rest, corner = panel[:, : top - first], panel[:, top - first :]
            done.append(self._store(number, rest, np.linalg.cholesky(corner - rest @ rest.T)))


@fast_kernel
def _solve(
    order: Ints, firsts: Ints, starts: Ints, values: Singles, vectors: Singles, width: Width
) -> None:
    size = order.size
    work = np.empty((size, len(width)), dtype=np.float32)
    for row in range(size):
        store(work, row, load(vectors, order[row], width))
    # Four rows at a time. A row reads only itself and those before it, so a panel goes upwards.
    for number in range(firsts.size):
        top, first = number * _PANEL, firsts[number]
        end = min(top + _PANEL, size)
        panel = values[starts[number] : starts[number + 1]].reshape(end - top, end - first)
        own = work[first:]
        for row in range(top + (end - top - 1) // 4 * 4, top - 1, -4):
            two, three, four = min(row + 1, end - 1), min(row + 2, end - 1), min(row + 3, end - 1)
            p, q, r, s = panel[row - top], panel[two - top], panel[three - top], panel[four - top]
            a, b, c, d = zeros(width), zeros(width), zeros(width), zeros(width)
            for column in range(np.uint64(four + 1 - first)):
                vector = load(own, column, width)
                a, b = add_scaled(a, p[column], vector), add_scaled(b, q[column], vector)
                c, d = add_scaled(c, r[column], vector), add_scaled(d, s[column], vector)
            store(work, four, d)
            store(work, three, c)
            store(work, two, b)
            store(work, row, a)
    # The transpose of each of those steps, last first.
    for number in range(firsts.size - 1, -1, -1):
        top, first = number * _PANEL, firsts[number]
        end = min(top + _PANEL, size)
        panel = values[starts[number] : starts[number + 1]].reshape(end - top, end - first)
        own = work[first:]
        for row in range(top, end, 4):
            two, three, four = min(row + 1, end - 1), min(row + 2, end - 1), min(row + 3, end - 1)
            p, q, r, s = panel[row - top], panel[two - top], panel[three - top], panel[four - top]
            a = _taken(work, row, width)
            b, c, d = (
                _taken(work, two, width),
                _taken(work, three, width),
                _taken(work, four, width),
            )
            for column in range(np.uint64(four + 1 - first)):
                total = add_scaled(add_scaled(load(own, column, width), p[column], a), q[column], b)
                store(own, column, add_scaled(add_scaled(total, r[column], c), s[column], d))
    for row in range(size):
        store(vectors, order[row], load(work, row, width))


@fast_kernel
def _taken(work: Singles, row: int, width: Width) -> object:
    """A row, which is left zero. So a row that is named twice counts once."""
    vector = load(work, row, width)
    store(work, row, zeros(width))
    return vector
