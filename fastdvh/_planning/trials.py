"""Searches for a plan under a protocol and further limits. They share one factorisation."""

from collections.abc import Iterable, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

from fastdvh._core.arrays import Floats
from fastdvh._core.clock import Deadline
from fastdvh._core.errors import InputError
from fastdvh._core.forms import OVER, UNDER
from fastdvh._core.limits import Limit
from fastdvh._core.objective import Aim, objective_of
from fastdvh._core.protocol import Protocol
from fastdvh._core.quantities.extremes import Maximum, Minimum
from fastdvh._core.sizes import LARGEST_TRIAL_MODEL
from fastdvh._planning.planner import any_plan, is_small, space_of
from fastdvh._planning.request import Outcome, Request
from fastdvh._planning.solving import least_objective

if TYPE_CHECKING:
    from fastdvh._engine.space import Space

Owned = Sequence[tuple[int, Limit]]  # each with its structure's number
_LONGEST_MIP = 3.0  # seconds, where there is a plan to fall back on
_HOTTEST = 3.0  # times the highest dose named
_MANY_VOXELS, _SPECK = 5000, 0.002


class Trials:
    """Whatever plan they return has been judged against the limits as typed."""

    def __init__(
        self, protocol: Protocol, solver: str, deadline: Deadline, max_dose: float
    ) -> None:
        self.protocol, self.solver, self.deadline = protocol, solver, deadline
        self.typed = Request(protocol, max_dose)
        self.is_small = is_small(
            self.typed if protocol.entries <= LARGEST_TRIAL_MODEL else self._base
        )
        self.is_exact = self.is_small and protocol.entries <= LARGEST_TRIAL_MODEL

    def asking(self, protocol: Protocol) -> "Trials":
        """The same searches, for the same limits with other criteria."""
        other = copy(self)
        other.protocol, other.typed = protocol, replace(self.typed, protocol=protocol)
        return other

    def request(self, limits: Owned) -> Request:
        """The protocol, with limits that no plan may pass at all."""
        tighter = self.protocol.with_limits((at, replace(x, exact=True)) for at, x in limits)
        return Request(tighter, self.typed.max_dose) if self.is_exact else self._base.under(tighter)

    def attempt(self, limits: Owned, share: float, start: Floats | None = None) -> Outcome:
        """Within this share of the time. From a `start`, the search gives up sooner."""
        most = _LONGEST_MIP if self.is_exact and start is not None else float("inf")
        deadline, request = self.deadline.share(share, most), self.request(limits)
        if start is not None and request.admits(start):
            return Outcome("found", start)
        if deadline.expired():
            return Outcome("time_limit")
        if self.is_exact or (self.is_small and start is None):
            return any_plan(Request(request.protocol, request.max_dose), self.solver, deadline)
        searched = request if start is None else self.request(self._searched(limits, start))
        found = any_plan(searched, self.solver, deadline, self.space, start)
        if found.weights is not None and not request.admits(found.weights):
            return Outcome("stalled")
        return found

    def improve(
        self,
        limits: Owned,
        aims: Sequence[Aim],
        start: Floats,
        share: float,
        *,
        chooses: bool = False,
    ) -> Floats:
        """A plan that is no worse than `start`, which keeps the limits.

        If it `chooses` anew which voxels each point frees, it gains more, or else nothing.
        """
        deadline, request = self.deadline.share(share), self.request(limits)
        found: Iterable[Floats] = []
        if self.is_exact:
            found = least_objective(request, aims, start, self.solver, deadline)
        elif self.space is not None:
            from fastdvh._search.improvement import improve

            searched, unit = self.request(self._searched(limits, start)), request.max_dose
            problem, own = searched.problem, [x._replace(limit=x.limit.in_unit(unit)) for x in aims]
            given = self.space, problem, searched.points, own, problem.plan_from(start)
            plans = (
                improve(*given, deadline.share(0.6).expired, chooses=True)[1:] if chooses else []
            )
            plans = plans or improve(*given, deadline.expired, chooses=False)[1:]
            found = map(problem.user_weights, plans)
        best = next((plan for plan in reversed([*found]) if request.admits(plan)), start)
        return min(start, best, key=lambda plan: objective_of(self.protocol, aims, plan))

    @cached_property
    def space(self) -> "Space | None":
        """The engine's factor, unless the time runs out."""
        return space_of(self._base.problem, self.deadline)

    @cached_property
    def _base(self) -> Request:
        # A lower limit on a mean may call for larger weights than the protocol's own limits do.
        means = [(at, x) for at, x in self.protocol.criteria if x.side == UNDER and x.form]
        widest = Request(self.protocol.with_limits(means), self.typed.max_dose, wants_dose=1.0)
        try:
            return widest.under(self.protocol)
        except InputError:  # Nothing limits some weights. A search may, as it claims nothing.
            cap = Limit(Maximum(), _HOTTEST * self.typed.max_dose)
            capped = widest.protocol.with_limits(enumerate([cap] * len(self.protocol.structures)))
            return replace(widest, protocol=capped).under(self.protocol)

    def _searched(self, limits: Owned, start: Floats) -> Owned:
        """A point that frees only a speck becomes a cap or a floor, which needs few rows."""
        doses, searched = self.protocol.doses(start), []
        for at, limit in limits:
            point, shares = limit.point, self.protocol.structures[at].shares
            if limit.is_point and point is not None:
                over = point.side == OVER
                every = Limit(Maximum() if over else Minimum(), point.dose, over)
                is_speck = shares.size > _MANY_VOXELS and point.volume < _SPECK
                uses_it = limit.holds(doses[at], shares) and not every.holds(doses[at], shares)
                if point.volume < shares.min() or (is_speck and not uses_it):
                    limit = every
            searched.append((at, limit))
        return searched
