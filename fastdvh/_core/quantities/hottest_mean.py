"""The mean dose of the hottest part of the volume, in its two spellings."""

import warnings
from decimal import Decimal

from fastdvh._core.arrays import Floats
from fastdvh._core.errors import FastDVHWarning
from fastdvh._core.forms import OVER, Form, Pivot, tail_mean
from fastdvh._core.quantities.base import Quantity
from fastdvh._core.text import quoted
from fastdvh._core.words import Units, WordError


class CVaR(Quantity):
    """The mean of the hottest 1 − `at` of the volume."""

    kind, pattern, example = "cvar", r"cvar\((.*)\)", "CVaR(0.9)<=42Gy"

    @classmethod
    def read(cls, argument: str, units: Units) -> Quantity:
        number, unit = units.number(argument)
        level = number / 100 if unit == "%" else number
        if unit not in ("", "%") or level >= 1:
            raise WordError(f"the level {quoted(argument)} must be at least 0 and below 1")
        if unit and 0 < number < 50:
            message = (
                f"CVaR({argument}) is the mean of the hottest {100 - number}% of the volume. For "
                f"the hottest {number}%, write MOH{number}%"
            )
            warnings.warn(message, FastDVHWarning, stacklevel=2)
        return cls(float(level))

    def spelling(self, unit: str, digits: int = 6) -> str:
        return f"CVaR({self.at:.{digits}g})"

    def value(self, dose: Floats, shares: Floats) -> float:
        return tail_mean(dose, shares, 1 - self.at, OVER)

    def form(self, at_most: bool, budget: float) -> Form | None:
        return Pivot(OVER, 1 - self.at, budget) if at_most else None


class HottestMean(CVaR):
    """MOH5% is CVaR(0.95)."""

    kind, pattern, example = "moh", r"moh_?(?:\((.*)\)|(.*))", "MOH5%<=42Gy"

    @classmethod
    def read(cls, argument: str, units: Units) -> Quantity:
        level = float(1 - Decimal(repr(units.share(argument))))
        if level == 1:
            raise WordError(f"the volume {quoted(argument)} must be above 0")
        return cls(level)

    def spelling(self, unit: str, digits: int = 6) -> str:
        return f"MOH{float(100 * (1 - Decimal(f'{self.at:.15g}'))):.{digits}g}%"
