"""The mean dose."""

from fastdvh._core.arrays import Floats
from fastdvh._core.forms import OVER, UNDER, Form, Linear
from fastdvh._core.quantities.base import Quantity


class Mean(Quantity):
    """E D."""

    kind, pattern, example = "mean", r"d?_?mean(?:_?dose)?|davg", "Dmean<=26Gy"

    def spelling(self, unit: str, digits: int = 6) -> str:
        return "Dmean"

    def value(self, dose: Floats, shares: Floats) -> float:
        return float(shares @ dose)

    def form(self, at_most: bool, budget: float) -> Form:
        return Linear(OVER, budget) if at_most else Linear(UNDER, -budget)
