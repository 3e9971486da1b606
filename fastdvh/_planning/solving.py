"""The best plan, exactly, by a solver."""

import numpy as np

from fastdvh._core.arrays import Bools, Floats
from fastdvh._core.errors import SolverError
from fastdvh._core.judge import meets
from fastdvh._core.status import Status
from fastdvh._planning.programme import Programme
from fastdvh._planning.request import Deadline, Outcome, Request
from fastdvh._solvers.base import Method, Solution, cold_method
from fastdvh._solvers.registry import load

_MARGIN = 1e-7  # So that rounding leaves a plan inside its limits, wherever there is room.
_MIP_GAP = 1e-6


def solve_exactly(request: Request, solver: str, deadline: Deadline, gap: float) -> Outcome:
    """A plan within `gap` of the best. One that only the margin rules out is found without it."""
    if not request.problem.columns.size:
        nothing = np.zeros(0)
        fine = request.problem.admits(nothing) and _meets_points(request, nothing)
        return Outcome("optimal", nothing, 0.0) if fine else Outcome("infeasible")
    outcome = _Attempt(request, solver, deadline, _MARGIN).solve(max(gap, _MIP_GAP))
    if outcome.status == "infeasible":
        outcome = _Attempt(request, solver, deadline, 0.0).solve(max(gap, _MIP_GAP))
    return outcome


def _meets_points(request: Request, plan: Floats) -> bool:
    blocks = request.problem.blocks
    return all(meets(x, blocks[at].dose(plan), blocks[at].shares) for at, x in request.points)


class _Attempt:
    """One model, and the best plan found with it."""

    def __init__(self, request: Request, solver: str, deadline: Deadline, margin: float) -> None:
        self._request, self._deadline = request, deadline
        self._programme = Programme(request.problem, request.points, margin)
        self._choices = self._programme.choices
        self._solver = load(
            self._programme.model, solver, tolerance=None if self._choices else 1e-9
        )
        self._method: Method = cold_method(self._solver.size)
        self._best: Solution | None = None

    def solve(self, gap: float) -> Outcome:
        relaxed = self._convex()
        if relaxed.status != "optimal":
            return Outcome("infeasible" if relaxed.status == "infeasible" else "time_limit")
        if self._keep(relaxed):
            return self._outcome("optimal", relaxed.objective)
        if self._choices:
            return self._branch(relaxed, gap)
        raise SolverError("the solver's plan failed the recheck against the true limits")

    def _convex(self) -> Solution:
        """Solve with no integers, adding cuts until the convex limits hold."""
        while True:
            found = self._solver.solve(
                seconds=self._deadline.seconds,
                method=self._method,
                stop=self._deadline.stop,
                relax=bool(self._choices),
            )
            self._method = "simplex"
            if found.status != "optimal" or not self._add_cuts(found):
                return found

    def _add_cuts(self, found: Solution) -> bool:
        assert found.values is not None
        cuts = self._programme.cuts(found.values)
        for cut in cuts:
            self._solver.add_rows(cut)
        return bool(cuts)

    def _branch(self, relaxed: Solution, gap: float) -> Outcome:
        """Branch and bound, started from the relaxation's farthest voxels."""
        choices, bound = self._choices, relaxed.objective or 0.0
        self._fixed([choice.farthest(relaxed[choice.doses]) for choice in choices])
        while True:
            if self._best is not None and self._best.values is not None:
                self._solver.set_start([(np.arange(self._best.values.size), self._best.values)])
            seconds = 0.9 * self._deadline.seconds  # The rest is for the last LP.
            found = self._solver.solve(seconds=seconds, gap=gap / 2, stop=self._deadline.stop)
            if found.status == "infeasible":
                if self._best is None:
                    return Outcome("infeasible")
                return self._outcome("optimal", self._best.objective)
            bound = max(bound, found.bound or 0.0)
            if found.values is None:
                return self._outcome("time_limit", bound)
            beyond = [found[choice.beyond] > 0.5 for choice in choices]
            self._add_cuts(found)
            self._fixed(beyond)
            if self._best is not None and (left := (self._best.objective or 0.0) - bound) <= gap:
                return self._outcome("optimal" if left <= _MIP_GAP else "gap_reached", bound)
            if found.status not in ("optimal", "gap_reached"):
                return self._outcome("time_limit", bound)
            # This choice of voxels has now been solved exactly, so the next must differ.
            changes = [
                np.where(chosen, -1.0, 1.0) @ choice.beyond + float(chosen.sum())
                for choice, chosen in zip(choices, beyond, strict=True)
            ]
            self._solver.add_rows(sum(changes[1:], changes[0]) >= 1)

    def _fixed(self, beyond: list[Bools]) -> None:
        """Keep the best plan in which only these voxels may pass their thresholds."""
        for choice, chosen in zip(self._choices, beyond, strict=True):
            self._solver.set_bounds(choice.beyond, chosen, chosen)
        if (found := self._convex()).status == "optimal":
            self._keep(found)
        for choice in self._choices:
            self._solver.set_bounds(choice.beyond, 0.0, 1.0)

    def _keep(self, found: Solution) -> bool:
        """Recheck a plan, and keep it if it is the best so far."""
        plan = self._plan(found)
        if not (self._request.problem.admits(plan) and _meets_points(self._request, plan)):
            return False
        if self._best is None or (found.objective or 0.0) < (self._best.objective or 0.0):
            self._best = found
        return True

    def _plan(self, found: Solution) -> Floats:
        return np.clip(found[self._programme.weights], 0.0, self._request.problem.weight_limits)

    def _outcome(self, status: Status, bound: float | None) -> Outcome:
        return Outcome(status, None if self._best is None else self._plan(self._best), bound or 0.0)
