"""Tighter limits on one structure that would guarantee a criterion."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from fastdvh._core.block import farthest, forms_of
from fastdvh._core.errors import InputError
from fastdvh._core.forms import OVER
from fastdvh._core.grammar import parse_limits
from fastdvh._core.limits import DIGITS, Limit, rounded
from fastdvh._core.quantities.coldest_mean import ColdestMean
from fastdvh._core.quantities.extremes import Maximum, Minimum
from fastdvh._core.quantities.hottest_mean import HottestMean
from fastdvh._core.quantities.mean import Mean
from fastdvh._core.words import Units
from fastdvh._planning.limits_alone import guarantees
from fastdvh._planning.request import mean_that_meets
from fastdvh._sweep.record import SweepPoint

_NUDGES = (1.0, 1 - 1e-9)


@dataclass(frozen=True)
class Tightening:
    """Limits that are proven to guarantee a criterion.

    `limits` has every dose of the structure's limits times `factor`, rounded down. Each of `alone`
    suffices by itself, whatever the geometry. `leaves_a_plan` says whether some plan obeys `limits`
    and all the others, and is None if that is not known.
    """

    factor: float
    limits: tuple[str, ...]
    proof: str
    alone: tuple[str, ...]
    leaves_a_plan: bool | None = None


def tightening(
    criterion: Limit, limits: Sequence[Limit], unit: str | None, safe: SweepPoint | None = None
) -> Tightening | None:
    """Scaling every dose in the limits scales the worst case's dose axis by as much.

    At `safe`, a sweep has proven the criterion's volume.
    """
    point = criterion.point
    if point is None or {point.side, *(limit.side for limit in limits)} != {OVER} or not limits:
        if (loosest := loosest_limit(criterion, unit)) is None:
            return None
        return Tightening(0.0, (loosest.text,), "geometry-free", (loosest.text,))
    if not point.dose:
        return None

    def reach(*some: Limit) -> float:
        return float(farthest(forms_of(some), OVER, np.array([point.volume or 1e-300]), 0.0)[0])

    def scaled(factor: float) -> list[Limit]:
        moved = (limit.in_unit(1 / factor) for limit in limits)
        return [_typed(limit, unit) for limit in moved]

    alone = []
    for limit in limits:
        start = limit.quantity.at * limit.quantity.at_is_dose
        budget = (point.dose - start) / (reach(replace(limit, budget=1.0)) - start)
        tried = (Limit.spelt(limit.quantity, rounded(budget * nudge), unit) for nudge in _NUDGES)
        alone += [new.text for new in tried if budget > 1e-30 and guarantees([new], criterion)][:1]
    alone = alone or [Limit.spelt(Maximum(), rounded(point.dose * _NUDGES[1]), unit).text]
    if not guarantees(parse_limits(alone[0], "", Units(normalised=True)), criterion):
        return None
    best = point.dose / (reach(*limits) or np.inf)
    factors = (rounded(best * nudge) for nudge in _NUDGES)
    factor = next((f for f in factors if f > 1e-30 and guarantees(scaled(f), criterion)), 0.0)
    proof = "geometry-free"
    if safe is not None and safe.tau > point.dose and rounded(point.dose / safe.tau) > factor:
        factor, proof = rounded(point.dose / safe.tau), f"{safe.proof} at {safe.tau:g}"
    texts = tuple(limit.text for limit in scaled(factor)) if factor else (alone[0],)
    return Tightening(factor, texts, proof, tuple(alone))


def loosest_limit(criterion: Limit, unit: str | None, digits: int = DIGITS) -> Limit | None:
    """The loosest convex limit that guarantees a criterion whatever the geometry, if there is one.

    For a point of the DVH, that limits the mean of the volume that may be beyond it.
    """
    if (point := criterion.point) is None:
        limit = criterion if criterion.form else mean_that_meets(criterion)
        return _first_to_guarantee(limit, criterion, unit, digits)
    if (share := rounded(min(point.volume, 1.0), digits=digits)) < 1e-9:
        edge = voxel_limit(criterion, unit, digits)
        return edge if edge and guarantees([edge], criterion) else None
    quantity = HottestMean(1 - share) if point.side == OVER else ColdestMean(share)
    limit = Limit(Mean() if share == 1 else quantity, point.dose, point.side == OVER)
    return _first_to_guarantee(limit, criterion, unit, digits)


def voxel_limit(criterion: Limit, unit: str | None, digits: int = DIGITS) -> Limit | None:
    """The loosest Dmax or Dmin that keeps every voxel short of a criterion's point."""
    point = criterion.point
    assert point is not None
    over = point.side == OVER
    every = Limit(Maximum() if over else Minimum(), point.dose, over, strict=point.closed)
    return _first_to_guarantee(every, every, unit, digits)


def _first_to_guarantee(
    limit: Limit, criterion: Limit, unit: str | None, digits: int
) -> Limit | None:
    near = _nearby(limit, unit, digits)
    return next((new for new in near if new.form and guarantees([new], criterion)), None)


def _nearby(limit: Limit, unit: str | None, digits: int) -> Iterator[Limit]:
    """The limit as it can be typed, and then one digit tighter. Each is what its text says."""
    if limit.typed and not limit.strict:
        yield limit
    quantity, up = limit.quantity, not limit.at_most
    tighter = rounded(limit.budget * (1 + (1e-12 if up else -1e-12)), up=up, digits=digits)
    budgets = rounded(limit.budget, up=up, digits=digits + 2), tighter or up * 10.0 ** (1 - digits)
    ats = [rounded(quantity.at, up=way, digits=digits + 2) for way in (False, True)]
    for budget, at in product(budgets, ats):
        text = Limit(replace(quantity, at=at), budget, limit.at_most).spelling(unit, digits + 2)
        with suppress(InputError):
            yield from parse_limits(text, "", Units(normalised=True))


def _typed(limit: Limit, unit: str | None) -> Limit:
    quantity = limit.quantity
    if quantity.at_is_dose:
        quantity = replace(quantity, at=rounded(quantity.at))
    return Limit.spelt(quantity, rounded(limit.budget), unit)
