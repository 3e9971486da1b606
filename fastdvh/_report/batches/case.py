"""One case of a cohort study."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any, Literal

from fastdvh._core.documents import document
from fastdvh._core.text import printable
from fastdvh._report.audits.result import AuditResult
from fastdvh._report.sweeps.result import SweepResult

OF_A_POINT = ("tau", "reference", "moment_only", "proven", "attained", "status", "proof")
OF_A_CHECK = ("structure", "criterion", "understood", "answer", "attained", "proven", "proof")
NO_PLAN = "no_plan"  # In place of an answer, where no plan obeys the limits.


@dataclass(frozen=True)
class BatchCase:
    """One patient, structure and limit set. `folder`, inside the study's, has its whole result.

    A sweep's `points` have the bracket at each threshold, and an audit's `criteria` have each
    answer, both without the weights. A sweep's `criteria` are None.
    """

    patient: str
    structure: str
    limit_set: str
    folder: str
    status: Literal["done", "error", "interrupted", "pending"] = "pending"
    error: str | None = None
    unit: str | None = None
    points: tuple[dict[str, Any], ...] = field(default=(), repr=False)
    criteria: tuple[dict[str, Any], ...] | None = field(default=None, repr=False)

    def to_dict(self) -> dict[str, Any]:
        """As JSON, with either its points or its criteria."""
        return document(self, "criteria" if self.criteria is None else "points")

    def summary(self) -> str:
        """Its labels and how it ended, on one line."""
        labels = " / ".join(filter(None, (self.patient, self.structure, self.limit_set)))
        outcome = self._finding() if self.status == "done" else self.error or self.status
        return printable(f"{labels}: {outcome}")

    def _finding(self) -> str:
        answers = Counter(check["answer"] for check in self.criteria or ())
        if NO_PLAN in answers or (self.points and self.points[0]["proven"] is None):
            return "no plan obeys the limits"
        if answers:
            return ", ".join(f"{n} {answer.replace('_', ' ')}" for answer, n in answers.items())
        widest = max(point["proven"] - (point["attained"] or 0) for point in self.points)
        return f"done, widest gap {widest:.1%}"


def findings_of(result: SweepResult | AuditResult) -> dict[str, Any]:
    """The fields of a `BatchCase` that a result fills."""
    if isinstance(result, SweepResult):
        points = ({name: getattr(point, name) for name in OF_A_POINT} for point in result.points)
        return {"unit": result.unit, "points": tuple(points)}
    void = {"answer": NO_PLAN} if result.status == "infeasible" else {}
    checks = ({name: getattr(one, name) for name in OF_A_CHECK} | void for one in result.criteria)
    return {"unit": "Gy", "criteria": tuple(checks)}
