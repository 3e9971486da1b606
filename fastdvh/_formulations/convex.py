"""The true, unbinned limits as blocks, under any convex reading."""

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._core.errors import InputError
from fastdvh._core.judge import dominating_level
from fastdvh._core.problem import Problem
from fastdvh._formulations.base import Start
from fastdvh._formulations.dose import Room, add_cvars, add_mean_tails, quantile, row_scale
from fastdvh._formulations.tangents import Tangents
from fastdvh._model.builder import Model
from fastdvh._model.expressions import Constraint, Expression
from fastdvh._model.sparse_model import Variables


def tangents_for(problem: Problem) -> list[Tangents]:
    """The first tangents of each raw moment. They also serve any tighter problem."""
    return [Tangents(limit, problem.shares, problem.limits.cap) for limit in problem.limits.moments]


def bound_dose(problem: Problem, dose: Floats) -> Floats:
    """The dose that the moment limits bind: under ``dominated``, the best one above `dose`."""
    if problem.limits.reading != "dominated":
        return dose
    return np.maximum(dose, dominating_level(dose, problem.shares, problem.limits.mean_low))


def refine_tangents(tangents: list[Tangents], problem: Problem, plan: Floats) -> bool:
    """Make the tangents exact at this plan, and say if any was added."""
    dose = bound_dose(problem, problem.dose(plan))
    added = [lines.refine(dose) for lines in tangents]
    return any(added)


class ConvexLimits:
    """Every limit on a dose but the tangents' rows, which grow and so are left to the caller.

    `room` is the share of the linear budgets to leave unused, and `moment_room` that of the rest.
    """

    def __init__(
        self,
        model: Model,
        problem: Problem,
        dose: Variables,
        tangents: list[Tangents],
        *,
        room: Room = 0.0,
        moment_room: Room = 0.0,
    ) -> None:
        limits, shares = problem.limits, problem.shares
        if limits.functions:
            raise InputError(
                "an own moment function needs a binned formulation: frequency, voxel or geometry"
            )
        self._problem, self._dose, self.tangents = problem, dose, tangents
        self.bound = dose
        if limits.reading == "dominated":
            self.bound = model.variables("dominating_dose", dose.shape, upper=limits.cap)
            model.constrain("dominance", self.bound >= dose)

        scale = row_scale(shares)
        mean = (scale * shares) @ self.bound
        model.constrain("mean", mean.between(scale * limits.mean_low, scale * limits.mean_high))
        if isinstance(room, Expression) and limits.reading != "relaxed":
            model.constrain("mean_room", shares @ dose <= limits.mean_high * (1 - room))

        self.terms: list[Variables] = []
        for number, (limit, lines) in enumerate(zip(limits.moments, tangents, strict=True)):
            total = shares.size * limit.budget / lines.budget
            terms = model.variables(f"moment{number}_term", dose.shape, upper=2 * shares.size)
            model.constrain(f"moment{number}", terms.sum() <= total * (1 - moment_room))
            self.terms.append(terms)

        self.shifts = add_mean_tails(
            model, problem, self.bound, limits.shifts, name="shift", room=room
        )
        self.mean_tails = add_mean_tails(model, problem, dose, limits.mean_tails, room=room)
        self.cvars = add_cvars(model, problem, dose, room=room)

    def tangent_rows(self, moment: int, first: int = 0, lift: Room = 0.0) -> Constraint:
        """The rows of one moment's tangents from number `first` on, each raised by `lift`."""
        lines = self.tangents[moment]
        voxels = lines.voxels[first:]
        line = lines.slopes[first:] * self.bound[voxels] + lines.intercepts[first:]
        return self.terms[moment][voxels] >= line + lift

    def values(self, dose: Floats) -> Start:
        """The value of each of these blocks' variables at a dose."""
        bound = bound_dose(self._problem, dose)
        values: Start = [] if self.bound is self._dose else [(self.bound, bound)]
        values += [
            (t, lines.terms(bound)) for t, lines in zip(self.terms, self.tangents, strict=True)
        ]
        for excesses, of in ((self.shifts, bound), (self.mean_tails, dose), (self.cvars, dose)):
            for variables, start, limit in excesses:
                at = limit.at
                if isinstance(start, Variables):
                    at = quantile(dose, self._problem.shares, limit.at)
                    values.append((start, at))
                values.append((variables, np.maximum(of - at, 0.0)))
        return values
