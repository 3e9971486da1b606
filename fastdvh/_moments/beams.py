"""Section 4.1: the exact worst case with one or two beams, with no MIP.

One beam is scaled until a limit binds. With two, a plan is a mix θ ∈ [0, 1] scaled in the same
way. The plans that obey the limits form a convex set, so 1 / scale is convex in θ, and the chords
beside an interval of θ bound the dose anywhere inside it. Intervals are halved until none can beat
the best plan.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._core.judge import dvh_of
from fastdvh._core.problem import Problem

_BISECTIONS = 48
_NARROWEST = 1e-10
_TIE = 1e-12


def worst_plans(problem: Problem, taus: Floats) -> Floats | None:
    """The best plan for each ascending τ, or None if no plan obeys the limits."""
    limits, shares = problem.tolerant.limits, problem.shares
    beams = problem.organ.toarray().astype(np.float64)
    held = limits.reading == "relaxed"
    if not beams.size or (held and limits.mean == 0):
        return None if held and limits.mean_low > 0 else np.zeros((taus.size, beams.shape[1]))
    organ = problem.tolerant.blocks[0]
    at_most = replace(organ, limits=tuple(limit for limit in organ.limits if limit.at_most))

    def shrinkage(plan: Floats) -> float:
        """What the plan must be divided by to just obey the limits, the mean as "at most"."""
        dose = beams @ plan
        fitting, too_much = (
            0.0,
            min(limits.cap / dose.max(), limits.mean_high / float(shares @ dose)),
        )
        for _ in range(_BISECTIONS):
            middle = (fitting + too_much) / 2
            if not any(at_most.broken(middle * dose)):
                fitting = middle
            else:
                too_much = middle
        return 1 / max(fitting, 1e-200)

    if held:
        ends = _segment(np.diag(limits.mean / (shares @ beams))[[0, -1]], shrinkage)
        return None if ends is None else _search(beams, shares, taus, ends, lambda _: 1.0)
    ends = np.array([unit / shrinkage(unit) for unit in np.eye(beams.shape[1])])[[0, -1]]
    return _search(beams, shares, taus, ends, shrinkage)


def _segment(ends: Floats, shrinkage: Callable[[Floats], float]) -> Floats | None:
    """The part that obeys the limits of a segment of plans, which all have the right mean."""
    from scipy.optimize import brentq

    def excess(mix: float) -> float:
        return shrinkage((1 - mix) * ends[0] + mix * ends[1]) - 1

    low, high = 0.0, 1.0
    while True:  # Ternary search, since the excess is convex.
        left, right = (2 * low + high) / 3, (low + 2 * high) / 3
        on_left, on_right = excess(left), excess(right)
        if min(on_left, on_right) <= 0:
            break
        if high - low < _NARROWEST or ends.shape[1] == 1:
            return None
        low, high = (low, right) if on_left < on_right else (left, high)
    inside = left if on_left <= 0 else right
    mixes = np.array(
        [end if excess(end) <= 0 else brentq(excess, inside, end, xtol=1e-14) for end in (0.0, 1.0)]
    )
    return np.asarray(np.c_[1 - mixes, mixes] @ ends)


def _search(
    beams: Floats, shares: Floats, taus: Floats, ends: Floats, shrinkage: Callable[[Floats], float]
) -> Floats:
    """The best scaled mix of two plans that each just obey the limits."""
    best, plans = np.full(taus.size, -1.0), np.zeros((taus.size, beams.shape[1]))

    def mixed(mix: float) -> Floats:
        return np.asarray((1 - mix) * ends[0] + mix * ends[1])

    def tried(mix: float) -> float:
        divisor = shrinkage(mixed(mix))
        plan = mixed(mix) / divisor
        volumes = dvh_of(beams @ plan, shares, taus)
        better = volumes > best + _TIE
        best[better], plans[better] = volumes[better], plan
        return divisor

    divisors = {mix: tried(mix) for mix in (0.0, 1.0)}
    undecided = [0.0] if beams.shape[1] == 2 else []  # each interval by its start
    while undecided:
        mixes, heights = np.array(sorted(divisors.items())).T
        # More weight never lowers the divisor, so its slope is between −1 and 1.
        slopes = np.r_[-1.0, np.diff(heights) / np.diff(mixes), 1.0]
        places, undecided = np.searchsorted(mixes, undecided), []
        for at in places:
            start, end = mixes[at : at + 2]
            sag = (end - start) * max(slopes[at + 2] - slopes[at], 0.0) / 4
            corners = [mixed(mixes[side]) / (heights[side] - sag) for side in (at, at + 1)]
            most = dvh_of((beams @ np.transpose(corners)).max(axis=1), shares, taus)
            if end - start > _NARROWEST and (most > best + _TIE).any():
                middle = (start + end) / 2
                divisors[middle] = tried(middle)
                undecided += [start, middle]
    return plans
