"""The kinds of limit that state the paper's moment system, and its readings.

Each has the value of the quantity that it derives from, and no spelling of its own.
"""

from dataclasses import dataclass, replace
from typing import Literal, Protocol, Self

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._core.dvh import DVH
from fastdvh._core.forms import Form, Power
from fastdvh._core.quantities.base import Quantity
from fastdvh._core.quantities.geud import Geud
from fastdvh._core.quantities.mean import Mean
from fastdvh._core.quantities.mean_tail import MeanTail

Reading = Literal["equal", "relaxed", "dominated", "upper"]

# A high raw moment can be far below the tolerance, so its slack is also capped as a gEUD.
_GEUD_SLACK_PER_TOLERANCE = 100
_UNDERFLOW = 1e-300  # A high raw moment may have been rounded to 0.


@dataclass(frozen=True, kw_only=True)
class FirstMoment(Mean):
    """The system's mean, which carries its reading.

    Under ``dominated``, some dose e ≥ d has exactly this mean, and the higher moments bind e.
    Under ``relaxed`` and ``equal`` it is a limit from below, beside one under ``upper``.
    """

    reading: Reading = "upper"


class Moment(Geud):
    """A gEUD whose tolerance is that of the raw moment E D^at."""

    kind, pattern = "moment", r"moment\((.*)\)"
    binds_dominating_dose = True

    def form(self, at_most: bool, budget: float) -> Form:
        return Power(self.at, max(budget, _UNDERFLOW ** (1 / self.at)))

    def eased(self, at_most: bool, budget: float, tolerance: float) -> float:
        if tolerance < 0 or budget > 2:  # The raw moment could be all margin, or overflow.
            return max(budget + tolerance, 0.0)
        raw = max(budget**self.at + tolerance, _UNDERFLOW) ** (1 / self.at)
        return float(min(raw, budget + _GEUD_SLACK_PER_TOLERANCE * tolerance))


class Shift(MeanTail):
    """The paper's E |D − at|, which the mean turns into a mean tail.

    It binds the real dose. That is exact under ``dominated`` too: the tail of max(d, c) above ψ is
    the larger of d's own and μ₁ − ψ, and the reference's is at least that.
    """

    pattern = r"shift\((.*)\)"


class DoseFunction(Protocol):
    """A user's own moment function, on normalised dose."""

    def __call__(self, dose: Floats) -> Floats:
        """Its value at each dose."""

    def minimum(self, low: Floats, high: Floats) -> Floats:
        """A lower bound on it over each closed interval."""

    def expectation(self, reference: DVH) -> float:
        """Its mean under a normalised reference."""


@dataclass(frozen=True, kw_only=True)
class OwnMoment(Quantity):
    """E function(D / at). It need not be convex, and its budget is no dose."""

    function: DoseFunction
    binds_dominating_dose = True

    def spelling(self, unit: str, digits: int = 6) -> str:
        return "own moment function"

    def value(self, dose: Floats, shares: Floats) -> float:
        return float(shares @ self.function(np.minimum(dose / self.at, 1.0)))

    def rescaled(self, unit: float, budget: float) -> tuple[Self, float]:
        return replace(self, at=self.at / unit), budget
