"""The result of a sweep, in the user's unit."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fastdvh._core.documents import document
from fastdvh._core.forms import OVER
from fastdvh._report.bounds.budgets import budgets_of, typed_budgets
from fastdvh._report.page import Page
from fastdvh._report.repeat import Call
from fastdvh._report.sweeps.data import SweepData
from fastdvh._report.sweeps.run import RunResult, RunState
from fastdvh._report.sweeps.text import finding, sweep_page
from fastdvh._report.writers import write_table
from fastdvh._store.folder import save_sweep
from fastdvh._store.saved import NEWEST_VERSION
from fastdvh._sweep.record import Evidence, Question

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLUMNS = ("tau", "reference", "moment_only", "proven", "attained", "status", "proof")


@dataclass(frozen=True, eq=False)
class SweepResult(SweepData, RunResult):
    """What `sweep` found. `unit` is ``"Gy"``, or None for normalised dose.

    In `seconds`, total and read are wall time, and the other phases are summed over the workers.
    `history` has the gaps each time that they narrowed. `protocol` has each structure's limits. If
    no plan obeys them, `conflict` has some that cannot hold together. If only a solver finds that
    there is none, the points are undecided, and `solver_view` is ``"infeasible"``.
    """

    _state: RunState = field(repr=False)
    _call: Call | None = field(repr=False)
    solver_view: str | None = None

    def to_dict(self) -> dict[str, Any]:
        """The document that ``--json`` writes."""
        unused = ["reference", *["checks"] * (not self.checks)]
        unused += [] if self.protocol or self.conflict else ["protocol", "conflict"]
        return {"format_version": NEWEST_VERSION} | document(self, *unused)

    def summary(self) -> str:
        """Where the limits leave the most room, and how much, in one sentence."""
        return finding(self)

    def plot(self) -> "Figure":
        """The reference, the geometry-free bound and the band from attained to proven."""
        from fastdvh._report.sweeps.plot import plot_sweep

        return plot_sweep(self)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write ``sweep.json``, ``.csv``, ``.png`` and ``.html``, and what `verify` needs."""
        folder, stored = Path(folder), self._stored()
        save_sweep(folder, *stored)
        write_table(
            folder / "sweep.csv", _COLUMNS, stored[0]["points"], stored[0]["format_version"]
        )
        self._write_page(folder / "sweep", self._call)

    def _stored(self) -> tuple[dict[str, Any], Question, Evidence]:
        return self.to_dict(), self._state.question, self._state.evidence()

    def _page(self) -> Page:
        return sweep_page(self)


def sweep_result(state: RunState, call: Call | None = None) -> SweepResult:
    """The state of a sweep as a result."""
    question, organ = state.question, state.question.organ
    name: str | None = organ.name
    limits, protocol = typed_budgets(organ.limits), question.protocol.texts()
    if (record := question.record) is not None:
        name, protocol = organ.matrix.name or getattr(organ.reference, "name", None), {}
        limits = budgets_of(record.moments, question.max_dose) + typed_budgets(record.others)
    return SweepResult(
        formulation=question.formulation,
        reading=question.reading,
        max_dose=question.max_dose,
        unit=question.unit,
        structure=name,
        limits=limits,
        target_dose=record.target_dose if record else None,
        points=state.points[: question.doses.size],
        reference=organ.reference,
        seconds=state.seconds,
        history=state.history,
        checks=state.checks,
        side="over" if question.side == OVER else "under",
        protocol=protocol,
        conflict=state.conflict,
        solver_view=state.solver_view,
        _state=state,
        _call=call,
    )
