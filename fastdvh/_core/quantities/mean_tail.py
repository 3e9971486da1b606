"""The mean dose in excess of a level."""

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._core.forms import OVER, Form, Hinge
from fastdvh._core.quantities.base import Quantity


class MeanTail(Quantity):
    """E (D − at)⁺."""

    kind, pattern, example = "mean_tail", r"(?:mean_?|hot_?)?tail\((.*)\)", "tail(20Gy)<=3Gy"
    at_is_dose = True

    def spelling(self, unit: str, digits: int = 6) -> str:
        return f"tail({self.at:.{digits}g}{unit})"

    def value(self, dose: Floats, shares: Floats) -> float:
        return float(shares @ np.maximum(dose - self.at, 0.0))

    def form(self, at_most: bool, budget: float) -> Form | None:
        return Hinge(OVER, budget, self.at) if at_most else None
