"""The sum of positive gradients (SPG): the least beam-on time of leaves that sweep a fluence.

Along each leaf row it adds up the rises, a missing beamlet counting as 0. A beam takes its largest
row, and a plan the sum over its beams. A scanned spot is a beam by itself, so that is its weight.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from fastdvh._core.arrays import Floats, Ints, Sparse
from fastdvh._core.matrix import DoseMatrix

_TOUCHING = 0.25  # of a width: the most by which the edges of neighbours may be apart
_PIECE = 1_000_000  # entries that are copied at once


@dataclass(frozen=True, eq=False)
class Leaves:
    """`columns` has a row for each pair of leaves, with −1 where there is no beamlet."""

    columns: Ints
    beams: Ints  # of each row, from 0 and in order

    @classmethod
    def of(cls, matrix: DoseMatrix) -> Self | None:
        """None unless its file says where the beamlets lie."""
        if (places := matrix._view.places.beamlets) is None or matrix.beams is None:
            return None
        x, y, width, _ = places.T
        if not width.all():
            return cls(np.arange(x.size)[:, None], np.arange(x.size))
        numbers = {label: at for at, label in enumerate(dict.fromkeys(matrix.beams))}
        beams, rows = np.array([numbers[label] for label in matrix.beams]), np.round(y, 2)
        order = np.lexsort((x, rows, beams))
        x, width, beams, rows = x[order], width[order], beams[order], rows[order]
        is_first = np.r_[True, (np.diff(beams) != 0) | (np.diff(rows) != 0)]
        apart = np.diff(x) - (width[1:] + width[:-1]) / 2 > _TOUCHING * width[1:]
        steps, row = np.cumsum(np.r_[0, 1 + apart]), np.cumsum(is_first) - 1
        along = steps - steps[is_first][row]
        columns = np.full((row[-1] + 1, along.max() + 1), -1)
        columns[row, along] = order
        return cls(columns, beams[is_first])

    def among(self, kept: Ints, count: int) -> Self:
        """With only the `kept` of so many columns, renumbered. The rest have no weight."""
        numbers = np.full(count + 1, -1)
        numbers[kept] = np.arange(kept.size)
        return type(self)(numbers[self.columns], self.beams)

    def spg(self, weights: Floats) -> float:
        """Of one plan."""
        rises = np.diff(np.r_[weights, 0.0][self.columns], prepend=0.0)
        return float(np.maximum.reduceat(np.maximum(rises, 0).sum(axis=1), self.firsts).sum())

    def best_aperture(self, gains: Floats) -> float:
        """The most that gains × weights can be at an SPG of 1: one beam, and one opening a row."""
        run, best = np.zeros((2, len(self.columns)))
        for own in np.r_[gains, -np.inf][self.columns.T]:
            best = np.maximum(best, run := np.maximum(run + own, 0.0))
        return float(np.add.reduceat(best, self.firsts).max())

    @cached_property
    def firsts(self) -> Ints:
        """Each beam's first row."""
        return np.flatnonzero(np.diff(self.beams, prepend=-1))

    def rises(self, scales: Floats) -> tuple[Sparse, Sparse, Sparse]:
        """Matrices from weights to rises, from those to rows' sums, and from beams to rows."""
        row, along = np.nonzero(self.columns >= 0)
        own, before = self.columns[row, along], np.where(along, self.columns[row, along - 1], -1)
        each, has = np.arange(own.size), before >= 0
        entries = (
            np.r_[scales[own], -scales[before[has]]],
            (np.r_[each, each[has]], np.r_[own, before[has]]),
        )
        rows = np.arange(self.beams.size)
        return (
            csr_array(entries, (own.size, scales.size)),
            csr_array((np.ones(own.size), (row, each)), (rows.size, own.size)),
            csr_array((np.ones(rows.size), (rows, self.beams))),
        )

    def as_lists(self) -> list[list[list[int]]]:
        """By beam and row, as the checker takes it."""
        rows = [row[: np.flatnonzero(row >= 0).max() + 1].tolist() for row in self.columns]
        return [
            rows[first:end]
            for first, end in zip(self.firsts, [*self.firsts[1:], None], strict=True)
        ]


def open_field(matrix: DoseMatrix) -> tuple[float | None, float | None]:
    """The one weight for all beamlets that gives a structure a mean of 1 Gy, and its SPG."""
    view, leaves = matrix._view, Leaves.of(matrix)
    pieces = np.array_split(view.numbers, 1 + matrix.nonzeros // _PIECE)
    volumes = None if matrix.volumes is None else matrix.volumes / matrix.volumes.max()
    with np.errstate(all="ignore"):
        doses = np.concatenate([view.whole[rows] @ np.ones(matrix.beamlets) for rows in pieces])
        mean = float(np.average(doses, weights=volumes))
    if not 1e-100 < mean < 1e100:
        return None, None
    return 1 / mean, leaves.spg(np.full(matrix.beamlets, 1 / mean)) if leaves else None
