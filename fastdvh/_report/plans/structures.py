"""Each structure under a plan: its DVH, and the value of each limit and criterion."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._core.documents import document
from fastdvh._core.dvh import DVH
from fastdvh._core.forms import OVER
from fastdvh._core.judge import dvh_of
from fastdvh._core.limits import PLAN_TOLERANCE, Limit
from fastdvh._core.protocol import Protocol, Structure
from fastdvh._core.quantities.base import Point
from fastdvh._report.envelope import envelope
from fastdvh._report.page import Table
from fastdvh._report.words import dose_text, percent

_STEPS = 200


class PlanPoint(NamedTuple):
    """A structure's DVH at one dose, and the most that its limits allow."""

    tau: float
    reference: float | None
    planned: float | None
    upper: float | None


class PlanCriterion(NamedTuple):
    """A criterion as it was typed, the plan's value, and whether that meets it."""

    criterion: str
    value: float | None
    met: bool | None


class PlanLimit(NamedTuple):
    """A limit as it would be typed, and the plan's value: a volume for V, and else a dose."""

    limit: str
    value: float | None


@dataclass(frozen=True)
class PlannedStructure:
    """One structure under a plan. Its doses are None if there is no plan."""

    name: str
    min_dose: float | None
    mean_dose: float | None
    max_dose: float | None
    limits: tuple[PlanLimit, ...]
    points: tuple[PlanPoint, ...] = field(repr=False)
    reference: DVH | None = field(repr=False)
    criteria: tuple[PlanCriterion, ...] = ()
    _points: tuple[Point, ...] = field(default=(), repr=False)  # of the criteria, for a plot

    def to_dict(self) -> dict[str, Any]:
        """As JSON."""
        return document(self, "reference")


def planned_structures(
    structures: Sequence[Structure], weights: Floats | None, max_dose: float
) -> Iterator[PlannedStructure]:
    """The structures under a plan, if there is one, on one dose axis."""
    doses: Sequence[Floats | None] = [None] * len(structures)
    if weights is not None:
        doses = Protocol(tuple(structures)).doses(weights)
    end = 1.02 * max([max_dose, *(float(dose.max()) for dose in doses if dose is not None)])
    for one, dose in zip(structures, doses, strict=True):
        yield _planned(one, dose, np.linspace(0, end, _STEPS + 1), PLAN_TOLERANCE * max_dose)


def plan_tables(structures: Sequence[PlannedStructure], unit: str | None) -> list[Table]:
    """The doses and the limits."""

    def shown(value: float | None, text: str = "") -> str:
        if re.match(r"(?i)c?v(?!ar)", text):
            return percent(value)
        return "-" if value is None else dose_text(value, unit)

    doses = [[s.name, *map(shown, (s.min_dose, s.mean_dose, s.max_dose))] for s in structures]
    limits = [[s.name, text, shown(value, text)] for s in structures for text, value in s.limits]
    tables = [
        Table(["Structure", "Minimum", "Mean", "Maximum"], doses, (0,)),
        Table(["Structure", "Limit", "Plan"], limits, (0, 1)),
    ]
    return [table for table in tables[structures[0].mean_dose is None :] if table.rows]


def _planned(one: Structure, dose: Floats | None, taus: Floats, slack: float) -> PlannedStructure:
    unknown = planned = [None] * taus.size
    low = mean = high = None
    if dose is not None:
        planned = dvh_of(dose, one.shares, taus, 0.0).tolist()
        low, mean, high = float(dose.min()), float(one.shares @ dose), float(dose.max())

    def value(limit: Limit) -> float | None:
        return None if dose is None else limit.quantity.value(dose, one.shares)

    def met(criterion: Limit) -> bool | None:
        return (
            None
            if dose is None
            else criterion.holds(dose, one.shares, slack * (not criterion.strict))
        )

    opposed = any(limit.side == OVER for limit in one.limits)
    upper = envelope(one.limits, taus).tolist() if opposed else unknown
    volumes = unknown if one.reference is None else one.reference.volume_at(taus).tolist()
    return PlannedStructure(
        one.name,
        low,
        mean,
        high,
        tuple(PlanLimit(limit.text, value(limit)) for limit in one.limits),
        tuple(map(PlanPoint, taus.tolist(), volumes, planned, upper)),
        one.reference,
        tuple(PlanCriterion(c.text, value(c), met(c)) for c in one.criteria),
        tuple(c.point for c in one.criteria if c.point is not None),
    )
