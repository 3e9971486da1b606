"""Limits to add to a protocol, so that it guarantees its criteria and still has a plan.

Each criterion first gets the loosest limit on its whole structure. Where that leaves no plan, it
gets looser ones if this patient's geometry proves them enough. Failing that, the voxels that a plan
keeps on the right side of the criterion become a part, and are held there.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import Literal, NamedTuple

import numpy as np

from fastdvh import _checker as checker
from fastdvh._core.arrays import Floats
from fastdvh._core.forms import OVER
from fastdvh._core.grammar import parse_limits
from fastdvh._core.limits import DIGITS, Limit, rounded
from fastdvh._core.problem import Item
from fastdvh._core.protocol import Protocol, Structure
from fastdvh._core.quantities.cold_tail import ColdTail
from fastdvh._core.quantities.dose_volume import SparedVolume, VolumeAt
from fastdvh._core.quantities.mean_tail import MeanTail
from fastdvh._core.words import Units
from fastdvh._planning.advice import loosest_limit, voxel_limit
from fastdvh._planning.conflict import find_conflict, narrow
from fastdvh._planning.limits_alone import guarantees
from fastdvh._planning.request import Request
from fastdvh._planning.trials import Owned, Trials

_FINE_DIGITS = 9  # for where the usual ones leave no plan
Proofs = Mapping[tuple[int, Limit], checker.Certificate]
Prover = Callable[[Protocol, Owned], Proofs]  # those of the criteria that its limits guarantee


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
    conflict: Owned = ()
    certificate: checker.Certificate | None = None
    proofs: Proofs = MappingProxyType({})  # of the criteria that rest on geometry


class _Need(NamedTuple):
    owner: int
    criterion: Limit
    whole: Limit  # guarantees it
    wish: Limit  # a plan that meets this can have a part held
    edge: Limit | None = None  # at this


def tighten_protocol(
    trials: Trials, criteria: Owned, proves: Prover, start: Floats | None = None
) -> Tightened:
    """Guarantee these criteria. A plan to `start` from meets them."""
    protocol = trials.protocol
    for digits in (DIGITS, _FINE_DIGITS)[: 1 + (trials.is_small or start is not None)]:
        needs = [need for pair in criteria if (need := _need(trials.typed, *pair, digits))]
        if len(needs) < len(criteria):
            continue
        first = trials.attempt([(need.owner, need.wish) for need in needs], 1.0, start)
        if first.weights is not None:
            chosen, weights = _whole_limits(trials, needs, first.weights)
            return _with_additions(trials.typed, needs, chosen, weights, proves)
        if first.status == "time_limit":
            return Tightened("time_limit", protocol)
    return _conflict(trials, needs, criteria)


def _whole_limits(
    trials: Trials, needs: Sequence[_Need], weights: Floats
) -> tuple[list[Limit], Floats]:
    """From a plan that meets every wish, to as many limits on whole structures as leave a plan."""
    chosen, owners = [need.wish for need in needs], [need.owner for need in needs]

    def excess(at: int) -> float:
        owner = trials.protocol.structures[owners[at]]
        return needs[at].whole.excess(trials.protocol.doses(weights)[owners[at]], owner.shares)

    waiting = [at for at, need in enumerate(needs) if need.wish is not need.whole]
    while waiting:
        waiting.remove(at := min(waiting, key=excess))
        tried = [*chosen[:at], needs[at].whole, *chosen[at + 1 :]]
        if excess(at) <= 0:
            chosen = tried
        elif not trials.deadline.expired():
            limits = list(zip(owners, tried, strict=True))
            found = trials.attempt(limits, 1 / (len(waiting) + 2), weights)
            if found.weights is not None:
                chosen, weights = tried, found.weights
    return chosen, weights


def _conflict(trials: Trials, needs: Sequence[_Need], criteria: Owned) -> Tightened:
    """The few criteria for which no plan is found together. A proof is about them as typed."""
    protocol, deadline = trials.protocol, trials.deadline

    def added_to(request: Request) -> list[Item]:
        return [(at, n) for at, n in request.items if n >= len(protocol.structures[at].limits)]

    if not trials.is_small and len(needs) == len(criteria):
        request = trials.request([(need.owner, need.wish) for need in needs])
        by_item = dict(zip(added_to(request), sorted(needs, key=lambda x: x.owner), strict=True))

        def attempt(items: Collection[Item]) -> Floats | bool:
            found = trials.attempt([(by_item[x].owner, by_item[x].wish) for x in items], 0.5)
            return found.status != "time_limit" if found.weights is None else found.weights

        items = narrow(request, list(by_item), attempt, deadline.share(0.7), exhaustive=False).items
        criteria = [(by_item[item].owner, by_item[item].criterion) for item in items]
    request, outcome = trials.request(criteria), trials.attempt(criteria, 0.5)
    if outcome.status != "infeasible" or (proof := outcome.prove()) is None:
        return Tightened("conflict", protocol, conflict=criteria)
    certificate, added = proof.certificate, added_to(request)
    if trials.is_small:
        given = [item for item in request.items if item not in added]
        alone = Request(request.protocol, request.max_dose)
        fewer = find_conflict(alone, trials.solver, deadline, given=given)
        certificate, added = fewer.certificate or certificate, list(fewer.items)
    named = [(at, request.protocol.structures[at].limits[own]) for at, own in added]
    return Tightened("conflict", request.protocol, conflict=named, certificate=certificate)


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
    typed: Request, needs: Sequence[_Need], chosen: Sequence[Limit], weights: Floats, proves: Prover
) -> Tightened:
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
    by_geometry, proofs = _by_geometry(protocol, unmet, weights, proves)
    protocol, added = (
        protocol.with_limits((x.owner, x.limit) for x in by_geometry),
        added + by_geometry,
    )
    for need in (need for need in unmet if (need.owner, need.criterion) not in proofs):
        part = _held_part(typed, protocol, need, weights)
        protocol = protocol.changed(len(protocol.structures), part)
        added.append(Addition(part, part.limits[0], need.owner, need.criterion))
    return Tightened("found", protocol, tuple(added), weights, proofs=proofs)


def _by_geometry(
    protocol: Protocol, needs: Sequence[_Need], weights: Floats, proves: Prover
) -> tuple[list[Addition], Proofs]:
    """Limits on whole structures, as tight as the plan allows, that an audit finds to be enough."""
    doses, offers = protocol.doses(weights), []
    for owner, criterion, whole, _, edge in needs:
        assert edge is not None
        one, over = protocol.structures[owner], whole.side == OVER
        for quantity in whole.quantity, (MeanTail if over else ColdTail)(edge.budget):
            at_most = over or quantity.falls
            value = quantity.value(doses[owner], one.shares) * (1 + (1e-3 if at_most else -1e-3))
            text = Limit(quantity, rounded(value, up=at_most), at_most).spelling("Gy", _FINE_DIGITS)
            (limit,) = parse_limits(text, "", Units())
            offers.append(Addition(one, limit, owner, criterion))
    while offers:  # A proof may lean on an offer that fails, so the rest are audited again.
        asked = list(dict.fromkeys((x.owner, x.criterion) for x in offers))
        proofs = proves(protocol.with_limits((x.owner, x.limit) for x in offers), asked)
        if len(proofs) == len(asked):
            return offers, proofs
        offers = [x for x in offers if (x.owner, x.criterion) in proofs]
    return [], {}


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
