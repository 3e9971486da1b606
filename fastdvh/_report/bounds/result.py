"""The results of the geometry-free bounds and of one and two beams, in the user's unit."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fastdvh._report.bounds.data import BeamData, BoundData
from fastdvh._report.bounds.text import beam_finding, bound_page
from fastdvh._report.page import Page, Reported
from fastdvh._report.repeat import Call
from fastdvh._report.writers import versioned, write_figure, write_result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class BoundResult(BoundData, Reported):
    """What `bound` found. `unit` is ``"Gy"``, or None for normalised dose."""

    _call: Call | None = field(default=None, repr=False, compare=False)

    def to_dict(self) -> dict[str, Any]:
        """The document that ``--json`` writes."""
        unused = ("reference",) if self.checks else ("reference", "checks")
        return versioned(self, *unused) | {"status": self.status}

    def plot(self) -> "Figure":
        """The reference and the band between the bounds."""
        from fastdvh._report.bounds.plot import plot_bound

        return plot_bound(self)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write ``bound.json``, ``bound.csv``, ``bound.png`` and ``bound.html``."""
        columns = ("tau", "reference", "lower", "upper")
        write_result(Path(folder) / "bound", self.to_dict(), columns)
        self._write_page(Path(folder) / "bound", self._call)

    def _page(self) -> Page:
        return bound_page(self)


@dataclass(frozen=True)
class BeamResult(BeamData):
    """What `beam_bound` found."""

    def to_dict(self) -> dict[str, Any]:
        """As JSON."""
        return versioned(self, "reference") | {"status": self.status}

    def summary(self) -> str:
        """Where these beams leave the most room, and how much, in one sentence."""
        return beam_finding(self)

    def plot(self) -> "Figure":
        """The reference, the geometry-free bound and the worst case with these beams."""
        from fastdvh._report.bounds.plot import plot_beams

        return plot_beams(self)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write ``beams.json``, ``beams.csv`` and ``beams.png``."""
        columns = ("tau", "reference", "moment_only", "attained")
        write_result(Path(folder) / "beams", self.to_dict(), columns)
        write_figure(Path(folder) / "beams.png", self.plot())
