"""Whether limits guarantee a dose-volume criterion, and what would."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._core.clinic import Constraint
from fastdvh._core.limits import TOLERANCE
from fastdvh._core.matrix import DoseMatrix
from fastdvh._core.rows import times
from fastdvh._planning.asking import reach_of
from fastdvh._planning.rules import SAME_VOLUME, most_volume, obeys, rounded, rule, rules_of
from fastdvh._sweep.record import Question, SweepPoint

_JUST_ABOVE = 1e-9  # "D2% ≤ x" is broken only above x, so it is judged this share of x higher.
_ROUNDING = 1e-11
_NUDGES = (1.0, 1 - 1e-9)


@dataclass(frozen=True)
class Tightening:
    """Limits that are proven to guarantee a criterion.

    `limits` has every dose of the present limits times `factor`, rounded down. Each of `alone`
    suffices by itself, whatever the geometry.
    """

    factor: float
    limits: tuple[str, ...]
    proof: str
    alone: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Check:
    """The answer to one criterion, which allows `volume` at the dose `tau`.

    No dose within the limits has more than `proven` there, and `proof` names why. One has
    `attained`. If it breaks the criterion, it is the plan `weights` or, with no geometry, the
    distribution of `doses` and `masses`. `proven` is None if no plan obeys the limits.
    """

    criterion: str
    answer: Literal["guaranteed", "can_be_violated", "undecided"]
    tau: float
    volume: float
    proven: float | None
    attained: float | None
    proof: str | None
    tightening: Tightening | None = None
    weights: Floats | None = field(default=None, repr=False)
    doses: tuple[float, ...] | None = None
    masses: tuple[float, ...] | None = None

    @property
    def gap(self) -> float | None:
        """proven − attained."""
        return None if self.proven is None else max(self.proven - (self.attained or 0.0), 0.0)

    def to_dict(self) -> dict[str, Any]:
        """As JSON."""

        def plain(fields: dict[str, Any]) -> dict[str, Any]:
            return {
                name: np.asarray(value).tolist() if isinstance(value, tuple | np.ndarray) else value
                for name, value in fields.items()
            }

        tightening = self.tightening and plain(vars(self.tightening))
        return plain(vars(self)) | {"gap": self.gap, "tightening": tightening}


def check_distributions(
    criterion: Constraint, rules: Sequence[Constraint], unit: str | None
) -> Check:
    """The answer over all dose distributions."""
    dose, most = _judged_dose(criterion), _most(criterion, rules)
    found = Check(criterion.text, "guaranteed", *_point(criterion), most, most, "geometry-free")
    if _allows(criterion, most):
        return found
    found = replace(found, tightening=_tightening(criterion, rules, unit))
    doses, masses = np.array([0.0, dose]), np.array([1 - most, most])
    within = all(obeys(one, doses, masses, _ROUNDING * dose) for one in rules)
    if not within or obeys(criterion, doses, masses):
        return replace(found, answer="undecided", attained=None)
    return replace(found, answer="can_be_violated", doses=(0.0, dose), masses=(1 - most, most))


def check_sweep(criterion: Constraint, question: Question, points: Sequence[SweepPoint]) -> Check:
    """The answer over all plans for one geometry."""
    rules = rules_of(question.limits, question.max_dose, question.unit)
    dose, volume = _point(criterion)
    point = next((point for point in points if point.tau == dose), None)
    free = _most(criterion, rules)
    if point is None:  # It lies above the cap.
        return Check(criterion.text, "guaranteed", dose, volume, free, None, "geometry-free")
    if point.proven is None:
        return Check(criterion.text, "undecided", dose, volume, None, None, None)
    proven, proof = point.proven, point.proof
    if free < proven - TOLERANCE or (_allows(criterion, free) and not _allows(criterion, proven)):
        proven, proof = free, "geometry-free"
    attained = None if point.attained is None else min(point.attained, proven)
    found = Check(criterion.text, "guaranteed", dose, volume, proven, attained, proof)
    if _allows(criterion, proven):
        return found
    # A plan scaled up stays a plan for scaled limits, but may leave a target's range.
    safe = [p for p in points if question.target is None and _allows(criterion, p.proven or 0.0)]
    tightening = _tightening(criterion, rules, question.unit, safe[0] if safe else None)
    shares = shares_of(question.organ.matrix)
    for weights, organ_dose in _plans(question, rules, point, points):
        # A plan may pass its limits by the tolerance, so a dose must pass the criterion by more.
        slack = 0.0 if criterion.strict else 2 * TOLERANCE * question.max_dose
        if not obeys(criterion, organ_dose, shares, slack):
            reached = min(float(shares[organ_dose >= _judged_dose(criterion)].sum()), proven)
            found = replace(found, attained=reached, weights=weights)
            return replace(found, answer="can_be_violated", tightening=tightening)
    return replace(found, answer="undecided", tightening=tightening)


def shares_of(matrix: DoseMatrix) -> Floats:
    """Each voxel's share of the volume."""
    volumes = np.ones(matrix.voxels) if matrix.volumes is None else matrix.volumes
    return np.asarray(volumes / volumes.sum())


def _plans(
    question: Question, rules: Sequence[Constraint], point: SweepPoint, points: Sequence[SweepPoint]
) -> Iterator[tuple[Floats, Floats]]:
    """The plans at and just above a threshold, and their doses, rechecked on the user's matrix.

    A plan may end on its threshold, or a rounding error short, so each is also scaled up.
    """
    organ, shares = question.organ.matrix.csr, shares_of(question.organ.matrix)
    slack = TOLERANCE * question.max_dose / 2
    low, high = question.target_dose or (0.0, np.inf)
    for weights in [p.weights for p in points if p.tau >= point.tau and p.weights is not None][:2]:
        dose = times(organ, weights)
        treated = dose if question.target is None else times(question.target.matrix.csr, weights)
        for factor in 1 + np.r_[0.0, np.geomspace(1e-12, 1e-4, 17)]:
            in_range = (
                low - slack <= factor * treated.min() <= factor * treated.max() <= high + slack
            )
            if not (in_range and all(obeys(one, factor * dose, shares, slack) for one in rules)):
                break
            yield factor * weights, times(organ, factor * weights)


def _point(criterion: Constraint) -> tuple[float, float]:
    assert criterion.point is not None
    return criterion.point


def _judged_dose(criterion: Constraint) -> float:
    dose = _point(criterion)[0]
    if criterion.kind == "volume" or criterion.strict:
        return dose
    return dose * (1 + _JUST_ABOVE) or _JUST_ABOVE


def _most(criterion: Constraint, rules: Sequence[Constraint]) -> float:
    return float(most_volume(rules, np.array([_judged_dose(criterion)]))[0])


def _allows(criterion: Constraint, most: float) -> bool:
    """Whether every dose with at most this volume at the judged dose meets the criterion."""
    volume = _point(criterion)[1]
    if criterion.kind == "volume" and not criterion.strict:
        return most <= volume * (1 + SAME_VOLUME)
    return most == 0 or most < volume * (1 - SAME_VOLUME)


def _tightening(
    criterion: Constraint,
    rules: Sequence[Constraint],
    unit: str | None,
    safe: SweepPoint | None = None,
) -> Tightening | None:
    """Scaling every dose in the limits scales the worst case's dose axis by as much."""
    dose, volume = _point(criterion)
    if not dose:
        return None

    def scaled(factor: float) -> list[Constraint]:
        return [
            rule(
                kind,
                rounded(factor * (at or 0.0)) if kind == "tail" else at,
                rounded(factor * limit),
                unit,
            )
            for kind, at, limit, *_ in rules
        ]

    def suffices(some: Sequence[Constraint]) -> bool:
        return _allows(criterion, _most(criterion, some))

    alone = []
    for one in rules:
        start = (one.at or 0.0) if one.kind == "tail" else 0.0
        budget = (dose - start) / (reach_of(one._replace(limit=1.0), volume) - start)
        tried = (rule(one.kind, one.at, rounded(budget * nudge), unit) for nudge in _NUDGES)
        alone += [new.text for new in tried if budget > 0 and suffices([new])][:1]
    alone = alone or [rule("max", None, rounded(dose * _NUDGES[1]), unit).text]
    best = dose / (min((reach_of(one, volume) for one in rules), default=np.inf) or np.inf)
    factors = (rounded(best * nudge) for nudge in _NUDGES)
    factor, proof = next((f for f in factors if f and suffices(scaled(f))), 0.0), "geometry-free"
    if safe is not None and safe.tau > dose and rounded(dose / safe.tau) > factor:
        factor, proof = rounded(dose / safe.tau), f"{safe.proof} at {safe.tau:g}"
    limits = tuple(one.text for one in scaled(factor)) if factor else (alone[0],)
    return Tightening(factor, limits, proof, tuple(alone))
