"""HiGHS, which reports errors as return values and drops or accepts bad entries in silence."""

from pathlib import Path
from typing import Any

import highspy
import numpy as np
import scipy.sparse

from fastdvh._core.arrays import Floats, Ints
from fastdvh._core.clock import clock, count_work, is_metered
from fastdvh._core.errors import SolverError
from fastdvh._core.status import Status
from fastdvh._model.builder import Model, assemble_by_columns
from fastdvh._model.sparse_model import ColumnModel, SparseModel, SparseRows
from fastdvh._solvers.base import Settings, Solution, Solver
from fastdvh._solvers.tiny import eased_columns, eased_rows

_Code = highspy.HighsModelStatus
_STATUSES: dict[Any, Status] = {
    _Code.kOptimal: "optimal",
    _Code.kInfeasible: "infeasible",
    _Code.kUnbounded: "unbounded",
    _Code.kTimeLimit: "time_limit",
    _Code.kIterationLimit: "time_limit",
    _Code.kInterrupt: "interrupted",
    _Code.kObjectiveTarget: "gap_reached",
}
_Callback = highspy.cb.HighsCallbackType
_INTERRUPTS = (
    _Callback.kCallbackSimplexInterrupt,
    _Callback.kCallbackIpmInterrupt,
    _Callback.kCallbackMipInterrupt,
)
_BY_COLUMN, _BY_ROW = 1, 2
_LONG_ROW = 128
_FEASIBLE = 2
_MANY = 2**31 - 1
# On a model this small, these cost more than the whole search does.
_SMALL_MIP = 32
_COSTLY_ON_SMALL_MIPS = (
    "mip_heuristic_run_feasibility_jump",
    "mip_heuristic_run_rins",
    "mip_heuristic_run_rens",
    "mip_heuristic_run_root_reduced_cost",
    "mip_allow_restart",
    "mip_detect_symmetry",
)


class HighsSolver(Solver):
    """The open-source default."""

    @staticmethod
    def assemble(model: Model) -> SparseModel | ColumnModel:
        """By rows where those are short, since HiGHS checks short vectors faster.

        Long rows gain nothing, and HiGHS would hold a second copy while it transposed them.
        """
        is_long = model.size.nonzeros > _LONG_ROW * model.size.rows
        return assemble_by_columns(model) if is_long else model.assemble()

    def write(self, path: Path, column_names: list[str], row_names: list[str]) -> None:
        """Write the model as it stands, in the format that the suffix names."""
        lp = self._highs.getLp()
        lp.col_names_, lp.row_names_ = column_names, row_names
        lp.offset_ = self._offset * self._scale
        writer = _silent_highs()
        _checked(writer.setOptionValue("small_matrix_value", self._tiny), "set an option")
        _checked(writer.passModel(lp), "name the model")
        path.touch()  # Raises the OSError that HiGHS would hide.
        _checked(writer.writeModel(str(path)), "write the model")

    def _smallest_entry(self, integer: bool) -> float:
        return 1e-9 if integer else 1e-12  # The MIP solver also uses it as its epsilon.

    def _load(self, model: SparseModel | ColumnModel, tolerance: float | None) -> Floats | None:
        if isinstance(model, ColumnModel):
            eased, easing = eased_columns(model, self._tiny)
            layout, sides, columns = _BY_COLUMN, (eased.row_lower, eased.row_upper), model.matrix
            matrix = columns.starts, columns.rows, columns.values
        else:
            rows, easing = eased_rows(model.rows, model.lower, model.upper, self._tiny)
            layout, sides = _BY_ROW, (rows.lower, rows.upper)
            matrix = rows.starts, rows.columns, rows.values
        # The loaded entries of the last columns, from the first that has had terms added.
        self._tail: Any = scipy.sparse.csc_array((model.size.rows, 0))
        self._highs = _silent_highs()
        self._set(threads=1, parallel="off", mip_rel_gap=0.0, small_matrix_value=self._tiny)
        if tolerance is not None:
            # Presolve can call a thin feasible set empty, and warm solves skip it anyway.
            self._set(primal_feasibility_tolerance=tolerance, presolve="off")
        if 0 < model.size.integers <= _SMALL_MIP:
            self._set(**dict.fromkeys(_COSTLY_ON_SMALL_MIPS, False))
        loaded = self._highs.passModel(
            model.size.columns,
            model.size.rows,
            model.size.nonzeros,
            layout,
            -1 if model.maximise else 1,
            0.0,
            self._cost,
            model.lower,
            model.upper,
            *sides,
            *matrix,
            model.integer.astype(np.int32),
        )
        _checked(loaded, "load the model, which may have a coefficient of 1e15 or more")
        return easing

    def _flush(self) -> None:
        """HiGHS takes each change at once."""

    def _send_costs(self, columns: Ints) -> None:
        costs = self._cost[columns]
        _checked(self._highs.changeColsCost(columns.size, columns, costs), "change costs")

    def _send_bounds(self, columns: Ints) -> None:
        bounds = self._lower[columns], self._upper[columns]
        _checked(self._highs.changeColsBounds(columns.size, columns, *bounds), "set bounds")

    def _set_row_bounds(self, rows: Ints, lower: Floats, upper: Floats) -> None:
        _checked(self._highs.changeRowsBounds(rows.size, rows, lower, upper), "set row bounds")

    def _send_terms(self) -> None:
        """Write the last columns again, which moves no other entry.

        `changeCoeff` takes one entry a call, and shifts the whole matrix to insert or delete it.
        """
        highs, terms, width = self._highs, self._terms, self.size.columns
        if terms is not None:
            self._widen_tail(int(np.searchsorted(terms.starts, np.int32(1))) - 1)
        block, first = self._tail, width - self._tail.shape[1]
        if terms is not None:
            stored = terms.values, terms.rows, terms.starts[first:]
            added = scipy.sparse.csc_array(stored, shape=block.shape)
            block = block + added if block.nnz else added
        columns = np.arange(first, width, dtype=np.int32)
        _checked(highs.deleteCols(columns.size, columns), "delete columns")
        own = self._cost[first:], self._lower[first:], self._upper[first:]
        matrix = block.nnz, block.indptr[:-1], block.indices, block.data
        _checked(highs.addCols(columns.size, *own, *matrix), "add columns")
        if self.size.integers:
            kinds = self._integer[first:].view(np.uint8)
            _checked(highs.changeColsIntegrality(columns.size, columns, kinds), "add columns")

    def _widen_tail(self, first: int) -> None:
        columns = np.arange(first, self.size.columns - self._tail.shape[1], dtype=np.int32)
        if columns.size:
            count = self._highs.getCols(columns.size, columns)[-1]
            status, starts, rows, values = self._highs.getColsEntries(columns.size, columns)
            _checked(status, "read columns")
            stored = values[:count], rows[:count], np.append(starts, np.int32(count))
            read = scipy.sparse.csc_array(stored, shape=(self.size.rows, columns.size))
            self._tail = scipy.sparse.hstack([read, self._tail], format="csc")

    def _add_rows(self, rows: SparseRows) -> None:
        matrix = rows.values.size, rows.starts[:-1], rows.columns, rows.values
        _checked(self._highs.addRows(rows.lower.size, rows.lower, rows.upper, *matrix), "add rows")

    def _drop_rows(self, first: int) -> None:
        rows = np.arange(first, self.size.rows, dtype=np.int32)
        _checked(self._highs.deleteRows(rows.size, rows), "delete rows")

    def _set_start(self, columns: Ints, values: Floats) -> None:
        self._highs.setSolution(columns.size, columns, values)  # It may refuse a start.

    def _solve(self, request: Settings) -> Solution:
        highs = self._highs
        if not self.size.columns:
            return self._without_columns()
        integer = bool(self.size.integers) and not request.relax
        interior = request.method != "simplex" and not integer
        # An LP's clock runs on over every solve, and a MIP's starts again.
        per_step = 1e-4 + 3e-7 * self.size.nonzeros  # The interior point method never polls.
        steps = 1 + request.seconds / per_step if is_metered() else _MANY
        ends = request.seconds + (0.0 if integer else highs.getRunTime())
        self._set(
            time_limit=np.inf if is_metered() else float(ends),
            ipm_iteration_limit=int(min(steps, _MANY)),
            mip_abs_gap=float(request.gap),
            objective_target=-np.inf if request.target is None else float(request.target),
            solve_relaxation=request.relax,
            solver="choose" if integer else "ipx" if interior else "simplex",
        )
        code = self._run(request)
        if code == _Code.kUnboundedOrInfeasible or (code not in _STATUSES and not interior):
            presolve = highs.getOptionValue("presolve")[1]
            highs.clearSolver()  # A stale basis or presolve is the usual cause.
            self._set(presolve="on" if presolve == "off" else "off")
            code = self._run(request)
            self._set(presolve=presolve)
        info, found = highs.getInfo(), highs.getSolution()
        count_work(per_step * max(info.ipm_iteration_count, 0) * interior)
        status = _STATUSES.get(code)
        if code == _Code.kUnknown and interior and found.value_valid:
            status = "time_limit"  # Short of its tolerances, but the point and duals are of use.
        if status is None:
            raise SolverError(f"HiGHS failed: {highs.modelStatusToString(code)}")
        if status in ("infeasible", "unbounded"):
            return Solution(status)
        solved = status == "optimal" or code == _Code.kUnknown
        has_point = solved or info.primal_solution_status == _FEASIBLE
        objective = info.objective_function_value if has_point else None
        values = np.array(found.col_value) if has_point else None
        if integer:
            return Solution(
                status, values, objective, info.mip_dual_bound, None, info.mip_node_count
            )
        duals = np.array(found.row_dual) if found.dual_valid else None
        return Solution(
            status, values, objective, objective if status == "optimal" else None, duals
        )

    def _run(self, request: Settings) -> Any:
        highs, stop, counts = self._highs, request.stop, is_metered()
        polled, end = counts or stop is not None, clock() + request.seconds
        if polled:

            def poll(kind: int, _message: str, state: Any, reply: Any, _data: Any) -> None:
                if counts:
                    count_work(self._work_between_polls(kind, state))
                spent = counts and clock() >= end
                reply.user_interrupt = spent or (stop is not None and stop.is_set())

            highs.setCallback(poll, None)
            for kind in _INTERRUPTS:
                highs.startCallback(kind)
        try:
            if highs.run() == highspy.HighsStatus.kError and (
                highs.getModelStatus() == _Code.kNotset
            ):
                # Other code has run HiGHS on this thread with another number of threads.
                highs.resetGlobalScheduler(True)
                highs.run()
        except MemoryError:
            raise SolverError(f"HiGHS ran out of memory on {self.size}") from None
        finally:
            for kind in _INTERRUPTS if polled else ():
                highs.stopCallback(kind)
        return highs.getModelStatus()

    def _work_between_polls(self, kind: int, state: Any) -> float:
        """HiGHS has no measure of work, but it polls at the same steps each time."""
        entries = self.size.nonzeros
        if kind != int(_Callback.kCallbackMipInterrupt):
            return 1e-4 + 3e-7 * entries
        if state.mip_node_count:
            return 1e-3 + 1e-6 * entries
        return 1e-5 * min(entries, 4000) + 3e-6 * entries

    def _without_columns(self) -> Solution:
        """HiGHS calls such a model empty and does not look at its rows."""
        lp = self._highs.getLp()
        if max(lp.row_lower_, default=0) > 0 or min(lp.row_upper_, default=0) < 0:
            return Solution("infeasible")
        return Solution("optimal", np.zeros(0), 0.0, 0.0, np.zeros(lp.num_row_))

    def _set(self, **options: object) -> None:
        for name, value in options.items():
            _checked(self._highs.setOptionValue(name, value), f"set {name}")


def _silent_highs() -> Any:
    highs: Any = highspy.Highs()  # type: ignore[no-untyped-call]
    highs.setOptionValue("output_flag", False)
    return highs


def _checked(status: Any, action: str) -> None:
    if status == highspy.HighsStatus.kError:
        raise SolverError(f"HiGHS could not {action}")
