"""Tangents under the raw moments. Leaving any out relaxes a model, so its bound stays valid."""

import numpy as np

from fastdvh._core.arrays import Floats, Ints
from fastdvh._core.limits import Limit

# Tangents start where a voxel's term is these multiples of the budget. Large organs take fewer.
_FIRST_VALUES = (1.0, 0.4, 2.5, 0.7, 0.15, 1.6)
_LARGE_ORGAN = 2000
_MAX_PER_VOXEL = 24
_NEGLIGIBLE = 2e-9  # An error of this size in a term is below the solvers' tolerance.


class Tangents:
    """A growing set of lines under each voxel's term of one moment.

    Voxel i's term is n pᵢ eᵢ^order / budget, so the n terms sum to at most n however small the
    budget is. No dose above `caps` obeys the limit, and that keeps the slopes moderate.
    """

    def __init__(self, limit: Limit, shares: Floats, cap: float) -> None:
        self.order, self.budget = limit.at, max(limit.budget, 1e-300)
        self._geud = self.budget ** (1 / self.order)
        self._weights = shares * shares.size
        self.caps: Floats = np.minimum(self._geud * shares ** (-1 / self.order) * (1 + 1e-9), cap)
        self.generation = 0
        self._restart()

    def terms(self, dose: Floats | float) -> Floats:
        """Each voxel's true term, its dose taken as at most its cap."""
        terms: Floats = self._weights * (np.minimum(dose, self.caps) / self._geud) ** self.order
        return terms

    def refine(self, dose: Floats) -> bool:
        """Add a tangent wherever the lines are too low at this dose, and say if there was any."""
        dose = np.minimum(dose, self.caps)
        lines = np.zeros(dose.size)
        np.maximum.at(lines, self.voxels, self.intercepts + self.slopes * dose[self.voxels])
        errors = self.terms(dose) - lines
        wanting = np.flatnonzero(errors > max(_NEGLIGIBLE, 0.01 * errors.mean()))
        self._add(wanting, dose[wanting])
        return bool(wanting.size)

    def prune(self) -> None:
        """Start again if the lines have become many."""
        if self.voxels.size > _MAX_PER_VOXEL * self.caps.size:
            self.generation += 1
            self._restart()

    def lifts(self, tau: float) -> Floats:
        """How far each line may be raised for a voxel that is known to reach `tau`."""
        reached = np.minimum(tau, self.caps)[self.voxels]
        rise = self.terms(tau)[self.voxels] - (self.intercepts + self.slopes * reached)
        return np.where((self.points < reached) & (rise > 1e-6), rise, 0.0)

    def _restart(self) -> None:
        self.voxels: Ints = np.zeros(0, dtype=np.int64)
        self.points, self.slopes, self.intercepts = np.zeros((3, 0))
        for value in _FIRST_VALUES[: 3 if self.caps.size > _LARGE_ORGAN else None]:
            point = self._geud * value ** (1 / self.order)
            below_cap = np.flatnonzero(point <= self.caps)
            self._add(below_cap, np.full(below_cap.size, point))

    def _add(self, voxels: Ints, points: Floats) -> None:
        values = self._weights[voxels] * (points / self._geud) ** self.order
        self.voxels = np.concatenate([self.voxels, voxels])
        self.points = np.concatenate([self.points, points])
        self.slopes = np.concatenate([self.slopes, self.order * values / points])
        self.intercepts = np.concatenate([self.intercepts, (1 - self.order) * values])
