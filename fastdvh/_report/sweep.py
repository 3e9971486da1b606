"""The result of a sweep, in the user's unit."""

import os
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fastdvh._core.clinic import Constraint
from fastdvh._core.dvh import DVH
from fastdvh._planning.checks import Check, check_sweep
from fastdvh._report.budgets import Budget, budgets_of
from fastdvh._report.page import Page, Reported
from fastdvh._report.repeat import Call
from fastdvh._report.writers import write_figure, write_table
from fastdvh._sweep.job import Job
from fastdvh._sweep.record import Evidence, Question, SweepPoint, evidence_of, points_of
from fastdvh._sweep.saved import FORMAT_VERSION, save_sweep
from fastdvh._sweep.scheduler import Progress, Scheduler

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PHASES = ("assemble", "load", "solve", "search", "proof")
_COLUMNS = ("tau", "reference", "moment_only", "proven", "attained", "status", "proof")


@dataclass(frozen=True)
class AskedQuestion(Question):
    """A question with the criteria to answer, and the call that asked it."""

    criteria: tuple[Constraint, ...] = ()
    call: Call | None = None


@dataclass(frozen=True, eq=False)
class SweepResult(Reported):
    """What `sweep` found. `unit` is ``"Gy"``, or None for normalised dose.

    In `seconds`, total and read are wall time, and the other phases are summed over the workers.
    `history` has the gaps each time that they narrowed.
    """

    formulation: str
    reading: str
    max_dose: float
    unit: str | None
    structure: str | None
    limits: tuple[Budget, ...]
    target_dose: tuple[float, float] | None
    points: tuple[SweepPoint, ...]
    reference: DVH | None
    seconds: dict[str, float]
    history: tuple[Progress, ...] = field(repr=False)
    _question: Question = field(repr=False)
    _evidence: Evidence = field(repr=False)

    @cached_property
    def checks(self) -> tuple[Check, ...]:
        """The answer to each criterion of `checks`."""
        asked = self._question
        criteria = asked.criteria if isinstance(asked, AskedQuestion) else ()
        return tuple(check_sweep(criterion, asked, self.points) for criterion in criteria)

    def to_dict(self) -> dict[str, Any]:
        """The document that ``--json`` writes."""
        return {
            "format_version": FORMAT_VERSION,
            "formulation": self.formulation,
            "reading": self.reading,
            "max_dose": self.max_dose,
            "unit": self.unit,
            "structure": self.structure,
            "limits": [limit._asdict() for limit in self.limits],
            "target_dose": None if self.target_dose is None else list(self.target_dose),
            "seconds": dict(self.seconds),
            "history": [moment._asdict() for moment in self.history],
            "points": [point.to_dict() for point in self.points],
        } | ({"checks": [check.to_dict() for check in self.checks]} if self.checks else {})

    def summary(self) -> str:
        """Where the limits leave the most room, and how much, in one sentence."""
        from fastdvh._report.sweep_text import finding

        return finding(self)

    def plot(self) -> "Figure":
        """The reference, the geometry-free bound and the band from attained to proven."""
        from fastdvh._report.sweep_plot import plot_sweep

        return plot_sweep(self)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write ``sweep.json``, ``.csv``, ``.png`` and ``.html``, and what `verify` needs."""
        folder, document = Path(folder), self.to_dict()
        save_sweep(folder, document, self._question, self._evidence)
        write_table(folder / "sweep.csv", _COLUMNS, document["points"])
        write_figure(folder / "sweep.png", self.plot())
        self._write_page(folder / "sweep", getattr(self._question, "call", None))

    def _page(self) -> Page:
        from fastdvh._report.sweep_text import sweep_page

        return sweep_page(self)


class SweepInterrupted(KeyboardInterrupt):
    """Ctrl-C ended a sweep. `result` holds the brackets so far, which are valid."""

    def __init__(self, result: SweepResult) -> None:
        super().__init__("the sweep was interrupted; this exception's .result has its brackets")
        self.result = result


def sweep_result(
    question: Question, job: Job, scheduler: Scheduler, *, read: float, total: float
) -> SweepResult:
    """The state of a sweep as a result."""
    phases = {phase: float(scheduler.seconds[phase]) for phase in _PHASES}
    return SweepResult(
        formulation=question.formulation,
        reading=question.limits.reading,
        max_dose=question.max_dose,
        unit=question.unit,
        structure=question.organ.matrix.name or getattr(question.reference, "name", None),
        limits=budgets_of(question.limits, question.max_dose),
        target_dose=question.target_dose,
        points=points_of(question, job, scheduler.brackets, interrupted=scheduler.interrupted),
        reference=question.reference,
        seconds={"total": total, "read": read} | phases,
        history=tuple(scheduler.history),
        _question=question,
        _evidence=evidence_of(scheduler.brackets),
    )
