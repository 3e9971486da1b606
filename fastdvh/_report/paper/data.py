"""The paper's results as plain data, which its figures are made from."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from fastdvh._core.dvh import DVH
from fastdvh._core.matrix import DoseMatrix
from fastdvh._report.bounds.result import BoundResult

BINS = 20
MEAN_TAIL = 0.7
CVAR_LEVEL = 0.9
STAND_INS = "The reference curve and the toy organ are stand-ins: the paper prints neither."
MODEL_NAMES = {
    "threshold": "Threshold (exact; not in the paper)",
    "frequency": "(MIP Frequency-Geometry)",
    "voxel": "(MIP Voxel-Geometry)",
    "frequency_mean_tail": f"Frequency, mean tail above {MEAN_TAIL}",
    "frequency_cvar": f"Frequency, CVaR at {CVAR_LEVEL}",
}


@dataclass(frozen=True)
class PaperPoint:
    """One MIP on the toy organ. Unless `status` is optimal, `proven` is only a bound, or None."""

    model: str
    tau: float
    proven: float | None
    status: str
    seconds: float


@dataclass(frozen=True)
class PaperData:
    """The fields of `PaperResult`."""

    solver: str
    points: tuple[PaperPoint, ...]
    curves: Mapping[str, BoundResult] = field(repr=False)
    reference: DVH
    toy: DoseMatrix

    def points_of(self, model: str) -> list[PaperPoint]:
        """One model's points."""
        return [point for point in self.points if point.model == model]
