"""The mean dose of the coldest part of the volume."""

from fastdvh._core.arrays import Floats
from fastdvh._core.forms import UNDER, Form, Pivot, tail_mean
from fastdvh._core.quantities.base import Quantity
from fastdvh._core.text import quoted
from fastdvh._core.words import Units, WordError


class ColdestMean(Quantity):
    """The mean of the coldest `at` of the volume."""

    kind, pattern, example = "moc", r"moc_?(?:\((.*)\)|(.*))", "MOC5%>=66.5Gy"

    @classmethod
    def read(cls, argument: str, units: Units) -> Quantity:
        if not (share := units.share(argument)):
            raise WordError(f"the volume {quoted(argument)} must be above 0")
        return cls(share)

    def spelling(self, unit: str, digits: int = 6) -> str:
        return f"MOC{100 * self.at:.{digits}g}%"

    def value(self, dose: Floats, shares: Floats) -> float:
        return tail_mean(dose, shares, self.at, UNDER)

    def form(self, at_most: bool, budget: float) -> Form | None:
        return None if at_most else Pivot(UNDER, self.at, budget)
