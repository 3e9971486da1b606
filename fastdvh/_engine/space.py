"""The pairs of weights and doses with d = A w: their metric, and the projection onto them."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse

from fastdvh._core.arrays import Floats, Reals, Singles
from fastdvh._core.clock import OutOfTimeError
from fastdvh._core.cpus import require_memory
from fastdvh._core.problem import Problem
from fastdvh._core.rows import Rows
from fastdvh._engine.normal import banding_order, gram, strong_entries
from fastdvh._engine.products import LaneMatrix
from fastdvh._engine.skyline import Skyline
from fastdvh._engine.tiles import Tiles, tiled

_STUDIED = (
    3.0  # The most by which the first block's rows weigh more, where the rest outnumber them.
)
_OUTNUMBERED = 6
_HEAVY_VOXELS = 3000  # A larger block's rows weigh less each, or it would drown the small ones.
_PER_ENTRY, _PER_PAIR = 3, 5  # bytes at the peak, for a non-zero and for a pair of beamlets
_FAINT = 0.01
_MOST_FREEDOM = 5  # times the median
_CHEAP_FACTOR = 1_000_000


class Space:
    """Distance is Σ w² / freedom + Σ row_weights d². `freedom` gives every column the same norm.

    It does not depend on the limits, and nothing changes it, so one serves all workers. The normal
    equations are factored on the rows' side where that is cheap, which is called `wide`.
    """

    def __init__(self, problem: Problem, expired: Callable[[], bool] = bool) -> None:
        """It raises OutOfTimeError once `expired`."""

        def go_on() -> None:
            if expired():
                raise OutOfTimeError

        side = min(problem.rows, problem.columns.size)
        require_memory(_PER_ENTRY * problem.entries + _PER_PAIR * side**2, "this case")
        self.blocks = _in_single_precision([block.rows for block in problem.blocks])
        self.shares: Floats = np.concatenate([block.shares for block in problem.blocks])
        sizes = np.array([block.shares.size for block in problem.blocks])
        typical = [x.shares[x.reached].mean() if x.reached.any() else 1.0 for x in problem.blocks]
        # A row's weight is its share times its block's stiffness.
        self.stiffness = np.minimum(np.sqrt(_HEAVY_VOXELS / sizes), 1.0) / typical
        self.stiffness[0] *= np.clip(sizes[1:].sum() / sizes[0] / _OUTNUMBERED, 1.0, _STUDIED)
        weights = np.maximum(self.shares * np.repeat(self.stiffness, sizes), 1e-6)
        self.row_weights: Singles = weights.astype(np.float32)
        rows, columns = problem.rows, problem.columns.size
        self.wide = rows < columns and _is_cheap(rows, 4 * problem.entries)
        self.exact = self.wide or _is_cheap(columns, problem.entries / 4)
        numbers = np.concatenate([block.numbers for block in self.blocks])
        if not self.wide:  # A voxel counts once, with the weights of all its blocks.
            numbers, voxels = np.unique(numbers, return_inverse=True)
            weights = np.bincount(voxels, weights)
        every = replace(self.blocks[0], numbers=numbers)
        go_on()
        strong, squares = strong_entries(every, weights, 0.0 if self.exact else _FAINT)
        # With many studied rows to a beamlet, the doses should weigh more against the weights.
        norm = 2.2 * float(np.clip(sizes[0] / max(columns, 1), 1, 256)) ** 0.2
        if not self.exact:  # With few rows to a beamlet, a rough factor would then miss too much.
            norm *= float(np.clip(rows / columns / 8, 1 / 8, 1)) ** 0.4
        freedom = norm**2 / np.maximum(squares, 1e-12)
        if problem.leaves is not None:  # A beamlet that gives no dose is still bound to move.
            freedom = np.minimum(freedom, _MOST_FREEDOM * np.median(freedom))
        self.freedom: Singles = freedom.astype(np.float32)[:, None]
        strong.data *= np.sqrt(self.freedom[:, 0])[strong.indices]
        if self.wide:
            products, diagonal = gram(strong.T.tocsr(), go_on), strong.power(2).sum(axis=1)
        else:
            products, diagonal = gram(strong, go_on), freedom * squares
        order = np.arange(diagonal.size) if self.exact else banding_order(products)
        # A hair more on the diagonal covers the rounding of the products.
        precision = np.float64 if self.exact else np.float32
        ones = scipy.sparse.diags_array((1 + diagonal.astype(float) * (1 + 1e-6)).astype(precision))
        products = scipy.sparse.csr_array(products + ones)
        self.factor = Skyline(products, order, go_on)

    def tiles(self, block: int) -> Tiles | None:
        """A block's rows as tiles, if that pays."""
        if block not in self._tiles:
            self._tiles[block] = tiled(self.blocks[block])
        return self._tiles[block]

    @cached_property
    def _tiles(self) -> dict[int, Tiles | None]:
        return {}

    def project(
        self, matrix: LaneMatrix, row_weights: Singles, weights: Singles, doses: Singles
    ) -> None:
        """Move each lane to d = A w, in place. Rows that `matrix` lacks are taken to be at 0.

        If it is not wide, the answer is expected to be near zero. So a factor that is only roughly
        right changes the path and not the end, provided that no step overshoots.
        """
        if self.wide:
            roots = np.sqrt(row_weights)
            solved = roots * (doses - matrix.times(weights, np.empty_like(doses)))
            self.factor.solve(solved)
            weights += self.freedom * matrix.transpose_times(roots * solved, weights.copy())
            doses -= solved / roots
            return
        doses *= row_weights
        roots = np.sqrt(self.freedom)
        right = roots * matrix.transpose_times(doses, np.empty_like(weights)) + weights / roots
        solved = right.astype(np.float32)
        self.factor.solve(solved)
        matrix.times(np.multiply(solved, roots, out=weights), doses)
        if not self.exact:
            curvature = _dots(solved, solved) + _dots(row_weights * doses, doses)
            length = np.minimum(_dots(solved, right) / curvature, 1)
            weights *= length
            doses *= length


def _is_cheap(side: int, entries: float) -> bool:
    """Whether a dense factor costs no more than so many entries, or next to nothing."""
    return side**2 <= max(entries, _CHEAP_FACTOR)


def _dots(left: Reals, right: Reals) -> Singles:
    return np.asarray(np.ones(len(left), np.float32) @ (left * right) + np.float32(1e-30))


def _in_single_precision(blocks: list[Rows]) -> list[Rows]:
    """The same rows, copied only if their precision or their unit does not suit the kernels."""
    first = blocks[0]
    assert first.scales is not None
    if first.whole.dtype == np.float32 and (np.abs(np.log2(first.scales)) < 40).all():
        return blocks
    used = np.unique(np.concatenate([block.numbers for block in blocks]))
    copy, count = replace(first, numbers=used).copy(np.float32), first.scales.size
    unscaled = np.arange(count), np.ones(count)
    return [Rows(copy, used.searchsorted(block.numbers), *unscaled) for block in blocks]
