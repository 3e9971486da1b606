"""What a structure's limits alone say about a criterion, exactly as they were typed."""

from collections.abc import Iterator, Sequence

import numpy as np

from fastdvh import _checker as checker
from fastdvh._core.arrays import Floats
from fastdvh._core.block import farthest, forms_of, most_beyond, span_of
from fastdvh._core.errors import InputError
from fastdvh._core.forms import OVER, UNDER
from fastdvh._core.limits import Limit
from fastdvh._core.quantities.base import Point
from fastdvh._core.quantities.geud import Geud
from fastdvh._core.quantities.mean import Mean
from fastdvh._core.statement import without_voxels

_JUST_BEYOND = 1e-9  # "D2% ≤ x" is broken only above x, so it is judged this share of x higher.
_ROUNDING = 1e-11
_SHARES = np.unique(np.r_[0.0, np.geomspace(1e-12, 1, 400), np.linspace(0, 1, 1001)])


def judged_dose(point: Point) -> float:
    """The nearest dose that is beyond a point."""
    return (
        point.dose if point.closed else point.dose + point.side * _JUST_BEYOND * (point.dose or 1)
    )


def worst_case(criterion: Limit, limits: Sequence[Limit]) -> float:
    """A bound on the volume beyond a criterion's point, or else on its quantity."""
    forms, side = forms_of(limits), criterion.side
    if (point := criterion.point) is not None:
        dose = judged_dose(point)
        return 0.0 if dose < 0 else float(most_beyond(forms, side, np.array([dose]))[0])
    rest, sign = span_of(forms)[side == UNDER], 1 if criterion.at_most else -1
    # Every quantity is monotone, so none is worse than at the envelope of all DVHs. By Jensen's
    # inequality an even dose has the worst mean.
    is_mean = isinstance(criterion.quantity, Mean) or criterion.quantity == Geud(1.0)
    edges = np.array([1.0, 2.0]) if is_mean else _SHARES
    doses = np.maximum(farthest(forms, side, np.maximum(edges[:-1], 1e-300), rest), 0.0)
    values = [limit.budget for limit in _alike(criterion, limits)]
    if doses.max() < 1e30:
        values.append(criterion.quantity.value(doses, np.diff(edges)))
    return max(sign * min((sign * value for value in values), default=np.inf), 0.0)


def guarantees(limits: Sequence[Limit], criterion: Limit) -> bool:
    """Whether these limits guarantee a criterion, whatever the geometry. The checker says."""
    return checker.rule_out(list(map(without_voxels, limits)), without_voxels(criterion).denied())


def require_some_dose(limits: Sequence[Limit]) -> None:
    """Raise InputError if no dose obeys the limits. If any does, so does its mean, given evenly."""
    forms, whole = forms_of(limits), np.ones(1)
    low, high = (float(farthest(forms, side, whole, 0.0)[0]) for side in (UNDER, OVER))
    if low > high * (1 + _ROUNDING):
        raise InputError(
            f"no dose obeys `limits`: some ask for a mean of at least {low:.4g}, and others for at "
            f"most {high:.4g}"
        )


def breaking_distribution(
    criterion: Limit, limits: Sequence[Limit]
) -> tuple[Floats, Floats] | None:
    """Two doses and their masses, the farther last, that obey the limits and break a criterion."""
    for doses, masses in _two_point_doses(criterion, limits):
        held = masses > 0
        slack = _ROUNDING * doses.max()
        obeys = all(limit.excess(doses[held], masses[held]) <= slack for limit in limits)
        if obeys and not criterion.holds(doses[held], masses[held]):
            return doses, masses
    return None


def _two_point_doses(criterion: Limit, limits: Sequence[Limit]) -> Iterator[tuple[Floats, Floats]]:
    forms, side = forms_of(limits), criterion.side
    low, high = span_of(forms)
    top = min(high, 100 * max(limit.dose for limit in (criterion, *limits)) or 1.0)
    if criterion.point is not None:
        fars = np.array([max(judged_dose(criterion.point), 0.0)])
    else:
        fars = np.r_[criterion.budget, low, top, np.geomspace(top * 1e-3, top, 100)]
    even = np.ones(1)
    fars = np.r_[fars, farthest(forms, side, even, low if side == OVER else top)]
    fars = np.clip(fars, low, top)
    for share in np.r_[0.0, 1 - np.geomspace(1, 1e-3, 20)[1:], 1.0]:
        for far in fars.tolist():
            lenient = low if side == OVER else top
            rest = lenient + share * (far - lenient)
            own = (form.most_at(np.array([far]), rest)[0] for form in forms if form.side == side)
            most = float(min(own, default=1.0))
            yield np.array([rest, far]), np.array([1 - most, most])


def _alike(criterion: Limit, limits: Sequence[Limit]) -> Iterator[Limit]:
    kind, rest = type(criterion.quantity), (criterion.quantity.at, criterion.at_most)
    own = (limit for limit in limits if isinstance(limit.quantity, kind))
    return (limit for limit in own if (limit.quantity.at, limit.at_most) == rest)
