"""The convex forms in which a limit reaches the models, the search and the proofs.

Those know no kind of quantity, and the models and proofs know only the members of `Form`. A form's
`side` is OVER if it opposes high doses, and UNDER if it opposes low ones. `rest` is the most
lenient dose of the remaining volume.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from fastdvh._core.arrays import Floats

OVER, UNDER = 1, -1
ANY_DOSE = (0.0, np.inf)
_ROUNDING = 1e-13  # Budgets are eased by this share, so that rounding errs outward.
_LARGEST_TERM = 1e100


class Tail(NamedTuple):
    """A limit on each voxel's distance beyond a start.

    With no `share`, the start is `dose`, and the mean distance is at most `budget`. With one, the
    start is a free pivot, and the mean of the farthest `share` of the volume is not beyond `dose`.
    """

    side: int
    dose: float
    budget: float = 0.0
    share: float = 0.0


@dataclass(frozen=True)
class Form(ABC):
    """A convex set of doses that is closed towards one side.

    A model writes its `span`, `mean_span`, `tail` and `curve`, and a proof prices its `charges` and
    its `tail`. The defaults state nothing, which only loosens a bound.
    """

    side: int

    @abstractmethod
    def most_at(self, doses: Floats, rest: float) -> Floats:
        """The largest volume that can be at each dose, or beyond it."""

    @abstractmethod
    def farthest(self, shares: Floats, rest: float) -> Floats:
        """The farthest dose that each share of the volume can get."""

    def enough(self, shares: Floats) -> float:
        """For UNDER, a dose to which any hotter voxel can be lowered without breaking it."""
        return np.inf

    @property
    def span(self) -> tuple[float, float]:
        """The range of every voxel's dose."""
        return ANY_DOSE

    @property
    def mean_span(self) -> tuple[float, float]:
        """The range of the mean dose."""
        return ANY_DOSE

    @property
    def tail(self) -> Tail | None:
        """The limit that it puts on a tail."""
        return None

    @property
    def curve(self) -> "Charge | None":
        """A smooth charge whose budget it keeps."""
        return None

    def charges(self, pivots: list[float], levels: Floats | None, mean: float) -> "list[Charge]":
        """Charges whose budgets it keeps, in the order of a certificate's multipliers.

        `pivots` is the range of its tail's pivot, if it has one. With `levels`, it binds some dose
        above the real one, whose mean is at least `mean`.
        """
        return []


@dataclass(frozen=True)
class Bound(Form):
    """No voxel is beyond `dose`."""

    dose: float

    def most_at(self, doses: Floats, rest: float) -> Floats:
        return np.where(self.side * (doses - self.dose) > 0, 0.0, 1.0)

    def farthest(self, shares: Floats, rest: float) -> Floats:
        return np.full(shares.shape, self.dose)

    def enough(self, shares: Floats) -> float:
        return self.dose

    @property
    def span(self) -> tuple[float, float]:
        return (0.0, self.dose) if self.side == OVER else (self.dose, np.inf)


@dataclass(frozen=True)
class Charge(Form):
    """E value(D) ≤ budget, for a convex, monotone `value` with a slope near ±1 where it binds."""

    budget: float

    @abstractmethod
    def value(self, dose: Floats) -> Floats:
        """The charge on each dose."""

    @abstractmethod
    def slope(self, dose: Floats, *, right: bool = True) -> Floats:
        """Its slope just right, or just left, of each dose."""

    @abstractmethod
    def dose_at(self, value: Floats) -> Floats:
        """The farthest dose with each charge."""

    def knots(self, low: float, high: float) -> Floats:
        """Doses between which the slope is nearly straight."""
        return np.zeros(0)

    @property
    def quadratic(self) -> bool:
        """Whether the slope is exactly straight between the `knots`."""
        return True

    def most_at(self, doses: Floats, rest: float) -> Floats:
        least = float(self.value(np.array(rest)))
        if not np.isfinite(least):
            return np.ones_like(doses)
        room = self.budget + _ROUNDING * (abs(self.budget) + abs(least)) - least
        return _share(room, self.value(doses) - least)

    def farthest(self, shares: Floats, rest: float) -> Floats:
        least = float(self.value(np.array(rest)))
        with np.errstate(all="ignore"):
            spent = np.where(shares < 1, (1 - shares) * least, 0.0)
            return self.dose_at(np.maximum((self.budget - spent) / shares, least))

    def charges(self, pivots: list[float], levels: Floats | None, mean: float) -> "list[Charge]":
        return [self]

    def cut(self, dose: Floats, shares: Floats) -> tuple[Floats, float]:
        """A row Σ slopes × d ≤ end that holds in the whole set, and is tight at `dose`."""
        slopes = shares * self.slope(dose)
        return slopes, float(self.budget - shares @ self.value(dose) + slopes @ dose)


@dataclass(frozen=True)
class Linear(Charge):
    """The charge is side × dose."""

    def value(self, dose: Floats) -> Floats:
        return self.side * dose

    def slope(self, dose: Floats, *, right: bool = True) -> Floats:
        return np.full_like(dose, self.side)

    def dose_at(self, value: Floats) -> Floats:
        return self.side * value

    def enough(self, shares: Floats) -> float:
        return float(-self.budget / shares.min())

    @property
    def mean_span(self) -> tuple[float, float]:
        return (0.0, self.budget) if self.side == OVER else (-self.budget, np.inf)


@dataclass(frozen=True)
class Hinge(Charge):
    """The charge is the dose's distance beyond `kink`."""

    kink: float

    def value(self, dose: Floats) -> Floats:
        return np.maximum(self.side * (dose - self.kink), 0.0)

    def slope(self, dose: Floats, *, right: bool = True) -> Floats:
        above = dose >= self.kink if right else dose > self.kink
        return np.where(above == (self.side == OVER), float(self.side), 0.0)

    def dose_at(self, value: Floats) -> Floats:
        return self.kink + self.side * value

    def knots(self, low: float, high: float) -> Floats:
        return np.array([self.kink])

    def enough(self, shares: Floats) -> float:
        return self.kink

    @property
    def tail(self) -> Tail:
        return Tail(self.side, self.kink, self.budget)


@dataclass(frozen=True)
class Curve(Charge):
    """A smooth, positive charge. Models follow it with tangents, and the search with a table."""

    @property
    def quadratic(self) -> bool:
        return False

    def knots(self, low: float, high: float) -> Floats:
        if self.quadratic:
            return np.zeros(0)
        if self.side == OVER:
            return np.linspace(low, high, 13)
        return np.geomspace(max(low, 1e-6 * high), high, 25)

    @property
    def curve(self) -> Charge:
        return self

    def charges(self, pivots: list[float], levels: Floats | None, mean: float) -> list[Charge]:
        if levels is None or self.side != OVER:
            return [self]
        return [_OverTangent.of(self, level, mean) for level in levels.tolist()]


@dataclass(frozen=True)
class _OverTangent(Charge):
    """Zero up to `level`, and then a curve's height over its tangent there.

    For any e ≥ d, the height of e is at least d's, and the tangent's own mean follows from the
    mean of e. So this row holds under every reading, and under `dominated` it stands in for e.
    """

    whole: Curve
    level: float

    @classmethod
    def of(cls, curve: Curve, level: float, mean: float) -> Self:
        at = np.array(level)
        tangent = float(curve.value(at) + curve.slope(at) * (mean - level))
        return cls(OVER, curve.budget - tangent, curve, level)

    @property
    def quadratic(self) -> bool:
        return self.whole.quadratic

    def value(self, dose: Floats) -> Floats:
        at, dose = np.array(self.level), np.maximum(dose, self.level)
        tangent = self.whole.value(at) + self.whole.slope(at) * (dose - at)
        return np.asarray(self.whole.value(dose) - tangent)

    def slope(self, dose: Floats, *, right: bool = True) -> Floats:
        at = np.array(self.level)
        return self.whole.slope(np.maximum(dose, at)) - self.whole.slope(at)

    def dose_at(self, value: Floats) -> Floats:
        return np.full_like(value, np.inf)

    def knots(self, low: float, high: float) -> Floats:
        return np.append(self.whole.knots(low, high), self.level)


@dataclass(frozen=True)
class Power(Curve):
    """The charge is budget × (dose / unit)^order, for an order above 1 or below 0."""

    side: int = field(init=False)
    budget: float = field(init=False)
    order: float
    unit: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "side", OVER if self.order > 0 else UNDER)
        object.__setattr__(self, "budget", self.unit / abs(self.order))

    @property
    def quadratic(self) -> bool:
        return self.order == 2

    def value(self, dose: Floats) -> Floats:
        return self.budget * self._ratio(dose) ** self.order

    def slope(self, dose: Floats, *, right: bool = True) -> Floats:
        return self.side * self._ratio(dose) ** (self.order - 1)

    def dose_at(self, value: Floats) -> Floats:
        return self.unit * (value / self.budget) ** (1 / self.order)

    def cut(self, dose: Floats, shares: Floats) -> tuple[Floats, float]:
        """The tangent where the ray through `dose` leaves the set, which is far deeper."""
        return super().cut(dose * self.unit / self.dose_at(shares @ self.value(dose)), shares)

    def _ratio(self, dose: Floats) -> Floats:
        """Cut off, far beyond any allowed dose, where the power would overflow."""
        end = max(_LARGEST_TERM ** (1 / self.order), 1 / _LARGEST_TERM)
        ratio = np.maximum(dose, 0.0) / self.unit
        return np.minimum(ratio, end) if self.side == OVER else np.maximum(ratio, end)


@dataclass(frozen=True)
class Pivot(Form):
    """The mean of the farthest `share` of the volume is not beyond `dose`.

    That is, for some pivot g: E (side × (D − g))⁺ ≤ share × side × (dose − g).
    """

    share: float
    dose: float

    @property
    def tail(self) -> Tail:
        return Tail(self.side, self.dose, share=self.share)

    def charges(self, pivots: list[float], levels: Floats | None, mean: float) -> list[Charge]:
        lenient, kink = pivots[:: self.side]
        return [Hinge(self.side, self.share * self.side * (self.dose - lenient), kink)]

    def most_at(self, doses: Floats, rest: float) -> Floats:
        most = self.share * (1 + _ROUNDING)
        volumes = np.full_like(doses, most)
        if np.isfinite(rest):
            volumes = _share(most * self.side * (self.dose - rest), self.side * (doses - rest))
        return np.where(self.side * (doses - self.dose) > 0, volumes, 1.0)

    def farthest(self, shares: Floats, rest: float) -> Floats:
        with np.errstate(all="ignore"):
            beyond = self.dose + (self.dose - rest) * (self.share / shares - 1)
        return np.where(shares >= self.share, self.dose, beyond)

    def enough(self, shares: Floats) -> float:
        if np.ptp(shares) > 0:  # Any sliver of a voxel might then make up the tail.
            return np.inf
        count = self.share * shares.size
        return float(self.dose * count / (count - np.ceil(count - 1e-9) + 1))

    def cut(self, dose: Floats, shares: Floats) -> tuple[Floats, float]:
        """As `Charge.cut`."""
        slopes = self.side * tail_shares(dose, shares, self.share, self.side)
        return slopes / self.share, self.side * self.dose


def tail_shares(dose: Floats, shares: Floats, share: float, side: int) -> Floats:
    """Each voxel's part in the farthest `share` of the volume."""
    order, taken = np.argsort(-side * dose), np.zeros(dose.size)
    taken[order] = np.diff(np.minimum(np.cumsum(shares[order]), share), prepend=0.0)
    return taken


def tail_mean(dose: Floats, shares: Floats, share: float, side: int) -> float:
    """The mean dose of the farthest `share` of the volume."""
    return float(tail_shares(dose, shares, share, side) @ dose / share)


def tail_start(dose: Floats, shares: Floats, share: float, side: int) -> float:
    """The nearest dose within the farthest `share` of the volume."""
    order = np.argsort(-side * dose)
    last = int(np.searchsorted(np.cumsum(shares[order]), share * (1 - 1e-12)))
    return float(dose[order[min(last, dose.size - 1)]])


def _share(part: float, whole: Floats) -> Floats:
    """part / whole, or 1 where the whole is no larger."""
    part, shares = max(part, 0.0), np.ones_like(whole)
    np.divide(part, whole, out=shares, where=whole > part)
    return shares
