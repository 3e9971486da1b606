"""Multipliers that bound single voxels' doses, on either side."""

from collections.abc import Callable, Sequence

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._core.forms import UNDER
from fastdvh._core.problem import Problem
from fastdvh._engine.engine import Engine, Objective
from fastdvh._engine.space import Space
from fastdvh._proofs.lagrangian import Multipliers

_REWARD, _LIFT = 60.0, 0.0016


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
