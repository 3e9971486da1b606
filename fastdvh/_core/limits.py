"""A limit or a criterion: a quantity, a direction and a budget."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from functools import cached_property
from typing import Any, NamedTuple, Self

from fastdvh._core.arrays import Floats
from fastdvh._core.forms import OVER, UNDER, Form
from fastdvh._core.quantities import KINDS
from fastdvh._core.quantities.base import Point, Quantity
from fastdvh._core.quantities.paper import FirstMoment, Reading
from fastdvh._core.words import Units

# A voxel counts from τ − TOLERANCE, and a limit may be passed by as much. Proofs allow for both.
TOLERANCE = 1e-6
# Plans use a quarter, since E |D − ψ| adds up the slack of the mean and twice that of the tail.
PLAN_TOLERANCE = TOLERANCE / 4
SAME_SHARE = 1e-12  # Volumes this close differ only by rounding.
DIGITS = 4


class Typed(NamedTuple):
    """The numbers that a text was read as, and what its units stood for."""

    at: float
    budget: float
    units: Units


@dataclass(frozen=True)
class Limit:
    """The quantity is at most, or else at least, the budget."""

    quantity: Quantity
    budget: float
    at_most: bool = True
    strict: bool = False  # typed with < or >; an optimiser cannot tell, but a criterion does
    text: str = field(default="", compare=False)  # as it was typed
    typed: Typed | None = field(default=None, compare=False, repr=False)
    exact: bool = field(default=False, compare=False)  # a criterion: no plan may pass it at all
    priority: int | None = field(default=None, compare=False)  # a goal's; 1 is the highest
    acceptable: "Limit | None" = field(default=None, compare=False, repr=False)  # a milder goal

    @classmethod
    def spelt(
        cls,
        quantity: Quantity,
        budget: float,
        unit: str | None,
        at_most: bool = True,
        digits: int = 6,
    ) -> Self:
        """A limit with the text that reads back as it."""
        limit = cls(quantity, budget, at_most)
        return replace(limit, text=limit.spelling(unit, digits))

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Self:
        """The inverse of `record`."""
        kind = {kind.kind: kind for kind in KINDS}[record["kind"]]
        flags = bool(record["at_most"]), bool(record["strict"])
        own = cls(kind(float(record["at"])), float(record["budget"]), *flags, str(record["text"]))
        milder = record.get("acceptable") and cls.from_record(record["acceptable"])
        return replace(own, priority=record.get("priority"), acceptable=milder)

    def record(self) -> dict[str, Any]:
        """As JSON."""
        rest = {name: getattr(self, name) for name in ("budget", "at_most", "strict", "text")}
        rest |= {"priority": self.priority} if self.priority else {}
        rest |= {"acceptable": self.acceptable.record()} if self.acceptable else {}
        return {"kind": self.quantity.kind, "at": self.quantity.at} | rest

    def spelling(self, unit: str | None, digits: int = 6) -> str:
        """What was understood, in Gy and percent."""
        sign = ("<" if self.at_most else ">") + ("" if self.strict else "=")
        volume = self.quantity.is_volume
        budget = f"{self.budget * (100 if volume else 1):.{digits}g}{'%' if volume else unit or ''}"
        return f"{self.quantity.spelling(unit or '', digits)}{sign}{budget}"

    @property
    def stated(self) -> str:
        """The text that claims are about: the user's own, if its numbers came from that."""
        as_typed = self.typed is not None and self.typed[:2] == (self.quantity.at, self.budget)
        return self.text if as_typed else self.spelling("Gy", 15)

    @cached_property
    def form(self) -> Form | None:
        """The doses that obey it, if they are a convex set."""
        return self.quantity.form(self.at_most, self.budget)

    @cached_property
    def point(self) -> Point | None:
        """It as a demand on one point of the DVH, if it is one."""
        return self.quantity.point(self.at_most, self.budget, self.strict)

    @property
    def is_point(self) -> bool:
        """Whether it is a point of the DVH and not convex, so that it has no tolerance."""
        return self.form is None and self.point is not None

    @property
    def side(self) -> int:
        """OVER if high doses break it, and UNDER if low ones do."""
        return OVER if self.at_most != self.quantity.falls else UNDER

    @property
    def dose(self) -> float:
        """The size of the doses that it speaks of."""
        quantity = self.quantity
        return quantity.at * quantity.at_is_dose + self.budget * (not quantity.is_volume)

    def in_unit(self, unit: float) -> Self:
        """The same limit, when doses are measured in this unit."""
        quantity, budget = self.quantity.rescaled(unit, self.budget)
        return replace(self, quantity=quantity, budget=budget)

    def widened(self, tolerance: float) -> Self:
        """A normalised limit with its budget eased."""
        if self.is_point:
            return self
        return replace(self, budget=self.quantity.eased(self.at_most, self.budget, tolerance))

    def excess(self, dose: Floats, shares: Floats) -> float:
        """By how much a dose passes the budget."""
        value = self.quantity.value(dose, shares)
        return value - self.budget if self.at_most else self.budget - value

    def holds(self, dose: Floats, shares: Floats, slack: float = 0.0) -> bool:
        """Whether a dose meets it, or would if each voxel were moved by `slack`."""
        if (point := self.point) is None:
            excess = self.excess(dose, shares)
            return excess < slack if self.strict else excess <= slack
        return allows(point, volume_beyond(point, dose - point.side * slack, shares))


def reading_of(limits: Iterable[Limit]) -> Reading:
    """What a structure's moments bind."""
    readings = (x.quantity.reading for x in limits if isinstance(x.quantity, FirstMoment))
    return next((reading for reading in readings if reading != "upper"), "upper")


def dominating_mean(limits: Iterable[Limit], slack: float = 0.0) -> float:
    """Under ``dominated``, the least mean of the dose that the moments bind, and else 0.

    The limits have been widened by `slack`, which moved that mean's budget the other way.
    """
    means = (x.budget - 2 * max(slack, 0.0) for x in limits if reading_of([x]) == "dominated")
    return max([0.0, *means])


def volume_beyond(point: Point, dose: Floats, shares: Floats) -> float:
    """The volume beyond a point's dose."""
    beyond = point.side * (dose - point.dose)
    return min(float(shares[beyond >= 0 if point.closed else beyond > 0].sum()), 1.0)


def allows(point: Point, volume: float) -> bool:
    """Whether this much volume may be beyond a point."""
    if point.strict:
        return volume < point.volume * (1 - SAME_SHARE)
    return volume <= point.volume * (1 + SAME_SHARE)


def rounded(value: float, *, up: bool = False, digits: int = DIGITS) -> float:
    """`value` cut to the digits that a planner would type."""
    context = Context(prec=digits, rounding=ROUND_CEILING if up else ROUND_FLOOR)
    return float(context.create_decimal(f"{value:.14g}"))
