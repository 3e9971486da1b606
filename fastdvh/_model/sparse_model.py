"""A finished model: the arrays that a solver takes, and the names of their parts."""

from dataclasses import dataclass
from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np

from fastdvh._core.arrays import Bools, Floats, Ints
from fastdvh._model.expressions import Expression
from fastdvh._model.kernels import Shape
from fastdvh._model.terms import Strided


class Variables(Expression):
    """A named array of consecutive columns."""

    def __init__(self, name: str, first: int, shape: Shape) -> None:
        steps = tuple(prod(shape[axis + 1 :]) for axis in range(len(shape)))
        ones = np.ones((1,) * (len(shape) + 1))
        super().__init__(shape, (Strided(first, (*steps, 0), (*shape, 1), ones),))
        self.name, self.first = name, first

    @property
    def indices(self) -> Ints:
        """The column of each variable."""
        return np.arange(self.first, self.first + self.size).reshape(self.shape)


@dataclass(frozen=True)
class RowGroup:
    """A named array of consecutive rows."""

    name: str
    first: int
    shape: Shape

    @property
    def size(self) -> int:
        """The number of rows."""
        return prod(self.shape)

    @property
    def indices(self) -> Ints:
        """The number of each row."""
        return np.arange(self.first, self.first + self.size).reshape(self.shape)


class ModelSize(NamedTuple):
    """What a model will hold."""

    rows: int
    columns: int
    integers: int
    nonzeros: int

    @property
    def nbytes(self) -> int:
        """The size of its arrays."""
        return 12 * self.nonzeros + 20 * self.rows + 25 * self.columns + 4

    def __str__(self) -> str:
        return f"{self.rows:,} rows, {self.columns:,} columns and {self.nonzeros:,} non-zeros"


@dataclass(frozen=True, eq=False)
class SparseRows:
    """Constraints lower ≤ M x ≤ upper, with M as CSR. A row's columns are distinct, not sorted."""

    starts: Ints
    columns: Ints
    values: Floats
    lower: Floats
    upper: Floats


@dataclass(frozen=True, eq=False)
class SparseColumns:
    """A matrix as CSC. A column's rows are distinct, not sorted."""

    starts: Ints
    rows: Ints
    values: Floats


@dataclass(frozen=True, eq=False)
class Frame:
    """A model but for its rows: optimise ``cost @ x + offset`` over lower ≤ x ≤ upper."""

    cost: Floats
    lower: Floats
    upper: Floats
    integer: Bools
    offset: float
    maximise: bool
    size: ModelSize
    variables: tuple[Variables, ...]
    constraints: tuple[RowGroup, ...]


@dataclass(frozen=True, eq=False)
class SparseModel(Frame):
    """A model stored by rows."""

    rows: SparseRows

    def arrays(self) -> list[np.ndarray]:
        """Every array that it holds."""
        return [*vars(self.rows).values(), self.cost, self.lower, self.upper, self.integer]


@dataclass(frozen=True, eq=False)
class ColumnModel(Frame):
    """A model stored by columns, with row_lower ≤ matrix @ x ≤ row_upper."""

    matrix: SparseColumns
    row_lower: Floats
    row_upper: Floats


def element_names(groups: tuple[Variables, ...] | tuple[RowGroup, ...]) -> list[str]:
    """A name for each column or row, as ``bin(3,7)``."""
    return [
        f"{group.name}({','.join(at)})" if at else group.name
        for group in groups
        for at in product(*(map(str, range(size)) for size in group.shape))
    ]
