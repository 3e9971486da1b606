"""The hottest and the coldest voxel's dose."""

from fastdvh._core.arrays import Floats
from fastdvh._core.forms import OVER, UNDER, Bound, Form
from fastdvh._core.quantities.base import Point, Quantity


class Maximum(Quantity):
    """The highest dose."""

    kind, pattern, example = "max", r"d?_?max(?:imum)?(?:_?(?:point)?dose)?", "Dmax<=50Gy"

    def spelling(self, unit: str, digits: int = 6) -> str:
        return "Dmax"

    def value(self, dose: Floats, shares: Floats) -> float:
        return float(dose.max())

    def form(self, at_most: bool, budget: float) -> Form | None:
        return Bound(OVER, budget) if at_most else None

    def point(self, at_most: bool, budget: float, strict: bool) -> Point:
        if at_most:
            return Point(OVER, budget, 0.0, closed=strict)
        return Point(UNDER, budget, 1.0, closed=strict, strict=True)


class Minimum(Quantity):
    """The lowest dose."""

    kind, pattern, example = "min", r"d?_?min(?:imum)?(?:_?dose)?", "Dmin>=56Gy"

    def spelling(self, unit: str, digits: int = 6) -> str:
        return "Dmin"

    def value(self, dose: Floats, shares: Floats) -> float:
        return float(dose.min())

    def form(self, at_most: bool, budget: float) -> Form | None:
        return None if at_most else Bound(UNDER, budget)

    def point(self, at_most: bool, budget: float, strict: bool) -> Point:
        if at_most:
            return Point(OVER, budget, 1.0, closed=strict, strict=True)
        return Point(UNDER, budget, 0.0, closed=strict)
