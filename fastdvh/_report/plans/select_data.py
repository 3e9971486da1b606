"""The chosen limits as plain data, which their plot is made from."""

from dataclasses import dataclass, field
from typing import NamedTuple

from fastdvh._core.dvh import DVH
from fastdvh._report.sweeps.result import SweepResult


class SelectPoint(NamedTuple):
    """The worst case at one dose: under the chosen limits, and under all convex ones."""

    tau: float
    reference: float
    floor: float
    upper: float


@dataclass(frozen=True, eq=False)
class SelectData:
    """The fields of `SelectResult`."""

    budget: int
    reading: str
    max_dose: float
    unit: str | None
    limits: tuple[str, ...]
    moments: tuple[float, ...]
    shifts: tuple[float, ...]
    mean_tails: tuple[float, ...]
    cvars: tuple[float, ...]
    excess_area: float
    floor: float
    weighted_area: float | None
    weighted_floor: float | None
    areas: tuple[float, ...]
    points: tuple[SelectPoint, ...] = field(repr=False)
    reference: DVH
    sweep: SweepResult | None
