"""What every solver offers. A back end sees only flat arrays."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from threading import Event
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from fastdvh._core.arrays import Floats, Ints
from fastdvh._core.errors import InputError, SolverError
from fastdvh._core.status import Status
from fastdvh._model.assembly import assemble_rows
from fastdvh._model.builder import Model, assemble_terms, check_constraint
from fastdvh._model.capacity import check_capacity
from fastdvh._model.expressions import Constraint
from fastdvh._model.sparse_model import (
    Frame,
    ModelSize,
    RowGroup,
    SparseColumns,
    SparseRows,
    Variables,
)
from fastdvh._solvers.tiny import eased_rows, has_tiny

Method: TypeAlias = Literal["simplex", "ipm"]
Places: TypeAlias = Variables | RowGroup | ArrayLike

# The finished arrays, the solver's copy and its transpose. Solving takes more.
COPIES_TO_LOAD = 3.5
_SIMPLEX_ENTRIES = 300_000
_SMALLEST_TERM = 1e-9  # HiGHS drops these from a MIP.


def cold_method(size: ModelSize) -> Method:
    """The method that tends to reach an LP's first basis sooner."""
    return "ipm" if size.nonzeros > _SIMPLEX_ENTRIES else "simplex"


@dataclass(frozen=True)
class Settings:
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

    def dual(self, rows: RowGroup) -> Floats:
        """The duals of these rows, in their shape."""
        return _part(self.duals, rows, self.status)


class Solver(ABC):
    """One loaded model, solved on one thread. Changes keep what the last solve has learnt.

    Entries too small for the solver are dropped and their rows eased by the most that they could
    add, so bounds stay valid. That needs finite bounds on their variables.
    """

    def __init__(
        self, model: Frame, *, objective_scale: float = 1.0, tolerance: float | None = None
    ) -> None:
        """Load a model in the layout that `assemble` gives.

        The solver sees the objective times `objective_scale`, and results are scaled back.
        `tolerance` is an LP's primal feasibility tolerance.
        """
        check_capacity(model.size, COPIES_TO_LOAD - 1)
        self.size = model.size
        self._scale = objective_scale
        self._tiny = self._smallest_entry(model.size.integers > 0)
        self._box = model.lower, model.upper
        # The columns as they stand, for a back end that has to write them again.
        self._cost: Floats = np.zeros(model.size.columns)
        self._lower, self._upper, self._integer = model.lower, model.upper, model.integer
        self._costed: Ints = np.flatnonzero(model.cost != 0)
        self._cost[self._costed] = model.cost[self._costed] * objective_scale
        self._objective: SparseRows | None = None  # The last extension's, while it holds.
        self._offset = model.offset
        self._base = model.size
        self._terms: SparseColumns | None = None
        self._easing = self._load(model, tolerance)

    @staticmethod
    @abstractmethod
    def assemble(model: Model) -> Frame:
        """The model's arrays, in the layout that this solver loads."""

    def set_costs(self, columns: Places, costs: ArrayLike) -> None:
        """Change objective coefficients."""
        at, (values,) = _flat(columns, self.size.columns, costs)
        self._cost[at] = _finite(values) * self._scale
        self._costed, self._objective = np.union1d(self._costed, at), None
        self._send_costs(at)

    def set_bounds(self, columns: Places, lower: ArrayLike, upper: ArrayLike) -> None:
        """Change the bounds of variables."""
        at, (low, high) = _flat(columns, self.size.columns, lower, upper)
        if self._lower is self._box[0]:
            self._lower, self._upper = self._lower.copy(), self._upper.copy()
        self._lower[at], self._upper[at] = low, high
        self._send_bounds(at)

    def set_row_bounds(self, rows: Places, lower: ArrayLike, upper: ArrayLike) -> None:
        """Change the bounds on rows, whose variables are all on the left and constants right."""
        at, (low, high) = _flat(rows, self.size.rows, lower, upper)
        if self._easing is not None:
            low, high = low - self._easing[0][at], high + self._easing[1][at]
        self._set_row_bounds(at, low, high)

    def add_rows(self, constraint: Constraint, name: str = "added") -> RowGroup:
        """Append rows."""
        check_constraint(name, constraint, self.size.columns)
        added = RowGroup(name, self.size.rows, constraint.shape)
        self._append(assemble_rows(constraint))
        return added

    def extend(self, extension: Model) -> None:
        """Replace all rows and terms added since loading by those of a `Model.extension`.

        Its objective, if it has one, replaces the model's, whose sense stays.
        """
        if extension.size.nonzeros:
            check_capacity(extension.size, COPIES_TO_LOAD)
        terms = assemble_terms(extension)
        if terms is not None and has_tiny(terms.values, _SMALLEST_TERM):
            raise InputError(f"`terms` has a coefficient of {_SMALLEST_TERM:g} or less, but not 0")
        if self.size.rows > self._base.rows:
            self._drop_rows(self._base.rows)
            if self._easing is not None:
                self._easing = self._easing[:, : self._base.rows]
        entries = 0 if terms is None else terms.values.size
        self.size = self._base._replace(nonzeros=self._base.nonzeros + entries)
        check_capacity(self.size, copies=0)
        terms = terms if entries else None
        if not _same(terms, self._terms):
            self._terms = terms
            self._send_terms()
        if extension.size.rows:
            self._append(assemble_rows(*extension.constraints))
        if extension.objective is not None:
            self._replace_costs(assemble_rows(extension.objective.between(0.0, 0.0)))
            self._offset = float(extension.objective.constant)
        self._flush()

    def set_start(self, values: Iterable[tuple[Places, ArrayLike]]) -> None:
        """Offer the next MIP solve a point. Call it last.

        Give every variable: HiGHS completes a part by an LP, for which a used solver has no time.
        """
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
            return Solution("interrupted")
        if not seconds > 0:
            return Solution("time_limit")
        scale, offset = self._scale, self._offset
        aim = None if target is None else (target - offset) * scale
        found = self._solve(Settings(seconds, gap * scale, method, stop, aim, relax))
        return Solution(
            found.status,
            found.values,
            None if found.objective is None else found.objective / scale + offset,
            None if found.bound is None or np.isinf(found.bound) else found.bound / scale + offset,
            None if found.duals is None else found.duals / scale,
            found.nodes,
        )

    def _replace_costs(self, costs: SparseRows) -> None:
        if not _same(costs, self._objective):
            stale = self._costed.astype(np.int32)
            self._cost[stale] = 0.0
            self._cost[costs.columns] = costs.values * self._scale
            self._costed, self._objective = costs.columns, costs
            self._send_costs(stale)
            self._send_costs(costs.columns)

    def _append(self, added: SparseRows) -> None:
        count = added.lower.size
        rows, easing = eased_rows(added, *self._box, self._tiny)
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
    def _load(self, model: Any, tolerance: float | None) -> Floats | None:
        """Take what `assemble` gave, and return the easing of its rows."""

    @abstractmethod
    def _flush(self) -> None:
        """Hand over any changes that have been held back."""

    @abstractmethod
    def _send_costs(self, columns: Ints) -> None: ...

    @abstractmethod
    def _send_bounds(self, columns: Ints) -> None: ...

    @abstractmethod
    def _set_row_bounds(self, rows: Ints, lower: Floats, upper: Floats) -> None: ...

    @abstractmethod
    def _send_terms(self) -> None:
        """Replace the terms added to the loaded rows. There are no other rows at the time."""

    @abstractmethod
    def _add_rows(self, rows: SparseRows) -> None: ...

    @abstractmethod
    def _drop_rows(self, first: int) -> None: ...

    @abstractmethod
    def _set_start(self, columns: Ints, values: Floats) -> None: ...

    @abstractmethod
    def _solve(self, request: Settings) -> Solution: ...


def _same(one: SparseRows | SparseColumns | None, other: object) -> bool:
    if one is None or other is None:
        return one is other
    return all(map(np.array_equal, vars(one).values(), vars(other).values()))


def _indices(places: Places) -> Ints:
    return (
        places.indices if isinstance(places, Variables | RowGroup) else np.asarray(places, np.int64)
    )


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


def _part(values: Floats | None, group: Variables | RowGroup, status: Status) -> Floats:
    if values is None:
        raise SolverError(f"the solve ended as {status!r} with no values for {group.name}")
    return values[group.first : group.first + group.size].reshape(group.shape)
