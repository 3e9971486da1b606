"""What a kind of quantity must supply."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

from fastdvh._core.arrays import Floats
from fastdvh._core.forms import Form
from fastdvh._core.words import Units


class Point(NamedTuple):
    """A demand on a DVH: at most `volume` may be beyond `dose`, on this side."""

    side: int
    dose: float
    volume: float
    closed: bool  # whether a voxel at exactly `dose` is beyond it
    strict: bool = False  # whether the volume must be less


@dataclass(frozen=True)
class Quantity(ABC):
    """One measure of a structure's dose. `at` is its order, dose or level, if it has one."""

    at: float = 0.0

    kind: ClassVar[str]  # its name in stored files
    pattern: ClassVar[str]  # its spellings, without spaces; the groups joined are the argument
    example: ClassVar[str]
    at_is_dose: ClassVar[bool] = False
    is_volume: ClassVar[bool] = False  # whether its values are volumes, and not doses
    falls: ClassVar[bool] = False  # whether more dose lowers it
    binds_dominating_dose: ClassVar[bool] = False

    @classmethod
    def read(cls, argument: str, units: Units) -> "Quantity":
        """The quantity with this argument. Raise WordError if that will not do."""
        return cls(units.dose(argument)) if cls.at_is_dose else cls()

    @abstractmethod
    def spelling(self, unit: str, digits: int = 6) -> str:
        """As `pattern` reads it."""

    @abstractmethod
    def value(self, dose: Floats, shares: Floats) -> float:
        """Its value for one dose."""

    def form(self, at_most: bool, budget: float) -> Form | None:
        """The doses within a limit on it, if they are a convex set."""
        return None

    def point(self, at_most: bool, budget: float, strict: bool) -> Point | None:
        """A limit on it as a demand on one point of the DVH, if it is one."""
        return None

    def rescaled(self, unit: float, budget: float) -> tuple[Self, float]:
        """It and a budget, when doses are measured in this unit."""
        at = self.at / unit if self.at_is_dose else self.at
        return replace(self, at=at), budget if self.is_volume else budget / unit

    def eased(self, at_most: bool, budget: float, tolerance: float) -> float:
        """A budget with a tolerance, in normalised dose."""
        return budget + tolerance if at_most else max(budget - tolerance, 0.0)
