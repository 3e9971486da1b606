"""The generalised equivalent uniform dose, and the raw moment that it is the root of."""

from fastdvh._core.arrays import Floats
from fastdvh._core.forms import Form, Power
from fastdvh._core.quantities.base import Quantity
from fastdvh._core.quantities.mean import Mean
from fastdvh._core.text import quoted
from fastdvh._core.words import Units, WordError

MAX_ORDER = 100.0


class Geud(Quantity):
    """(E D^at)^(1 / at). It is convex from order 1 up, and concave below 0."""

    kind, pattern, example = "geud", r"g?eud\((?:a=)?(.*)\)", "gEUD(8)<=40Gy or gEUD(-10)>=48Gy"

    @classmethod
    def read(cls, argument: str, units: Units) -> Quantity:
        negative = argument.startswith(("-", "−"))
        number, unit = units.number(argument[negative:])
        if unit or not (0 < number <= MAX_ORDER and (negative or number >= 1)):
            raise WordError(
                f"the order {quoted(argument)} must be a plain number: 1 or more, up to "
                f"{MAX_ORDER:g}, or negative, down to -{MAX_ORDER:g}"
            )
        return cls(float(-number if negative else number))

    def spelling(self, unit: str, digits: int = 6) -> str:
        return f"gEUD({self.at:.{digits}g})"

    def value(self, dose: Floats, shares: Floats) -> float:
        pivot = float(dose.max() if self.at > 0 else dose.min())
        return max(pivot, 0.0) and pivot * float(shares @ (dose / pivot) ** self.at) ** (
            1 / self.at
        )

    def form(self, at_most: bool, budget: float) -> Form | None:
        if self.at != 1 and at_most != (self.at > 0):
            return None
        if self.at == 1 or not budget:
            return Mean().form(at_most, budget)
        return Power(self.at, budget)
