"""Scaling a dose as far up as the limits allow."""

import numpy as np

from fastdvh._bracket.limit_table import CVAR, MOMENT, TAIL, LimitTable
from fastdvh._core.arrays import Floats
from fastdvh._core.jit import fast_kernel

_NEWTON_STEPS = 60


@fast_kernel
def largest_scale(dose: Floats, shares: Floats, table: LimitTable, precision: float) -> float:
    """The largest s at which s × dose passes no upper limit, to a relative `precision`.

    Every quantity is convex and rising in s, so Newton's method falls to it from above.
    """
    peak, mean = 0.0, 0.0
    for voxel in range(dose.size):
        peak = max(peak, dose[voxel])
        mean += shares[voxel] * dose[voxel]
    if not mean > 0:
        return np.inf
    scale = min(1 / peak, table.budgets[0] / mean)
    for limit in range(table.kinds.size - 1, 0, -1):  # Moments cost the most, so they go last.
        kind, at, budget = table.kinds[limit], table.at[limit], table.budgets[limit]
        if kind == CVAR:
            scale = min(scale, budget / _cvar(dose, shares, at, peak, precision))
            continue
        for _ in range(_NEWTON_STEPS):
            step = 0.0
            if kind == TAIL:
                excess, volume = _tail(dose, shares, at / scale)
                if scale * excess > budget:
                    step = (scale * excess - budget) / (excess + volume * at / scale)
            elif kind == MOMENT:
                level = _level(dose, shares, table.mean_low / scale) if table.dominated else 0.0
                geud, slope = _geud(dose, shares, at, level * scale, scale)
                if slope > 0:
                    step = (geud - budget ** (1 / at)) / slope
            scale -= max(step, 0.0)
            if step <= precision * scale or scale <= 0:
                break
        if scale <= 0:
            return 0.0
    return scale


@fast_kernel
def _tail(dose: Floats, shares: Floats, start: float) -> tuple[float, float]:
    """The mean excess over `start`, and the volume above it."""
    excess, volume = 0.0, 0.0
    for voxel in range(dose.size):
        share = shares[voxel] * (dose[voxel] > start)
        excess += share * (dose[voxel] - start)
        volume += share
    return excess, volume


@fast_kernel
def _level(dose: Floats, shares: Floats, mean: float) -> float:
    """The level c at which max(dose, c) has this mean."""
    level = mean
    for _ in range(_NEWTON_STEPS):
        excess, volume = _tail(dose, shares, level)
        surplus = level + excess - mean
        if surplus <= 1e-13 * mean or volume >= 1 - 1e-12:
            break
        level = max(level - surplus / (1 - volume), 0.0)
        if level == 0:
            break
    return level


@fast_kernel
def _geud(
    dose: Floats, shares: Floats, order: float, level: float, scale: float
) -> tuple[float, float]:
    """The gEUD of max(scale × dose, level), and its slope as the level makes room for the scale."""
    floor = level ** (order - 1)
    moment, slope = 0.0, 0.0
    if order == 2:  # A loop without a general power vectorises.
        for voxel in range(dose.size):
            raised = max(scale * dose[voxel], level)
            moment += shares[voxel] * raised * raised
            slope += shares[voxel] * dose[voxel] * (raised - floor)
    else:
        for voxel in range(dose.size):
            raised = max(scale * dose[voxel], level)
            power = raised ** (order - 1) if raised > level else floor
            moment += shares[voxel] * raised * power
            slope += shares[voxel] * dose[voxel] * (power - floor)
    geud = moment ** (1 / order)
    return geud, geud * slope / max(moment, 1e-300)


@fast_kernel
def _cvar(dose: Floats, shares: Floats, level: float, peak: float, precision: float) -> float:
    low, high = 0.0, peak
    while high - low > precision * peak:
        middle = (low + high) / 2
        if _tail(dose, shares, middle)[1] > 1 - level:
            low = middle
        else:
            high = middle
    return high + _tail(dose, shares, high)[0] / (1 - level)
