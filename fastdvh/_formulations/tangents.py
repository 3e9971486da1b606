"""Tangents under the curved limits. Leaving any out relaxes a model, so its bound stays valid."""

from collections.abc import Collection

import numpy as np

from fastdvh._core.arrays import Floats, Ints
from fastdvh._core.forms import OVER, Charge
from fastdvh._core.judge import bound_dose
from fastdvh._core.problem import Item, Problem

# Tangents start where a voxel's term is these multiples of the budget. Large organs take fewer.
_FIRST_VALUES = (1.0, 0.4, 2.5, 0.7, 0.15, 1.6)
_LARGE_ORGAN = 2000
_MAX_PER_VOXEL = 24
_NEGLIGIBLE = 2e-9  # An error of this size in a term is below the solvers' tolerance.


class Tangents:
    """A growing set of lines under each voxel's term of one curved limit.

    Voxel i's term is n pᵢ × its charge / budget, so the n terms sum to at most n however small the
    budget is. No dose beyond `ends` obeys the limit, and that keeps the slopes moderate.
    """

    def __init__(self, problem: Problem, item: Item, curve: Charge) -> None:
        block, side = problem.blocks[item[0]], curve.side
        self.item, self.curve, self._weights = item, curve, block.shares * block.shares.size
        own = curve.dose_at(curve.budget / block.shares) * (1 + side * 1e-9)
        self.ends: Floats = side * np.minimum(side * own, side * block.span[side == OVER])
        self.generation = 0
        self._restart()

    def terms(self, dose: Floats | float) -> Floats:
        """Each voxel's true term, its dose taken as no farther than its end."""
        return self._weights * self.curve.value(self._within(dose)) / self.curve.budget

    def refine(self, dose: Floats) -> bool:
        """Add a tangent wherever the lines are too low at this dose, and say if there was any."""
        dose = self._within(dose)
        lines = np.zeros(dose.size)
        np.maximum.at(lines, self.voxels, self.intercepts + self.slopes * dose[self.voxels])
        errors = self.terms(dose) - lines
        wanting = np.flatnonzero(errors > max(_NEGLIGIBLE, 0.01 * errors.mean()))
        self._add(wanting, dose[wanting])
        return bool(wanting.size)

    def prune(self) -> None:
        """Start again if the lines have become many."""
        if self.voxels.size > _MAX_PER_VOXEL * self.ends.size:
            self.generation += 1
            self._restart()

    def lifts(self, tau: float, side: int) -> Floats:
        """How far each line may be raised for a voxel that is known to be at `tau` or beyond."""
        reached = self._within(tau)[self.voxels]
        rise = self.terms(tau)[self.voxels] - (self.intercepts + self.slopes * reached)
        short = (side == self.curve.side) & (side * (reached - self.points) > 0)
        return np.where(short & (rise > 1e-6), rise, 0.0)

    def _within(self, dose: Floats | float) -> Floats:
        side = self.curve.side
        return np.asarray(side * np.minimum(side * dose, side * self.ends))

    def _restart(self) -> None:
        self.voxels: Ints = np.zeros(0, dtype=np.int64)
        self.points, self.slopes, self.intercepts = np.zeros((3, 0))
        for value in _FIRST_VALUES[: 3 if self.ends.size > _LARGE_ORGAN else None]:
            point = float(self.curve.dose_at(np.array(value * self.curve.budget)))
            within = np.flatnonzero(self.curve.side * (self.ends - point) >= 0)
            self._add(within, np.array([point]))

    def _add(self, voxels: Ints, points: Floats) -> None:
        """`points` has a dose for each voxel, or one for them all."""
        scale = self._weights[voxels] / self.curve.budget
        slopes = scale * self.curve.slope(points)
        self.voxels = np.concatenate([self.voxels, voxels])
        self.points = np.concatenate([self.points, np.broadcast_to(points, voxels.shape)])
        self.slopes = np.concatenate([self.slopes, slopes])
        intercepts = scale * self.curve.value(points) - slopes * points
        self.intercepts = np.concatenate([self.intercepts, intercepts])


def tangents_for(problem: Problem, left_out: Collection[Item] = ()) -> list[Tangents]:
    """The first tangents of each curved limit. They also serve any tighter problem."""
    kept = (item for item in problem.items if item not in left_out)
    forms = ((item, problem.blocks[item[0]].limits[item[1]].form) for item in kept)
    return [Tangents(problem, item, form.curve) for item, form in forms if form and form.curve]


def curved_dose(problem: Problem, lines: Tangents, plan: Floats) -> Floats:
    """The dose that a curved limit binds."""
    block = problem.blocks[lines.item[0]]
    return bound_dose(block.limits[lines.item[1]], block.dose(plan), block.shares, block.raised_to)


def refine_tangents(tangents: list[Tangents], problem: Problem, plan: Floats) -> bool:
    """Make the tangents exact at this plan, and say if any was added."""
    added = [lines.refine(curved_dose(problem, lines, plan)) for lines in tangents]
    return any(added)
