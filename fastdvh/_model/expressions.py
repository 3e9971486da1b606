"""Arrays of linear expressions. They follow NumPy's rules and store no entries until assembly."""

from dataclasses import dataclass, replace
from itertools import combinations
from math import prod
from typing import Any, NoReturn

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from fastdvh._core.arrays import Floats, Ints, Sparse
from fastdvh._core.errors import InputError
from fastdvh._core.rows import Rows
from fastdvh._model.kernels import Shape
from fastdvh._model.terms import Listed, Picked, Strided, Term


class Expression:
    """Linear expressions in an array of up to two axes.

    They take ``+``, ``-``, ``*`` and ``/`` with broadcasting, subscripts, `sum`, and ``@`` with a
    dense or sparse matrix. ``<=``, ``>=``, ``==`` and `between` make a `Constraint`.
    """

    __array_ufunc__ = None  # So that `array * expression` comes here.

    def __init__(self, shape: Shape, terms: tuple[Term, ...], constant: ArrayLike = 0.0) -> None:
        if len(shape) > 2:
            raise InputError(f"an expression has at most two axes, not shape {shape}")
        self.shape, self.terms = shape, terms
        self.constant: Floats = np.asarray(constant, dtype=np.float64)

    @property
    def size(self) -> int:
        """The number of expressions."""
        return prod(self.shape)

    def __add__(self, other: "Expression | ArrayLike") -> "Expression":
        if not isinstance(other, Expression):
            other = Expression(np.shape(other), (), other)
        shape = _common_shape(self.shape, other.shape)
        terms = self._spread(shape) + other._spread(shape)
        return Expression(shape, terms, self.constant + other.constant)

    __radd__ = __add__

    def __neg__(self) -> "Expression":
        return self * -1.0

    def __sub__(self, other: "Expression | ArrayLike") -> "Expression":
        return self + (-other if isinstance(other, Expression) else -_numbers(other))

    def __rsub__(self, other: ArrayLike) -> "Expression":
        return -self + other

    def __mul__(self, other: ArrayLike) -> "Expression":
        factor = _numbers(other)
        shape = _common_shape(self.shape, factor.shape)
        each = factor if factor.size == 1 else np.broadcast_to(factor, shape)
        terms = (t.times(factor if isinstance(t, Strided) else each) for t in self._spread(shape))
        return Expression(shape, (*terms,), self.constant * factor if self.constant.any() else 0.0)

    __rmul__ = __mul__

    def __truediv__(self, other: ArrayLike) -> "Expression":
        return self * (1 / _numbers(other))

    def __getitem__(self, key: Any) -> "Expression":
        keys = key if isinstance(key, tuple) else (key,)
        constant = self.constant
        if constant.ndim:
            constant = np.broadcast_to(constant, self.shape)[key]
        regular = [term for term in self.terms if isinstance(term, Strided)]
        if len(regular) == len(self.terms) and all(
            k is None or type(k) in (int, slice) for k in keys
        ):
            shape = np.broadcast_to(0, self.shape)[key].shape
            rest = (slice(None),) * (len(self.shape) - sum(k is not None for k in keys))
            return Expression(shape, tuple(term.sliced(keys + rest) for term in regular), constant)
        rows = np.arange(self.size).reshape(self.shape)[key]
        return Expression(rows.shape, tuple(t.listed(rows.ravel()) for t in self.terms), constant)

    def sum(self, axis: int | None = None) -> "Expression":
        """The sum along an axis, or of everything."""
        if axis is None:
            return self.sum(-1).sum() if self.shape else self
        axis = range(len(self.shape))[axis]
        shape = self.shape[:axis] + self.shape[axis + 1 :]
        terms: list[Term] = []
        for term in self.terms:
            summed: Term | None = term.summed(axis) if isinstance(term, Strided) else None
            if summed is None:
                groups = np.expand_dims(np.arange(prod(shape)).reshape(shape), axis)
                places = np.broadcast_to(groups, self.shape).ravel(), np.arange(self.size)
                adder = scipy.sparse.csr_array(
                    (np.ones(self.size), places), shape=(prod(shape), self.size)
                )
                summed = _from_csr(adder @ _as_csr(term, term.span[1] + 1), term.span)
            terms.append(summed)
        constant = np.broadcast_to(self.constant, self.shape)
        return Expression(shape, (*terms,), constant.sum(axis) if self.constant.any() else 0.0)

    def __matmul__(self, other: ArrayLike) -> "Expression":
        vector = _numbers(other)
        if vector.ndim != 1 or vector.shape != self.shape[-1:]:
            raise InputError(f"cannot multiply shapes {self.shape} @ {vector.shape}")
        return (self * vector).sum(-1)

    def __rmatmul__(self, other: Any) -> "Expression":
        matrix: Any = other if scipy.sparse.issparse(other) else _numbers(other)
        if matrix.shape[-1:] != self.shape[:1] or matrix.ndim + len(self.shape) not in (2, 3):
            raise InputError(f"cannot multiply shapes {matrix.shape} @ {self.shape}")
        if isinstance(matrix, np.ndarray):
            if len(self.shape) == 2:
                return (self * matrix[:, None]).sum(0)
            return (self * matrix).sum(-1)
        csr = matrix.tocsr()
        if not csr.has_canonical_format:
            csr = csr.copy()
            csr.sum_duplicates()
        terms = tuple(_product(csr, term) for term in self.terms)
        constant = csr @ np.broadcast_to(self.constant, self.shape) if self.constant.any() else 0.0
        return Expression(csr.shape[:1], terms, constant)

    def between(self, lower: ArrayLike, upper: ArrayLike) -> "Constraint":
        """The constraint lower ≤ self ≤ upper."""
        low, high = _numbers(lower) - self.constant, _numbers(upper) - self.constant
        shape = _common_shape(self.shape, _common_shape(low.shape, high.shape))
        return Constraint(shape, _distinct(self._spread(shape), shape), low, high)

    def __le__(self, other: "Expression | ArrayLike") -> "Constraint":
        return (self - other).between(-np.inf, 0.0)

    def __ge__(self, other: "Expression | ArrayLike") -> "Constraint":
        return (self - other).between(0.0, np.inf)

    def __eq__(self, other: "Expression | ArrayLike") -> "Constraint":  # type: ignore[override]
        return (self - other).between(0.0, 0.0)

    def _spread(self, shape: Shape) -> tuple[Term, ...]:
        if shape == self.shape:
            return self.terms

        def rows() -> Ints:
            return np.broadcast_to(np.arange(self.size).reshape(self.shape), shape).ravel()

        return tuple(
            term.broadcast(shape) if isinstance(term, Strided) else term.listed(rows())
            for term in self.terms
        )


@dataclass(frozen=True, eq=False)
class Constraint:
    """Rows lower ≤ Σ terms ≤ upper, in an array of `shape`. No row names a column twice."""

    shape: Shape
    terms: tuple[Term, ...]
    lower: Floats
    upper: Floats

    def __bool__(self) -> NoReturn:
        raise InputError(
            "a constraint is neither true nor false; write a ≤ x ≤ b as x.between(a, b)"
        )


def rows_times(rows: Rows, first: int) -> Expression:
    """The rows times the variables from column `first` on, with no copy of the matrix."""
    return Expression(rows.numbers.shape, (Picked.of(rows, first),))


def _numbers(values: object) -> Floats:
    if isinstance(values, Expression):
        raise InputError("a model is linear: an expression stands where numbers must")
    return np.asarray(values, dtype=np.float64)


def _common_shape(one: Shape, other: Shape) -> Shape:
    if one == other or not other:
        return one
    try:
        shape = np.broadcast_shapes(one, other)
    except ValueError:
        raise InputError(f"shapes {one} and {other} do not broadcast") from None
    if len(shape) > 2:
        raise InputError(f"an expression has at most two axes, not shape {shape}")
    return shape


def _as_csr(term: Term, columns: int) -> Sparse:
    stored = term.listed()
    values = stored.entries.astype(np.float64) * stored.scale
    shape = (stored.starts.size - 1, max(columns, 0))
    return scipy.sparse.csr_array(
        (values, stored.indices + stored.offset, stored.starts.copy()), shape=shape
    )


def _from_csr(matrix: Sparse, span: tuple[int, int], offset: int = 0) -> Listed:
    used = matrix.indptr[-1]
    return Listed.of(matrix.indptr, matrix.indices[:used], matrix.data[:used], offset, span)


def _product(matrix: Sparse, term: Term) -> Listed:
    """matrix @ term. On consecutive variables it shares the matrix's arrays."""
    if isinstance(term, Strided) and (term.steps[0], term.shape[1], term.coefficients.size) == (
        (1, 1, 1)
    ):
        return _from_csr(matrix, term.span, term.column).times(term.coefficients)
    return _from_csr(matrix @ _as_csr(term, term.span[1] + 1), term.span)


def may_meet(one: Term, other: Term) -> bool:
    """False only if no row has one column in both terms."""
    if one.span[1] < other.span[0] or other.span[1] < one.span[0]:
        return False
    if isinstance(one, Strided) and isinstance(other, Strided):
        shifted = one.steps[:-1] == other.steps[:-1] and one.column != other.column
        return not (shifted and one.shape[-1] == other.shape[-1] == 1)
    return True


def _distinct(terms: tuple[Term, ...], shape: Shape) -> tuple[Term, ...]:
    """The terms, added up if any two may name one column, since solvers refuse that."""
    terms = tuple(term for term in terms if term.count())
    if any(may_meet(*pair) for pair in combinations(terms, 2)):
        span = min(term.span[0] for term in terms), max(term.span[1] for term in terms)
        first, *rest = (_as_csr(term, span[1] + 1) for term in terms)
        terms = (_from_csr(sum(rest, first), span),)
    width = prod(shape[1:])
    return tuple(replace(t, width=width) if isinstance(t, Listed) else t for t in terms)
