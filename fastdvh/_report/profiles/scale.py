"""A scaling study: the rows at each size, and the exponents fitted to them."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

from fastdvh._report.profiles.data import ProfileRow, ScaleData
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


def scale_result(
    rows: tuple[ProfileRow, ...], matrix: object, reference: object, protocol: object, seed: int
) -> ScaleResult:
    """The result of a study, from which of these inputs it was given."""
    source = "phantom" if matrix is None else "sample" if protocol is None else "case"
    return ScaleResult(rows, source, seed, reference is None and protocol is None)
