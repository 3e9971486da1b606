"""The paper's moment system on one organ, in normalised dose, and its readings.

The geometry-free methods and the binned models work on this. `limits` gives the rest their view.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, Protocol, Self

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._core.dvh import DVH
from fastdvh._core.limits import TOLERANCE, Limit
from fastdvh._core.quantities.base import Quantity
from fastdvh._core.quantities.extremes import Maximum
from fastdvh._core.quantities.geud import Geud, Moment
from fastdvh._core.quantities.hottest_mean import CVaR
from fastdvh._core.quantities.mean import Mean
from fastdvh._core.quantities.mean_tail import MeanTail

Reading = Literal["equal", "relaxed", "dominated", "upper"]


class Pair(NamedTuple):
    """A budget on one quantity. `at` is that quantity's order, dose or level."""

    at: float
    budget: float


class DoseFunction(Protocol):
    """A user's own moment function, on normalised dose."""

    def __call__(self, dose: Floats) -> Floats:
        """Its value at each dose."""

    def minimum(self, low: Floats, high: Floats) -> Floats:
        """A lower bound on it over each closed interval."""

    def expectation(self, reference: DVH) -> float:
        """Its mean under a normalised reference."""


class FunctionLimit(NamedTuple):
    """A budget on E function(D). It is read as a raw moment is."""

    function: DoseFunction
    budget: float


@dataclass(frozen=True, kw_only=True)
class _OwnMoment(Quantity):
    function: DoseFunction
    binds_dominating_dose = True

    def spelling(self, unit: str) -> str:
        return "own moment function"

    def value(self, dose: Floats, shares: Floats) -> float:
        return float(shares @ self.function(np.minimum(dose, 1.0)))


@dataclass(frozen=True)
class Moments:
    """What an organ's dose d must obey.

    The *moment limits* are the mean, `moments`, `shifts` and `functions`. The `reading` says what
    they bind: d itself, or under ``dominated`` some e with d ≤ e ≤ cap. The *tail limits*,
    `mean_tails` and `cvars`, are always "at most" and always bind d.
    """

    reading: Reading
    mean: float
    moments: tuple[Pair, ...] = ()  # E D^at, for orders above 1
    shifts: tuple[Pair, ...] = ()  # E (D − at)⁺; `absolute_budget` gives the paper's E |D − at|
    mean_tails: tuple[Pair, ...] = ()  # E (D − at)⁺
    cvars: tuple[Pair, ...] = ()  # the mean of the hottest 1 − at of the volume
    functions: tuple[FunctionLimit, ...] = ()
    slack: float = 0.0  # how far `widened` has moved the mean and the cap

    @classmethod
    def of(cls, limits: Iterable[Limit], max_dose: float) -> Self:
        """Those limits that it `can_state`, under ``upper``. Of two alike, the tighter stays."""
        found: dict[type, dict[float, float]] = {Geud: {}, MeanTail: {}, CVaR: {}}
        for limit in filter(cls.can_state, limits):
            scaled = limit.in_unit(max_dose)
            quantity = Geud(1.0) if isinstance(scaled.quantity, Mean) else scaled.quantity
            at = min(quantity.at, 1.0) if quantity.at_is_dose else quantity.at
            for kind, budgets in found.items():
                if isinstance(quantity, kind):
                    budgets[at] = min(budgets.get(at, 1.0), scaled.budget)
        mean = found[Geud].pop(1.0, 1.0)
        found[Geud] = {order: geud**order for order, geud in found[Geud].items()}
        moments, tails, cvars = (
            tuple(Pair(*pair) for pair in sorted(group.items())) for group in found.values()
        )
        return cls("upper", mean, moments, (), tails, cvars)

    @staticmethod
    def can_state(limit: Limit) -> bool:
        """Whether a limit is of a kind that the system has."""
        known = isinstance(limit.quantity, Maximum | Mean | Geud | MeanTail | CVaR)
        return known and limit.at_most and limit.form is not None

    @property
    def cap(self) -> float:
        """The highest dose of any voxel."""
        return 1 + self.slack

    @property
    def mean_high(self) -> float:
        """The highest mean."""
        return self.mean + self.slack

    @property
    def mean_low(self) -> float:
        """The lowest mean of the dose that the moment limits bind."""
        return 0.0 if self.reading == "upper" else max(self.mean - self.slack, 0.0)

    def absolute_budget(self, shift: Pair) -> float:
        """A shift's budget as E |D − ψ|, at the lowest mean that an equality allows."""
        return 2 * shift.budget - (self.mean - self.slack) + shift.at

    def limits(self) -> tuple[Limit, ...]:
        """The system as limits, in the order of a stored certificate's multipliers.

        A shift binds the real dose. That is exact under ``dominated`` too: the tail of max(d, c)
        above ψ is the larger of d's own and μ₁ − ψ, and the reference's is at least that.
        """
        held = self.reading in ("relaxed", "equal")
        return (
            Limit(Maximum(), self.cap, text="maximum dose"),
            Limit(Mean(), self.mean_high, text="mean dose"),
            *[Limit(Mean(), self.mean_low, at_most=False, text="mean dose")] * held,
            *(Limit(Moment(at), b, text=f"moment of order {at:g}") for at, b in self.moments),
            *(Limit(MeanTail(at), b, text="shifted moment") for at, b in self.shifts),
            *(Limit(MeanTail(at), b, text="mean tail") for at, b in self.mean_tails),
            *(Limit(CVaR(at), b, text=f"CVaR at {at:g}") for at, b in self.cvars),
            *(
                Limit(_OwnMoment(function=function), budget, text="own moment function")
                for function, budget in self.functions
            ),
        )

    def as_typed(self, max_dose: float, unit: str | None, *, capped: bool = True) -> list[Limit]:
        """What a planner would enter for ``upper``, without a mean that limits nothing."""
        tails = self.shifts + self.mean_tails
        budgets: list[tuple[Quantity, float]] = [
            *[(Mean(), self.mean)] * (self.mean < 1),
            *((Geud(at), budget ** (1 / at)) for at, budget in self.moments),
            *((MeanTail(at * max_dose), budget) for at, budget in tails),
            *((CVaR(at), budget) for at, budget in self.cvars),
            *[(Maximum(), 1.0)] * capped,
        ]
        return [Limit.spelt(quantity, budget * max_dose, unit) for quantity, budget in budgets]

    def widened(self, tolerance: float = TOLERANCE) -> Self:
        """The system with every budget, the mean and the cap eased by `tolerance`."""

        def eased(kind: type[Quantity], pairs: tuple[Pair, ...]) -> tuple[Pair, ...]:
            return tuple(Pair(at, kind(at).eased(True, budget, tolerance)) for at, budget in pairs)

        return replace(
            self,
            moments=eased(Moment, self.moments),
            shifts=eased(MeanTail, self.shifts),
            mean_tails=eased(MeanTail, self.mean_tails),
            cvars=eased(CVaR, self.cvars),
            functions=tuple(FunctionLimit(f, budget + tolerance) for f, budget in self.functions),
            slack=self.slack + tolerance,
        )
