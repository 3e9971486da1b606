"""The functions of dose whose means are limited, each with a Taylor model and its error."""

from dataclasses import dataclass
from math import factorial
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.polynomial import Polynomial

from fastdvh._core.arrays import Floats
from fastdvh._core.errors import InputError
from fastdvh._core.limits import DoseFunction, Limits
from fastdvh._core.moment_function import MomentFunction

DEGREE = 6  # of the Taylor models


class Taylor(NamedTuple):
    """A function on each of some cells, as a polynomial in t ∈ [−1, 1].

    A cell holds no break, and has its low end but not its high one.
    """

    coefficients: Floats  # (DEGREE + 1) × cells
    error: Floats  # how far the function may be from it; shrinks with the cell
    size: Floats  # the size of the numbers that were summed, for rounding error


@dataclass(frozen=True)
class Power:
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
class Hinge:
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


Shape: TypeAlias = Power | Hinge | Own


class Term(NamedTuple):
    """One limit: E shape(D) = budget, or ≤ budget."""

    shape: Shape
    budget: float
    equality: bool = False


VOLUME = Term(Power(0.0), 1.0, equality=True)


def mean_term(limits: Limits) -> Term:
    """The limit on the mean."""
    return Term(Power(1.0), limits.mean, equality=limits.reading != "upper")


def terms_of(limits: Limits) -> list[Term]:
    """Every limit that is linear in the distribution: all but CVaR. The volume comes first."""
    equal = limits.reading == "equal"
    return [
        VOLUME,
        mean_term(limits),
        *(Term(Power(order), budget, equal) for order, budget in limits.moments),
        *(Term(Hinge(at), budget, equal) for at, budget in limits.shifts),
        *(Term(Own(own(function)), budget, equal) for function, budget in limits.functions),
        *(Term(Hinge(at), budget) for at, budget in limits.mean_tails),
    ]


def own(function: DoseFunction) -> MomentFunction:
    """`function`, if its pieces are known, as a check on the whole interval needs."""
    if not isinstance(function, MomentFunction):
        raise InputError("a geometry-free bound needs each own function as a MomentFunction")
    return function


def _recentred(polynomial: Polynomial, low: Floats, high: Floats, length: int = 0) -> Floats:
    """The polynomial's coefficients in t on each cell, padded to `length`."""
    centre, radius = (low + high) / 2, (high - low) / 2
    coefficients = np.zeros((max(length, polynomial.coef.size), low.size))
    for power in range(polynomial.coef.size):
        coefficients[power] = polynomial.deriv(power)(centre) * radius**power / factorial(power)
    return coefficients
