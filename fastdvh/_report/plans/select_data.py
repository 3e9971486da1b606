"""The chosen limits as plain data, which their plot is made from."""

from dataclasses import KW_ONLY, dataclass, field
from typing import NamedTuple

from fastdvh._core.arrays import Floats
from fastdvh._core.dvh import DVH
from fastdvh._report.sweeps.result import SweepResult


class SelectPoint(NamedTuple):
    """The worst case at one dose: under the chosen limits, and under all convex ones."""

    tau: float
    reference: float
    floor: float
    upper: float


@dataclass(frozen=True, eq=False)
class Bracket:
    """The excess area that some limits leave on one patient: from `attained` to `proven`.

    `plans` obey the limits, and the highest of their DVHs gives `attained`.
    """

    limits: tuple[str, ...]
    attained: float
    proven: float
    plans: tuple[Floats, ...] = field(repr=False)
    _curves: tuple[Floats, Floats] = field(repr=False)  # attained and proven, at the midpoints
    _sweep: SweepResult | None = field(repr=False)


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
    _: KW_ONLY  # The rest need a protocol.
    status: str = "found"
    chosen: Bracket | None = None
    geometry_free: Bracket | None = None
    cap: str | None = None
    eased: tuple[str, ...] = ()
    weights: Floats | None = field(default=None, repr=False)
