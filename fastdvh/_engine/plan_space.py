"""The projection onto the slacks that some plan has, for more slacks than there are beamlets."""

import copy
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg.blas import ssyrk
from scipy.sparse import csr_array, diags_array

from fastdvh._core.arrays import Ints, Singles, Sparse
from fastdvh._core.clock import count_work
from fastdvh._core.jit import fast_kernel
from fastdvh._core.rows import Rows
from fastdvh._core.sizes import LANES
from fastdvh._engine import tiles
from fastdvh._engine.products import LaneMatrix, lane_array
from fastdvh._engine.skyline import Skyline

_ROWS_AT_ONCE = 384
_RIDGE = 1e-5  # of the diagonal, which outweighs the rounding of its sums in single precision


class VoxelSlacks(NamedTuple):
    """Slacks with at most one dose and one excess each. An excess is in one of them."""

    on_doses: Sparse
    on_kept: Sparse  # the weights, and then the starts of the tails
    on_excesses: Sparse


class PlanSpace:
    """A point has the kept variables, the excesses, the voxels' slacks and then any wide rows.

    The normal equations are those of the kept variables. An excess drops out of them in closed
    form, and wide rows enter by Woodbury's identity. They are solved for a move, which is zero
    at the solution, so that the factor's rounding changes the path and not the end.
    """

    def __init__(
        self, rows: Rows, slacks: VoxelSlacks, lanes: int, go_on: Callable[[], None]
    ) -> None:
        """`rows` are in single precision, and give the doses. `go_on` may raise, to stop it."""
        on_doses, on_kept, on_excesses = (csr_array(x).astype(np.float32) for x in slacks)
        self._rows, self._tiles, self._beamlets = rows, tiles.tiled(rows), rows.factors.size
        self._kept, self.variables = on_kept.shape[1], on_kept.shape[1] + on_excesses.shape[1]
        self._slacks = VoxelSlacks(on_doses, on_kept, on_excesses)
        self._transposes = VoxelSlacks(*(csr_array(x.T) for x in self._slacks))
        self._matrices = {n: LaneMatrix([(rows, self._tiles)], n) for n in {lanes, LANES}}
        self._ease = (1 / (1 + on_excesses.power(2).sum(axis=0)))[:, None]
        self._factor = Skyline(self._gram(go_on), np.arange(self._kept), go_on)
        self._wide = self._reduced = self._solved = np.zeros((0, self._kept), np.float32)
        self._wide_excesses = csr_array((0, on_excesses.shape[1]), dtype=np.float32)
        self._inverse = np.zeros((0, 0), np.float32)

    def with_rows(self, rows: Singles) -> Self:
        """With these further slacks, each a function of the variables."""
        grown, kept = copy.copy(self), rows[:, : self._kept]
        reduced, solved = np.empty_like(kept), np.empty_like(kept)
        for first in range(0, len(rows), LANES):
            some, count = slice(first, first + LANES), min(LANES, len(rows) - first)
            own = lane_array(self.variables, LANES)
            own[:, :count] = rows[some].T
            right = self._right(own, np.zeros((self._slacks.on_kept.shape[0], LANES), np.float32))[
                0
            ]
            reduced[some] = right.T[:count]
            self._factor.solve(right)
            solved[some] = right.T[:count]
        pairs = (self._wide, kept), (self._reduced, reduced), (self._solved, solved)
        grown._wide, grown._reduced, grown._solved = (np.concatenate(pair) for pair in pairs)
        excesses = np.concatenate([self._wide_excesses.toarray(), rows[:, self._kept :]])
        grown._wide_excesses = csr_array(excesses)
        inner = (
            grown._reduced.astype(float) @ grown._solved.T + (excesses * self._ease.T) @ excesses.T
        )
        grown._inverse = np.linalg.inv(inner + np.eye(len(inner))).astype(np.float32)
        return grown

    def project(self, points: Singles) -> None:
        """In place, for each lane."""
        count = self._slacks.on_kept.shape[0]
        own, slacks, wide = np.split(points, [self.variables, self.variables + count])
        kept, excesses = own[: self._kept], own[self._kept :]
        kept += self._wide.T @ wide
        excesses += self._wide_excesses.T @ wide
        solved, spare = self._right(own, slacks)
        self._factor.solve(solved)
        wide[:] = self._inverse @ (self._reduced @ solved + self._wide_excesses @ spare)
        kept[:] = solved - self._solved.T @ wide
        doses = lane_array(self._rows.numbers.size, points.shape[1])
        self._matrices[points.shape[1]].times(kept[: self._beamlets], doses)
        slacks[:] = self._slacks.on_doses @ doses + self._slacks.on_kept @ kept
        taken = self._transposes.on_excesses @ slacks + self._wide_excesses.T @ wide
        excesses[:] = spare - self._ease * taken
        slacks += self._slacks.on_excesses @ excesses
        count_work(3e-4 + 1.3e-9 * self._rows.entries + 4e-10 * self._kept**2)

    def _right(self, own: Singles, slacks: Singles) -> tuple[Singles, Singles]:
        """The reduced equations' right side, and the excesses if the kept variables were 0."""
        on_doses, on_kept, on_excesses = self._transposes
        spare = self._ease * (own[self._kept :] + on_excesses @ slacks)
        rest = slacks - self._slacks.on_excesses @ spare
        right = lane_array(self._kept, own.shape[1])
        self._matrices[own.shape[1]].transpose_times(on_doses @ rest, right[: self._beamlets])
        right += own[: self._kept] + on_kept @ rest
        return right, spare

    def _gram(self, go_on: Callable[[], None]) -> Singles:
        on_doses, on_kept, on_excesses = self._slacks
        weights = diags_array(1 / (1 + on_excesses.power(2).sum(axis=1)))
        roots = np.sqrt((weights @ on_doses.power(2)).sum(axis=0)).astype(np.float32)
        gram, size = np.zeros((self._kept, self._kept), np.float32), self._beamlets
        crossed = (on_kept[:, size:].T @ weights @ on_doses).toarray()
        for first in range(0, roots.size, _ROWS_AT_ONCE):
            go_on()
            some = slice(first, first + _ROWS_AT_ONCE)
            rows = self._rows[some].copy(np.float32)
            # Neighbouring voxels meet few of the beamlets, so their product is a small dense one.
            is_met = np.bincount(rows.indices, minlength=size) > 0
            met, places = np.flatnonzero(is_met), np.cumsum(is_met, dtype=np.int32) - 1
            held = rows.data, places[rows.indices], rows.indptr
            dense = csr_array(held, (rows.shape[0], met.size)).toarray()
            gram[size:, met] += crossed[:, some] @ dense
            dense = dense * roots[some, None]
            if met.size:
                _add_lower_half(ssyrk(1.0, dense.T).T, met, gram)
            count_work(1.2e-11 * met.size**2 * (len(dense) + 60) + 1e-8 * rows.nnz)
        rest = (on_kept.T @ weights @ on_kept).tocoo()
        gram[rest.row, rest.col] += rest.data
        np.fill_diagonal(gram, 1 + (1 + _RIDGE) * gram.diagonal())
        count_work(6e-12 * size**3)
        return gram


@fast_kernel
def _add_lower_half(part: Singles, places: Ints, whole: Singles) -> None:
    for row, place in enumerate(places):
        own, sums = part[row], whole[place]
        for column in range(row + 1):
            sums[np.uint64(places[column])] += own[column]
