"""Proofs of the least dose that single voxels can get.

A ramp from 0 gives a voxel credit for dose that no plan can avoid. One from its floor does not.
"""

from collections.abc import Callable, Sequence

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._core.forms import UNDER
from fastdvh._core.problem import Problem
from fastdvh._proofs.certificate import Floor, floor_value
from fastdvh._search.space import Space
from fastdvh._search.splitting import Splitting

STEPS = 100
_REWARD = 30.0
_LIFT = 0.006


def prove_floors(
    space: Space,
    problem: Problem,
    number: int,
    rows: Sequence[int],
    start: Floats,
    expired: Callable[[], bool],
) -> list[tuple[float, Floor]]:
    """A lane for each of these rows of one block. Floors that gain nothing are left out."""
    splitting, studied = Splitting(space, problem), problem.widened().studying(number, UNDER)
    for lane, row in enumerate(rows):
        forces = (np.arange(studied.shares.size) == row) * _REWARD / studied.shares[row]
        splitting.restart(lane, start)
        splitting.pull(lane, number, UNDER, -np.inf, forces / space.stiffness[number], _LIFT)
    splitting.advance(STEPS, expired)
    floors = (
        Floor(row, splitting.multipliers(lane, number, _REWARD)) for lane, row in enumerate(rows)
    )
    valued = ((floor_value(studied, floor), floor) for floor in floors)
    return [pair for pair in valued if pair[0] > studied.voxel_ranges[0][0][pair[1].row]]
