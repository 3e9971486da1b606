"""A scaling study: the rows at each size, and the exponents fitted to them."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from fastdvh._report.profile import ProfileResult, ProfileRow

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MEASURES = {
    "rows": "Rows",
    "columns": "Columns",
    "binaries": "Binaries",
    "nonzeros": "Non-zeros",
    "assemble_seconds": "Assembly (s)",
    "load_seconds": "Load (s)",
    "solve_seconds": "Solve (s)",
    "peak_memory_mb": "Peak memory (MB)",
    "nodes": "Nodes",
}
_FINISHED = ("optimal", "gap_reached", "infeasible")


@dataclass(frozen=True)
class ScaleResult(ProfileResult):
    """One row per size, formulation, bin assignment, solver and threshold."""

    source: str  # "phantom" or "sample"
    seed: int
    stand_in_reference: bool  # whether the reference is the bundled stand-in for the paper's
    _stem: ClassVar[str] = "scale"

    @property
    def series(self) -> dict[str, list[ProfileRow]]:
        """Each model's rows, by growing size."""
        series: dict[str, list[ProfileRow]] = {}
        for row in self.rows:
            series.setdefault(self.name_of(row), []).append(row)
        return series

    @property
    def exponents(self) -> dict[str, dict[str, float | None]]:
        """For each model and figure, the k of the best fit to voxels^k, or None with no two points.

        A solve that the time limit cut short is left out of the fits of solve time and nodes.
        """
        return {
            name: {measure: (fit(rows, measure) or [None])[0] for measure in MEASURES}
            for name, rows in self.series.items()
        }

    def to_dict(self) -> dict[str, Any]:
        """As JSON."""
        return super().to_dict() | {
            "source": self.source,
            "seed": self.seed,
            "stand_in_reference": self.stand_in_reference,
            "exponents": self.exponents,
        }

    def plot(self) -> "Figure":
        """Each figure against voxels, log-log, with its fitted line."""
        from fastdvh._report.scale_plot import plot_scale

        return plot_scale(self)


def is_cut_short(row: ProfileRow, measure: str) -> bool:
    """Whether this figure only says how far the solver got."""
    return measure in ("solve_seconds", "nodes") and row.status not in _FINISHED


def fit(rows: list[ProfileRow], measure: str) -> tuple[float, float] | None:
    """The exponent and factor of the least-squares line through the logarithms."""
    used = [row for row in rows if getattr(row, measure) and not is_cut_short(row, measure)]
    if len({row.voxels for row in used}) < 2:
        return None
    points = np.log([(row.voxels, getattr(row, measure)) for row in used])
    exponent, intercept = np.polyfit(points[:, 0], points[:, 1], 1)
    return float(exponent), float(np.exp(intercept))
