"""What a planner is asked, and what it finds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple, Self

from fastdvh import _checker as checker
from fastdvh._core.arrays import Floats
from fastdvh._core.forms import OVER, UNDER
from fastdvh._core.limits import PLAN_TOLERANCE, Limit
from fastdvh._core.normalising import normalise, relimited
from fastdvh._core.problem import Item, Problem
from fastdvh._core.protocol import Protocol
from fastdvh._core.quantities.mean import Mean
from fastdvh._core.statement import plans_of, statement_of, without_voxels
from fastdvh._core.status import Status
from fastdvh._proofs.lagrangian import Loads
from fastdvh._proofs.restating import Restater


@dataclass(frozen=True)
class Request:
    """A protocol whose limits need not be convex. `max_dose` sets the tolerance."""

    protocol: Protocol
    max_dose: float
    wants_dose: float = 0.0  # the normalised dose that further limits may yet ask for
    looser: Problem | None = None  # the same structures, with weights' limits that will do
    # The plans that claims are about, and its structures' numbers there, if they have more.
    among: tuple[checker.Plans, Sequence[int]] | None = None

    @cached_property
    def plans(self) -> checker.Plans:
        """The limits as typed."""
        if self.among is not None:
            return self.among[0]
        return plans_of(self.protocol, statement_of(self.protocol, self.max_dose))

    @cached_property
    def problem(self) -> Problem:
        """The convex limits of a search."""
        if self.looser is not None:
            return relimited(self.looser, self._searched, self.max_dose)
        wants_dose = max(self.wants_dose, any(limit.side == UNDER for _, limit in self.points))
        return normalise(self._searched, self.max_dose, wants_dose=wants_dose)

    @cached_property
    def restater(self) -> Restater:
        """For the multipliers of its `problem`."""
        return Restater(
            self.plans, self._searched, self.problem, self.among[1] if self.among else ()
        )

    def under(self, tighter: Protocol) -> Self:
        """The same rows and columns, under upper limits that are no looser."""
        return replace(self, protocol=tighter, looser=self.problem)

    @cached_property
    def points(self) -> list[tuple[int, Limit]]:
        """The other limits, normalised, with their structure's number."""
        listed = ((at, self.protocol.structures[at].limits[own]) for at, own in self.items)
        points = [(at, limit) for at, limit in listed if limit.is_point]
        convex = [[x for x in one.limits if x.form] for one in self.protocol.structures]
        return [(at, x.in_unit(self.max_dose)) for at, x in points if not _has_room(x, convex[at])]

    @property
    def items(self) -> list[Item]:
        """Every limit."""
        owners = enumerate(self.protocol.structures)
        return [(at, own) for at, owner in owners for own in range(len(owner.limits))]

    @property
    def limits(self) -> list[Limit]:
        """Those of its `items`."""
        return [limit for owner in self.protocol.structures for limit in owner.limits]

    def admits(self, weights: Floats) -> bool:
        """Whether a plan may be reported. It may not pass a criterion at all."""
        plans = self.plans
        doses = plans.doses(weights)
        exact = [
            own for own, x in zip(plans.limits, self.limits, strict=True) if x.exact or x.is_point
        ]
        # A tie must be one that rounding cannot tip. But two criteria may leave only one value.
        ties = (
            -1e-12 * (x.sign > 0) if x.most is not None else 1e-13 * (not x.strict) for x in exact
        )
        met = all(
            plans.holds(x, doses, tie * self.max_dose) for x, tie in zip(exact, ties, strict=True)
        )
        return met and plans.fault(weights, doses, PLAN_TOLERANCE) is None

    @cached_property
    def _searched(self) -> Protocol:
        owners = self.protocol.structures
        structures = (replace(x, limits=tuple(map(self._for_search, x.limits))) for x in owners)
        return replace(self.protocol, structures=tuple(structures))

    def _for_search(self, limit: Limit) -> Limit:
        """The engine may pass a convex limit by its tolerance, and knows no other but a point."""
        if limit.form is None and limit.point is None:
            limit = replace(mean_that_meets(limit), exact=True)
        if not (limit.exact and limit.form):
            return limit
        tighter = limit.in_unit(self.max_dose).widened(-PLAN_TOLERANCE).in_unit(1 / self.max_dose)
        return tighter if tighter.budget > 0 else limit


def _has_room(point: Limit, limits: Sequence[Limit]) -> bool:
    """Whether every plan that is within the tolerance of some limits meets a point."""
    stated = without_voxels(point)
    nearer = stated._replace(at=stated.at * (1 - Fraction(stated.side, 1000)))
    return checker.rule_out(list(map(without_voxels, limits)), nearer.denied())


def mean_that_meets(criterion: Limit) -> Limit:
    """By Jensen's inequality, a limit on the mean keeps a criterion that is not convex."""
    level = max(float(without_voxels(criterion).level), 0.0)
    return Limit(Mean(), level, criterion.side == OVER, criterion.strict)


class Proof(NamedTuple):
    """A certificate that the checker has passed, and the least mean dose that it proves."""

    certificate: checker.Certificate
    bound: float = 0.0


class Outcome(NamedTuple):
    """A plan that has been rechecked, if there is one, in the user's unit.

    `prove` gives the proof of a bound, or that there is no plan. That takes a while on a large
    case, and until then an ``infeasible`` is only the search's word.
    """

    status: Status
    weights: Floats | None = None
    prove: Callable[[], Proof | None] = lambda: None
    loads: Loads | None = None  # of the engine's proof that there is no plan
    solver_bound: float | None = None  # a MIP's
