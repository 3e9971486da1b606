"""A user's own moment function: piecewise polynomial or rational."""

from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import ArrayLike

from fastdvh._core.arrays import Bools, Floats, finite_vector
from fastdvh._core.dvh import DVH
from fastdvh._core.errors import InputError

_ROUNDING = 64 * float(np.finfo(np.float64).eps)
_GAUSS_NODES = 24
_HALVINGS = 40


class MomentFunction:
    """A function g of dose, whose mean E g(D) is limited as a raw moment's is.

    Write it in the reference's own dose unit: Gy, or normalised dose for a normalised reference.
    `pieces` has one polynomial per piece, as coefficients from the constant up. `breaks` are the
    doses between the pieces, and a break belongs to the piece above it. g may jump there, and
    need not be convex. `denominators` makes each piece rational.

    The squared dose in excess of 20 Gy, and a saturating response D / (10 Gy + D):

    >>> MomentFunction([[0], [400, -40, 1]], breaks=[20])([10, 23]).tolist()
    [0.0, 9.0]
    >>> MomentFunction([[0, 1]], denominators=[[10, 1]])([10]).tolist()
    [0.5]
    """

    numerators: tuple[Polynomial, ...]
    denominators: tuple[Polynomial, ...]
    breaks: Floats
    name: str
    _scale: float = 1.0  # what the user's function was divided by to give this one

    def __init__(
        self,
        pieces: Sequence[ArrayLike],
        *,
        breaks: ArrayLike = (),
        denominators: Sequence[ArrayLike] | None = None,
        name: str = "own function",
    ) -> None:
        self.breaks = finite_vector(breaks, "a moment function's breaks")
        if (np.diff(self.breaks) <= 0).any() or (self.breaks <= 0).any():
            raise InputError("a moment function's breaks must be positive and ascending")
        count = self.breaks.size + 1
        self.numerators = _polynomials(pieces, count, "pieces")
        self.denominators = _polynomials(
            [[1.0]] * count if denominators is None else denominators, count, "denominators"
        )
        self.name = name

    def __repr__(self) -> str:
        return f"MomentFunction(name={self.name!r}, breaks={self.breaks.tolist()})"

    def __call__(self, dose: ArrayLike) -> Floats:
        """Its value at each dose."""
        doses = np.asarray(dose, dtype=np.float64)
        values = np.empty_like(doses)
        for inside, above, below in self._pieces_at(doses):
            values[inside] = above(doses[inside]) / below(doses[inside])
        return values

    def minimum(self, low: Floats, high: Floats) -> Floats:
        """A lower bound on it over each closed interval, tight to rounding error."""
        return self._least(low, high, 1.0)

    def maximum(self, low: Floats, high: Floats) -> Floats:
        """An upper bound on it over each closed interval, tight to rounding error."""
        return -self._least(low, high, -1.0)

    def expectation(self, reference: DVH) -> float:
        """E g(D) under a reference in the same dose unit."""
        self._check_poles(reference.max_dose)
        low, high, mass = reference.dose[:-1], reference.dose[1:], -np.diff(reference.volume)
        spread = high > low
        total = mass[~spread] @ self(low[~spread])
        low, density = low[spread], mass[spread] / (high - low)[spread]
        edges = np.unique(np.r_[reference.dose, self.breaks, self._cuts_near_poles()])
        edges = edges[(edges >= 0) & (edges <= reference.max_dose)]
        starts, widths = edges[:-1], np.diff(edges)
        degree = max(above.degree() for above in self.numerators)
        nodes, weights = np.polynomial.legendre.leggauss(_GAUSS_NODES + degree // 2)
        means = self(starts[:, None] + widths[:, None] * (nodes + 1) / 2) @ weights / 2
        return float(total + means @ (widths * density[np.searchsorted(low, starts, "right") - 1]))

    def _normalised(self, max_dose: float) -> Self:
        """The function of dose / max_dose, scaled into [−1, 1]."""
        self._check_poles(max_dose)
        whole = np.zeros(1), np.array([max_dose])
        size = float(max(self.maximum(*whole)[0], -self.minimum(*whole)[0])) or 1.0
        if not np.isfinite(size):
            raise InputError(f"the moment function {self.name!r} overflows below {max_dose:g}")
        kept = int(np.searchsorted(self.breaks, max_dose, "right"))

        def stretched(polynomials: tuple[Polynomial, ...], divisor: float) -> list[Floats]:
            used = polynomials[: kept + 1]
            return [max_dose ** np.arange(len(p)) * p.coef.astype(float) / divisor for p in used]

        scaled = type(self)(
            stretched(self.numerators, size),
            breaks=self.breaks[:kept] / max_dose,
            denominators=stretched(self.denominators, 1.0),
            name=self.name,
        )
        scaled._scale = size
        return scaled

    def _pieces_at(self, doses: Floats) -> Iterator[tuple[Bools, Polynomial, Polynomial]]:
        piece = np.searchsorted(self.breaks, doses, side="right")
        for index, fraction in enumerate(zip(self.numerators, self.denominators, strict=True)):
            yield piece == index, *fraction

    def _spans(self) -> Iterator[tuple[float, float, Polynomial, Polynomial]]:
        starts, ends = np.r_[0.0, self.breaks], np.r_[self.breaks, np.inf]
        return zip(starts, ends, self.numerators, self.denominators, strict=True)

    def _least(self, low: Floats, high: Floats, sign: float) -> Floats:
        low, high = np.broadcast_arrays(np.maximum(low, 0.0), high)
        least = np.full(low.shape, np.inf)
        for start, end, above, below in self._spans():
            meets = (high >= start) & (low < end)
            first, last = np.maximum(low[meets], start), np.minimum(high[meets], end)
            turns = (above.deriv() * below - above * below.deriv()).roots().real
            doses = np.array([first, last, *(np.clip(turn, first, last) for turn in turns)])
            error = _ROUNDING * Polynomial(np.abs(above.coef))(doses) / np.abs(below(doses))
            values = sign * above(doses) / below(doses) - error
            least[meets] = np.minimum(least[meets], values.min(axis=0))
        return least

    def _check_poles(self, max_dose: float) -> None:
        for start, end, _, below in self._spans():
            if start > max_dose:
                break
            last = min(end, max_dose)
            doses = np.r_[start, last, np.clip(below.deriv().roots().real, start, last)]
            values, error = below(doses), _ROUNDING * Polynomial(np.abs(below.coef))(doses)
            if not ((values > error).all() or (values < -error).all()):
                raise InputError(
                    f"the moment function {self.name!r} divides by zero between doses "
                    f"{start:g} and {last:g}"
                )

    def _cuts_near_poles(self) -> Floats:
        """Cuts that leave every interval as far from a pole as it is long, as Gauss rules need."""
        cuts = [np.empty(0)]
        for start, end, _, below in self._spans():
            for pole in below.roots().astype(complex):
                nearest = np.clip(pole.real, start, end)
                steps = abs(pole - nearest) * (2.0 ** np.arange(_HALVINGS) - 1)
                cuts += [nearest - steps, nearest + steps]
        return np.concatenate(cuts)


def _polynomials(pieces: Sequence[ArrayLike], count: int, what: str) -> tuple[Polynomial, ...]:
    try:
        given: list[object] = list(pieces)
    except TypeError:
        given = [pieces]
    lists = [finite_vector(piece, f"a moment function's {what}") for piece in given]
    if len(lists) != count or not all(piece.size for piece in lists):
        raise InputError(
            f"a moment function with {count - 1} breaks needs {count} {what}, "
            "each a list of coefficients, as [[0, 0, 1]] for the squared dose"
        )
    return tuple(Polynomial(piece).trim() for piece in lists)
