"""Proofs of the least dose that single voxels can get.

A ramp from 0 gives a voxel credit for dose that no plan can avoid. One from its floor does not.
"""

from collections.abc import Callable, Sequence

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._core.forms import UNDER
from fastdvh._core.problem import Problem
from fastdvh._engine.engine import Engine, Objective
from fastdvh._engine.space import Space
from fastdvh._proofs.certificate import Floor, proven_floor

_REWARD, _LIFT = 60.0, 0.0016


def prove_floors(
    space: Space,
    problem: Problem,
    number: int,
    rows: Sequence[int],
    start: Floats,
    expired: Callable[[], bool],
    rounds: int = 10,
) -> list[Floor]:
    """A lane for each of these rows of one block. Floors that gain nothing are left out."""
    engine, studied = Engine(space, problem), problem.widened().studying(number, UNDER)
    for lane, row in enumerate(rows):
        slopes = (np.arange(studied.shares.size) == row) / studied.shares[row]
        engine.restart(lane, start)
        engine.pose(lane, Objective(number, UNDER, slopes, _REWARD, lift=_LIFT))
    engine.advance(expired, rounds)
    floors = (proven_floor(studied, row, engine.multipliers(lane)) for lane, row in enumerate(rows))
    return [one for one in floors if (one.dose or 0.0) > studied.voxel_ranges[0][0][one.row]]
