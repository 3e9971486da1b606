"""A scaling study: the rows at each size, and the exponents fitted to them."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

from fastdvh._report.profiles.data import ScaleData
from fastdvh._report.profiles.result import ProfileResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class ScaleResult(ScaleData, ProfileResult):
    """One row per size, formulation, bin assignment, solver and threshold."""

    _stem: ClassVar[str] = "scale"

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
        from fastdvh._report.profiles.scale_plot import plot_scale

        return plot_scale(self)
