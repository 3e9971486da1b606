"""The upper bounds that need no multipliers, and the rounding that every bound shares."""

import numpy as np

from fastdvh._bracket.caps import simple_caps
from fastdvh._core.arrays import Floats
from fastdvh._core.judge import dvh_of
from fastdvh._core.limits import TOLERANCE
from fastdvh._core.problem import Problem
from fastdvh._moments.two_point import upper_bound

SAME_VOLUME = 1e-9  # Sums of a million shares agree to this.


def geometry_free(problem: Problem, taus: Floats) -> Floats:
    """The bound from the limits alone, for every plan within the tolerance."""
    return upper_bound(problem.limits.widened(), np.maximum(taus - TOLERANCE, 0.0))


def within_reach(problem: Problem, taus: Floats) -> Floats:
    """The volume of the voxels whose dose cap reaches each threshold."""
    return dvh_of(simple_caps(problem.widened()), problem.shares, taus)


def rounded_down(problem: Problem, volumes: Floats) -> Floats:
    """Each volume as the largest that whole voxels make up, if they share a step."""
    step = problem.volume_step
    if step > 100 * SAME_VOLUME:
        steps = round(1 / step)
        volumes = np.floor((volumes + SAME_VOLUME / 2) * steps) / steps
    return np.clip(volumes, 0.0, 1.0)
