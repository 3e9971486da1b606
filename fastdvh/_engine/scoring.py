"""Judging the lanes' plans roughly, to steer by. A plan that is kept is judged again, exactly."""

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._core.jit import fast_kernel
from fastdvh._engine.limit_table import CURVE, HINGE, LINEAR, LimitTable, Records, tabulated

_NEWTON_STEPS = 60
_PRECISION = 1e-6


@fast_kernel
def last_share(
    origin: Floats, dose: Floats, shares: Floats, table: LimitTable, most: float
) -> float:
    """The last share of the way from `origin` to `dose`, up to `most`, within the limits, or −1.

    Every excess is convex along the way, so Newton's method falls to it from above.
    """
    starts, share = table.row_starts, most
    for final in (False, True):  # An origin that breaks a limit is only checked against it.
        for block in range(starts.size - 1):
            rows = slice(starts[block], starts[block + 1])
            own, start, end = shares[rows], origin[rows], dose[rows]
            low, high = table.spans[block].low, table.spans[block].high
            if not final:
                share = _last_in_span(start, end, low, high, share)
            elif low > 0 and _extremes(start, end, share)[0] < low * (1 - 1e-9):
                return -1.0
            for limit in range(
                table.limit_starts[block + 1] - 1, table.limit_starts[block] - 1, -1
            ):
                if final and table.limits[limit].side > 0:
                    continue
                for _ in range(_NEWTON_STEPS):
                    excess, slope = _excess(
                        start, end, own, table.limits, table.curves, limit, share
                    )
                    if final and excess > 1e-9 + _PRECISION * max(slope, 0.0):
                        return -1.0
                    if final or excess <= 0 or slope <= 0:
                        break
                    share -= excess / slope
                    if share <= 0:
                        return -1.0
                    if excess / slope <= _PRECISION * share:
                        break
    return share


@fast_kernel
def depth(dose: Floats, shares: Floats, table: LimitTable) -> float:
    """The widest margin that a dose keeps in every limit. Below 0, it breaks one."""
    starts, least = table.row_starts, np.inf
    for block in range(starts.size - 1):
        rows = slice(starts[block], starts[block + 1])
        own, span = dose[rows], table.spans[block]
        coldest, hottest = _extremes(own, own, 1.0)
        if span.low_give:
            least = min(least, (coldest - span.low) / span.low_give)
        if span.high_give:
            least = min(least, (span.high - hottest) / span.high_give)
        for limit in range(table.limit_starts[block], table.limit_starts[block + 1]):
            excess = _excess(own, own, shares[rows], table.limits, table.curves, limit, 1.0)[0]
            if table.limits[limit].give or excess > 0:
                least = min(least, -excess / max(table.limits[limit].give, 1e-9))
    return least


@fast_kernel
def _last_in_span(start: Floats, end: Floats, low: float, high: float, share: float) -> float:
    steepest = 1 / share
    for voxel in range(end.size):
        rise = end[voxel] - start[voxel]
        room = high - start[voxel] if rise > 0 else start[voxel] - low
        steepest = max(steepest, abs(rise) / max(room, 1e-9))
    return 1 / steepest


@fast_kernel
def _extremes(start: Floats, end: Floats, share: float) -> tuple[float, float]:
    coldest, hottest = 1e30, -1e30
    for voxel in range(end.size):
        dose = start[voxel] + share * (end[voxel] - start[voxel])
        coldest, hottest = min(coldest, dose), max(hottest, dose)
    return coldest, hottest


@fast_kernel
def _excess(
    start: Floats,
    end: Floats,
    shares: Floats,
    limits: Records,
    curves: Floats,
    limit: int,
    at: float,
) -> tuple[float, float]:
    """By how much a limit is passed at this share of the way, and how fast that grows."""
    shape, side, budget = limits[limit].kind, limits[limit].side, limits[limit].budget
    if shape == LINEAR:
        beyond, _, slope = _beyond(start, end, shares, at, 1.0, -1.0)
        return side * (beyond - 1) - budget, side * slope
    if shape == HINGE:
        beyond, _, slope = _beyond(start, end, shares, at, side, limits[limit].kink)
        return beyond - budget, slope
    if shape == CURVE:
        level, floor = -1.0, 0.0
        if limits[limit].raised_to:
            level = _level(start, end, shares, at, limits[limit].raised_to)
            floor = tabulated(limits, curves, limit, level)[1] if level > 0 else 0.0
        total = slope = 0.0
        for voxel in range(end.size):
            rise = end[voxel] - start[voxel]
            value, tilt = tabulated(limits, curves, limit, max(start[voxel] + at * rise, level))
            total += shares[voxel] * value
            slope += shares[voxel] * rise * (tilt - floor)
        return total - budget, slope
    share = limits[limit].share
    near, far = _extremes(start, end, at)
    if side < 0:
        near, far = far, near
    near -= side * 1e-9
    while abs(far - near) > _PRECISION:
        middle = (near + far) / 2
        if _beyond(start, end, shares, at, side, middle)[1] > share:
            near = middle
        else:
            far = middle
    beyond, volume, slope = _beyond(start, end, shares, at, side, far)
    _, more, steeper = _beyond(start, end, shares, at, side, near)
    slope += (steeper - slope) * (share - volume) / max(more - volume, 1e-12)
    return beyond + share * side * far - budget, slope


@fast_kernel
def _beyond(
    start: Floats, end: Floats, shares: Floats, at: float, side: float, kink: float
) -> tuple[float, float, float]:
    """The mean distance beyond a dose, the volume beyond it, and how fast the first grows."""
    total = volume = slope = 0.0
    for voxel in range(end.size):
        rise = end[voxel] - start[voxel]
        distance = side * (start[voxel] + at * rise - kink)
        share = shares[voxel] * (distance > 0)
        total += share * distance
        volume += share
        slope += share * rise
    return total, volume, side * slope


@fast_kernel
def _level(start: Floats, end: Floats, shares: Floats, at: float, mean: float) -> float:
    """The level c at which max(dose, c) has this mean."""
    level = mean
    for _ in range(_NEWTON_STEPS):
        excess, volume, _ = _beyond(start, end, shares, at, 1.0, level)
        surplus = level + excess - mean
        if surplus <= 1e-9 * mean or volume >= 1 - 1e-12:
            break
        level = max(level - surplus / (1 - volume), 0.0)
        if level == 0:
            break
    return level
