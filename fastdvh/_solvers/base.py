"""What every solver offers. A back end sees only flat arrays."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from threading import Event
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from fastdvh._core.arrays import Floats, Ints
from fastdvh._core.errors import InputError, SolverError
from fastdvh._model.assembly import assemble_rows
from fastdvh._model.builder import Model, check_constraint
from fastdvh._model.capacity import check_capacity
from fastdvh._model.expressions import Constraint
from fastdvh._model.sparse_model import ModelSize, Rows, SparseModel, SparseRows, Variables
from fastdvh._solvers.tiny import eased_rows

# "limit" is the time limit, and "target" a solution as good as was asked for.
Status: TypeAlias = Literal["optimal", "infeasible", "unbounded", "limit", "stopped", "target"]
Method: TypeAlias = Literal["simplex", "ipm", "ipm-no-crossover"]
Places: TypeAlias = Variables | Rows | ArrayLike

# The finished arrays, the solver's copy and its transpose. Solving takes more.
COPIES_TO_LOAD = 3.5
_SIMPLEX_ENTRIES = 300_000


def cold_method(size: ModelSize) -> Method:
    """The method that tends to reach an LP's first basis sooner."""
    return "ipm" if size.nonzeros > _SIMPLEX_ENTRIES else "simplex"


@dataclass(frozen=True)
class Request:
    """The settings of one solve, with the objective on the solver's scale."""

    seconds: float
    gap: float
    method: Method
    stop: Event | None
    target: float | None
    relax: bool


@dataclass(frozen=True)
class Solution:
    """The end of a solve. ``solution[variables]`` has their values, in their shape."""

    status: Status
    values: Floats | None = None  # a feasible point, or whatever an optimal LP ended on
    objective: float | None = None
    bound: float | None = None  # no feasible point is better; None where nothing is proven
    duals: Floats | None = None  # an LP's: the objective's rate of change with each row's bound
    nodes: int = 0

    def __getitem__(self, variables: Variables) -> Floats:
        return _part(self.values, variables, self.status)

    def dual(self, rows: Rows) -> Floats:
        """The duals of these rows, in their shape."""
        return _part(self.duals, rows, self.status)


class Solver(ABC):
    """One loaded model, solved on one thread. Changes keep what the last solve has learnt.

    Entries too small for the solver are dropped and their rows eased by the most that they could
    add, so bounds stay valid. That needs finite bounds on their variables.
    """

    def __init__(
        self, model: SparseModel, *, objective_scale: float = 1.0, tolerance: float | None = None
    ) -> None:
        """Load a model.

        The solver sees the objective times `objective_scale`, and results are scaled back.
        `tolerance` is an LP's primal feasibility tolerance.
        """
        check_capacity(model.size, COPIES_TO_LOAD - 1)
        self.size = model.size
        self._scale = objective_scale
        self._tiny = self._smallest_entry(model.size.integers > 0)
        self._lower, self._upper = model.lower, model.upper
        rows, self._easing = eased_rows(model.rows, model.lower, model.upper, self._tiny)
        cost = model.cost if objective_scale == 1 else model.cost * objective_scale
        self._base_rows, self._base_nonzeros = model.size.rows, model.size.nonzeros
        self._offset = model.offset
        self._costed: Ints = np.flatnonzero(model.cost)
        self._load(model, rows, cost, tolerance)

    def set_costs(self, columns: Places, costs: ArrayLike) -> None:
        """Change objective coefficients."""
        at, (values,) = _flat(columns, self.size.columns, costs)
        self._set_costs(at, _finite(values) * self._scale)
        self._costed = np.union1d(self._costed, at)

    def set_bounds(self, columns: Places, lower: ArrayLike, upper: ArrayLike) -> None:
        """Change the bounds of variables."""
        at, (low, high) = _flat(columns, self.size.columns, lower, upper)
        self._set_bounds(at, low, high)

    def set_row_bounds(self, rows: Places, lower: ArrayLike, upper: ArrayLike) -> None:
        """Change the bounds on rows, whose variables are all on the left and constants right."""
        at, (low, high) = _flat(rows, self.size.rows, lower, upper)
        if self._easing is not None:
            low, high = low - self._easing[0][at], high + self._easing[1][at]
        self._set_row_bounds(at, low, high)

    def set_coefficients(self, rows: Places, columns: Places, values: ArrayLike) -> None:
        """Change one entry per (row, column) pair. The three arguments broadcast."""
        down, across = np.broadcast_arrays(_indices(rows), _indices(columns))
        at, (entries,) = _flat(down, self.size.rows, values)
        self._set_coefficients(at, _flat(across, self.size.columns)[0], _finite(entries))

    def add_rows(self, constraint: Constraint, name: str = "added") -> Rows:
        """Append rows."""
        check_constraint(name, constraint, self.size.columns)
        added = Rows(name, self.size.rows, constraint.shape)
        self._append(assemble_rows(constraint))
        return added

    def extend(self, extension: Model) -> None:
        """Replace all rows added since loading by those of a `Model.extension`.

        Its objective, if it has one, replaces the model's, whose sense stays.
        """
        if self.size.rows > self._base_rows:
            self._drop_rows(self._base_rows)
            self.size = self.size._replace(rows=self._base_rows, nonzeros=self._base_nonzeros)
            if self._easing is not None:
                self._easing = self._easing[:, : self._base_rows]
        if extension.size.rows:
            check_capacity(extension.size, COPIES_TO_LOAD)
            self._append(assemble_rows(*extension.constraints))
        if extension.objective is not None:
            costs = assemble_rows(extension.objective <= 0)
            self.set_costs(self._costed, 0.0)
            self.set_costs(costs.columns, costs.values)
            self._costed, self._offset = costs.columns, float(extension.objective.constant)

    def set_start(self, values: Iterable[tuple[Places, ArrayLike]]) -> None:
        """Offer the next MIP solve a point: all variables, or the integer ones. Call it last."""
        parts = [_flat(columns, self.size.columns, given) for columns, given in values]
        if parts and self.size.integers:
            at = np.concatenate([at for at, _ in parts])
            self._set_start(at, np.concatenate([given for _, (given,) in parts]))

    def solve(
        self,
        *,
        seconds: float = np.inf,
        gap: float = 0.0,
        method: Method = "simplex",
        stop: Event | None = None,
        target: float | None = None,
        relax: bool = False,
    ) -> Solution:
        """Solve, or raise SolverError.

        A MIP is optimal once within the absolute `gap`, and ends at a point as good as `target`.
        `method` is for an LP, which `relax` makes of a MIP. Setting `stop` ends the solve.
        """
        if stop is not None and stop.is_set():
            return Solution("stopped")
        if not seconds > 0:
            return Solution("limit")
        scale, offset = self._scale, self._offset
        aim = None if target is None else (target - offset) * scale
        found = self._solve(Request(seconds, gap * scale, method, stop, aim, relax))
        return Solution(
            found.status,
            found.values,
            None if found.objective is None else found.objective / scale + offset,
            None if found.bound is None or np.isinf(found.bound) else found.bound / scale + offset,
            None if found.duals is None else found.duals / scale,
            found.nodes,
        )

    def _append(self, added: SparseRows) -> None:
        count = added.lower.size
        rows, easing = eased_rows(added, self._lower, self._upper, self._tiny)
        if easing is not None or self._easing is not None:
            before = np.zeros((2, self.size.rows)) if self._easing is None else self._easing
            self._easing = np.hstack([before, np.zeros((2, count)) if easing is None else easing])
        grown = self.size._replace(
            rows=self.size.rows + count, nonzeros=self.size.nonzeros + rows.values.size
        )
        check_capacity(grown, copies=0)
        self._add_rows(rows)
        self.size = grown

    @abstractmethod
    def _smallest_entry(self, integer: bool) -> float:
        """The magnitude at or below which the solver drops an entry."""

    @abstractmethod
    def _load(
        self, model: SparseModel, rows: SparseRows, cost: Floats, tolerance: float | None
    ) -> None: ...

    @abstractmethod
    def _set_costs(self, columns: Ints, costs: Floats) -> None: ...

    @abstractmethod
    def _set_bounds(self, columns: Ints, lower: Floats, upper: Floats) -> None: ...

    @abstractmethod
    def _set_row_bounds(self, rows: Ints, lower: Floats, upper: Floats) -> None: ...

    @abstractmethod
    def _set_coefficients(self, rows: Ints, columns: Ints, values: Floats) -> None: ...

    @abstractmethod
    def _add_rows(self, rows: SparseRows) -> None: ...

    @abstractmethod
    def _drop_rows(self, first: int) -> None: ...

    @abstractmethod
    def _set_start(self, columns: Ints, values: Floats) -> None: ...

    @abstractmethod
    def _solve(self, request: Request) -> Solution: ...


def _indices(places: Places) -> Ints:
    return places.indices if isinstance(places, Variables | Rows) else np.asarray(places, np.int64)


def _flat(places: Places, count: int, *arrays: ArrayLike) -> tuple[Ints, list[Floats]]:
    at = _indices(places)
    if at.size and not 0 <= at.min() <= at.max() < count:
        raise InputError("a row or column number is outside the model")
    flat = [np.full(at.shape, array, dtype=np.float64).ravel() for array in arrays]
    if any(np.isnan(array).any() for array in flat):
        raise InputError("a change to the model holds NaN")
    return at.astype(np.int32).ravel(), flat


def _finite(values: Floats) -> Floats:
    if np.isinf(values).any():
        raise InputError("a change to the model holds an infinite coefficient")
    return values


def _part(values: Floats | None, group: Variables | Rows, status: Status) -> Floats:
    if values is None:
        raise SolverError(f"the solve ended as {status!r} with no values for {group.name}")
    return values[group.first : group.first + group.size].reshape(group.shape)
