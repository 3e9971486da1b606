"""A sweep's result as plain data: what was asked, and what was found at each threshold."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fastdvh import _checker as checker
from fastdvh._core.arrays import Floats
from fastdvh._core.case import Source
from fastdvh._core.forms import OVER
from fastdvh._core.goals import Goals
from fastdvh._core.limits import TOLERANCE, Limit, reading_of
from fastdvh._core.moments import Moments
from fastdvh._core.protocol import Protocol, Structure
from fastdvh._core.status import Status
from fastdvh._sweep.brackets import Brackets, Proof
from fastdvh._sweep.job import CriterionGoals, Job

# A plan may pass its limits by the tolerance, so it must pass a criterion by more to break it.
BREAKING_MARGIN = 2 * TOLERANCE


@dataclass(frozen=True, eq=False)
class SweepPoint:
    """The bracket at one threshold: the worst-case DVH lies between `attained` and `proven`.

    `tau` is in the result's unit, and volumes are DVH values, as fractions. So `proven` is the
    higher for over-dose, and the lower for under-dose. ``matrix @ weights`` is the dose that gives
    `attained`; both are None if no plan is known. `proof` names what gave `proven`, and both are
    None if there is no plan at all.
    """

    tau: float
    reference: float | None
    moment_only: float
    proven: float | None
    attained: float | None
    status: Status
    proof: Proof | None
    weights: Floats | None = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        """As JSON."""
        return vars(self) | {"weights": None if self.weights is None else self.weights.tolist()}


class OrganRecord(NamedTuple):
    """Single-organ input, as stored results and their keys give it. No run reads it."""

    moments: Moments
    typed: tuple[Limit, ...]  # under ``upper``, every limit as it was or would be typed
    target_dose: tuple[float, float] | None

    @property
    def others(self) -> tuple[Limit, ...]:
        """The limits that the `moments` leave out."""
        return tuple(limit for limit in self.typed if not Moments.can_state(limit))


@dataclass(frozen=True)
class Question:
    """A run's input, in the user's unit. It has `doses` to sweep, criteria to answer, or both."""

    protocol: Protocol
    sources: tuple[Source | None, ...]  # of each structure; a part has none
    max_dose: float
    unit: str | None
    doses: Floats  # the thresholds, on the first structure
    side: int = OVER
    criteria: tuple[tuple[int, Limit], ...] = ()  # with the structure's number
    record: OrganRecord | None = None  # if the input was one organ, and no protocol
    formulation: str = "threshold"
    options: dict[str, Any] = field(default_factory=dict)  # the rest, for the record
    command: str = ""  # if it is no sweep and no audit

    @property
    def organ(self) -> Structure:
        """The structure under study."""
        return self.protocol.structures[0]

    @property
    def reading(self) -> str:
        """What the limits bind."""
        return reading_of(self.organ.limits)

    @property
    def name(self) -> str:
        """What its files are called."""
        return self.command or ("sweep" if self.doses.size else "audit")

    @property
    def is_one_organ(self) -> bool:
        """Whether it is only a sweep for over-dose, of an organ's moments and a target."""
        stated = self.record is not None and not self.record.others
        return bool(stated and self.side == OVER and self.doses.size)

    @property
    def goals(self) -> Goals:
        """Every threshold, in the user's unit."""
        return self._all_goals[0]

    @property
    def criterion_goals(self) -> dict[int, CriterionGoals]:
        """Those of each criterion that is a point of the DVH."""
        return self._all_goals[1]

    @cached_property
    def _all_goals(self) -> tuple[Goals, dict[int, CriterionGoals]]:
        listed = [(0, self.side, dose) for dose in self.doses.tolist()]
        own, places = {}, {goal: at for at, goal in enumerate(listed)}
        for number, (block, criterion) in enumerate(self.criteria):
            if (point := criterion.point) is not None and point.dose <= self.max_dose:
                # A voxel counts from a tolerance below its threshold, and a cold one only below it.
                shifts = 0.0, point.side * 1.01 * BREAKING_MARGIN + TOLERANCE
                if point.closed:
                    shifts = (0.0, 0.0) if point.side == OVER else (1e-9, TOLERANCE + 1e-9)
                pair = [
                    (block, point.side, max(point.dose + s * self.max_dose, 0.0)) for s in shifts
                ]
                own[number] = CriterionGoals(
                    point, *(places.setdefault(x, len(places)) for x in pair)
                )
        listed = list(places)
        blocks, sides, doses = np.array(listed or [(0, self.side, self.max_dose)]).T
        return Goals(blocks.astype(np.int64), sides.astype(np.int64), doses.copy()), own


@dataclass(frozen=True)
class Evidence:
    """What stands behind a result's claims, as the checker takes it."""

    statement: dict[str, Any]
    proofs: dict[str, checker.Certificate]  # by claim
    witnesses: Sequence[Floats] = ()  # plans that the result itself does not show
    solver_bounds: Sequence[float | None] = ()  # bad volumes, by threshold


def points_of(
    question: Question, job: Job, brackets: Brackets, *, interrupted: bool
) -> tuple[SweepPoint, ...]:
    """The brackets as the user sees them, at every goal."""
    feasible, goals, points = not brackets.infeasible, question.goals, []
    volumes = [None] * goals.size
    if (reference := question.organ.reference) is not None and question.doses.size:
        volumes = reference.volume_at(goals.taus).tolist()
    weights = {id(x): job.problem.user_weights(x) for x in brackets.plans if x is not None}
    for index, plan in enumerate(brackets.plans):
        side = goals.study(index)[1]
        points.append(
            SweepPoint(
                tau=float(goals.taus[index]),
                reference=volumes[index],
                moment_only=mirrored(brackets.moment_only[index], side),
                proven=mirrored(brackets.proven[index], side) if feasible else None,
                attained=None if plan is None else mirrored(brackets.attained[index], side),
                status=brackets.status(index, interrupted=interrupted),
                proof=brackets.proofs[index] if feasible else None,
                weights=weights.get(id(plan)),
            )
        )
    return tuple(points)


def mirrored(volume: float, side: int) -> float:
    """A bad volume as a DVH value, or the other way round."""
    return float(volume if side == OVER else 1 - volume)
