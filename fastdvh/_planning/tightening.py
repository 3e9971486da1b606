"""Limits to add to a protocol, so that it guarantees its criteria and still has a plan.

Each criterion first gets the loosest limit on its whole structure. Where that leaves no plan, the
voxels that a plan keeps on the right side of the criterion become a part, and are held there.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from fastdvh import _checker as checker
from fastdvh._core.arrays import Floats
from fastdvh._core.clock import Deadline
from fastdvh._core.forms import OVER
from fastdvh._core.limits import DIGITS, Limit
from fastdvh._core.problem import Item
from fastdvh._core.protocol import Protocol, Structure
from fastdvh._core.quantities.dose_volume import SparedVolume, VolumeAt
from fastdvh._planning.advice import loosest_limit, voxel_limit
from fastdvh._planning.conflict import find_conflict, narrow
from fastdvh._planning.limits_alone import guarantees
from fastdvh._planning.planner import any_plan, is_small, space_of
from fastdvh._planning.request import Outcome, Request

if TYPE_CHECKING:
    from fastdvh._engine.space import Space

_FINE_DIGITS = 9  # for where the usual ones leave no plan
Criteria = Sequence[tuple[int, Limit]]  # each with its structure's number


class Addition(NamedTuple):
    """A limit for the sake of a criterion. It is on `structure`, which may be a new part."""

    structure: Structure
    limit: Limit
    owner: int
    criterion: Limit


class Tightened(NamedTuple):
    """`conflict` has criteria that no plan was found to meet.

    With a `certificate` there is none, and `protocol` has those criteria among its limits.
    """

    status: Literal["found", "conflict", "time_limit", "interrupted"]
    protocol: Protocol
    added: tuple[Addition, ...] = ()
    weights: Floats | None = None
    conflict: Criteria = ()
    certificate: checker.Certificate | None = None


class _Need(NamedTuple):
    owner: int
    criterion: Limit
    whole: Limit  # guarantees it
    wish: Limit  # a plan that meets this can have a part held
    edge: Limit | None = None  # at this


def tighten_protocol(
    protocol: Protocol, criteria: Criteria, solver: str, deadline: Deadline
) -> Tightened:
    """Guarantee these criteria."""
    typed = Request(protocol, protocol.highest_dose)
    for digits in (DIGITS, _FINE_DIGITS)[: 1 + is_small(typed)]:
        needs = [need for pair in criteria if (need := _need(typed, *pair, digits))]
        trials = _Trials(protocol, needs, solver, deadline)
        if len(needs) < len(criteria):
            continue
        first = trials.attempt([(need.owner, need.wish) for need in needs], 1.0)
        if first.weights is not None:
            return _with_whole_limits(trials, typed, needs, first.weights)
        if first.status == "time_limit":
            return Tightened("time_limit", protocol)
    return trials.conflict(needs, criteria)


def _with_whole_limits(
    trials: "_Trials", typed: Request, needs: Sequence[_Need], weights: Floats
) -> Tightened:
    """From a plan that meets every wish, to as many limits on whole structures as leave a plan."""
    chosen = [need.wish for need in needs]

    def excess(at: int) -> float:
        owner = typed.protocol.structures[needs[at].owner]
        return needs[at].whole.excess(owner.dose(weights), owner.shares)

    waiting = [at for at, need in enumerate(needs) if need.wish is not need.whole]
    while waiting:
        waiting.remove(at := min(waiting, key=excess))
        tried = [*chosen[:at], needs[at].whole, *chosen[at + 1 :]]
        if excess(at) <= 0:
            chosen = tried
        elif not trials.deadline.expired():
            owners = (need.owner for need in needs)
            found = trials.attempt(list(zip(owners, tried, strict=True)), 1 / (len(waiting) + 1))
            if found.weights is not None:
                chosen, weights = tried, found.weights
    tighter, added = _with_additions(typed, needs, chosen, weights)
    return Tightened("found", tighter, tuple(added), weights)


class _Trials:
    """Searches for a plan under further limits. They share one factorisation."""

    def __init__(
        self, protocol: Protocol, needs: Sequence[_Need], solver: str, deadline: Deadline
    ) -> None:
        self._protocol, self._needs, self._solver, self.deadline = protocol, needs, solver, deadline
        self._is_small = is_small(Request(protocol, protocol.highest_dose))

    def attempt(self, limits: Criteria, share: float) -> Outcome:
        """Within this share of the time."""
        request = self._request([(owner, replace(limit, exact=True)) for owner, limit in limits])
        return any_plan(request, self._solver, self.deadline.share(share), self._space)

    def conflict(self, needs: Sequence[_Need], criteria: Criteria) -> Tightened:
        """The few criteria for which no plan is found together. A proof is about them as typed."""
        protocol, deadline = self._protocol, self.deadline
        if not self._is_small and len(needs) == len(criteria):
            request = self._request([(need.owner, need.wish) for need in needs])
            by_item = dict(
                zip(self._added(request), sorted(needs, key=lambda x: x.owner), strict=True)
            )

            def attempt(items: Collection[Item]) -> Floats | bool:
                found = self.attempt([(by_item[x].owner, by_item[x].wish) for x in items], 0.5)
                return found.status != "time_limit" if found.weights is None else found.weights

            items = narrow(
                request, list(by_item), attempt, deadline.share(0.7), exhaustive=False
            ).items
            criteria = [(by_item[item].owner, by_item[item].criterion) for item in items]
        request = self._request([(at, replace(one, exact=True)) for at, one in criteria])
        outcome = any_plan(request, self._solver, deadline.share(0.5), self._space)
        if outcome.status != "infeasible" or (proof := outcome.prove()) is None:
            return Tightened("conflict", protocol, conflict=criteria)
        certificate, added = proof.certificate, self._added(request)
        if self._is_small:
            given = [item for item in request.items if item not in added]
            fewer = find_conflict(request, self._solver, deadline, given=given)
            certificate, added = fewer.certificate or certificate, list(fewer.items)
        named = [(at, request.protocol.structures[at].limits[own]) for at, own in added]
        return Tightened("conflict", request.protocol, conflict=named, certificate=certificate)

    def _added(self, request: Request) -> list[Item]:
        own = self._protocol.structures
        return [(at, number) for at, number in request.items if number >= len(own[at].limits)]

    def _request(self, limits: Criteria) -> Request:
        tighter = self._protocol.with_limits(limits)
        if self._is_small:
            return Request(tighter, self._protocol.highest_dose)
        return self._base.under(tighter)

    @cached_property
    def _base(self) -> Request:
        # A lower limit on a mean may call for larger weights than the protocol's own limits do.
        needs, protocol = self._needs, self._protocol
        means = [
            (n.owner, n.whole) for n in needs if n.whole.side != OVER and not n.criterion.point
        ]
        widest = Request(protocol.with_limits(means), protocol.highest_dose, wants_dose=1.0)
        return widest.under(protocol)

    @cached_property
    def _space(self) -> "Space | None":
        return None if self._is_small else space_of(self._base.problem, self.deadline)


def _need(typed: Request, number: int, criterion: Limit, digits: int) -> _Need | None:
    """None if no dose meets the criterion."""
    whole, point = loosest_limit(criterion, "Gy", digits), criterion.point
    if point is None:
        return None if whole is None else _Need(number, criterion, whole, whole)
    stated, edge = typed.plans.read(number, criterion.stated), voxel_limit(criterion, "Gy", digits)
    if edge is None or stated.most is None or stated.most < 0:
        return None
    if point.volume < stated.step * (1 - 1e-9) or whole is None or edge == whole:
        return _Need(number, criterion, edge, edge)
    # The criterion, moved to the dose at which its part would be held, and clear of any tie.
    held = (SparedVolume if point.side == OVER else VolumeAt)(edge.budget)
    wish = Limit(held, float(1 - stated.most - stated.step / 2), at_most=False)
    return _Need(number, criterion, whole, wish, edge)


def _with_additions(
    typed: Request, needs: Sequence[_Need], chosen: Sequence[Limit], weights: Floats
) -> tuple[Protocol, list[Addition]]:
    """Add what was chosen, but no limit whose criterion the others guarantee."""
    protocol = typed.protocol
    wholes = [need for need, limit in zip(needs, chosen, strict=True) if limit is need.whole]

    def is_met(need: _Need, by: Sequence[_Need]) -> bool:
        own = [other.whole for other in by if other.owner == need.owner]
        limits = [*protocol.structures[need.owner].limits, *own]
        return any(other is need for other in by) or guarantees(limits, need.criterion)

    unmet = [need for need in needs if not is_met(need, wholes)]
    for need in list(wholes):
        others = [other for other in wholes if other is not need]
        alike = (one for one in needs if one.owner == need.owner)
        if all(is_met(one, others) for one in alike if not any(one is x for x in unmet)):
            wholes = others
    added = [Addition(protocol.structures[n.owner], n.whole, n.owner, n.criterion) for n in wholes]
    protocol = protocol.with_limits((need.owner, need.whole) for need in wholes)
    for need in unmet:
        part = _held_part(typed, protocol, need, weights)
        protocol = protocol.changed(len(protocol.structures), part)
        added.append(Addition(part, part.limits[0], need.owner, need.criterion))
    return protocol, added


def _held_part(typed: Request, protocol: Protocol, need: _Need, weights: Floats) -> Structure:
    """The fewest voxels, of those that the plan keeps farthest from a criterion, that meet it."""
    owner, point = protocol.structures[need.owner], need.criterion.point
    stated = typed.plans.read(need.owner, need.criterion.stated)
    assert point is not None
    assert need.edge is not None
    order = np.argsort(-point.side * owner.dose(weights), kind="stable")
    counts = np.cumsum(typed.plans.structures[need.owner].counts[order])
    free = int((counts[:-1] <= int((stated.most or 0) / stated.step)).sum())
    taken = {structure.name for structure in protocol.structures}
    stem = f"{owner.name}_{'below' if point.side == OVER else 'above'}_{point.dose:.4g}Gy"
    name = next(
        n for n in (stem + "_" * count for count in range(len(taken) + 1)) if n not in taken
    )
    return replace(owner.part(name, np.sort(order[free:])), limits=(need.edge,))
