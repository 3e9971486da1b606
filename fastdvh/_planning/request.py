"""What a planner is asked, and what it finds."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from threading import Event
from typing import NamedTuple, Self

from fastdvh._core.arrays import Floats
from fastdvh._core.clock import clock
from fastdvh._core.forms import UNDER
from fastdvh._core.limits import Limit
from fastdvh._core.normalising import normalise, relimited
from fastdvh._core.problem import Item, Problem
from fastdvh._core.protocol import Protocol
from fastdvh._core.status import Status
from fastdvh._proofs.lagrangian import Loads


@dataclass(frozen=True)
class Deadline:
    """When work must end, on `clock`, and a way to end it sooner."""

    at: float
    stop: Event = field(default_factory=Event)

    @property
    def seconds(self) -> float:
        """The time that is left."""
        return 0.0 if self.stop.is_set() else self.at - clock()

    def expired(self) -> bool:
        """Whether none is."""
        return self.seconds <= 0

    def share(self, share: float) -> Self:
        """The end of this share of what is left."""
        return replace(self, at=clock() + share * self.seconds)


@dataclass(frozen=True)
class Request:
    """A protocol whose limits may include points of the DVH. `max_dose` sets the tolerance."""

    protocol: Protocol
    max_dose: float
    wants_dose: bool = False  # whether a point may yet ask for more dose than the limits do
    looser: Problem | None = None  # the same structures, with weights' limits that will do

    @cached_property
    def problem(self) -> Problem:
        """The convex limits."""
        if self.looser is not None:
            return relimited(self.looser, self.protocol, self.max_dose)
        wants_dose = self.wants_dose or any(limit.side == UNDER for _, limit in self.points)
        return normalise(self.protocol, self.max_dose, wants_dose=wants_dose)

    def under(self, tighter: Protocol) -> Self:
        """The same rows and columns, under upper limits that are no looser."""
        return replace(self, protocol=tighter, looser=self.problem)

    @cached_property
    def points(self) -> list[tuple[int, Limit]]:
        """The other limits, normalised, with their structure's number."""
        listed = ((at, self.protocol.structures[at].limits[own]) for at, own in self.items)
        return [(at, limit.in_unit(self.max_dose)) for at, limit in listed if limit.form is None]

    @property
    def items(self) -> list[Item]:
        """Every limit."""
        owners = enumerate(self.protocol.structures)
        return [(at, own) for at, owner in owners for own in range(len(owner.limits))]


class Outcome(NamedTuple):
    """A plan that has been rechecked, if there is one, and a bound on the best mean dose.

    Both are normalised. `proof` is "lagrangian" or "solver".
    """

    status: Status
    plan: Floats | None = None
    bound: float | None = None
    proof: str = "solver"
    loads: Loads | None = None  # of the engine's proof that there is no plan
