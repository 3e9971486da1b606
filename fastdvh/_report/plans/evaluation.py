"""Anyone's plan, scored on a protocol."""

import os
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fastdvh._core.arrays import Floats
from fastdvh._core.files import together
from fastdvh._core.verdicts import Goal
from fastdvh._report.page import Page, Reported
from fastdvh._report.plans.delivery import Delivery, goals_table, goals_text
from fastdvh._report.plans.structures import PlannedStructure, plan_tables
from fastdvh._report.repeat import Call
from fastdvh._report.writers import versioned, write_json

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_METHOD = (
    "The doses were computed from the weights and the matrix as given. A goal has no tolerance, "
    "and a convex limit has one of 1e-6 of the highest dose."
)


@dataclass(frozen=True, eq=False)
class Evaluation(Reported):
    """What `evaluate` found. `weights` are for the whole course.

    `broken` names the protocol's limits that the plan passes. `spg` is None if the case does not
    give its beamlets' places.
    """

    goals: tuple[Goal, ...]
    broken: tuple[str, ...]
    spg: float | None
    weights: Floats = field(repr=False)
    structures: tuple[PlannedStructure, ...] = field(repr=False)
    _delivery: Delivery = field(repr=False)
    _call: Call = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        """The document that ``--json`` writes."""
        return versioned(self)

    def summary(self) -> str:
        """The finding, in words."""
        limits = f"It breaks {'; '.join(self.broken)}." if self.broken else "It obeys every limit."
        if not self.goals:
            return limits.replace("It", "The plan", 1)
        return goals_text(self.goals) + f" {limits}" * bool(self._delivery.protocol.texts())

    def plot(self) -> "Figure":
        """The plan's DVHs."""
        from fastdvh._report.plans.plots import plot_dvhs

        return plot_dvhs(self.structures, "Gy")

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write ``evaluate.json``, ``.png`` and ``.html``, and the plan's files."""
        with together():
            write_json(Path(folder, "evaluate.json"), self.to_dict())
            self._write_page(Path(folder, "evaluate"), self._call)
            self._delivery.save(Path(folder))

    def _page(self) -> Page:
        tables = [goals_table(self.goals, self._delivery.protocol)] * bool(self.goals)
        tables += plan_tables(self.structures, "Gy")
        return Page(
            "A plan, scored", self.summary(), (), tables, [_METHOD], notes=self._delivery.notes()
        )

    def _illustrated(self, png: bytes) -> Page:
        return replace(self._page(), sections=self._delivery.sections(png))
