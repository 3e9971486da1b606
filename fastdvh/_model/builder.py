"""Writing a linear or mixed-integer model as named blocks."""

import re
from dataclasses import replace
from functools import partial
from itertools import product
from operator import index
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastdvh._core.arrays import Floats
from fastdvh._core.errors import InputError
from fastdvh._core.threads import Job, run_jobs, threads_for
from fastdvh._model.assembly import (
    assemble_rows,
    count_entries,
    fill_sides,
    plan_rows,
)
from fastdvh._model.by_columns import assemble_columns
from fastdvh._model.capacity import check_capacity
from fastdvh._model.expressions import Constraint, Expression, may_meet
from fastdvh._model.kernels import Shape
from fastdvh._model.sparse_model import (
    ColumnModel,
    Frame,
    ModelSize,
    RowGroup,
    SparseColumns,
    SparseModel,
    Variables,
)


class _Domain(NamedTuple):
    variables: Variables
    lower: Floats
    upper: Floats
    integer: bool


class Model:
    """A model being written. It only describes its blocks: `assemble` makes the arrays.

    >>> model = Model()
    >>> x = model.variables("x", 3, upper=1)
    >>> budget = model.constrain("budget", [1, 2, 3] @ x <= 4)
    >>> model.maximise(x.sum())
    >>> model.assemble().size
    ModelSize(rows=1, columns=3, integers=0, nonzeros=3)
    """

    def __init__(self) -> None:
        self._domains: dict[str, _Domain] = {}
        self._blocks: dict[str, tuple[RowGroup, Constraint]] = {}
        self._terms: dict[str, tuple[RowGroup, Constraint]] = {}
        self._base: Model | None = None  # The model that this one extends.
        self.objective: Expression | None = None
        self.maximises = False
        self.size = ModelSize(0, 0, 0, 0)

    def extension(self) -> "Model":
        """An empty model over the same variables, for rows and an objective that will change."""
        extension = Model()
        extension.size, extension._base = self.size._replace(rows=0, nonzeros=0), self
        return extension

    @property
    def constraints(self) -> list[Constraint]:
        """The blocks of rows, in order."""
        return [constraint for _, constraint in self._blocks.values()]

    def variables(
        self,
        name: str,
        shape: int | Shape = (),
        *,
        lower: ArrayLike = 0.0,
        upper: ArrayLike = np.inf,
        integer: bool = False,
    ) -> Variables:
        """Add an array of variables, by default non-negative and continuous."""
        if self._base is not None:
            raise InputError(f"{name} comes too late: a loaded model takes no more variables")
        sizes = tuple(map(index, shape)) if isinstance(shape, tuple) else (index(shape),)
        _check_name(name, name in self._domains)
        added = Variables(name, self.size.columns, sizes)
        low, high = np.asarray(lower, dtype=np.float64), np.asarray(upper, dtype=np.float64)
        _check_bounds(name, low, high)
        try:
            low, high = np.broadcast_to(low, sizes), np.broadcast_to(high, sizes)
        except ValueError:
            raise InputError(f"the bounds of {name} do not fit its shape, {sizes}") from None
        self._domains[name] = _Domain(added, low, high, integer)
        self.size = self.size._replace(
            columns=self.size.columns + added.size,
            integers=self.size.integers + added.size * integer,
        )
        return added

    def binaries(self, name: str, shape: int | Shape = (), *, upper: ArrayLike = 1.0) -> Variables:
        """Add an array of variables that are 0 or 1."""
        return self.variables(name, shape, upper=upper, integer=True)

    def constrain(self, name: str, constraint: Constraint) -> RowGroup:
        """Add an array of rows."""
        _check_name(name, name in self._blocks)
        check_constraint(name, constraint, self.size.columns)
        added = RowGroup(name, self.size.rows, constraint.shape)
        self._blocks[name] = added, constraint
        self.size = self.size._replace(
            rows=self.size.rows + added.size,
            nonzeros=self.size.nonzeros + count_entries(constraint),
        )
        return added

    def add_terms(self, rows: RowGroup, terms: Expression) -> None:
        """Add terms in other variables to the left side of rows that `constrain` returned.

        At a threshold this is cheaper than writing the rows again, as only these entries change.
        It is cheapest if their variables were the last to be added.
        """
        blocks = (self._base or self)._blocks
        known, constraint = blocks.get(
            rows.name if isinstance(rows, RowGroup) else "", (None, None)
        )
        if constraint is None or known is not rows:
            raise InputError("`rows` must be a block that does not depend on the threshold")
        if not isinstance(terms, Expression) or terms.shape != rows.shape or terms.constant.any():
            raise InputError(f"`terms` must have the shape {rows.shape}, and no constant")
        added = terms.between(0.0, 0.0)
        check_constraint(rows.name, added, self.size.columns)
        earlier = self._terms[rows.name][1].terms if rows.name in self._terms else ()
        if any(may_meet(*pair) for pair in product(constraint.terms + earlier, added.terms)):
            raise InputError(f"`terms` must not use the variables that {rows.name} already has")
        if self._base is None:
            blocks[rows.name] = rows, replace(constraint, terms=constraint.terms + added.terms)
        else:
            self._terms[rows.name] = rows, replace(added, terms=earlier + added.terms)
        self.size = self.size._replace(nonzeros=self.size.nonzeros + count_entries(added))

    def minimise(self, objective: Expression) -> None:
        """Set the objective, a single expression."""
        if not isinstance(objective, Expression) or objective.shape:
            raise InputError("the objective must be a single expression; sum an array first")
        check_constraint("the objective", objective <= 0, self.size.columns)
        self.objective, self.maximises = objective, False

    def maximise(self, objective: Expression) -> None:
        """Set the objective, a single expression."""
        self.minimise(objective)
        self.maximises = True

    def assemble(self, *, threads: int | None = None) -> SparseModel:
        """Allocate the arrays once and fill them. By default a large model uses every core."""
        check_capacity(self.size)
        rows, jobs = plan_rows(self.constraints)
        frame, columns = self._plan_frame()
        run_jobs(columns + jobs, threads_for(self.size.nonzeros) if threads is None else threads)
        return SparseModel(**vars(frame), rows=rows)

    def _plan_frame(self) -> tuple[Frame, list[Job]]:
        width = self.size.columns
        frame = Frame(
            cost=np.zeros(width),
            lower=np.zeros(width),
            upper=np.empty(width),
            integer=np.zeros(width, dtype=np.bool_),
            offset=0.0 if self.objective is None else float(self.objective.constant),
            maximise=self.maximises,
            size=self.size,
            variables=tuple(domain.variables for domain in self._domains.values()),
            constraints=tuple(added for added, _ in self._blocks.values()),
        )
        if self.objective is not None:
            costs = assemble_rows(self.objective <= 0)
            frame.cost[costs.columns] = costs.values
        return frame, [partial(_fill_columns, frame, domain) for domain in self._domains.values()]


def assemble_by_columns(model: Model) -> ColumnModel:
    """`Model.assemble` for a solver that takes columns. No copy by rows is ever made."""
    check_capacity(model.size)
    frame, jobs = model._plan_frame()
    run_jobs(jobs, 1)
    lower, upper = np.zeros(model.size.rows), np.zeros(model.size.rows)
    for rows, constraint in model._blocks.values():
        fill_sides(lower, upper, rows.first, constraint)
    matrix = assemble_columns(model._blocks.values(), model.size.columns)
    return ColumnModel(**vars(frame), matrix=matrix, row_lower=lower, row_upper=upper)


def assemble_terms(extension: Model) -> SparseColumns | None:
    """The entries that an extension adds to the loaded rows, if it names any such rows."""
    blocks = extension._terms.values()
    return assemble_columns(blocks, extension.size.columns) if blocks else None


def check_constraint(name: str, constraint: Constraint, columns: int) -> None:
    """Raise InputError for what a solver would take in silence, such as NaN."""
    if not isinstance(constraint, Constraint):
        raise InputError(f"{name} is not a constraint: compare an expression with <=, >= or ==")
    _check_bounds(name, constraint.lower, constraint.upper)
    for term in constraint.terms:
        if not term.is_finite():
            raise InputError(f"{name} has a NaN or infinite coefficient")
        if term.span[1] >= columns:
            raise InputError(f"{name} uses variables of another model")


def _check_name(name: str, taken: bool) -> None:
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name):
        raise InputError(f"a block's name is a letter, then letters, digits or _, not {name!r}")
    if taken:
        raise InputError(f"the model already has a block named {name}")


def _check_bounds(name: str, lower: Floats, upper: Floats) -> None:
    if not ((lower < np.inf).all() and (upper > -np.inf).all()):
        raise InputError(f"{name} has a bound that is NaN, or infinite on the wrong side")


def _fill_columns(model: Frame, domain: _Domain) -> None:
    variables = domain.variables
    here = slice(variables.first, variables.first + variables.size)
    model.upper[here].reshape(variables.shape)[...] = domain.upper
    if variables.size and (any(domain.lower.strides) or domain.lower.flat[0] != 0):
        model.lower[here].reshape(variables.shape)[...] = domain.lower
    if domain.integer:
        model.integer[here] = True
