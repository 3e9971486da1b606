"""A block's limits as rows Σ_i p_i charge(d_i) ≤ budget, and what a voxel gains against them."""

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._core.block import Block
from fastdvh._core.forms import OVER, UNDER, Charge, Tail

_GRID = np.linspace(0, 1, 2049)


def pivots(block: Block) -> list[Tail]:
    """Its limits that have a pivot."""
    return [form.tail for form in block.forms if form.tail and form.tail.share]


def pivot_ranges(block: Block) -> Floats:
    """Where each pivot can lie. It is a quantile of the dose, on the near side of the budget."""
    floors, caps = block.voxel_range
    lenient = {OVER: float(floors.min()), UNDER: float(caps.max())}
    return np.array([sorted((form.dose, lenient[form.side])) for form in pivots(block)])


def charges(
    block: Block, levels: Floats | None = None, ranges: Floats | None = None
) -> list[Charge]:
    """Rows that every plan obeys, if each pivot lies within its row of `ranges`.

    With `levels`, each rising curve gives one row for each of them.
    """
    spans, rows = iter((pivot_ranges(block) if ranges is None else ranges).tolist()), []
    for limit in block.limits:
        if (form := limit.form) is not None:
            span = next(spans) if form.tail and form.tail.share else []
            mean = block.raised_to * limit.quantity.binds_dominating_dose
            rows += form.charges(span, levels, mean)
    return rows


class Penalty:
    """A non-negative sum of charges: one convex function of dose, from `low` to `high`."""

    def __init__(self, rows: list[Charge], multipliers: Floats, low: float, high: float) -> None:
        pairs = zip(rows, multipliers.tolist(), strict=True)
        self._rows = [(row, multiplier) for row, multiplier in pairs if multiplier > 0]
        knots = [np.array([0.0, max(high, 1.01)])]
        for row, _ in self._rows:
            knots.append(row.knots(low, high))
            if not row.quadratic:
                knots.append(_GRID)
                if row.side == UNDER or high > 1.01:
                    knots.append(np.geomspace(max(low, 1e-9), max(high, 1e-9), _GRID.size))
        doses = np.unique(np.concatenate(knots))
        sides = [self.slope(doses, right=False), self.slope(doses, right=True)]
        self._knots = np.repeat(doses, 2)
        self._slopes = np.maximum.accumulate(np.column_stack(sides).ravel())

    def best_gain(self, prices: Floats, low: Floats, high: Floats) -> Floats:
        """At least the largest price × d − penalty(d) over low ≤ d ≤ high, for each voxel.

        The function is concave, so its tangent at any point bounds it. The point is chosen near
        the maximum only to make that bound tight.
        """
        if not self._rows:
            return np.maximum(prices * low, prices * high)
        dose = np.clip(np.interp(prices, self._slopes, self._knots), low, high)
        slope = np.clip(prices, self.slope(dose, right=False), self.slope(dose, right=True))
        tilt = prices - slope
        gain = prices * dose + np.maximum(tilt * (high - dose), tilt * (low - dose))
        return np.asarray(gain - self.value(dose))

    def value(self, dose: Floats) -> Floats:
        """The penalty on each dose."""
        return sum((size * row.value(dose) for row, size in self._rows), np.zeros_like(dose))

    def slope(self, dose: Floats, *, right: bool = True) -> Floats:
        """Its slope just right, or just left, of each dose."""
        slopes = (size * row.slope(dose, right=right) for row, size in self._rows)
        return sum(slopes, np.zeros_like(dose))
