"""The paper's moment system on one organ, in normalised dose, and the limits that state it.

The geometry-free methods and the binned models work on the system, and all else on its limits.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from fastdvh._core.limits import Limit, reading_of
from fastdvh._core.quantities.base import Quantity
from fastdvh._core.quantities.extremes import Maximum
from fastdvh._core.quantities.geud import Geud
from fastdvh._core.quantities.hottest_mean import CVaR
from fastdvh._core.quantities.mean import Mean
from fastdvh._core.quantities.mean_tail import MeanTail
from fastdvh._core.quantities.paper import (
    DoseFunction,
    FirstMoment,
    Moment,
    OwnMoment,
    Reading,
    Shift,
)

# In the order of a stored certificate's multipliers.
_KINDS = (Mean, Geud, Shift, MeanTail, CVaR, OwnMoment, Maximum)


class Pair(NamedTuple):
    """A budget on one quantity. `at` is that quantity's order, dose or level."""

    at: float
    budget: float


class FunctionLimit(NamedTuple):
    """A budget on E function(D). It is read as a raw moment is."""

    function: DoseFunction
    budget: float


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
    slack: float = 0.0  # how far the tolerance has moved the mean and the cap

    @classmethod
    def of(cls, limits: Sequence[Limit], slack: float = 0.0) -> Self:
        """The system in normalised limits that are `in_order`, and were widened by `slack`."""

        def pairs(kind: type[Quantity]) -> tuple[Pair, ...]:
            return tuple(Pair(x.quantity.at, x.budget) for x in limits if _kind(x) is kind)

        own = ((limit.quantity, limit.budget) for limit in limits)
        return cls(
            reading_of(limits),
            pairs(Mean)[0].budget - slack,
            tuple(Pair(order, min(geud, 2.0) ** order) for order, geud in pairs(Geud)),
            pairs(Shift),
            pairs(MeanTail),
            pairs(CVaR),
            tuple(FunctionLimit(q.function, b) for q, b in own if isinstance(q, OwnMoment)),
            slack,
        )

    @staticmethod
    def can_state(limit: Limit) -> bool:
        """Whether a limit is of a kind that the system has."""
        return _kind(limit) is not None or isinstance(limit.quantity, FirstMoment)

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

    def limits(self, max_dose: float, unit: str | None) -> tuple[Limit, ...]:
        """The system as limits in the user's unit, in the order of `in_order`."""

        def limit(quantity: Quantity, share: float, at_most: bool = True) -> Limit:
            return Limit.spelt(quantity, share * max_dose, unit, at_most)

        held, mean = self.reading in ("relaxed", "equal"), FirstMoment(reading=self.reading)
        return (
            limit(FirstMoment() if held else mean, self.mean_high),
            *[limit(mean, self.mean_low, at_most=False)] * held,
            *(limit(Moment(at), budget ** (1 / at)) for at, budget in self.moments),
            *(limit(Shift(at * max_dose), budget) for at, budget in self.shifts),
            *(limit(MeanTail(at * max_dose), budget) for at, budget in self.mean_tails),
            *(limit(CVaR(at), budget) for at, budget in self.cvars),
            *(
                Limit(OwnMoment(max_dose, function=function), budget, text="own moment function")
                for function, budget in self.functions
            ),
            limit(Maximum(), self.cap),
        )

    def as_typed(self, max_dose: float, unit: str | None, *, capped: bool = True) -> list[Limit]:
        """What a planner would enter for ``upper``, without a mean that limits nothing."""
        plain: dict[type, type[Quantity]] = {FirstMoment: Mean, Moment: Geud, Shift: MeanTail}
        limits = replace(self, reading="upper", functions=()).limits(max_dose, unit)
        return [
            replace(x, quantity=plain.get(type(x.quantity), type(x.quantity))(x.quantity.at))
            for x in limits[self.mean >= 1 : None if capped else -1]
        ]


def in_order(limits: Iterable[Limit], max_dose: float, unit: str | None) -> tuple[Limit, ...]:
    """Those typed limits that the system can state, as `Moments.limits` would give them.

    There is always a mean and the cap, nothing is above the cap, and of two alike the tighter
    stays. The rest keep their text and their exact budget, which a criterion may repeat.
    """
    mean, cap = Moments("upper", 1.0).limits(max_dose, unit)
    kept = dict[tuple[int, float], Limit]()
    for limit in sorted([*limits, mean], key=lambda limit: (limit.budget, not limit.strict)):
        kind, quantity = _kind(limit), limit.quantity
        if kind is Mean or (kind is Geud and quantity.at == 1):
            kind, quantity = Mean, mean.quantity
        elif kind is Geud:
            quantity = Moment(quantity.at)
        elif quantity.at_is_dose:
            quantity = replace(quantity, at=min(quantity.at, max_dose))
        if kind not in (None, Maximum):
            own = replace(limit, quantity=quantity, budget=min(limit.budget, max_dose))
            kept.setdefault((_KINDS.index(kind), quantity.at), own)
    return (*(kept[key] for key in sorted(kept)), cap)


def _kind(limit: Limit) -> type[Quantity] | None:
    """Its place among the system's "at most" limits, if it has one."""
    convex = limit.form is not None or isinstance(limit.quantity, OwnMoment)
    kinds = (kind for kind in _KINDS if isinstance(limit.quantity, kind))
    return next(kinds, None) if convex and limit.at_most else None
