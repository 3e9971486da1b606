"""Counting the voxels of a normalised dose."""

import numpy as np

from fastdvh._core.arrays import Bools, Floats
from fastdvh._core.forms import OVER
from fastdvh._core.limits import TOLERANCE, Limit


def dvh_of(dose: Floats, shares: Floats, taus: Floats) -> Floats:
    """The volume at or above each ascending threshold, a voxel counting from τ − TOLERANCE."""
    reached = np.searchsorted(taus - TOLERANCE, dose, side="right")
    between = np.bincount(reached, weights=shares, minlength=taus.size + 1)
    return np.minimum(np.cumsum(between[::-1])[::-1][1:], 1.0)


def beyond(dose: Floats, tau: float, side: int) -> Bools:
    """The voxels that count on one side of a threshold."""
    return np.equal(dose >= tau - TOLERANCE, side == OVER)


def meets(point: Limit, dose: Floats, shares: Floats) -> bool:
    """Whether a dose meets a point of the DVH, with room for the rounding of a change of unit."""
    return point.holds(dose, shares, -1e-12)


def covered(tau: float, side: int) -> float:
    """A proof covers voxels at this dose or beyond: those that count, and those truly beyond τ."""
    return tau - TOLERANCE if side == OVER else tau


def dominating_level(dose: Floats, shares: Floats, mean: float) -> float:
    """The level c at which max(dose, c) has this mean, or 0 if the dose already reaches it."""
    if shares @ dose >= mean:
        return 0.0
    order = np.argsort(dose)
    below = np.cumsum(shares[order])
    dose_below = np.cumsum(shares[order] * dose[order])
    # The mean of max(dose, c) is the largest of these lines in c, so c is the least of their roots.
    return float(np.min((mean - (dose_below[-1] - dose_below)) / below))
