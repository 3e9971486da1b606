"""The planning model: the least mean dose of the first block.

A curved limit enters as tangents under each voxel's term. On a large organ, limits enter as cuts on
the weights, so that the model stays small. Both only relax the model, and are refined until the
plan obeys the true limits.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastdvh._core.arrays import Bools, Floats
from fastdvh._core.block import Block
from fastdvh._core.forms import OVER, Bound, Charge, Form, Linear, Pivot, Power
from fastdvh._core.limits import SAME_SHARE, TOLERANCE, Limit
from fastdvh._core.problem import Item, Problem
from fastdvh._formulations.convex import ConvexLimits, Curved, Rooms
from fastdvh._formulations.tangents import tangents_for
from fastdvh._model.builder import Model
from fastdvh._model.expressions import Constraint
from fastdvh._model.sparse_model import Variables

LARGE_ORGAN = 3000
_ROW_SCALE = 100.0  # Rows that average over voxels, so that small shares stay well above zero.
_HOTTEST_AT_ONCE = 300
_CURVED_MARGIN = 20  # Tangents close in slowly, so a curve keeps more room than a linear limit.


class Exemption(NamedTuple):
    """A point of the DVH: voxels that are not `beyond` stay short of its dose."""

    beyond: Variables
    doses: Variables
    shares: Floats
    side: int
    volume: float

    def farthest(self, dose: Floats) -> Bools:
        """The farthest voxels that fit in the volume."""
        order = np.argsort(-self.side * dose)
        chosen = np.zeros(dose.size, dtype=bool)
        chosen[order[np.cumsum(self.shares[order]) <= self.volume]] = True
        return chosen


class Programme:
    """The model of a problem and some points of the DVH, with `margin` kept in each limit."""

    def __init__(
        self, problem: Problem, points: Sequence[tuple[int, Limit]], margin: float
    ) -> None:
        self.model, self._inside = Model(), problem.widened(-margin)
        self._passable = problem.widened(2e-8 - margin / 10)
        pointed = {number for number, _ in points}
        self._lazy = [item for item in problem.items if _is_lazy(problem, item, pointed)]
        tangents = [lines for lines in tangents_for(problem) if lines.item not in self._lazy]
        orders = (abs(lines.curve.order) for lines in tangents if isinstance(lines.curve, Power))
        rooms = Rooms(curves=_CURVED_MARGIN * margin * max(orders, default=1.0))
        limits = ConvexLimits(
            self.model, self._inside, tangents, rooms, doses=pointed, left_out=self._lazy
        )
        self.weights, self._curves = limits.weights, limits.curves
        for curved in self._curves:
            self.model.constrain(f"{curved.name}_tangent", curved.rows())
        self.model.minimise((problem.shares @ problem.organ) @ self.weights)
        self.choices = [
            self._add_point(f"point{at}", number, limit, limits.doses[number])
            for at, (number, limit) in enumerate(points)
        ]

    def cuts(self, values: Floats) -> list[Constraint]:
        """Rows that rule this point out, where it passes a limit that the model only relaxes."""
        plan = np.maximum(values[self.weights.indices], 0.0)
        rows = [row for c in self._passed(values) for row in _refined(c, values[c.dose.indices])]
        for number, at in self._lazy:
            block = self._inside.blocks[number]
            dose, form = block.dose(plan), block.limits[at].form
            if self._passes((number, at), dose) and form is not None:
                rows.append(self._cut(block, form, dose))
        return rows

    def _passed(self, values: Floats) -> list[Curved]:
        doses = ((c, np.maximum(values[c.dose.indices], 0.0)) for c in self._curves)
        return [curved for curved, dose in doses if self._passes(curved.lines.item, dose)]

    def _passes(self, item: Item, dose: Floats) -> bool:
        block = self._passable.blocks[item[0]]
        return block.excess(block.limits[item[1]], dose) > 0

    def _cut(self, block: Block, form: Form, dose: Floats) -> Constraint:
        if isinstance(form, Bound):
            hottest = np.argsort(dose)[-_HOTTEST_AT_ONCE:]
            return block.matrix[hottest[dose[hottest] > form.dose]] @ self.weights <= form.dose
        assert isinstance(form, Charge | Pivot)
        slopes, end = form.cut(dose, block.shares)
        return self.weights @ (_ROW_SCALE * slopes @ block.matrix) <= _ROW_SCALE * end

    def _add_point(self, name: str, number: int, limit: Limit, dose: Variables) -> Exemption:
        """Lee, Fox and Crocker's rows. The voxels that must stay short keep clear of the dose."""
        point, shares = limit.point, self._inside.blocks[number].shares
        assert point is not None
        side, step = point.side, self._inside.blocks[number].volume_step
        volume = point.volume * (1 - 2 * SAME_SHARE if point.strict else 1 + SAME_SHARE / 2)
        if step > 1e-6:  # The solver's tolerance must not admit one more voxel.
            volume = (np.floor(volume / step) + 0.25) * step
        edge = max(point.dose - side * 2 * TOLERANCE, 0.0)
        farthest = self._inside.voxel_ranges[number][side == OVER]
        beyond = self.model.binaries(name, dose.shape)
        way = np.maximum(side * (farthest - edge), 0.0)
        self.model.constrain(f"{name}_short", side * dose <= side * edge + way * beyond)
        self.model.constrain(name, (shares.size * shares) @ beyond <= shares.size * volume)
        return Exemption(beyond, dose, shares, side, volume)


def _is_lazy(problem: Problem, item: Item, pointed: set[int]) -> bool:
    """Whether a limit is left to cuts. On a target, too many voxels would press on it."""
    block = problem.blocks[item[0]]
    large = block.shares.size > LARGE_ORGAN and all(form.side == OVER for form in block.forms)
    return large and item[0] not in pointed and not isinstance(block.limits[item[1]].form, Linear)


def _refined(curved: Curved, dose: Floats) -> list[Constraint]:
    first = curved.lines.voxels.size
    return [curved.rows(first)] if curved.lines.refine(np.maximum(dose, 0.0)) else []
