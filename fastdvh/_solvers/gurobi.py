"""Gurobi, loaded from CSC arrays. Its rows have one sense each, so a range gets a slack column."""

import gc
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import gurobipy
import numpy as np
import scipy.sparse
from gurobipy import GRB

from fastdvh._core.arrays import Bools, Floats, Ints
from fastdvh._core.errors import InputError, SolverError
from fastdvh._model.sparse_model import SparseModel, SparseRows
from fastdvh._solvers.base import Request, Solution, Solver, Status

_STATUSES: dict[int, Status] = {
    GRB.OPTIMAL: "optimal",
    GRB.INFEASIBLE: "infeasible",
    GRB.UNBOUNDED: "unbounded",
    GRB.TIME_LIMIT: "limit",
    GRB.SUBOPTIMAL: "limit",
    GRB.INTERRUPTED: "stopped",
    GRB.USER_OBJ_LIMIT: "target",
}
_AUTOMATIC, _DUAL_SIMPLEX, _BARRIER = -1, 1, 2


class GurobiSolver(Solver):
    """The extra ``fastdvh[gurobi]``. Each has its own environment, so threads share nothing."""

    def _smallest_entry(self, integer: bool) -> float:
        return 1e-13

    def _load(
        self, model: SparseModel, rows: SparseRows, cost: Floats, tolerance: float | None
    ) -> None:
        settings: dict[str, Any] = {"OutputFlag": 0, "Threads": 1, "MIPGap": 0.0}
        settings["IntFeasTol"] = 1e-6
        if tolerance is not None:
            settings["FeasibilityTol"] = tolerance
        with self._translated():
            self._environment = gurobipy.Env(params=settings)
            matrix = self._matrix(rows, model.size.columns).tocsc()
            senses, sides, ranged = _one_sided(rows.lower, rows.upper)
            self._model: Any = gurobipy.loadModel(
                env=self._environment,
                numvars=model.size.columns,
                numconstrs=model.size.rows,
                modelsense=GRB.MAXIMIZE if model.maximise else GRB.MINIMIZE,
                obj=cost,
                lb=model.lower,
                ub=model.upper,
                vtype=np.where(model.integer, b"I", b"C"),
                constr_csc=(matrix.data, matrix.indices, matrix.indptr),
                sense=senses,
                rhs=sides,
            )
            del matrix
            with _collector_paused():
                self._columns, self._rows = self._model.getVars(), self._model.getConstrs()
            self._slacks: dict[int, Any] = {}
            self._started: list[Any] = []
            self._maximise = model.maximise
            self._set_ranges(np.flatnonzero(ranged), rows.lower[ranged], rows.upper[ranged])

    def _set_costs(self, columns: Ints, costs: Floats) -> None:
        self._model.setAttr("Obj", _picked(self._columns, columns), costs.tolist())

    def _set_bounds(self, columns: Ints, lower: Floats, upper: Floats) -> None:
        picked = _picked(self._columns, columns)
        self._model.setAttr("LB", picked, lower.tolist())
        self._model.setAttr("UB", picked, upper.tolist())

    def _set_row_bounds(self, rows: Ints, lower: Floats, upper: Floats) -> None:
        senses, sides, ranged = _one_sided(lower, upper)
        ranged |= np.isin(rows, list(self._slacks))
        senses[ranged], sides[ranged] = b"=", 0.0
        picked = _picked(self._rows, rows)
        self._model.setAttr("Sense", picked, senses.astype(str).tolist())
        self._model.setAttr("RHS", picked, sides.tolist())
        self._set_ranges(rows[ranged], lower[ranged], upper[ranged])

    def _set_coefficients(self, rows: Ints, columns: Ints, values: Floats) -> None:
        places = _picked(self._rows, rows), _picked(self._columns, columns)
        deque(map(self._model.chgCoeff, *places, values.tolist()), 0)

    def _add_rows(self, rows: SparseRows) -> None:
        if not rows.lower.size:
            return
        senses, sides, ranged = _one_sided(rows.lower, rows.upper)
        with self._translated(), _collector_paused():
            self._model.update()
            matrix = self._matrix(rows, self._model.NumVars)
            self._rows += self._model.addMConstr(matrix, None, senses.astype(str), sides).tolist()
        first = self.size.rows
        self._set_ranges(first + np.flatnonzero(ranged), rows.lower[ranged], rows.upper[ranged])

    def _drop_rows(self, first: int) -> None:
        self._model.update()
        slacks = [self._slacks.pop(row) for row in list(self._slacks) if row >= first]
        self._model.remove(self._rows[first:] + slacks)
        del self._rows[first:]

    def _set_start(self, columns: Ints, values: Floats) -> None:
        self._started = _picked(self._columns, columns)
        self._model.setAttr("Start", self._started, values.tolist())

    def _solve(self, request: Request) -> Solution:
        with self._translated():
            self._model.update()
            integer = bool(self.size.integers) and not request.relax
            model = self._model.relax() if self.size.integers and request.relax else self._model
            self._optimize(model, request, integer)
            if self._started:
                self._model.setAttr("Start", self._started, [GRB.UNDEFINED] * len(self._started))
                self._started = []
            status = _STATUSES.get(model.Status)
            if status is None:
                raise SolverError(f"Gurobi failed with status {model.Status}")
            if status in ("infeasible", "unbounded"):
                return Solution(status)
            values = objective = None
            if model.SolCount:
                values = np.array(model.getAttr("X", model.getVars()[: self.size.columns]))
                objective = model.ObjVal
            if integer:
                bound = model.ObjBound if abs(model.ObjBound) < GRB.INFINITY else None
                return Solution(status, values, objective, bound, None, int(model.NodeCount))
            duals = np.array(model.getAttr("Pi", model.getConstrs())) if model.SolCount else None
            bound = objective if status == "optimal" else None
            return Solution(status, values, objective, bound, duals)

    def _optimize(self, model: Any, request: Request, integer: bool) -> None:
        stop, never = request.stop, np.inf if self._maximise else -np.inf

        def poll(solving: Any, _where: int) -> None:
            if stop is not None and stop.is_set():
                solving.terminate()

        settings = model.Params
        settings.TimeLimit, settings.MIPGapAbs = request.seconds, request.gap
        settings.BestObjStop = never if request.target is None else request.target
        lp_method = _DUAL_SIMPLEX if request.method == "simplex" else _BARRIER
        settings.Method = _AUTOMATIC if integer else lp_method
        settings.Crossover = 0 if request.method == "ipm-no-crossover" and not integer else -1
        model.optimize(None if stop is None else poll)
        if model.Status == GRB.INF_OR_UNBD:
            settings.DualReductions = 0
            model.optimize(None if stop is None else poll)
            settings.DualReductions = 1

    def _set_ranges(self, rows: Ints, lower: Floats, upper: Floats) -> None:
        """Each of these rows reads "row − slack = 0", and the slack has its bounds."""
        for row, low, high in zip(rows.tolist(), lower.tolist(), upper.tolist(), strict=True):
            if row in self._slacks:
                self._slacks[row].LB, self._slacks[row].UB = low, high
            else:
                column = gurobipy.Column([-1.0], [self._rows[row]])
                self._slacks[row] = self._model.addVar(lb=low, ub=high, column=column)
        self._model.update()

    @staticmethod
    def _matrix(rows: SparseRows, columns: int) -> Any:
        shape = rows.lower.size, columns
        return scipy.sparse.csr_array((rows.values, rows.columns, rows.starts), shape=shape)

    @contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            yield
        except gurobipy.GurobiError as error:
            if error.errno == GRB.Error.SIZE_LIMIT_EXCEEDED:
                raise InputError(
                    f"the model has {self.size}, too large for this Gurobi licence (the one that "
                    "ships with gurobipy solves 2,000 variables and 2,000 rows); use `solver` "
                    "highs or a full licence"
                ) from None
            if error.errno == GRB.Error.NO_LICENSE:
                raise InputError(f"Gurobi has no valid licence: {error}") from None
            raise SolverError(f"Gurobi failed: {error}") from None


def _one_sided(lower: Floats, upper: Floats) -> tuple[Any, Floats, Bools]:
    """Each row's sense and right-hand side, and which rows need a slack."""
    at_most, at_least = lower == -np.inf, upper == np.inf
    ranged = ~(at_most | at_least) & (lower != upper)
    senses = np.where(at_most, b"<", np.where(at_least, b">", b"="))
    sides = np.where(at_most, upper, lower)
    sides[ranged] = 0.0
    return senses, sides, ranged


def _picked(items: list[Any], numbers: Ints) -> list[Any]:
    return [items[number] for number in numbers.tolist()]


@contextmanager
def _collector_paused() -> Iterator[None]:
    """gurobipy makes an object per row and column, and the collector would rescan them all."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()
