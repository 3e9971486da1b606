"""The convex forms in which a limit reaches the models, the search and the proofs.

Those three know these forms, and no kind of quantity. A form's `side` is OVER if it opposes high
doses, and UNDER if it opposes low ones. `rest` is the most lenient dose of the remaining volume.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import numpy as np

from fastdvh._core.arrays import Floats

OVER, UNDER = 1, -1
_ROUNDING = 1e-13  # Budgets are eased by this share, so that rounding errs outward.
_LARGEST_TERM = 1e100


@dataclass(frozen=True)
class Form(ABC):
    """A convex set of doses that is closed towards one side."""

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

    def hinge(self, low: float, high: float) -> Hinge:
        """A charge that every dose obeys whose pivot is in this range."""
        kink, lenient = (high, low) if self.side == OVER else (low, high)
        return Hinge(self.side, self.share * self.side * (self.dose - lenient), kink)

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
