"""LPs over the true limits with the bad set fixed. Tangents are added until the plan obeys them."""

from collections.abc import Iterator
from functools import cached_property
from threading import Event
from typing import Literal

import numpy as np

from fastdvh._core.arrays import Bools, Floats
from fastdvh._core.clock import clock
from fastdvh._core.judge import beyond, covered
from fastdvh._core.limits import PLAN_TOLERANCE, TOLERANCE
from fastdvh._core.problem import Problem
from fastdvh._formulations.convex import ConvexLimits, Rooms
from fastdvh._formulations.tangents import Tangents, refine_tangents, tangents_for
from fastdvh._model.builder import Model
from fastdvh._model.sparse_model import Variables
from fastdvh._solvers.base import Solution, cold_method
from fastdvh._solvers.registry import load

# The LPs use this much of a plan's tolerance. The rest absorbs the solver's own.
_LP_SHARE = 0.75
_FEASIBILITY = 1e-9
_MAX_ROUNDS = 60
_DEEP_ENOUGH = 0.1
# A slight reward for room in the moments draws the plan inside the tangents, where that is free.
_ROOM_REWARD = 1e-5


class TangentLP:
    """An LP whose rows follow a shared set of tangents."""

    def __init__(self, model: Model, limits: ConvexLimits, solver: str) -> None:
        self.solver = load(model, solver, tolerance=_FEASIBILITY)
        self._no_rows, self._limits = model.extension(), limits
        self._loaded = [0] * len(limits.curves)
        self._generations = [curved.lines.generation for curved in limits.curves]
        self._method = cold_method(model.size)

    def solve(self, deadline: float, stop: Event | None) -> Solution:
        generations = [curved.lines.generation for curved in self._limits.curves]
        if generations != self._generations:
            self.solver.extend(self._no_rows)
            self._loaded, self._generations = [0] * len(generations), generations
        for number, curved in enumerate(self._limits.curves):
            if self._loaded[number] < curved.lines.voxels.size:
                self.solver.add_rows(curved.rows(self._loaded[number]))
                self._loaded[number] = curved.lines.voxels.size
        found = self.solver.solve(seconds=deadline - clock(), method=self._method, stop=stop)
        if found.status == "optimal":
            self._method = "simplex"
        return found


class _BadSetLP(TangentLP):
    """Hold some voxels at a dose: at a price for any shortfall, or strictly."""

    def __init__(
        self, problem: Problem, tangents: list[Tangents], solver: str, *, strict: bool
    ) -> None:
        model, voxels = Model(), problem.shares.size
        room = model.variables("moment_room", upper=_DEEP_ENOUGH)
        limits = ConvexLimits(model, problem, tangents, Rooms(curves=room))
        self.weights, dose = limits.weights, problem.side * limits.doses[0]
        if strict:
            self._reach = model.constrain("reach", dose >= 0)
            model.maximise(room)
        else:
            shortfall = model.variables("shortfall", voxels)
            self._reach = model.constrain("reach", dose + shortfall >= 0)
            model.minimise(voxels * (problem.shares @ shortfall - _ROOM_REWARD * room))
        self._problem, self._tangents = problem, tangents
        super().__init__(model, limits, solver)

    def plans(
        self, aim: float, bad: Bools, deadline: float, stop: Event | None
    ) -> Iterator[Floats | Literal["infeasible"]]:
        """The LP's plan after each round of tangents, until none is wanting."""
        self.solver.set_row_bounds(
            self._reach, np.where(bad, self._problem.side * aim, -np.inf), np.inf
        )
        for _ in range(_MAX_ROUNDS):
            found = self.solve(deadline, stop)
            if found.status == "infeasible":
                yield "infeasible"
            if found.values is None:
                return
            yield (plan := np.clip(found[self.weights], 0.0, self._problem.weight_limits))
            if not refine_tangents(self._tangents, self._problem, plan):
                return


class PolishLP:
    """Plans for given bad sets. Each LP is loaded when it is first needed, and then kept.

    Every plan that it returns passes `Problem.admits`.
    """

    def __init__(
        self, problem: Problem, solver: str = "highs", *, tangents: list[Tangents] | None = None
    ) -> None:
        self._solver = solver
        self._inner = problem.widened(_LP_SHARE * PLAN_TOLERANCE)
        self._problem, self._outer = problem, problem.widened()
        self._tangents = tangents_for(self._outer) if tangents is None else tangents
        nothing = np.zeros(problem.columns.size)
        self._anchor: Floats | None = nothing if self._problem.admits(nothing) else None

    def solve(
        self, tau: float, bad: Bools, *, seconds: float, stop: Event | None = None
    ) -> Floats | None:
        """The plan with the least shortfall of `bad` from `tau`, by volume, as time allows."""
        deadline = clock() + seconds
        for lines in self._tangents:
            lines.prune()
        shares, side = self._problem.shares[bad], self._problem.side
        aim = _aims(tau, side)[0]

        def shortfall(plan: Floats) -> float:
            short = side * (aim - self._problem.dose(plan)[bad]) - TOLERANCE / 2
            return float(shares @ np.maximum(short, 0))

        best, least = None, np.inf
        for plan in self._shortfall_lp.plans(aim, bad, deadline, stop):
            if isinstance(plan, str):
                break
            if self._problem.admits(plan):
                return plan
            if self._anchor is None:
                self.first_plan(seconds=deadline - clock(), stop=stop)
            if (inside := self.retreat(plan)) is not None and shortfall(inside) < least:
                best, least = inside, shortfall(inside)
            if least <= 1.001 * shortfall(plan):
                break
        return best

    def first_plan(
        self, *, seconds: float, stop: Event | None = None
    ) -> Floats | Literal["infeasible"] | None:
        """Any plan, well inside the limits if it can be. None if that is still undecided."""
        if self._anchor is not None:
            return self._anchor.copy()
        deadline = clock() + seconds
        lp, weights = self._deepest_lp
        for _ in range(_MAX_ROUNDS):
            found = lp.solve(deadline, stop)
            if found.values is None:
                break
            if self._problem.admits(
                plan := np.clip(found[weights], 0.0, self._inner.weight_limits)
            ):
                self._anchor = plan
                return plan.copy()
            if not refine_tangents(self._tangents, self._inner, plan):
                break
        nobody = np.zeros(self._problem.shares.size, dtype=bool)
        return "infeasible" if self._refutes(0.0, nobody, deadline, stop) else None

    def reach(
        self, tau: float, bad: Bools, *, seconds: float, stop: Event | None = None
    ) -> Floats | Literal["infeasible"] | None:
        """A plan in which every bad voxel counts at `tau`.

        "infeasible" means that there is none even within the tolerance. None means that time ran
        out, or that the answer lies between a plan's tolerance and a proof's.
        """
        deadline = clock() + seconds
        side = self._problem.side
        for tried, aim in enumerate(_aims(tau, side)):
            for plan in self._strict_lp.plans(aim, bad, deadline, stop):
                if isinstance(plan, str):
                    break
                if (
                    self._problem.admits(plan)
                    and beyond(self._problem.dose(plan)[bad], tau, side).all()
                ):
                    return plan
            if not tried and self._refutes(covered(tau, side), bad, deadline, stop):
                return "infeasible"
        return None

    def retreat(self, plan: Floats) -> Floats | None:
        """The last plan within the limits on the way to `plan` from one known to be."""
        return None if self._anchor is None else self._problem.farthest(self._anchor, plan)

    def _refutes(self, aim: float, bad: Bools, deadline: float, stop: Event | None) -> bool:
        for plan in self._refuting_lp.plans(aim, bad, deadline, stop):
            if isinstance(plan, str):
                return True
            if self._outer.broken_limit(plan) is None:
                break
        return False

    @cached_property
    def _shortfall_lp(self) -> _BadSetLP:
        return _BadSetLP(self._inner, self._tangents, self._solver, strict=False)

    @cached_property
    def _strict_lp(self) -> _BadSetLP:
        return _BadSetLP(self._inner, self._tangents, self._solver, strict=True)

    @cached_property
    def _refuting_lp(self) -> _BadSetLP:
        return _BadSetLP(self._outer, self._tangents, self._solver, strict=True)

    @cached_property
    def _deepest_lp(self) -> tuple[TangentLP, Variables]:
        model = Model()
        # One limit may have no room to give, so each kind has its own, and the least counts most.
        room = model.variables("room", len(Rooms._fields), upper=_DEEP_ENOUGH)
        least = model.variables("least_room", upper=_DEEP_ENOUGH)
        model.constrain("least_room", least <= room)
        rooms, every = Rooms(room[0], room[1], room[2]), range(len(self._inner.blocks))
        limits = ConvexLimits(model, self._inner, self._tangents, rooms, doses=every)
        model.maximise(10 * least + room.sum())
        return TangentLP(model, limits, self._solver), limits.weights


def _aims(tau: float, side: int) -> tuple[float, float]:
    """Where to hold a voxel so that it counts: with the tolerance to spare, and with little."""
    edge = tau - TOLERANCE
    return edge + side * (TOLERANCE + 2 * _FEASIBILITY), edge + side * 0.02 * TOLERANCE
