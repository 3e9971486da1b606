"""The limits as rows Σ_i p_i charge(d_i) ≤ budget, each convex in the real dose."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._core.limits import Limits

_GRID = np.linspace(0, 1, 2049)


class Charge(NamedTuple):
    """Zero up to `kink`. Then scale × the excess, or × d^order's height over its tangent there."""

    order: float
    kink: float
    scale: float
    budget: float

    def value(self, dose: Floats) -> Floats:
        """The charge on each dose."""
        order, kink = self.order, self.kink
        dose = np.maximum(dose, kink)
        if order == 1:
            return self.scale * (dose - kink)
        tangent: Floats = kink**order + order * kink ** (order - 1) * (dose - kink)
        return self.scale * (dose**order - tangent)

    def slope(self, dose: Floats, *, right: bool) -> Floats:
        """Its slope just right, or just left, of each dose. At dose 0 both are the right one."""
        order, kink = self.order, self.kink
        if order == 1:
            return np.where(dose >= kink if right or kink == 0 else dose > kink, self.scale, 0.0)
        rise: Floats = np.maximum(dose, kink) ** (order - 1) - kink ** (order - 1)
        return self.scale * order * rise


def charges(limits: Limits, levels: Floats, quantiles: Floats) -> list[Charge]:
    """Rows that every plan obeys, if each CVaR's g lies within its row of `quantiles`.

    A moment gives one row for each of the `levels` c. For any e ≥ d, the height of e^a over the
    tangent at c is at least d's charge, and the tangent's own mean follows from the mean of e. So
    these rows hold under every reading, and under `dominated` they stand in for e.
    """
    return list(_charges(limits, levels, quantiles))


def _charges(limits: Limits, levels: Floats, quantiles: Floats) -> Iterator[Charge]:
    yield Charge(1, 0.0, 1.0, limits.mean_high)
    if limits.reading == "relaxed":
        yield Charge(1, 0.0, -1.0, -limits.mean_low)
    for order, budget in limits.moments:
        scale = 1 / max(order * budget ** (1 - 1 / order), 1e-100)  # A slope of 1 at the gEUD.
        for level in levels.tolist():
            tangent = level**order + order * level ** (order - 1) * (limits.mean_low - level)
            yield Charge(order, level, scale, scale * (budget - tangent))
    for start, budget in limits.shifts + limits.mean_tails:
        yield Charge(1, start, 1.0, budget)
    for (level, budget), (low, high) in zip(limits.cvars, quantiles.tolist(), strict=True):
        yield Charge(1, high, 1.0, (1 - level) * (budget - low))


class Penalty:
    """A non-negative sum of charges: one convex function of a voxel's dose."""

    def __init__(self, rows: list[Charge], multipliers: Floats) -> None:
        self._rows = [
            row._replace(scale=row.scale * multiplier)
            for row, multiplier in zip(rows, multipliers.tolist(), strict=True)
            if multiplier > 0
        ]
        curved = any(row.order not in (1, 2) for row in self._rows)
        knots = np.union1d(_GRID if curved else 0.0, [1.01, *(row.kink for row in self._rows)])
        sides = [self._slope(knots, right=False), self._slope(knots, right=True)]
        self._knots = np.repeat(knots, 2)
        self._slopes = np.maximum.accumulate(np.column_stack(sides).ravel())

    def best_gain(self, prices: Floats, low: Floats, high: Floats) -> Floats:
        """At least the largest price × d − penalty(d) over low ≤ d ≤ high, for each voxel.

        The function is concave, so its tangent at any point bounds it. The point is chosen near
        the maximum only to make that bound tight.
        """
        dose = np.clip(np.interp(prices, self._slopes, self._knots), low, high)
        slope = np.clip(prices, self._slope(dose, right=False), self._slope(dose, right=True))
        tilt = prices - slope
        gain: Floats = prices * dose + np.maximum(tilt * (high - dose), tilt * (low - dose))
        for row in self._rows:
            gain -= row.value(dose)
        return gain

    def _slope(self, dose: Floats, *, right: bool) -> Floats:
        return sum((row.slope(dose, right=right) for row in self._rows), np.zeros_like(dose))
