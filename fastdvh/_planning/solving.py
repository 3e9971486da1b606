"""Solving a request: the best plan, or a smallest set of limits that conflict."""

import time
from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor, wait
from itertools import combinations
from threading import Event
from typing import Literal, NamedTuple

import numpy as np

from fastdvh._core.arrays import Bools, Floats
from fastdvh._core.errors import SolverError
from fastdvh._planning.programme import Programme
from fastdvh._planning.structures import Item, Request
from fastdvh._solvers.base import Method, Solution, cold_method
from fastdvh._solvers.registry import load

Status = Literal["optimal", "time_limit", "infeasible"]
_MARGIN = 1e-7  # So that rounding leaves a plan inside its limits, wherever there is room.
_MIP_GAP = 1e-6


class Outcome(NamedTuple):
    """A plan that has been rechecked, if there is one, and a bound on the best objective."""

    status: Status
    weights: Floats | None = None
    bound: float | None = None
    conflict: tuple[Item, ...] = ()
    smallest: bool = False  # whether it is shown that no fewer limits conflict


def solve_request(request: Request, solver: str, seconds: float) -> Outcome:
    """The best plan. The solver runs in a thread, since it would hold back Ctrl-C."""
    planner = _Planner(request, solver, time.monotonic() + seconds)
    with ThreadPoolExecutor(1) as pool:
        try:
            running = pool.submit(planner.run)
            while not wait([running], 0.2).done:  # On Windows, Ctrl-C cannot break an untimed wait.
                pass
            return running.result()
        finally:
            planner.stop.set()


class _Planner:
    def __init__(self, request: Request, solver: str, deadline: float) -> None:
        self.request, self.solver, self.deadline, self.stop = request, solver, deadline, Event()

    @property
    def seconds(self) -> float:
        return 0.0 if self.stop.is_set() else self.deadline - time.monotonic()

    def run(self) -> Outcome:
        outcome = _Attempt(self, self.request.items, _MARGIN).solve()
        return self._conflict() if outcome.status == "infeasible" else outcome

    def _conflict(self) -> Outcome:
        """A conflict must hold a limit that each plan breaks. Try the smallest set that does.

        No margin is left here, so a request that only the margin ruled out gets its plan.
        """
        items, broken = self.request.items, list[set[Item]]()
        smallest = True
        for size in range(len(items) + 1):
            for tried in combinations(items, size):
                if self.seconds <= 0:
                    return Outcome("infeasible", conflict=tuple(items))
                if any(limits.isdisjoint(tried) for limits in broken):
                    continue
                outcome = _Attempt(self, tried, 0.0).solve()
                if outcome.status == "infeasible":
                    return Outcome("infeasible", conflict=tried, smallest=smallest)
                smallest &= outcome.weights is not None
                if outcome.weights is not None:
                    broken.append(self.request.broken(outcome.weights))
                    if not broken[-1]:
                        return outcome
        return Outcome("infeasible", conflict=tuple(items))


class _Attempt:
    """One model, and the best plan found with it."""

    def __init__(self, planner: _Planner, items: Collection[Item], margin: float) -> None:
        self._planner, self._request, self._items = planner, planner.request, items
        self._programme = Programme(planner.request, items, margin)
        tolerance = None if self._programme.points else 1e-9
        self._solver = load(self._programme.model, planner.solver, tolerance=tolerance)
        self._method: Method = cold_method(self._solver.size)
        self._best: Solution | None = None
        self._guessed = False

    def solve(self) -> Outcome:
        relaxed = self._convex()
        if relaxed.status != "optimal":
            return Outcome("infeasible" if relaxed.status == "infeasible" else "time_limit")
        if self._programme.points and not self._keep(relaxed):
            return self._branch(relaxed)
        if not self._keep(relaxed):
            raise SolverError("the solver's plan failed the recheck against the true limits")
        return self._outcome("optimal", relaxed.objective)

    def _convex(self) -> Solution:
        """Solve with no integers, adding cuts until the convex limits hold."""
        while True:
            found = self._solver.solve(
                seconds=self._planner.seconds,
                method=self._method,
                stop=self._planner.stop,
                relax=bool(self._programme.points),
            )
            self._method = "simplex"
            if found.status != "optimal" or not self._add_cuts(found):
                return found

    def _add_cuts(self, found: Solution) -> bool:
        assert found.values is not None
        cuts = self._programme.cuts(found.values)
        if cuts and not self._guessed:
            seconds, stop = self._planner.seconds / 2, self._planner.stop
            if guessed := self._programme.guessed_cuts(found.values, seconds, stop):
                cuts += guessed
                self._guessed, self._method = True, cold_method(self._solver.size)
        for cut in cuts:
            self._solver.add_rows(cut)
        return bool(cuts)

    def _branch(self, relaxed: Solution) -> Outcome:
        """Branch and bound, started from the relaxation's hottest voxels."""
        points, bound = self._programme.points, relaxed.objective or 0.0
        self._fixed([point.hottest(relaxed[point.voxel_doses]) for point in points])
        while True:
            if self._best is not None and self._best.values is not None:
                self._solver.set_start([(np.arange(self._best.values.size), self._best.values)])
            seconds = 0.9 * self._planner.seconds  # The rest is for the last LP.
            found = self._solver.solve(seconds=seconds, gap=_MIP_GAP / 2, stop=self._planner.stop)
            if found.status == "infeasible":
                if self._best is None:
                    return Outcome("infeasible")
                return self._outcome("optimal", self._best.objective)
            bound = max(bound, found.bound or 0.0)
            if found.values is None:
                return self._outcome("time_limit", bound)
            hot = [found[point.hot] > 0.5 for point in points]
            self._add_cuts(found)
            self._fixed(hot)
            if self._best is not None and (self._best.objective or 0.0) <= bound + _MIP_GAP:
                return self._outcome("optimal", bound)
            if found.status != "optimal":
                return self._outcome("time_limit", bound)
            # This choice of voxels has now been solved exactly, so the next must differ.
            changes = [
                np.where(chosen, -1.0, 1.0) @ point.hot + float(chosen.sum())
                for point, chosen in zip(points, hot, strict=True)
            ]
            self._solver.add_rows(sum(changes[1:], changes[0]) >= 1)

    def _fixed(self, hot: list[Bools]) -> None:
        """Keep the best plan in which only these voxels may pass their thresholds."""
        for point, chosen in zip(self._programme.points, hot, strict=True):
            self._solver.set_bounds(point.hot, chosen, chosen)
        if (found := self._convex()).status == "optimal":
            self._keep(found)
        for point in self._programme.points:
            self._solver.set_bounds(point.hot, 0.0, 1.0)

    def _keep(self, found: Solution) -> bool:
        """Recheck a plan on the user's own matrices, and keep it if it is the best so far."""
        weights = self._programme.user_weights(found[self._programme.weights])
        if not self._request.treats(weights) or self._request.broken(weights) & set(self._items):
            return False
        if self._best is None or (found.objective or 0.0) < (self._best.objective or 0.0):
            self._best = found
        return True

    def _outcome(self, status: Status, bound: float | None) -> Outcome:
        bound = (bound or 0.0) * self._request.high
        if self._best is None:
            return Outcome(status, None, bound)
        weights = self._programme.user_weights(self._best[self._programme.weights])
        return Outcome(status, weights, min(bound, self._request.objective(weights)))
