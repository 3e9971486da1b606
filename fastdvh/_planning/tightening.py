"""Limits to add to a protocol, so that it guarantees its criteria and still has a plan.

Each criterion first gets the loosest limit on its whole structure. Where that leaves no plan, the
voxels that a plan keeps on the right side of the criterion become a part, and are held there.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._core.errors import InputError
from fastdvh._core.forms import OVER
from fastdvh._core.judge import obeys
from fastdvh._core.limits import Limit, allows
from fastdvh._core.problem import Item
from fastdvh._core.protocol import Protocol, Structure
from fastdvh._core.quantities.dose_volume import SparedVolume, VolumeAt
from fastdvh._core.text import quoted
from fastdvh._planning.advice import loosest_limit, voxel_limit
from fastdvh._planning.conflict import narrow
from fastdvh._planning.limits_alone import guarantees
from fastdvh._planning.planner import any_plan, is_small, space_of
from fastdvh._planning.request import Deadline, Outcome, Request

if TYPE_CHECKING:
    from fastdvh._engine.space import Space


class Addition(NamedTuple):
    """A limit for the sake of a criterion. It is on `structure`, which may be a new part."""

    structure: Structure
    limit: Limit
    owner: int
    criterion: Limit


class Tightened(NamedTuple):
    """`conflict` has criteria, with their structure's number, that no plan was found to meet."""

    status: Literal["found", "conflict", "time_limit"]
    protocol: Protocol
    added: tuple[Addition, ...] = ()
    weights: Floats | None = None
    conflict: tuple[tuple[int, Limit], ...] = ()
    conflict_is_proven: bool = False


class _Need(NamedTuple):
    owner: int
    criterion: Limit
    whole: Limit  # guarantees it
    wish: Limit  # a plan that meets this can have a part held


def tighten_protocol(
    protocol: Protocol, criteria: Sequence[tuple[int, Limit]], solver: str, deadline: Deadline
) -> Tightened:
    """Guarantee these criteria."""
    needs = [_need(protocol, *pair) for pair in criteria]
    trials = _Trials(protocol, needs, solver, deadline)
    first = trials.attempt([(need.owner, need.wish) for need in needs], 0.5)
    if first.plan is None:
        if first.status == "time_limit":
            return Tightened("time_limit", protocol)
        return trials.conflict(needs, proven=first.status == "infeasible")
    chosen, weights = [need.wish for need in needs], first.plan

    def excess(at: int) -> float:
        owner = protocol.structures[needs[at].owner]
        return needs[at].whole.excess(owner.dose(weights), owner.shares)

    waiting = [at for at, need in enumerate(needs) if need.wish is not need.whole]
    while waiting:
        waiting.remove(at := min(waiting, key=excess))
        tried = [*chosen[:at], needs[at].whole, *chosen[at + 1 :]]
        if excess(at) <= 0:
            chosen = tried
            continue
        owners = (need.owner for need in needs)
        found = trials.attempt(list(zip(owners, tried, strict=True)), 1 / (len(waiting) + 1))
        if found.plan is not None:
            chosen, weights = tried, found.plan
    tighter, added = _with_additions(protocol, needs, chosen, weights)
    assert obeys(tighter, weights, protocol.highest_dose)
    return Tightened("found", tighter, tuple(added), weights)


def with_limits(protocol: Protocol, limits: Sequence[tuple[int, Limit]]) -> Protocol:
    """The protocol with these limits after its own."""
    for number, limit in limits:
        owner = protocol.structures[number]
        protocol = protocol.changed(number, replace(owner, limits=(*owner.limits, limit)))
    return protocol


class _Trials:
    """Searches for a plan under further limits. They share one factorisation."""

    def __init__(
        self, protocol: Protocol, needs: Sequence[_Need], solver: str, deadline: Deadline
    ) -> None:
        self._protocol, self._solver, self._deadline = protocol, solver, deadline
        # A lower limit on a mean may call for larger weights than the protocol's own limits do.
        means = [
            (n.owner, n.whole) for n in needs if n.whole.side != OVER and not n.criterion.point
        ]
        widest = Request(with_limits(protocol, means), protocol.highest_dose, wants_dose=True)
        self._base = widest.under(protocol)

    def attempt(self, limits: Sequence[tuple[int, Limit]], share: float) -> Outcome:
        """Within this share of the time. The outcome's plan is in the user's weights."""
        request = self._base.under(with_limits(self._protocol, limits))
        found = any_plan(request, self._solver, self._deadline.share(share), self._space)
        if found.plan is None:
            return found
        return found._replace(plan=request.problem.user_weights(found.plan))

    def conflict(self, needs: Sequence[_Need], *, proven: bool) -> Tightened:
        """The few criteria for which no plan is found together."""
        request = self._base.under(with_limits(self._protocol, [(n.owner, n.wish) for n in needs]))
        added = [item for item in request.items if item not in self._base.items]
        by_item = dict(zip(added, sorted(needs, key=lambda need: need.owner), strict=True))
        proofs = {frozenset(added): proven}

        def attempt(items: Collection[Item]) -> Floats | bool:
            found = self.attempt([(by_item[item].owner, by_item[item].wish) for item in items], 0.5)
            proofs[frozenset(items)] = found.status == "infeasible"
            return found.status != "time_limit" if found.plan is None else found.plan

        items = narrow(request, added, attempt, self._deadline, exhaustive=is_small(request)).items
        conflict = tuple((by_item[item].owner, by_item[item].criterion) for item in items)
        return Tightened("conflict", self._protocol, (), None, conflict, proofs[frozenset(items)])

    @cached_property
    def _space(self) -> "Space | None":
        return None if is_small(self._base) else space_of(self._base.problem, self._deadline)


def _need(protocol: Protocol, number: int, criterion: Limit) -> _Need:
    whole, point = loosest_limit(criterion, "Gy"), criterion.point
    edge = None if point is None else voxel_limit(criterion, "Gy")
    if whole is None or (point is not None and edge is None):
        name = protocol.structures[number].name
        raise InputError(f"no convex limit guarantees {quoted(criterion.text)} on {quoted(name)}")
    if point is None or edge is None or edge == whole:
        return _Need(number, criterion, whole, whole)
    # The criterion, moved to the dose at which its part would be held.
    held = (SparedVolume if point.side == OVER else VolumeAt)(edge.budget)
    return _Need(number, criterion, whole, Limit(held, 1 - point.volume, False, point.strict))


def _with_additions(
    protocol: Protocol, needs: Sequence[_Need], chosen: Sequence[Limit], weights: Floats
) -> tuple[Protocol, list[Addition]]:
    """Add what was chosen, but no limit whose criterion the others guarantee."""
    wholes = [need for need, limit in zip(needs, chosen, strict=True) if limit is need.whole]

    def is_met(need: _Need, by: Sequence[_Need]) -> bool:
        own = [other.whole for other in by if other.owner == need.owner]
        return guarantees([*protocol.structures[need.owner].limits, *own], need.criterion)

    unmet = [need for need in needs if not is_met(need, wholes)]
    for need in list(wholes):
        others = [other for other in wholes if other is not need]
        if all(is_met(one, others) for one in needs if not any(one is x for x in unmet)):
            wholes = others
    added = [Addition(protocol.structures[n.owner], n.whole, n.owner, n.criterion) for n in wholes]
    protocol = with_limits(protocol, [(need.owner, need.whole) for need in wholes])
    for need in unmet:
        part = _held_part(protocol, need, weights)
        protocol = protocol.changed(len(protocol.structures), part)
        added.append(Addition(part, part.limits[0], need.owner, need.criterion))
    return protocol, added


def _held_part(protocol: Protocol, need: _Need, weights: Floats) -> Structure:
    """The fewest voxels, of those that the plan keeps farthest from a criterion, that meet it."""
    owner, point = protocol.structures[need.owner], need.criterion.point
    limit = voxel_limit(need.criterion, "Gy")
    assert point is not None
    assert limit is not None
    order = np.argsort(-point.side * owner.dose(weights), kind="stable")
    volumes = np.cumsum(owner.shares[order]).tolist()
    free = sum(allows(point, volume) for volume in volumes[:-1])
    taken = {structure.name for structure in protocol.structures}
    stem = f"{owner.name}_{'below' if point.side == OVER else 'above'}_{point.dose:.4g}Gy"
    name = next(
        n for n in (stem + "_" * count for count in range(len(taken) + 1)) if n not in taken
    )
    return replace(owner.part(name, np.sort(order[free:])), limits=(limit,))
