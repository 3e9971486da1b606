"""Whether limits guarantee a criterion: the answer, from the plans and proofs at hand."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._core.documents import document
from fastdvh._core.forms import OVER
from fastdvh._core.judge import obeys
from fastdvh._core.limits import TOLERANCE, Limit, allows, volume_beyond
from fastdvh._planning.advice import Tightening, tightening
from fastdvh._planning.limits_alone import (
    breaking_distribution,
    guarantees,
    plain_answer,
    within,
    worst_case,
)
from fastdvh._proofs.certificate import Certificate
from fastdvh._sweep.record import BREAKING_MARGIN, Question, SweepPoint, mirrored

_NUDGES = np.geomspace(1e-12, 1e-4, 17)


@dataclass(frozen=True, eq=False)
class Check:
    """The answer to one criterion, which asks for `volume` at the dose `tau`.

    No dose within the limits is worse there than `proven`, and `proof` names why. One has
    `attained`. Both are DVH values, so worse is higher if `side` is over, and else lower. For a
    criterion that is no point of the DVH, such as a mean, `volume` is None, `tau` is its budget,
    and they are values of its quantity.

    A dose that breaks the criterion is the plan `weights` or, with no geometry, the distribution of
    `doses` and `masses`. `proven` is None if no plan obeys the limits, or if nothing bounds the
    quantity. `criterion` is as typed, and `understood` is in Gy and percent.
    """

    criterion: str
    answer: Literal["guaranteed", "can_be_violated", "undecided"]
    tau: float
    volume: float | None
    proven: float | None
    attained: float | None
    proof: str | None
    tightening: Tightening | None = None
    weights: Floats | None = field(default=None, repr=False)
    doses: tuple[float, ...] | None = None
    masses: tuple[float, ...] | None = None
    structure: str | None = None
    side: Literal["over", "under"] = "over"
    understood: str = ""

    @property
    def gap(self) -> float | None:
        """How far `attained` is from `proven`."""
        if self.proven is None:
            return None
        unknown = float(self.side == "under" and self.volume is not None)
        return abs(self.proven - (unknown if self.attained is None else self.attained))

    def to_dict(self) -> dict[str, Any]:
        """As JSON."""
        return document(self) | {"gap": self.gap}


class MeanBracket(NamedTuple):
    """The worst case of a criterion on a mean: any bound with its proof, and a plan."""

    proven: float | None
    certificate: Certificate | None
    weights: Floats | None


def check_distributions(criterion: Limit, limits: Sequence[Limit], unit: str | None) -> Check:
    """The answer over all dose distributions."""
    worst = worst_case(criterion, limits)
    found = _undecided(criterion, unit, worst, "geometry-free")
    if guarantees(limits, criterion):
        tight = criterion.point is not None and all(x.side == criterion.side for x in limits)
        return replace(found, answer="guaranteed", attained=found.proven if tight else None)
    found = replace(found, tightening=tightening(criterion, limits, unit))
    if (breaking := breaking_distribution(criterion, limits)) is None:
        return found
    doses, masses = (tuple(array.tolist()) for array in breaking)
    attained = _shown(criterion, _badness(criterion, *breaking))
    return replace(found, answer="can_be_violated", attained=attained, doses=doses, masses=masses)


def check_plans(
    question: Question, number: int, points: Sequence[SweepPoint], mean: MeanBracket | None = None
) -> Check:
    """The answer to one of a question's criteria over all plans, from the brackets of its goals."""
    (block, criterion), protocol = question.criteria[number], question.protocol
    structure, goals = protocol.structures[block], question.criterion_goals.get(number)
    kept, worst, proof = plain_answer(protocol, block, criterion)
    if points[0].proven is None:
        return replace(_undecided(criterion, question.unit, np.inf, None), structure=structure.name)
    plans = [point.weights for point in points]
    if goals is not None:
        at = points[goals.proof_goal]
        bound = mirrored(at.proven or 0.0, criterion.side)
        if not (worst < bound - TOLERANCE or (kept and not allows(goals.point, bound))):
            kept, worst, proof = allows(goals.point, bound), bound, str(at.proof)
        plans = [points[goals.plan_goal].weights, at.weights]
    elif mean is not None:
        if mean.proven is not None and criterion.side * (mean.proven - worst) < 0:
            kept, worst, proof = within(criterion, mean.proven), mean.proven, "lagrangian"
        plans = [mean.weights, *plans]
    found = replace(_undecided(criterion, question.unit, worst, proof), structure=structure.name)
    distinct = list({plan.tobytes(): plan for plan in plans if plan is not None}.values())
    sign = 1 if criterion.point or criterion.at_most else -1

    def badness(weights: Floats) -> float:
        value = _badness(criterion, structure.dose(weights), structure.shares)
        return min(sign * value, sign * worst)

    ranked = sorted(((badness(plan), plan) for plan in distinct), key=lambda pair: -pair[0])
    if ranked:
        found = replace(found, attained=_shown(criterion, sign * ranked[0][0]))
    if kept:
        return replace(found, answer="guaranteed")
    for _, plan in ranked[:2]:
        weights = _nudged(question, number, plan)
        if weights is not None and obeys(protocol, weights, question.max_dose):
            attained = _shown(criterion, sign * badness(weights))
            return replace(found, answer="can_be_violated", attained=attained, weights=weights)
    return found


def breaks(question: Question, number: int, weights: Floats) -> bool:
    """Whether a plan breaks a criterion by more than its limits' tolerance could explain."""
    block, criterion = question.criteria[number]
    structure = question.protocol.structures[block]
    slack = 0.0 if _breaks_at_a_tie(criterion) else BREAKING_MARGIN * question.max_dose
    return not criterion.holds(structure.dose(weights), structure.shares, slack)


def _breaks_at_a_tie(criterion: Limit) -> bool:
    return criterion.strict if criterion.point is None else criterion.point.closed


def _nudged(question: Question, number: int, weights: Floats) -> Floats | None:
    """The plan if it breaks a criterion, scaled a little if it ends a rounding error from a tie."""
    block, criterion = question.criteria[number]
    structure, most = question.protocol.structures[block], question.protocol.max_weight or np.inf
    nudges = np.r_[0.0, _NUDGES if _breaks_at_a_tie(criterion) else []]
    dose, factors = structure.dose(weights), (1 + criterion.side * nudges).tolist()
    enough = (x for x in factors if not criterion.holds(x * dose, structure.shares))
    plans = (np.minimum(factor * weights, most) for factor in enough)
    return next((plan for plan in plans if breaks(question, number, plan)), None)


def _undecided(criterion: Limit, unit: str | None, worst: float, proof: str | None) -> Check:
    point = criterion.point
    return Check(
        criterion.text,
        "undecided",
        criterion.budget if point is None else point.dose,
        None if point is None else round(mirrored(point.volume, point.side), 15),
        _shown(criterion, worst) if np.isfinite(worst) else None,
        None,
        proof,
        side="over" if criterion.side == OVER else "under",
        understood=criterion.spelling(unit),
    )


def _badness(criterion: Limit, dose: Floats, shares: Floats) -> float:
    """What `worst_case` bounds."""
    if criterion.point is None:
        return criterion.quantity.value(dose[shares > 0], shares[shares > 0])
    return volume_beyond(criterion.point, dose, shares)


def _shown(criterion: Limit, badness: float) -> float:
    return badness if criterion.point is None else mirrored(badness, criterion.side)
