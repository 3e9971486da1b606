"""The convex limits and their readings, in normalised dose."""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, Protocol, Self

from fastdvh._core.arrays import Floats
from fastdvh._core.dvh import DVH

Reading = Literal["equal", "relaxed", "dominated", "upper"]

# A voxel counts from τ − TOLERANCE, and a limit may be passed by as much. Proofs allow for both.
TOLERANCE = 1e-6
# Plans use a quarter, since E |D − ψ| adds up the slack of the mean and twice that of the tail.
PLAN_TOLERANCE = TOLERANCE / 4
# A high raw moment can be far below the tolerance, so its slack is also capped as a gEUD.
_GEUD_SLACK_PER_TOLERANCE = 100


class Limit(NamedTuple):
    """A budget on one quantity. `at` is that quantity's order, dose or level."""

    at: float
    budget: float


class DoseFunction(Protocol):
    """A user's own moment function, on normalised dose."""

    def __call__(self, dose: Floats) -> Floats:
        """Its value at each dose."""

    def minimum(self, low: Floats, high: Floats) -> Floats:
        """A lower bound on it over each closed interval."""

    def expectation(self, reference: DVH) -> float:
        """Its mean under a normalised reference."""


class FunctionLimit(NamedTuple):
    """A budget on E function(D). It is read as a raw moment is."""

    function: DoseFunction
    budget: float


@dataclass(frozen=True)
class Limits:
    """What a dose d must obey.

    The *moment limits* are the mean, `moments`, `shifts` and `functions`. The `reading` says what
    they bind: d itself, or under ``dominated`` some e with d ≤ e ≤ cap. The *tail limits*,
    `mean_tails` and `cvars`, are always "at most" and always bind d.
    """

    reading: Reading
    mean: float
    moments: tuple[Limit, ...] = ()  # E D^at, for orders above 1
    shifts: tuple[Limit, ...] = ()  # E (D − at)⁺; `absolute_budget` gives the paper's E |D − at|
    mean_tails: tuple[Limit, ...] = ()  # E (D − at)⁺
    cvars: tuple[Limit, ...] = ()  # the mean of the hottest 1 − at of the volume
    functions: tuple[FunctionLimit, ...] = ()
    slack: float = 0.0  # how far `widened` has moved the mean and the cap

    @property
    def cap(self) -> float:
        """The highest dose of any voxel."""
        return 1 + self.slack

    @property
    def mean_high(self) -> float:
        """The highest mean."""
        return self.mean + self.slack

    @property
    def mean_low(self) -> float:
        """The lowest mean of the dose that the moment limits bind."""
        return 0.0 if self.reading == "upper" else max(self.mean - self.slack, 0.0)

    def absolute_budget(self, shift: Limit) -> float:
        """A shift's budget as E |D − ψ|, at the lowest mean that an equality allows."""
        return 2 * shift.budget - (self.mean - self.slack) + shift.at

    def widened(self, tolerance: float = TOLERANCE) -> Self:
        """These limits with every budget, the mean and the cap eased by `tolerance`."""

        def eased(limits: tuple[Limit, ...]) -> tuple[Limit, ...]:
            return tuple(Limit(at, budget + tolerance) for at, budget in limits)

        def eased_moment(order: float, budget: float) -> Limit:
            geud = min(budget ** (1 / order) + _GEUD_SLACK_PER_TOLERANCE * tolerance, 1.0)
            return Limit(order, min(budget + tolerance, geud**order if geud < 1 else 2.0))

        return replace(
            self,
            moments=tuple(eased_moment(*limit) for limit in self.moments),
            shifts=eased(self.shifts),
            mean_tails=eased(self.mean_tails),
            cvars=eased(self.cvars),
            functions=tuple(FunctionLimit(f, budget + tolerance) for f, budget in self.functions),
            slack=self.slack + tolerance,
        )
