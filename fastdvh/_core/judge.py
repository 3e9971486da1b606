"""Judging a normalised dose against the true limits, with no solver."""

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._core.limits import TOLERANCE, Limits


def dvh_of(dose: Floats, shares: Floats, taus: Floats) -> Floats:
    """The volume at or above each ascending threshold, a voxel counting from τ − TOLERANCE."""
    reached = np.searchsorted(taus - TOLERANCE, dose, side="right")
    between = np.bincount(reached, weights=shares, minlength=taus.size + 1)
    return np.minimum(np.cumsum(between[::-1])[::-1][1:], 1.0)


def dominating_level(dose: Floats, shares: Floats, mean: float) -> float:
    """The level c at which max(dose, c) has this mean, or 0 if the dose already reaches it."""
    if shares @ dose >= mean:
        return 0.0
    order = np.argsort(dose)
    below = np.cumsum(shares[order])
    dose_below = np.cumsum(shares[order] * dose[order])
    # The mean of max(dose, c) is the largest of these lines in c, so c is the least of their roots.
    return float(np.min((mean - (dose_below[-1] - dose_below)) / below))


def cvar_of(dose: Floats, shares: Floats, level: float) -> float:
    """The mean dose of the hottest 1 − `level` of the volume."""
    order = np.argsort(dose)[::-1]
    taken = np.diff(np.minimum(np.cumsum(shares[order]), 1 - level), prepend=0.0)
    return float(taken @ dose[order] / (1 - level))


def broken_limit(dose: Floats, shares: Floats, limits: Limits) -> str | None:
    """The name of a limit that the dose passes, or None. Widen `limits` to allow a tolerance."""
    if not np.isfinite(dose).all() or dose.max() > limits.cap:
        return "maximum dose"
    mean = shares @ dose
    if mean > limits.mean_high or (limits.reading != "dominated" and mean < limits.mean_low):
        return "mean dose"
    bound = dose
    if limits.reading == "dominated":
        bound = np.maximum(dose, dominating_level(dose, shares, limits.mean_low))
    for order, budget in limits.moments:
        if shares @ bound**order > budget:
            return f"moment of order {order:g}"
    for shift, budget in limits.shifts:
        if shares @ np.maximum(bound - shift, 0) > budget:
            return "shifted moment"
    for function, budget in limits.functions:
        if shares @ function(np.minimum(bound, 1.0)) > budget:
            return "own moment function"
    for start, budget in limits.mean_tails:
        if shares @ np.maximum(dose - start, 0) > budget:
            return "mean tail"
    for level, budget in limits.cvars:
        if cvar_of(dose, shares, level) > budget:
            return f"CVaR at {level:g}"
    return None
