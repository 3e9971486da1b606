"""A block's limits as rows Σ_i p_i charge(d_i) ≤ budget, and what a voxel gains against them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._core.block import Block
from fastdvh._core.forms import OVER, UNDER, Charge, Curve, Pivot

_GRID = np.linspace(0, 1, 2049)


@dataclass(frozen=True)
class _OverTangent(Charge):
    """Zero up to `level`, and then a curve's height over its tangent there.

    For any e ≥ d, the height of e is at least d's, and the tangent's own mean follows from the
    mean of e. So this row holds under every reading, and under `dominated` it stands in for e.
    """

    curve: Curve
    level: float

    @classmethod
    def of(cls, curve: Curve, level: float, mean: float) -> Self:
        at = np.array(level)
        tangent = float(curve.value(at) + curve.slope(at) * (mean - level))
        return cls(OVER, curve.budget - tangent, curve, level)

    @property
    def quadratic(self) -> bool:
        return self.curve.quadratic

    def value(self, dose: Floats) -> Floats:
        at, dose = np.array(self.level), np.maximum(dose, self.level)
        tangent = self.curve.value(at) + self.curve.slope(at) * (dose - at)
        return np.asarray(self.curve.value(dose) - tangent)

    def slope(self, dose: Floats, *, right: bool = True) -> Floats:
        at = np.array(self.level)
        return self.curve.slope(np.maximum(dose, at)) - self.curve.slope(at)

    def dose_at(self, value: Floats) -> Floats:
        return np.full_like(value, np.inf)

    def knots(self, low: float, high: float) -> Floats:
        return np.append(self.curve.knots(low, high), self.level)


def pivots(block: Block) -> list[Pivot]:
    """Its limits that have a pivot."""
    return [form for form in block.forms if isinstance(form, Pivot)]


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
    return list(_charges(block, levels, pivot_ranges(block) if ranges is None else ranges))


def _charges(block: Block, levels: Floats | None, ranges: Floats) -> Iterator[Charge]:
    spans = iter(ranges.tolist())
    for limit in block.limits:
        form = limit.form
        if isinstance(form, Pivot):
            yield form.hinge(*next(spans))
        elif isinstance(form, Curve) and form.side == OVER and levels is not None:
            mean = block.raised_to * limit.quantity.binds_dominating_dose
            yield from (_OverTangent.of(form, level, mean) for level in levels.tolist())
        elif isinstance(form, Charge):
            yield form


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
