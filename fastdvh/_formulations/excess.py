"""The exact rows of the limits that charge each voxel's distance beyond a dose."""

from typing import NamedTuple, TypeAlias

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._core.forms import OVER, Tail, tail_start
from fastdvh._formulations.base import Start
from fastdvh._model.builder import Model
from fastdvh._model.expressions import Expression
from fastdvh._model.sparse_model import Variables

Room: TypeAlias = Expression | float  # The share of a budget to leave unused.


class Excess(NamedTuple):
    """Each voxel's distance beyond the tail's dose, or beyond `pivot`."""

    variables: Variables
    tail: Tail
    pivot: Variables | None

    def least(self, tau: float, side: int) -> float:
        """What a voxel at `tau`, or beyond it on this side, has at least."""
        return side * (tau - self.tail.dose) if side == self.tail.side else 0.0

    def values(self, dose: Floats, shares: Floats) -> Start:
        """The value of these variables at a dose."""
        side, start, _, share = self.tail
        start = tail_start(dose, shares, share, side) if share else start
        values: Start = [(self.variables, np.maximum(side * (dose - start), 0.0))]
        return values if self.pivot is None else [(self.pivot, start), *values]


def row_scale(shares: Floats) -> float:
    """A factor for rows that average over voxels, so that small shares stay well above zero."""
    return float(min(shares.size, 128))


def add_excess(
    model: Model,
    name: str,
    dose: Variables,
    shares: Floats,
    tail: Tail,
    cap: float,
    room: Room = 0.0,
) -> Excess:
    """Add one such limit on a dose that is at most `cap`."""
    scale, side = row_scale(shares), tail.side
    pivot = None
    if tail.share:
        low, high = (0.0, tail.dose) if side == OVER else (tail.dose, max(cap, tail.dose))
        pivot = model.variables(f"{name}_start", lower=low, upper=high)
    excess = model.variables(f"{name}_excess", dose.shape, upper=max(cap, tail.dose))
    start = tail.dose if pivot is None else pivot
    model.constrain(f"{name}_above", excess >= side * (dose - start))
    if pivot is None:
        model.constrain(name, (scale * shares) @ excess <= scale * tail.budget * (1 - room))
    else:
        mean = scale * side * pivot + (scale / tail.share * shares) @ excess
        model.constrain(name, mean <= scale * tail.dose * (side - room))
    return Excess(excess, tail, pivot)
