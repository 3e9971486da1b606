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
from fastdvh._proofs.lagrangian import Multipliers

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
    studied = problem.widened().studying(number, UNDER)
    leaves = press_rows(space, problem, (number, UNDER), rows, start, expired, rounds)
    floors = (proven_floor(studied, row, leaf) for row, leaf in zip(rows, leaves, strict=True))
    return [one for one in floors if (one.dose or 0.0) > studied.voxel_ranges[0][0][one.row]]


def press_rows(
    space: Space,
    problem: Problem,
    study: tuple[int, int],
    rows: Sequence[int],
    start: Floats,
    expired: Callable[[], bool],
    rounds: int = 10,
) -> list[Multipliers]:
    """The multipliers that bound each of these rows' dose on one side."""
    engine, shares = Engine(space, problem), problem.blocks[study[0]].shares
    for lane, row in enumerate(rows):
        engine.restart(lane, start)
        engine.ignore_spg(lane, ignores=True)
        slopes = (np.arange(shares.size) == row) / shares[row]
        engine.pose(lane, Objective(*study, slopes, _REWARD, lift=_LIFT * (study[1] == UNDER)))
    engine.advance(expired, rounds)
    return [engine.multipliers(lane) for lane in range(len(rows))]
