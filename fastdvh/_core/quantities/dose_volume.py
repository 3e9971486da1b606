"""Points of the DVH. No limit on one is convex."""

from fastdvh._core.arrays import Floats
from fastdvh._core.forms import OVER, UNDER, tail_start
from fastdvh._core.quantities.base import Point, Quantity
from fastdvh._core.quantities.extremes import Maximum
from fastdvh._core.words import Units

_ARGUMENT = r"_?(?:\((.*)\)|([-+.\d].*))"


class VolumeAt(Quantity):
    """The volume at the dose `at` or above."""

    kind, pattern, example = "volume", f"v{_ARGUMENT}", "V20Gy<=35%"
    at_is_dose = is_volume = True

    def spelling(self, unit: str, digits: int = 6) -> str:
        return f"V{self.at:.{digits}g}{unit}"

    def value(self, dose: Floats, shares: Floats) -> float:
        return min(float(shares[dose >= self.at].sum()), 1.0)

    def point(self, at_most: bool, budget: float, strict: bool) -> Point:
        if at_most:
            return Point(OVER, self.at, budget, closed=True, strict=strict)
        return Point(UNDER, self.at, 1 - budget, closed=False, strict=strict)


class SparedVolume(Quantity):
    """The volume at the dose `at` or below."""

    kind, pattern, example = "spared", f"cv{_ARGUMENT}", "CV15Gy>700cc"
    at_is_dose = is_volume = falls = True

    def spelling(self, unit: str, digits: int = 6) -> str:
        return f"CV{self.at:.{digits}g}{unit}"

    def value(self, dose: Floats, shares: Floats) -> float:
        return min(float(shares[dose <= self.at].sum()), 1.0)

    def point(self, at_most: bool, budget: float, strict: bool) -> Point:
        if at_most:
            return Point(UNDER, self.at, budget, closed=True, strict=strict)
        return Point(OVER, self.at, 1 - budget, closed=False, strict=strict)


class DoseAt(Quantity):
    """The least dose of the hottest `at` of the volume."""

    kind, example = "dose", "D2%<=45Gy"
    pattern = rf"d{_ARGUMENT}|d?_?max(?:_?dose)?\((.*)\)|d?_?median(?:_?dose)?"

    @classmethod
    def read(cls, argument: str, units: Units) -> Quantity:
        return cls(units.share(argument or "50%"))

    def spelling(self, unit: str, digits: int = 6) -> str:
        return f"D{100 * self.at:.{digits}g}%"

    def value(self, dose: Floats, shares: Floats) -> float:
        return tail_start(dose, shares, self.at, OVER)

    def point(self, at_most: bool, budget: float, strict: bool) -> Point:
        if not self.at:
            return Maximum().point(at_most, budget, strict)
        if at_most:
            return Point(OVER, budget, self.at, closed=strict, strict=True)
        return Point(UNDER, budget, 1 - self.at, closed=strict)
