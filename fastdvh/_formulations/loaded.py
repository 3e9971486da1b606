"""A formulation loaded into a solver once, and then solved at any threshold."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from threading import Event

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._core.clock import clock
from fastdvh._core.errors import SolverError
from fastdvh._core.judge import beyond, covered
from fastdvh._core.phases import first_use, timed
from fastdvh._core.problem import Problem
from fastdvh._core.status import Status
from fastdvh._formulations.options import ModelOptions
from fastdvh._formulations.polish import PolishLP
from fastdvh._formulations.registry import own_code, resolve
from fastdvh._formulations.tangents import refine_tangents
from fastdvh._formulations.threshold import ThresholdLayout
from fastdvh._formulations.writing import WrittenModel
from fastdvh._model.capacity import check_capacity
from fastdvh._model.expressions import Constraint
from fastdvh._model.sparse_model import ModelSize
from fastdvh._solvers.base import COPIES_TO_LOAD, Solution, cold_method
from fastdvh._solvers.registry import load, solver_class

_SMALLEST_STEP = 1e-7
_SCALE_WITHOUT_STEP = 1e5  # The solvers prune within about 1e-6 of the objective that they see.
_SAME_VOLUME = 1e-11
_CHECKING_SHARE = 0.1  # Of the time, kept for the LP that turns the MIP's last point into a plan.


@dataclass(frozen=True)
class Solved:
    """The end of a solve at one threshold."""

    status: Status
    bound: float | None  # on the DVH of every plan within tolerance
    plans: list[Floats]  # `threshold`'s obey the limits; the others' are only candidates
    seconds: dict[str, float]  # assemble, load and solve, since the last outcome
    nodes: int = 0
    value: float | None = None  # the best objective found, in the model's own terms


class LoadedModel:
    """The model of a nominal problem, built and loaded once."""

    def __init__(self, problem: Problem, options: ModelOptions, *, is_first: bool = False) -> None:
        """For the model that `is_first` in its process, getting memory is not timed as assembly."""
        self.formulation = resolve(options)
        self._problem, self._solver_name = problem, options.solver
        self._step = problem.volume_step if problem.volume_step >= _SMALLEST_STEP else 0.0
        self._seconds = dict.fromkeys(("assemble", "load", "solve"), 0.0)
        self._nodes = 0
        kind = solver_class(options.solver)  # Its import is no part of loading.
        with timed("assemble", self._seconds):
            self._written = WrittenModel(self.formulation, problem, options)
            model, self._layout = self._written.model, self._written.layout
            check_capacity(model.size, COPIES_TO_LOAD)
            if is_first:
                first_use.fetch_memory(model.size.nbytes)
            arrays = kind.assemble(model)
        with timed("load", self._seconds):
            scale = 1 / self._step if self._step else _SCALE_WITHOUT_STEP
            self._solver = load(arrays, options.solver, objective_scale=scale)

    @property
    def size(self) -> ModelSize:
        """The size of the model as it stands in the solver."""
        return self._solver.size

    def move(self, tau: float, cuts: Sequence[Constraint] = ()) -> None:
        """Change what the threshold changes."""
        with timed("assemble", self._seconds):
            extension = self._written.extension(tau)
            for number, cut in enumerate(cuts):
                extension.constrain(f"cut{number}", cut)
        with timed("load", self._seconds):
            self._solver.extend(extension)

    def take_seconds(self) -> dict[str, float]:
        """The time spent assembling, loading and solving since the last outcome or call."""
        taken, self._seconds = self._seconds, dict.fromkeys(self._seconds, 0.0)
        return taken

    def solve_root(self, tau: float, *, seconds: float) -> Solution:
        """Solve the LP relaxation. It has a `bound` only if it ends within the time."""
        self.move(tau)
        with timed("solve", self._seconds):
            return self._solver.solve(seconds=seconds, method=cold_method(self.size), relax=True)

    def solve(
        self,
        tau: float,
        *,
        seconds: float,
        gap: float = 0.0,
        start: Floats | None = None,
        known_bound: float = 1.0,
        stop: Event | None = None,
    ) -> Solved:
        """Solve at one threshold, from a feasible plan `start` if there is one.

        The solve may end once a plan reaches `known_bound`, a proven bound, or is within `gap` of
        the model's. For `threshold`, "optimal" means that a plan in `plans` reaches `bound`, so a
        stop within `gap` is a "time_limit". For the rest it means solved to within `gap`.
        """
        deadline = clock() + seconds
        if isinstance(self._layout, ThresholdLayout):
            return self._solve_exactly(self._layout, tau, deadline, gap, start, known_bound, stop)
        self.move(tau)
        found = self._run(tau, deadline, gap, start, known_bound, stop)
        if found.status == "infeasible":
            if start is not None:
                raise SolverError(f"{self.formulation.name} is infeasible, yet a plan is known")
            return self._outcome("infeasible", None, [], None)
        plans = [] if found.values is None else [np.maximum(found[self._layout.weights], 0.0)]
        bound = None if found.bound is None else min(self.proven(found.bound), known_bound)
        if found.status in ("optimal", "gap_reached"):
            return self._outcome(
                "optimal", known_bound if bound is None else bound, plans, found.objective
            )
        return self._outcome("time_limit", bound, plans, found.objective)

    def _solve_exactly(
        self,
        layout: ThresholdLayout,
        tau: float,
        deadline: float,
        gap: float,
        start: Floats | None,
        bound: float,
        stop: Event | None,
    ) -> Solved:
        """Let the MIP propose bad sets, and an LP confirm each with a plan or refute it."""
        problem, best = self._problem, None
        if start is not None and problem.admits(start):
            best = start
        value = -np.inf if best is None else self._volume(best, tau)
        set_aside = -np.inf  # The most that bad sets which were cut off unrefuted could give.
        cuts: list[Constraint] = []
        for lines in layout.tangents:
            lines.prune()
        while bound - value > gap + _SAME_VOLUME:
            self.move(tau, cuts)
            kept = _CHECKING_SHARE * min(deadline - clock(), 1e6)
            found = self._run(tau, deadline - kept, gap, best, bound, stop)
            if found.status == "infeasible":
                if best is not None and set_aside == -np.inf:
                    raise SolverError("the threshold model is infeasible, yet a plan is known")
                if set_aside == -np.inf:
                    return self._outcome("infeasible", None, [], None)
                bound = min(bound, max(set_aside, value))
                break
            if found.bound is not None:
                bound = min(bound, max(self.proven(found.bound), set_aside))
            if found.values is None:
                break
            chosen = found[layout.held] > 0.5
            bad = problem.reached
            bad[bad] = chosen
            always = ~problem.reached & beyond(np.zeros(1), tau, problem.side)
            volume = float(problem.shares[bad | always].sum())
            plan: Floats | str | None = best
            with timed("solve", self._seconds):
                if volume > value + _SAME_VOLUME:
                    left = deadline - clock()
                    plan = self._checker.reach(tau, bad, seconds=left, stop=stop)
                if isinstance(plan, np.ndarray):
                    # Within its integrality tolerance, the MIP may claim a hair more than this set.
                    cuts.append(layout.held @ ~chosen >= 1)
                    set_aside = max(set_aside, volume)
                else:
                    cuts.append(layout.held @ chosen <= chosen.sum() - 1)
                    set_aside = bound if plan is None else set_aside
                    proposed = np.maximum(found[layout.weights], 0.0)
                    refine_tangents(layout.tangents, problem, proposed)
                    plan = self._checker.retreat(proposed)
            if plan is not None and (reached := self._volume(plan, tau)) > value:
                best, value = plan, reached
            if found.status not in ("optimal", "gap_reached") or (
                volume <= value + _SAME_VOLUME < set_aside
            ):
                break
        if value > bound + 1e-9:
            raise SolverError(f"the solver's bound, {bound:g}, is below a plan's DVH, {value:g}")
        if best is None:
            return self._outcome("time_limit", bound, [], None)
        if bound - value <= _SAME_VOLUME:
            return self._outcome("optimal", value, [best], value)
        return self._outcome("time_limit", bound, [best], value)

    @cached_property
    def _checker(self) -> PolishLP:
        assert isinstance(self._layout, ThresholdLayout)
        return PolishLP(self._problem, self._solver_name, tangents=self._layout.tangents)

    def _run(
        self,
        tau: float,
        deadline: float,
        gap: float,
        start: Floats | None,
        known_bound: float,
        stop: Event | None,
    ) -> Solution:
        with timed("solve", self._seconds):
            if start is not None and self._layout.start is not None:
                with own_code(self.formulation.name):
                    self._solver.set_start(
                        self._layout.start(start, max(covered(tau, self._problem.side), 0.0))
                    )
            found = self._solver.solve(
                seconds=deadline - clock(),
                # Volumes come in steps, so anything short of the next one is no gap at all.
                gap=max(gap, 0.9 * self._step),
                stop=stop,
                target=known_bound - max(0.01 * self._step, _SAME_VOLUME / 2),
            )
        if found.status == "unbounded":
            raise SolverError(f"formulation {self.formulation.name} is unbounded")
        self._nodes += found.nodes
        return found

    def proven(self, bound: float) -> float:
        """A solver's bound, allowing for its rounding, as a volume that the voxels can make."""
        if self._step:
            bound = math.floor(bound / self._step + 0.05) * self._step
        else:
            bound += _SAME_VOLUME / 2
        return min(max(bound, 0.0), 1.0)

    def _volume(self, plan: Floats, tau: float) -> float:
        counted = beyond(self._problem.dose(plan), tau, self._problem.side)
        return min(float(self._problem.shares[counted].sum()), 1.0)

    def _outcome(
        self,
        status: Status,
        bound: float | None,
        plans: list[Floats],
        value: float | None,
    ) -> Solved:
        nodes, self._nodes = self._nodes, 0
        return Solved(status, bound, plans, self.take_seconds(), nodes, value)
