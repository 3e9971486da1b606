"""What the results of a sweep and of an audit share."""

import os
from abc import abstractmethod
from dataclasses import dataclass, field
from typing import Any, Self

from fastdvh._planning.answers import answers
from fastdvh._planning.checks import Check, MeanBracket
from fastdvh._report.page import Reported
from fastdvh._sweep.job import Job
from fastdvh._sweep.record import Evidence, Question, SweepPoint, evidence_of, points_of
from fastdvh._sweep.scheduler import Progress, Scheduler

_PHASES = ("assemble", "load", "solve", "search", "proof")


@dataclass(frozen=True)
class RunState:
    """All that is known about a question at one moment. It has a point for every goal."""

    question: Question
    points: tuple[SweepPoint, ...]
    evidence: Evidence
    checks: tuple[Check, ...]
    seconds: dict[str, float]
    history: tuple[Progress, ...]
    interrupted: bool
    conflict: tuple[str, ...] = ()
    means: dict[int, MeanBracket] = field(default_factory=dict)

    @classmethod
    def of(
        cls, question: Question, job: Job, scheduler: Scheduler, read: float, total: float
    ) -> Self:
        """A scheduler's state, after so many seconds."""
        points = points_of(question, job, scheduler.brackets, interrupted=scheduler.interrupted)
        phases = {phase: float(scheduler.seconds[phase]) for phase in _PHASES}
        return cls(
            question,
            points,
            evidence_of(scheduler.brackets, question.doses.size or len(points)),
            answers(question, points, {}),
            {"total": total, "read": read} | phases,
            tuple(scheduler.history),
            scheduler.interrupted,
        )


class RunResult(Reported):
    """A result that `verify` can recheck, and that a later run can resume."""

    points: tuple[SweepPoint, ...]

    @abstractmethod
    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write it, with its table, its plot and its page."""

    @abstractmethod
    def _stored(self) -> tuple[dict[str, Any], Question, Evidence]:
        """What `verify` and a resume need."""


class SweepInterrupted(KeyboardInterrupt):
    """Ctrl-C ended a sweep or an audit. `result` holds the brackets so far, which are valid."""

    def __init__(self, result: RunResult) -> None:
        super().__init__("the run was interrupted; this exception's .result has its brackets")
        self.result: Any = result
