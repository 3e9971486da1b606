"""The upper bounds that need no multipliers, and the rounding that every bound shares.

Under-dose has two readings, and a bound covers both: a plan within the tolerance that counts a
voxel from τ − TOLERANCE, and one within the limits as typed that counts it from τ.
"""

from collections.abc import Callable

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._core.block import most_beyond
from fastdvh._core.forms import OVER, UNDER
from fastdvh._core.goals import Goals
from fastdvh._core.judge import dvh_of
from fastdvh._core.limits import TOLERANCE
from fastdvh._core.problem import Problem
from fastdvh._moments.two_point import upper_bound

SAME_VOLUME = 1e-9  # Sums of a million shares agree to this.


def geometry_free(problem: Problem, goals: Goals) -> Floats:
    """The bound from each structure's own limits alone."""

    def over(widened: Problem, taus: Floats) -> Floats:
        counted = np.maximum(taus - TOLERANCE, 0.0)
        # A mean that is held up leaves the other limits less to spend on the hot voxels.
        if widened.limits.mean_low:
            return upper_bound(widened.limits, counted)
        return most_beyond(widened.blocks[0].forms, OVER, counted)

    def under(studied: Problem, doses: Floats) -> Floats:
        most = most_beyond(studied.blocks[0].forms, UNDER, np.nextafter(doses, -np.inf))
        return np.where(doses > 0, most, 0.0)

    return _by_group(problem, goals, over, under)


def within_reach(problem: Problem, goals: Goals) -> Floats:
    """The volume of the voxels whose cap, or floor, lets them pass each threshold."""

    def over(widened: Problem, taus: Floats) -> Floats:
        return dvh_of(widened.voxel_ranges[0][1], widened.shares, taus)

    def under(studied: Problem, doses: Floats) -> Floats:
        floors = studied.voxel_ranges[0][0]
        order = np.argsort(floors)
        below = np.r_[0.0, np.cumsum(studied.shares[order])]
        return np.asarray(below[np.searchsorted(floors[order], doses)])

    return _by_group(problem, goals, over, under)


def rounded_down(problem: Problem, goals: Goals, volumes: Floats) -> Floats:
    """Each goal's volume as the largest that whole voxels make up, if they share a step."""
    volumes = np.array(volumes)
    for block, _, members in goals.groups:
        volumes[members] = in_steps(problem.blocks[block].volume_step, volumes[members])
    return volumes


def in_steps(step: float, volumes: Floats) -> Floats:
    """`rounded_down`, for one block's step."""
    if step > 100 * SAME_VOLUME:
        steps = round(1 / step)
        volumes = np.floor((volumes + SAME_VOLUME / 2) * steps) / steps
    return np.clip(volumes, 0.0, 1.0)


def _by_group(
    problem: Problem,
    goals: Goals,
    over: Callable[[Problem, Floats], Floats],
    under: Callable[[Problem, Floats], Floats],
) -> Floats:
    bounds = np.empty(goals.size)
    for block, side, members in goals.groups:
        studied, taus = problem.studying(block, side), goals.taus[members]
        if side == OVER:
            bounds[members] = over(studied.widened(), taus)
        else:
            readings = under(studied.widened(), taus - TOLERANCE), under(studied, taus)
            bounds[members] = np.maximum(*readings)
    return bounds
