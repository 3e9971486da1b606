"""The limits that `select` chose."""

import os
from contextlib import nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fastdvh._io.protocol.written import Written
from fastdvh._report.bounds.text import reading_text
from fastdvh._report.page import Page, Reported, Table
from fastdvh._report.plans.select_data import SelectData, SelectPoint
from fastdvh._report.plans.select_folder import saving_for_patient
from fastdvh._report.plans.select_text import patient_page
from fastdvh._report.repeat import Call
from fastdvh._report.sweeps.text import sweep_page
from fastdvh._report.words import dose_text, titled
from fastdvh._report.writers import versioned, write_result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PROOFS = (
    "The worst case is the exact bound without geometry, a closed form in each budget. The area is "
    "its mean excess over the reference at 100 midpoints.",
    "The floor follows from Jensen's inequality: levelling the hottest part of the reference "
    "raises no convex quantity, so no convex limits can rule that dose out.",
    "The set is the best that a search by swaps found. It is not proven best, but no set of any "
    "size can pass the floor.",
)


@dataclass(frozen=True, eq=False)
class SelectResult(SelectData, Reported):
    """What `select` chose. `limits` can be given to `bound`, `sweep` and `plan` as they are.

    `moments` includes order 1, the mean. A shift bounds a DVH just as the mean tail at its dose
    does, so it is reported as that. Areas are in normalised dose. `areas` has the area that was
    minimised, weighted or not, for 1, 2, 3 … limits. These areas and `floor` use no geometry.

    With a protocol, `chosen` and `geometry_free` each have `limits`, and the area that those leave
    on the patient, weighted or not, from `attained` to `proven`. Their `plans` give `attained`.
    `cap` is the ``Dmax`` that was added beside the limits, if any, and `eased` has the limits whose
    budgets had to be above the reference's. `weights` is a plan that obeys the new protocol.
    `status` is found, infeasible, no_plan_found or interrupted.
    """

    _call: Call = field(repr=False)
    _written: Written | None = field(default=None, repr=False)

    def to_dict(self) -> dict[str, Any]:
        """The document that ``--json`` writes."""
        return versioned(self, "reference")

    def plot(self) -> "Figure":
        """The worst case under the chosen limits, and the area against the number of limits."""
        from fastdvh._report.plans.plots import plot_selection

        return plot_selection(self)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write ``select.json``, ``.csv``, ``.png`` and ``.html``, and any ``protocol.toml``."""
        stem, written = Path(folder) / "select", self._written
        with nullcontext() if written is None else saving_for_patient(stem.parent, self, written):
            write_result(stem, self.to_dict(), SelectPoint._fields)
            self._write_page(stem, self._call)

    def _page(self) -> Page:
        if self._written is not None:
            return patient_page(self, self._written.entries[0].name)
        count = len(self.limits)
        finding = (
            f"With {count} limit{'s' * (count > 1)} the excess area is {self.excess_area:.4f}; "
            f"no convex limits can leave less than {self.floor:.4f}."
        )
        notes = [reading_text(self.reading)]
        if count < self.budget:
            notes.append(f"Only {count} of {self.budget} were chosen, since another gains nothing.")
        title = "Excess area"
        if self.weighted_area is not None:
            title = "Weighted area"
            notes.append(
                f"With the weights, the area is {self.weighted_area:.4f} and the floor "
                f"{self.weighted_floor:.4f}."
            )
        rows = [[str(size), f"{area:.4f}"] for size, area in enumerate(self.areas, 1)]
        tables, proofs = [Table(["Limits", title], rows)], list(_PROOFS)
        if self.sweep is not None:
            swept = sweep_page(self.sweep)
            tables += swept.tables
            proofs += swept.proofs
            notes.insert(0, f"On this geometry: {swept.finding}")
        return Page(
            title=titled("Chosen limits", self.reference.name),
            finding=finding,
            limits=[*self.limits, f"with a maximum of {dose_text(self.max_dose, self.unit)}"],
            tables=tables,
            proofs=proofs,
            notes=notes,
        )
