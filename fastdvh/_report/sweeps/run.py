"""What the results of a sweep and of an audit share."""

import math
import os
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, Self

from fastdvh._core.arrays import Floats
from fastdvh._core.clock import Deadline
from fastdvh._planning.answers import answers
from fastdvh._planning.checks import Check
from fastdvh._planning.conflict import Conflict
from fastdvh._planning.examiner import Examiner
from fastdvh._report.page import Reported
from fastdvh._sweep.job import Job
from fastdvh._sweep.record import Evidence, Question, SweepPoint, points_of
from fastdvh._sweep.scheduler import Progress, Scheduler

_PHASES = ("assemble", "load", "solve", "search", "proof", "first_use")


@dataclass(frozen=True)
class RunState:
    """All that is known about a question at one moment. It has a point for every goal."""

    question: Question
    points: tuple[SweepPoint, ...]
    evidence: Callable[[], Evidence]  # It takes a while, and only a save needs it.
    checks: tuple[Check, ...]
    seconds: dict[str, float]
    history: tuple[Progress, ...]
    interrupted: bool
    conflict: tuple[str, ...] = ()
    solver_view: str | None = None
    witnesses: tuple[Floats, ...] = ()  # the plans behind the answers

    @classmethod
    def of(
        cls,
        examiner: Examiner,
        job: Job,
        scheduler: Scheduler,
        seconds: Callable[[], dict[str, float]],
        conflict: Conflict | None = None,
        advising: Deadline | None = None,
    ) -> Self:
        """A scheduler's state. `seconds` has the wall times."""
        question, brackets = examiner.question, scheduler.brackets
        points = points_of(question, job, brackets, interrupted=scheduler.interrupted)
        examined = answers(examiner, brackets, points, advising)
        count = question.doses.size or len(points)
        found = {f"point {at}": brackets.proof_of(at) for at in range(count)}
        found |= {
            f"criterion {at}": (x.ground.goal, x.ground.certificate)
            for at, x in enumerate(examined)
        }
        if brackets.infeasible:
            own = conflict and conflict.certificate
            found = {"conflict": brackets.refutation if own is None else (0, own)}
        bounds = [x if x < math.inf else None for x in brackets.solver_bounds[:count].tolist()]

        def evidence() -> Evidence:
            proofs = {
                claim: examiner.restated(x, at) for claim, (at, x) in found.items() if x is not None
            }
            shown = {id(x.weights) for x in points[:count]} | {
                id(x.check.weights) for x in examined
            }
            unshown = {id(x.witness): x.witness for x in examined if x.witness is not None}
            witnesses = [plan for key, plan in unshown.items() if key not in shown]
            return Evidence(examiner.statement, proofs, witnesses, bounds)

        return cls(
            question,
            points,
            cache(evidence),
            tuple(one.check for one in examined),
            seconds() | {phase: float(scheduler.seconds[phase]) for phase in _PHASES},
            tuple(scheduler.history),
            scheduler.interrupted,
            () if conflict is None else conflict.texts(question.protocol),
            "infeasible" if points[0].status == "undecided" else None,
            tuple(one.witness for one in examined if one.witness is not None),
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
    """Ctrl-C ended a run. `result` holds the plans and proofs so far, which are valid."""

    def __init__(self, result: Reported) -> None:
        super().__init__("the run was interrupted; this exception's .result has what it found")
        self.result: Any = result
