"""The judge of a plan: whether it obeys limits, and which of its voxels count.

There is one rule. Doses are normalised, `Limit.widened` eases each limit by a tolerance, and the
plan must be within what results. Proofs cover, and `verify` accepts, plans within `TOLERANCE`. A
search keeps within a quarter, so that its plans still pass after a change of unit. A point of the
DVH has no tolerance.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from fastdvh._core.arrays import Bools, Floats
from fastdvh._core.forms import OVER
from fastdvh._core.limits import TOLERANCE, Limit

_ROUNDING = 1e-12  # A point must be met with this room, for the rounding of a change of unit.


def broken(
    limits: Iterable[Limit], dose: Floats, shares: Floats, raised_to: float = 0.0
) -> Iterator[Limit]:
    """The widened limits that a normalised dose breaks. Every verdict on a plan is this one."""
    for limit in limits:
        if limit.is_point:
            kept = bool(np.isfinite(dose).all()) and limit.holds(dose, shares, -_ROUNDING)
        else:
            kept = limit.excess(bound_dose(limit, dose, shares, raised_to), shares) <= 0
        if not kept:
            yield limit


def meets(point: Limit, dose: Floats, shares: Floats) -> bool:
    """Whether a dose meets one point of the DVH."""
    return not any(broken([point], dose, shares))


def weights_fault(weights: Floats, most: float) -> str | None:
    """What is wrong with a plan's weights themselves, if anything."""
    if not np.isfinite(weights).all() or (weights < 0).any():
        return "non-negative weights"
    return "maximum weight" if (weights > most * (1 + _ROUNDING)).any() else None


def bound_dose(limit: Limit, dose: Floats, shares: Floats, raised_to: float) -> Floats:
    """The dose that a limit binds: for a moment under ``dominated``, the best one above `dose`."""
    if not (raised_to and limit.quantity.binds_dominating_dose):
        return dose
    return np.maximum(dose, dominating_level(dose, shares, raised_to))


def dvh_of(dose: Floats, shares: Floats, taus: Floats, early: float = TOLERANCE) -> Floats:
    """The volume at or above each ascending threshold, a voxel counting from τ − `early`."""
    reached = np.searchsorted(taus - early, dose, side="right")
    between = np.bincount(reached, weights=shares, minlength=taus.size + 1)
    return np.minimum(np.cumsum(between[::-1])[::-1][1:], 1.0)


def beyond(dose: Floats, tau: float, side: int) -> Bools:
    """The voxels that count on one side of a threshold."""
    return np.equal(dose >= tau - TOLERANCE, side == OVER)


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
