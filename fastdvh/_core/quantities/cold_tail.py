"""The mean shortfall of dose below a level."""

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._core.forms import UNDER, Form, Hinge
from fastdvh._core.quantities.base import Quantity


class ColdTail(Quantity):
    """E (at − D)⁺."""

    kind, pattern, example = "cold_tail", r"cold[_-]?tail\((.*)\)", "cold_tail(60Gy)<=0.5Gy"
    at_is_dose = falls = True

    def spelling(self, unit: str, digits: int = 6) -> str:
        return f"cold_tail({self.at:.{digits}g}{unit})"

    def value(self, dose: Floats, shares: Floats) -> float:
        return float(shares @ np.maximum(self.at - dose, 0.0))

    def form(self, at_most: bool, budget: float) -> Form | None:
        return Hinge(UNDER, budget, self.at) if at_most else None
