"""What a plan is asked: structures and their limits, in the user's unit."""

from dataclasses import dataclass
from functools import cached_property

from fastdvh._core.arrays import Floats
from fastdvh._core.clinic import Constraint
from fastdvh._core.dvh import DVH
from fastdvh._core.limits import PLAN_TOLERANCE
from fastdvh._core.matrix import DoseMatrix
from fastdvh._core.rows import times
from fastdvh._planning.checks import shares_of
from fastdvh._planning.rules import obeys

Item = tuple[int, int]  # a structure's number, and that of one of its rules


@dataclass(frozen=True)
class Structure:
    """An organ or the target."""

    name: str
    matrix: DoseMatrix
    rules: tuple[Constraint, ...]
    reference: DVH | None = None

    @cached_property
    def shares(self) -> Floats:
        """Each voxel's share of the volume."""
        return shares_of(self.matrix)

    def dose(self, weights: Floats) -> Floats:
        """Its dose, in double precision."""
        return times(self.matrix.csr, weights)


@dataclass(frozen=True)
class Request:
    """Minimise the first structure's mean dose, with the last, the target, from `low` to `high`."""

    structures: tuple[Structure, ...]
    low: float
    high: float

    @property
    def items(self) -> list[Item]:
        """Every limit but the target's range."""
        return [(s, r) for s, one in enumerate(self.structures) for r in range(len(one.rules))]

    def scale(self, number: int) -> float:
        """The dose of which a structure's tolerance is a share: its cap, or else the target's."""
        rules = self.structures[number].rules
        return min((one.limit for one in rules if one.kind == "max"), default=self.high)

    def objective(self, weights: Floats) -> float:
        """The first structure's mean dose."""
        return float(self.structures[0].shares @ self.structures[0].dose(weights))

    def treats(self, weights: Floats) -> bool:
        """Whether the target is in its range, within a plan's tolerance."""
        dose, slack = self.structures[-1].dose(weights), PLAN_TOLERANCE * self.high
        return bool(self.low - slack <= dose.min() and dose.max() <= self.high + slack)

    def broken(self, weights: Floats) -> set[Item]:
        """The limits that a plan passes by more than its tolerance, judged with no solver."""
        found = set()
        for s, structure in enumerate(self.structures):
            dose, slack = structure.dose(weights), PLAN_TOLERANCE * self.scale(s)
            for r, one in enumerate(structure.rules):
                if not obeys(one, dose, structure.shares, 0.0 if one.kind == "dose" else slack):
                    found.add((s, r))
        return found
