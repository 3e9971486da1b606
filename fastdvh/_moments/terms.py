"""The functions of dose whose means are limited, each with a Taylor model and its error."""

from dataclasses import dataclass
from math import factorial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.polynomial import Polynomial
from numpy.polynomial.chebyshev import chebder, chebval
from numpy.polynomial.legendre import leggauss

from fastdvh._core.arrays import Floats
from fastdvh._core.dvh import DVH
from fastdvh._core.errors import InputError
from fastdvh._core.moment_function import MomentFunction
from fastdvh._core.moments import Moments
from fastdvh._core.quantities.paper import DoseFunction

DEGREE = 6  # of the Taylor models
_RESPELT_ORDERS = range(4, 31)
_NARROWEST = 1e-6


class Taylor(NamedTuple):
    """A function on each of some cells, as a polynomial in t ∈ [−1, 1].

    A cell holds no break, and has its low end but not its high one.
    """

    coefficients: Floats  # (DEGREE + 1) × cells
    error: Floats  # how far the function may be from it; shrinks with the cell
    size: Floats  # the size of the numbers that were summed, for rounding error


@dataclass(frozen=True)
class Monomial:
    """x^order."""

    order: float
    breaks = ()

    def __call__(self, dose: Floats) -> Floats:
        return dose**self.order

    def taylor(self, low: Floats, high: Floats) -> Taylor:
        centre, radius = (low + high) / 2, (high - low) / 2
        steps = np.arange(DEGREE + 1)
        binomials = np.r_[1.0, np.cumprod((self.order - steps) / (steps + 1))]
        ratio = np.divide(radius, centre, out=np.zeros_like(radius), where=centre > 0)
        coefficients = binomials[:-1, None] * ratio ** steps[:, None] * centre**self.order
        top = high**self.order
        # Lagrange's remainder fails next to 0, where the function is tiny anyway.
        reach = np.divide(radius, low, out=np.ones_like(low), where=low > radius)
        crude = top + np.abs(coefficients).sum(axis=0)
        error = np.where(low > radius, abs(binomials[-1]) * reach ** (DEGREE + 1) * top, crude)
        return Taylor(coefficients, error * (binomials[-1] != 0), top * (1 + self.order / 8))


@dataclass(frozen=True)
class PositivePart:
    """(x − at)⁺."""

    at: float

    @property
    def breaks(self) -> tuple[float, ...]:
        return (self.at,)

    def __call__(self, dose: Floats) -> Floats:
        return np.maximum(dose - self.at, 0.0)

    def taylor(self, low: Floats, high: Floats) -> Taylor:
        first, last = self(low), self(high)
        coefficients = np.zeros((DEGREE + 1, low.size))
        coefficients[:2] = (first + last) / 2, (last - first) / 2
        return Taylor(coefficients, np.zeros_like(low), last)


@dataclass(frozen=True)
class Own:
    """A user's function, scaled into [−1, 1]."""

    function: MomentFunction

    @property
    def breaks(self) -> tuple[float, ...]:
        return tuple(self.function.breaks.tolist())

    def __call__(self, dose: Floats) -> Floats:
        return self.function(dose)

    def taylor(self, low: Floats, high: Floats) -> Taylor:
        coefficients = np.empty((DEGREE + 1, low.size))
        error, size = np.empty_like(low), np.empty_like(low)
        for inside, above, below in self.function._pieces_at(low):
            cells = low[inside], high[inside]
            length = max(above.coef.size, below.coef.size + DEGREE)
            rest, divisor = _recentred(above, *cells, length), _recentred(below, *cells)
            for power in range(DEGREE + 1):  # Long division, from the constant up.
                coefficients[power, inside] = quotient = rest[power] / divisor[0]
                rest[power : power + len(divisor)] -= quotient * divisor
            least = np.abs(divisor[0]) - np.abs(divisor[1:]).sum(axis=0)
            error[inside] = np.abs(rest).sum(axis=0) / np.maximum(least, 1e-200)
            summed = sum(Polynomial(np.abs(part.coef))(cells[1]) for part in (above, below))
            size[inside] = summed / np.abs(divisor[0])
        return Taylor(coefficients, error, size)


@dataclass(frozen=True)
class Chebyshev:
    """1 + T_degree, stretched so that it swings between 0 and 2 on [low, high]."""

    degree: int
    low: float
    high: float
    breaks = ()

    def __call__(self, dose: Floats) -> Floats:
        return self._value(self._stretched(dose))

    def taylor(self, low: Floats, high: Floats) -> Taylor:
        first, last = self._stretched(low), self._stretched(high)
        centre, radius = (first + last) / 2, (last - first) / 2
        series, coefficients = self._series, np.zeros((max(self.degree, DEGREE) + 1, low.size))
        for power in range(self.degree + 1):
            coefficients[power] = chebval(centre, series) * radius**power / factorial(power)
            series = chebder(series)
        size = (1 + self.degree**2 / 8) * np.maximum(np.abs(coefficients).sum(axis=0), 2.0)
        return Taylor(coefficients[: DEGREE + 1], np.abs(coefficients[DEGREE + 1 :]).sum(0), size)

    def grid(self, count: int) -> Floats:
        """Doses that follow its swings, and its steep climb on either side."""
        outside = np.cosh(np.arange(0, 16, 8 / count))
        steps = np.r_[np.cos(np.linspace(0, np.pi, count)), outside, -outside]
        return np.asarray(np.clip(self.low + (self.high - self.low) * (1 + steps) / 2, 0, 1))

    def expectation(self, reference: DVH) -> float:
        """Its mean, by a Gauss rule that is exact on each segment."""
        nodes, weights = leggauss(self.degree // 2 + 1)
        masses, ends = -np.diff(reference.volume), self._stretched(reference.dose)
        first, last = ends[:-1][masses > 0, None], ends[1:][masses > 0, None]
        means = self._value(first + (last - first) * (nodes + 1) / 2) @ weights / 2
        return float(masses[masses > 0] @ means)

    @property
    def _series(self) -> Any:
        return np.r_[1.0, np.zeros(self.degree - 1), 1.0]

    def _stretched(self, dose: Floats) -> Floats:
        return 2 * (dose - self.low) / (self.high - self.low) - 1

    def _value(self, stretched: Floats) -> Floats:
        return np.asarray(chebval(stretched, self._series))


Shape: TypeAlias = Monomial | PositivePart | Own | Chebyshev


class Term(NamedTuple):
    """One limit: E shape(D) = budget, or ≤ budget."""

    shape: Shape
    budget: float
    equality: bool = False


VOLUME = Term(Monomial(0.0), 1.0, equality=True)


def mean_term(limits: Moments) -> Term:
    """The limit on the mean."""
    return Term(Monomial(1.0), limits.mean, equality=limits.reading != "upper")


def terms_of(limits: Moments, reference: DVH | None = None) -> list[Term]:
    """Every limit that is linear in the distribution: all but CVaR. The volume comes first.

    Give the normalised `reference` only if the budgets are its own.
    """
    equal = limits.reading == "equal"
    respelt = _respelt(limits, reference) if equal and reference is not None else []
    return [
        VOLUME,
        mean_term(limits),
        *respelt,
        *(
            Term(Monomial(order), budget, equal)
            for order, budget in limits.moments
            if order not in range(2, 2 + len(respelt))
        ),
        *(Term(PositivePart(at), budget, equal) for at, budget in limits.shifts),
        *(Term(Own(own(function)), budget, equal) for function, budget in limits.functions),
        *(Term(PositivePart(at), budget) for at, budget in limits.mean_tails),
    ]


def own(function: DoseFunction) -> MomentFunction:
    """`function`, if its pieces are known, as a check on the whole interval needs."""
    if not isinstance(function, MomentFunction):
        raise InputError("a geometry-free bound needs each own function as a MomentFunction")
    return function


def _respelt(limits: Moments, reference: DVH) -> list[Term]:
    """Equal moments of orders 2 to n, as the same limits on Chebyshev polynomials.

    In powers, most of what ten moments say about a narrow DVH lies beyond their 16th digit.
    """
    orders, top = {order for order, _ in limits.moments}, 1
    while top + 1 in orders and top < _RESPELT_ORDERS[-1]:
        top += 1
    low, high = float(reference.dose[reference.volume == 1][-1]), reference.max_dose
    if top not in _RESPELT_ORDERS or high - low < _NARROWEST:
        return []
    shapes = [Chebyshev(degree, low, high) for degree in range(2, top + 1)]
    return [Term(shape, shape.expectation(reference), equality=True) for shape in shapes]


def _recentred(polynomial: Polynomial, low: Floats, high: Floats, length: int = 0) -> Floats:
    """The polynomial's coefficients in t on each cell, padded to `length`."""
    centre, radius = (low + high) / 2, (high - low) / 2
    coefficients = np.zeros((max(length, polynomial.coef.size), low.size))
    for power in range(polynomial.coef.size):
        coefficients[power] = polynomial.deriv(power)(centre) * radius**power / factorial(power)
    return coefficients
