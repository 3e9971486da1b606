"""A sweep's findings as plain data, which its text and its plot are made from."""

from dataclasses import dataclass, field
from typing import Literal

from fastdvh._core.dvh import DVH
from fastdvh._planning.checks import Check
from fastdvh._report.bounds.budgets import Budget
from fastdvh._sweep.record import SweepPoint
from fastdvh._sweep.scheduler import Progress


@dataclass(frozen=True, eq=False)
class SweepData:
    """The fields of `SweepResult`."""

    formulation: str
    reading: str
    max_dose: float
    unit: str | None
    structure: str | None
    limits: tuple[Budget, ...]
    target_dose: tuple[float, float] | None
    points: tuple[SweepPoint, ...]
    reference: DVH | None
    seconds: dict[str, float]
    history: tuple[Progress, ...] = field(repr=False)
    checks: tuple[Check, ...]
    side: Literal["over", "under"]
    protocol: dict[str, tuple[str, ...]]
    conflict: tuple[str, ...]
