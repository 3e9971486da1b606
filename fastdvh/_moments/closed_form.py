"""The paper's closed forms, as bounds on the DVH: section 3.1.1 and its Tables 1 and 2.

They are written as the least or greatest of their branches, so that extreme moments need no
break point and divide by no zero.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._core.errors import InputError
from fastdvh._core.moments import Moments, Pair
from fastdvh._moments import convex
from fastdvh._moments.two_point import upper_bound

Support: TypeAlias = Literal["hausdorff", "stieltjes", "hamburger"]

_ROUNDING = 8 * float(np.finfo(np.float64).eps)


class Envelope(NamedTuple):
    """The least and the greatest DVH at each τ."""

    lower: Floats
    upper: Floats


def require_closed_form(limits: Moments) -> None:
    """Raise unless the limits are one of the paper's four sets."""
    orders = [order for order, _ in limits.moments]
    shifts_only = not orders and len(limits.shifts) <= 2
    others = limits.mean_tails or limits.cvars or limits.functions
    if others or not (shifts_only or (orders == [2] and not limits.shifts)):
        raise InputError(
            "these limits have no closed form. There is one for the mean alone, for `moments` 1,2, "
            "and for the mean with one or two `shifts`. `method` auto takes any limits"
        )


def closed_form(limits: Moments, taus: Floats) -> Envelope:
    """The bounds for one of the paper's four sets, under any reading."""
    require_closed_form(limits)
    if limits.reading != "equal":
        lower = [proof.value for proof in convex.lower_proofs(limits, taus)]
        return Envelope(np.array(lower), upper_bound(limits, taus))
    if limits.moments:
        return mean_and_square(taus, limits.mean, limits.moments[0].budget, "hausdorff")
    return mean_and_shifts(taus, limits.mean, limits.shifts)


def mean_and_shifts(taus: Floats, mean: float, shifts: Sequence[Pair]) -> Envelope:
    """(3.1) to (3.6), for any number of shifts given as E (D − ψ)⁺.

    The tails fix the DVH's area between neighbouring shifts. A DVH never rises, so on each such
    interval it stays between the mean heights of the two intervals beside it, and keeps its area.
    """
    knots, tails = np.array([(0, mean), *(s for s in shifts if 0 < s.at < 1), (1, 0)], float).T
    areas = -np.diff(tails)
    heights = np.clip(np.r_[1.0, areas / np.diff(knots), 0.0], 0.0, 1.0)
    at = np.clip(np.searchsorted(knots, taus) - 1, 0, areas.size - 1)
    start, end, before, after = knots[at], knots[at + 1], heights[at], heights[at + 2]
    # The area above the next interval's height, and that missing below the previous one's.
    spare = np.maximum(areas[at] - after * (end - start), 0.0)
    missing = np.maximum(before * (end - start) - areas[at], 0.0)
    noise = _ROUNDING * mean
    upper = np.minimum(after + _ratio(spare + noise, taus - start), before)
    lower = np.maximum(before - _ratio(missing + noise, end - taus), after)
    lower = np.where(missing <= noise / 2, before, lower)
    return _on_support(taus, lower, upper, 0.0, 1.0)


def mean_only(taus: Floats, mean: float, support: Support) -> Envelope:
    """Table 2."""
    if support == "hausdorff":
        return mean_and_shifts(taus, mean, ())
    if support == "hamburger":
        return Envelope(np.zeros_like(taus), np.ones_like(taus))
    return _on_support(taus, np.zeros_like(taus), _ratio(mean, taus), 0.0, np.inf)


def mean_and_square(taus: Floats, mean: float, square: float, support: Support) -> Envelope:
    """Case (iii), and Table 1."""
    noise = _ROUNDING * square
    if square - mean**2 <= noise:
        step = (taus <= mean).astype(np.float64)
        return Envelope(step, step.copy())
    variance = square - mean**2 + noise
    cantelli = variance / (variance + (taus - mean) ** 2)
    if support == "hamburger":
        below = taus <= mean
        return Envelope(np.where(below, 1 - cantelli, 0.0), np.where(below, 1.0, cantelli))
    far = taus * mean > square
    if support == "stieltjes":
        upper = np.where(far, cantelli, _ratio(mean, taus))
        return _on_support(taus, np.where(taus <= mean, 1 - cantelli, 0.0), upper, 0.0, np.inf)
    inside = mean - square  # E D (1 − D)
    if inside <= noise:
        return _on_support(taus, np.full_like(taus, mean), np.full_like(taus, mean), 0.0, 1.0)
    near = taus * (1 - mean) <= inside
    upper = np.where(far, cantelli, np.minimum(mean + _ratio(inside + noise, taus), 1.0))
    lower = np.where(near, 1 - cantelli, np.maximum(mean - _ratio(inside + noise, 1 - taus), 0.0))
    return _on_support(taus, lower, upper, 0.0, 1.0)


def _ratio(part: Floats | float, whole: Floats) -> Floats:
    """part / whole, or 1 where that would be more."""
    return np.divide(part, whole, out=np.ones_like(whole), where=whole > part)


def _on_support(taus: Floats, lower: Floats, upper: Floats, low: float, high: float) -> Envelope:
    return Envelope(
        *(np.where(taus <= low, 1.0, np.where(taus > high, 0.0, side)) for side in (lower, upper))
    )
