"""The exact rows of the limits that charge each voxel's distance beyond a dose."""

from typing import NamedTuple, TypeAlias

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._core.forms import OVER, Hinge, Pivot, tail_start
from fastdvh._formulations.base import Start
from fastdvh._model.builder import Model
from fastdvh._model.expressions import Expression
from fastdvh._model.sparse_model import Variables

Room: TypeAlias = Expression | float  # The share of a budget to leave unused.


class Excess(NamedTuple):
    """Each voxel's distance beyond a hinge's kink, or beyond `pivot`."""

    variables: Variables
    form: Hinge | Pivot
    pivot: Variables | None

    def least(self, tau: float, side: int) -> float:
        """What a voxel at `tau`, or beyond it on this side, has at least."""
        start = self.form.kink if isinstance(self.form, Hinge) else self.form.dose
        return side * (tau - start) if side == self.form.side else 0.0

    def values(self, dose: Floats, shares: Floats) -> Start:
        """The value of these variables at a dose."""
        form = self.form
        if isinstance(form, Hinge):
            return [(self.variables, form.value(dose))]
        assert self.pivot is not None
        at = tail_start(dose, shares, form.share, form.side)
        return [(self.pivot, at), (self.variables, np.maximum(form.side * (dose - at), 0.0))]


def row_scale(shares: Floats) -> float:
    """A factor for rows that average over voxels, so that small shares stay well above zero."""
    return float(min(shares.size, 128))


def add_excess(
    model: Model,
    name: str,
    dose: Variables,
    shares: Floats,
    form: Hinge | Pivot,
    cap: float,
    room: Room = 0.0,
) -> Excess:
    """Add one such limit on a dose that is at most `cap`."""
    scale, side = row_scale(shares), form.side
    if isinstance(form, Hinge):
        excess = model.variables(f"{name}_excess", dose.shape, upper=max(cap, form.kink))
        model.constrain(f"{name}_above", excess >= side * (dose - form.kink))
        model.constrain(name, (scale * shares) @ excess <= scale * form.budget * (1 - room))
        return Excess(excess, form, None)
    low, high = (0.0, form.dose) if side == OVER else (form.dose, max(cap, form.dose))
    pivot = model.variables(f"{name}_start", lower=low, upper=high)
    excess = model.variables(f"{name}_excess", dose.shape, upper=max(cap, high))
    model.constrain(f"{name}_above", excess >= side * (dose - pivot))
    tail = scale * side * pivot + (scale / form.share * shares) @ excess
    model.constrain(name, tail <= scale * form.dose * (side - room))
    return Excess(excess, form, pivot)
