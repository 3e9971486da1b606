"""Gurobi, reached only through whole arrays.

The first call that names one row or column makes gurobipy build a Python object for every one,
which costs several loads' worth of time and memory. So bounds, starts and all but a few costs go as
whole attributes, and a changed matrix is loaded again. Changes wait until they are needed, so that
many cost one hand-off. Gurobi's rows have one sense each, so a range gets a slack column.
"""

import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any, ClassVar

import gurobipy
import numpy as np
import scipy.sparse
from gurobipy import GRB

from fastdvh._core.arrays import Bools, Floats, Ints
from fastdvh._core.clock import clock, count_work, is_metered
from fastdvh._core.errors import InputError, SolverError
from fastdvh._core.jit import kernel
from fastdvh._core.status import Status
from fastdvh._model.builder import Model, assemble_by_columns
from fastdvh._model.sparse_model import ColumnModel, SparseColumns, SparseRows
from fastdvh._solvers.base import Settings, Solution, Solver
from fastdvh._solvers.tiny import eased_columns

_STATUSES: dict[int, Status] = {
    GRB.OPTIMAL: "optimal",
    GRB.INFEASIBLE: "infeasible",
    GRB.UNBOUNDED: "unbounded",
    GRB.TIME_LIMIT: "time_limit",
    GRB.WORK_LIMIT: "time_limit",
    GRB.SUBOPTIMAL: "time_limit",
    GRB.INTERRUPTED: "interrupted",
    GRB.USER_OBJ_LIMIT: "gap_reached",
}
_AUTOMATIC, _DUAL_SIMPLEX, _BARRIER = -1, 1, 2
_AT_MOST, _AT_LEAST, _EQUAL = b"<>="
_FEW = 0.05  # of the columns. Past that, all costs are sent sooner than the changed ones.


class _Loan:
    """An environment, which holds a licence, and the one model in it."""

    idle: ClassVar[list[Any]] = []  # environments that no solver is using

    def __init__(self) -> None:
        self.model: Any = None
        try:
            self.environment = self.idle.pop()
        except IndexError:
            self.environment = gurobipy.Env(params={"OutputFlag": 0})

    def end(self) -> None:
        """Free the model, and leave the environment to the next solver."""
        if self.model is not None:
            self.model.dispose()
        self.idle.append(self.environment)

    @classmethod
    def dispose_of_idle(cls) -> None:
        """Give the licences back."""
        while cls.idle:
            cls.idle.pop().dispose()


# Finalisers run at exit from the newest to the oldest, so every loan ends before this one.
weakref.finalize(_Loan, _Loan.dispose_of_idle)


class GurobiSolver(Solver):
    """The extra ``fastdvh[gurobi]``. Each borrows an environment, so threads share nothing."""

    @staticmethod
    def assemble(model: Model) -> ColumnModel:
        """By columns, the only layout that `loadModel` takes."""
        return assemble_by_columns(model)

    def _smallest_entry(self, integer: bool) -> float:
        return 1e-13

    def _load(self, model: ColumnModel, tolerance: float | None) -> Floats | None:
        self._settings: dict[str, Any] = {"Threads": 1, "MIPGap": 0.0, "IntFeasTol": 1e-6}
        if tolerance is not None:
            self._settings["FeasibilityTol"] = tolerance
        with self._translated():
            self._loan = _Loan()
        weakref.finalize(self, self._loan.end)
        model, easing = eased_columns(model, self._tiny)
        self._matrix, self._maximise = model.matrix, model.maximise
        self._row_lower, self._row_upper = model.row_lower, model.row_upper
        self._added: list[SparseRows] = []
        self._start: tuple[Ints, Floats] | None = None
        self._model: Any = None
        self._ranged: Ints = np.zeros(0, dtype=np.int64)  # The rows that have a slack in it.
        self._changed = {"matrix"}  # What it lacks.
        self._recosted: list[Ints] = []
        return easing

    def _send_costs(self, columns: Ints) -> None:
        self._recosted.append(columns)

    def _send_bounds(self, columns: Ints) -> None:
        self._changed.add("bounds")

    def _set_row_bounds(self, rows: Ints, lower: Floats, upper: Floats) -> None:
        self._row_lower, self._row_upper = self._row_lower.copy(), self._row_upper.copy()
        self._row_lower[rows], self._row_upper[rows] = lower, upper
        self._changed.add("sides")

    def _send_terms(self) -> None:
        self._changed |= {"matrix", "basis"}

    def _add_rows(self, rows: SparseRows) -> None:
        if rows.lower.size:
            self._added.append(rows)
            self._row_lower = np.concatenate([self._row_lower, rows.lower])
            self._row_upper = np.concatenate([self._row_upper, rows.upper])
            self._changed.add("matrix")

    def _drop_rows(self, first: int) -> None:
        self._added = []
        self._row_lower, self._row_upper = self._row_lower[:first], self._row_upper[:first]
        self._ranged = self._ranged[self._ranged < first]
        self._changed |= {"matrix", "basis"}

    def _set_start(self, columns: Ints, values: Floats) -> None:
        self._start = columns, values

    def _flush(self) -> None:
        changed, recosted, self._recosted = self._changed, self._recosted, []
        attributes: dict[str, list[Any]] = {}
        with self._translated():
            if changed & {"matrix", "sides"}:
                senses, sides, ranged = self._sides()
                if "matrix" in changed or ranged.size > self._ranged.size:
                    self._reload(senses, sides, ranged)
                    changed.clear()
                    return
                attributes |= {"Sense": list(senses.tobytes().decode()), "RHS": sides.tolist()}
            if recosted and not self._send_few_costs(np.concatenate(recosted)):
                attributes["Obj"] = _listed(self._cost, self._ranged.size)
            if "bounds" in changed or ("sides" in changed and self._ranged.size):
                lower, upper = self._bounds()
                attributes |= {"LB": lower.tolist(), "UB": upper.tolist()}
            for name, values in attributes.items():
                self._model.setAttr(name, values)
            self._model.update()
            changed.clear()

    def _send_few_costs(self, columns: Ints) -> bool:
        """Send them through handles of their own, if this gurobipy makes those as expected.

        It does not document how, so each handle must have the default name of its column.
        """
        if columns.size > _FEW * self.size.columns:
            return False
        with suppress(AttributeError, TypeError, gurobipy.GurobiError):
            handle: Any = gurobipy.Var
            handles = [handle(self._model._cmodel, column) for column in columns.tolist()]
            if self._model.getAttr("VarName", handles) == [f"C{column}" for column in columns]:
                self._model.setAttr("Obj", handles, self._cost[columns].tolist())
                return True
        return False

    def _sides(self) -> tuple[Ints, Floats, Ints]:
        """Each row's sense and right-hand side, and the rows that read "row − slack = 0"."""
        count = self._row_lower.size
        senses, sides = np.empty(count, dtype=np.uint8), np.empty(count)
        slacked = np.zeros(count, dtype=np.bool_)
        slacked[self._ranged] = True
        _one_sided(self._row_lower, self._row_upper, senses, sides, slacked)
        return senses, sides, np.flatnonzero(slacked)

    def _bounds(self) -> tuple[Floats, Floats]:
        return (
            _joined(self._lower, self._row_lower[self._ranged]),
            _joined(self._upper, self._row_upper[self._ranged]),
        )

    def _reload(self, senses: Ints, sides: Floats, ranged: Ints) -> None:
        basis = self._basis(ranged)
        if self._model is not None:
            self._model.dispose()  # First, so that two are never held.
        self._ranged, self._model = ranged, None
        matrix, (lower, upper) = self._whole_matrix(), self._bounds()
        kinds = self._integer.view(np.uint8) * np.uint8(ord("I") - ord("C")) + np.uint8(ord("C"))
        self._model = self._loan.model = gurobipy.loadModel(
            env=self._loan.environment,
            numvars=lower.size,
            numconstrs=sides.size,
            modelsense=GRB.MAXIMIZE if self._maximise else GRB.MINIMIZE,
            obj=_joined(self._cost, np.zeros(ranged.size)),
            lb=lower,
            ub=upper,
            vtype=_joined(kinds.view("S1"), np.full(ranged.size, b"C")),
            constr_csc=(matrix.data, matrix.indices, matrix.indptr),
            sense=senses.view("S1"),
            rhs=sides,
        )
        for name, value in self._settings.items():
            self._model.setParam(name, value)
        for name, statuses in basis.items():
            self._model.setAttr(name, statuses)
        self._model.update()

    def _basis(self, ranged: Ints) -> dict[str, list[int]]:
        """The last LP's basis, if it still is one. Each new row is basic, or else its slack."""
        if self._model is not None and "basis" not in self._changed:
            with suppress(gurobipy.GurobiError, AttributeError):
                columns, rows = self._model.getAttr("VBasis"), self._model.getAttr("CBasis")
                new = ranged >= len(rows)
                slacks = np.where(new, GRB.BASIC, GRB.NONBASIC_LOWER)
                slacks[np.searchsorted(ranged, self._ranged)] = columns[self.size.columns :]
                added = np.full(self._row_lower.size - len(rows), GRB.BASIC)
                added[ranged[new] - len(rows)] = GRB.NONBASIC_LOWER
                return {
                    "VBasis": columns[: self.size.columns] + slacks.tolist(),
                    "CBasis": rows + added.tolist(),
                }
        return {}

    def _whole_matrix(self) -> Any:
        """The loaded columns themselves, unless terms, rows or slacks must join them."""
        sparse, width = scipy.sparse, self.size.columns

        def wrapped(part: SparseColumns) -> Any:
            stored = part.values, part.rows, part.starts
            return sparse.csc_array(stored, shape=(self._base.rows, width))

        matrix = wrapped(self._matrix)
        if self._terms is not None:
            matrix = matrix + wrapped(self._terms)
        if self._added:
            parts = [
                sparse.csr_array((r.values, r.columns, r.starts), shape=(r.lower.size, width))
                for r in self._added
            ]
            matrix = sparse.vstack([matrix, sparse.vstack(parts, format="csr").tocsc()])
        if count := self._ranged.size:
            starts = np.arange(count + 1, dtype=np.int32)
            stored = -np.ones(count), self._ranged.astype(np.int32), starts
            slacks = sparse.csc_array(stored, shape=(matrix.shape[0], count))
            matrix = sparse.hstack([matrix, slacks])
        return matrix.tocsc()

    def _solve(self, request: Settings) -> Solution:
        began = clock()
        self._flush()
        with self._translated():
            if (start := self._start) is not None:
                point = np.full(self._model.NumVars, GRB.UNDEFINED)
                point[start[0]], self._start = start[1], None
                self._model.setAttr("Start", point.tolist())
                self._model.update()
            integer = bool(self.size.integers) and not request.relax
            model = self._model.relax() if self.size.integers and request.relax else self._model
            left = max(request.seconds - (clock() - began), 0.0)
            try:
                self._optimize(model, replace(request, seconds=left), integer)
                return self._solution(model, integer)
            finally:
                if start is not None:
                    self._model.NumStart = 0

    def _solution(self, model: Any, integer: bool) -> Solution:
        status = _STATUSES.get(model.Status)
        if status is None:
            raise SolverError(f"Gurobi failed with status {model.Status}")
        if status in ("infeasible", "unbounded"):
            return Solution(status)
        values = objective = None
        if model.SolCount:
            values, objective = np.array(model.getAttr("X"))[: self.size.columns], model.ObjVal
        if integer:
            bound = model.ObjBound if abs(model.ObjBound) < GRB.INFINITY else None
            return Solution(status, values, objective, bound, None, int(model.NodeCount))
        duals = np.array(model.getAttr("Pi")) if model.SolCount else None
        bound = objective if status == "optimal" else None
        return Solution(status, values, objective, bound, duals)

    def _optimize(self, model: Any, request: Settings, integer: bool) -> None:
        stop, never = request.stop, np.inf if self._maximise else -np.inf

        def poll(solving: Any, _where: int) -> None:
            if stop is not None and stop.is_set():
                solving.terminate()

        settings = model.Params
        limits = request.seconds, GRB.INFINITY
        settings.TimeLimit, settings.WorkLimit = limits[::-1] if is_metered() else limits
        settings.MIPGapAbs = request.gap
        settings.BestObjStop = never if request.target is None else request.target
        lp_method = _DUAL_SIMPLEX if request.method == "simplex" else _BARRIER
        settings.Method = _AUTOMATIC if integer else lp_method
        model.optimize(None if stop is None else poll)
        count_work(model.Work)
        if model.Status == GRB.INF_OR_UNBD:
            settings.DualReductions = 0
            model.optimize(None if stop is None else poll)
            settings.DualReductions = 1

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


@kernel
def _one_sided(lower: Floats, upper: Floats, senses: Ints, sides: Floats, slacked: Bools) -> None:
    """Fill in senses and right-hand sides, and mark each range as needing a slack."""
    for row in range(np.uint64(lower.size)):
        low, high = lower[row], upper[row]
        if slacked[row] or (low != high and low != -np.inf and high != np.inf):
            senses[row], sides[row], slacked[row] = _EQUAL, 0.0, True
        elif low == -np.inf:
            senses[row], sides[row] = _AT_MOST, high
        else:
            senses[row], sides[row] = _AT_LEAST if high == np.inf else _EQUAL, low


def _joined(columns: Any, slacks: Any) -> Any:
    return np.concatenate([columns, slacks]) if slacks.size else columns


def _listed(costs: Floats, slacks: int) -> list[float]:
    """Most costs are zero, and these share one float."""
    listed, costed = [0.0] * (costs.size + slacks), np.flatnonzero(costs != 0)
    for column, cost in zip(costed.tolist(), costs[costed].tolist(), strict=True):
        listed[column] = cost
    return listed
