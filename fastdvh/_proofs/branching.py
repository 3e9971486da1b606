"""Branch and bound whose tree is a certificate. The checker values each leaf, and no solver."""

import copy
import heapq
from collections.abc import Sequence
from fractions import Fraction
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from fastdvh import _checker as checker
from fastdvh._core.arrays import Floats
from fastdvh._core.clock import Deadline, count_work
from fastdvh._core.forms import tail_start
from fastdvh._proofs.programme import Programme, Ranges, Solved
from fastdvh._proofs.restating import BARE_LEAF, DENIAL, in_order

_NEAR = 3e-9  # of the highest dose: an LP's plan this near to a limit is taken to be on it
_CURVED = 20  # Tangents close in slowly, so a gEUD keeps more margin than a linear limit.


class Branched(NamedTuple):
    """No plan leaves the denial more `room`, and below 0 it is ruled out.

    `weights` is the last LP's plan. If it is `stuck`, that obeys everything but for rounding.
    """

    certificate: checker.Certificate
    room: float
    weights: Floats | None = None
    stuck: bool = False


def branch(
    plans: checker.Plans, denial: checker.Limit | None, solver: str, deadline: Deadline
) -> Branched:
    """Work on the region with the most room, until there is none, or a plan, or no time."""
    system, order = checker.System(plans, denial), count()
    root = [BARE_LEAF]
    waiting: list[Any] = [(-np.inf, 0, (system.low, system.high), root, False, None)]
    programme, weights = None, None
    while not deadline.expired() and waiting[0][0] <= 0:
        room, _, ranges, place, solved, split = heapq.heappop(waiting)
        if not solved:
            if programme is None or programme.has_chords:
                programme = Programme(system, solver, ranges if programme else None)
            programme.narrow(*ranges)
            found, room = programme.solve(deadline), -room
            count_work(2e-3)
            if found.leaf is not None and (own := _room(system, found, ranges)) <= room:
                place[0], room = found.leaf, own
            if found.values is not None:
                weights, split = found.values[system.weights], _split(system, found, ranges)
            entry = -room, -next(order), ranges, place, True, (split, found.values)
            heapq.heappush(waiting, entry)
        elif split[0] is None:
            weights = None if split[1] is None else split[1][system.weights]
            return Branched(
                checker.Certificate(in_order(root)), -room, weights, weights is not None
            )
        else:
            place[:] = split[0], [place[0]], [place[0]]
            for half, own in zip(system.split(split[0], *ranges), place[1:], strict=True):
                heapq.heappush(waiting, (room, -next(order), half, own, False, None))
    return Branched(checker.Certificate(in_order(root)), -waiting[0][0], weights)


def _room(system: checker.System, found: Solved, ranges: Ranges) -> float:
    assert found.leaf is not None
    value = system.leaf(found.leaf, *ranges, system.column_sums([found.leaf])[0])
    terms, scale = found.leaf.terms.reshape(-1, 3), 0.0
    if found.values is not None and system.denial is not None:
        # A point's room is a volume only for each unit of its own multiplier, which may be 0.
        scale = 1.0 if system.denial.most is None else terms[terms[:, 0] == DENIAL, 1].sum()
    return float(value / scale) if scale > 0 else -np.inf if value < 0 else np.inf


def _split(system: checker.System, found: Solved, ranges: Ranges) -> checker.Node | None:
    """At the voxel where the LP is farthest from a limit that its plan breaks."""
    assert found.values is not None
    plans, near, best = system.plans, _NEAR * system.plans.unit, (0.0, 0, 0.0)
    for number, limit in enumerate(system.limits):
        if (limit.convex and limit.most is None) or plans.holds(limit, found.values, near):
            continue
        one, side, at = plans.structures[limit.structure], limit.side, float(limit.at)
        dose, low, high = (own[one.voxels] for own in (found.values, *ranges))
        if limit.most is not None:
            cuts = np.full(dose.size, at + side * (1e-14 * at + 1e-200))
            share = (dose - at) / np.where(high > low, (high if side > 0 else low) - at + 1e-300, 1)
            errors = (np.clip(np.minimum(share, 1 - share), 0, 1) + 1e-6) * (
                side * (dose - at) > near
            )
        else:
            level = (
                tail_start(dose, one.shares, at, limit.end) if limit.kind in ("moh", "moc") else 0.0
            )
            curve = system.charge(number, level, *ranges).curve
            assert curve is not None
            with np.errstate(all="ignore"):
                first, last = curve(low)[0], curve(high)[0]
                lines = first + (last - first) * (dose - low) / (high - low)
                errors = np.nan_to_num(curve(dose)[0] - lines, nan=1e300, posinf=1e300)
            errors /= 1.0 if limit.kind == "eud" else plans.unit
            inner = low + (high - low) / 10, high - (high - low) / 10
            cuts = np.clip(dose if limit.kind == "eud" else level, *inner)
            cuts = np.full(dose.size, at) if "tail" in limit.kind else cuts
            if limit.kind == "eud":  # Past this, one voxel alone meets it.
                ends = float(limit.budget) * (2 / one.shares) ** (1 / at)
                cuts = np.where((low < ends) & (ends < high), ends, cuts)
        errors = np.where((low < cuts) & (cuts < high), one.shares * errors, 0.0)
        voxel = int(errors.argmax())
        best = max(best, (float(errors[voxel]), one.voxels.start + voxel, float(cuts[voxel])))
    return checker.Node("split", *best[1:]) if best[0] > 1e-13 else None


def tightest(
    plans: checker.Plans, number: int, text: str, found: Branched, budget: float
) -> tuple[float, checker.Certificate] | None:
    """The worst value of a criterion's quantity that a tree proves, if the checker agrees.

    The tree was made to deny this `budget`, and each leaf has a multiplier of 1 on that.
    """
    limit, nodes = plans.read(number, text, budget), found.certificate.nodes
    if not (np.isfinite(found.room) and limit.most is None):
        return None
    at, sign = float(limit.at), limit.sign
    for spare in (1e-10, 1e-7):
        room = found.room + spare * (1.0 if limit.kind == "eud" else plans.unit)
        worst = max(budget + sign * room / (at if limit.kind in ("moh", "moc") else 1.0), 0.0)
        if limit.kind == "eud":
            if (factor := 1 + sign * limit.end * room) <= 0:
                return None
            worst = budget * factor ** (1 / at)
            nodes = [_scaled(node, factor) for node in found.certificate.nodes]
        if not worst:  # A budget of 0 would be a point, which these leaves do not fit.
            if sign < 0:
                return None
            worst = spare * plans.unit
        certificate = checker.Certificate(nodes)
        if plans.rules_out(plans.read(number, text, worst).denied(), certificate):
            return worst, certificate
    return None


def _scaled(node: checker.Node, factor: float) -> checker.Node:
    terms = node.terms.reshape(-1, 3).copy()
    terms[terms[:, 0] == DENIAL, 1] *= factor
    return node._replace(terms=terms.ravel())


def inside(limit: checker.Limit, margin: float) -> checker.Limit:
    """A limit with a margin, in Gy, for a search. One below 0 eases it."""
    if limit.most is not None:
        says_nothing = limit.side < 0 and limit.sign < 0 and not limit.at
        moved = max(limit.at - limit.side * Fraction(margin), Fraction(0))
        return limit if says_nothing else limit._replace(at=moved)
    margin *= _CURVED if limit.kind == "eud" and margin > 0 else 1
    return limit._replace(
        budget=max(limit.budget - limit.sign * Fraction(margin), limit.budget / 2)
    )


def under(plans: checker.Plans, limits: Sequence[checker.Limit]) -> checker.Plans:
    """The plans under other limits, for a search. Their certificates have the same numbering."""
    plans.same  # noqa: B018  (so that the copy shares it)
    changed = copy.copy(plans)
    changed.limits, changed.remembered = list(limits), {}
    vars(changed).pop("caps", None)
    return changed
