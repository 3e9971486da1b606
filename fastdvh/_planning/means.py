"""Criteria on a mean: of the dose, of a tail, or of a power.

The worst mean dose is an LP, with a proof. For the others there is only a search for a plan.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import count
from typing import TYPE_CHECKING

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._core.forms import OVER, Charge, Linear, Pivot
from fastdvh._core.problem import Problem
from fastdvh._planning.checks import MeanBracket
from fastdvh._planning.limits_alone import plain_answer, within
from fastdvh._proofs.certificate import Certificate
from fastdvh._proofs.lagrangian import Multipliers, linear_bound
from fastdvh._sweep.record import BREAKING_MARGIN, Question

if TYPE_CHECKING:
    from fastdvh._engine.space import Space

_CLIMBS, _CLIMBS_PER_START, _ROUNDS_PER_CLIMB = 9, 3, 5


def open_means(question: Question) -> list[int]:
    """The convex criteria, other than points, that the limits alone do not guarantee."""
    return [
        number
        for number, (block, criterion) in enumerate(question.criteria)
        if criterion.point is None
        and criterion.form is not None
        and not plain_answer(question.protocol, block, criterion)[0]
    ]


def mean_brackets(
    question: Question, problem: Problem, space: "Space", expired: Callable[[], bool]
) -> dict[int, MeanBracket]:
    """Work on each of the `open_means` in turn, until it is decided."""
    from fastdvh._search.anchor import AnchorSearch

    anchor = AnchorSearch(space, problem)
    anchor.advance(expired)
    if anchor.plan is None:
        return {}
    found: dict[int, MeanBracket] = {}
    waiting = {
        number: _rounds(question, problem, number, space, anchor.plan, expired)
        for number in open_means(question)
    }
    while waiting and not expired():
        for number, rounds in list(waiting.items()):
            if (bracket := next(rounds, None)) is None:
                del waiting[number]
            else:
                found[number] = bracket
    return found


def _rounds(
    question: Question,
    problem: Problem,
    number: int,
    space: "Space",
    anchor: Floats,
    expired: Callable[[], bool],
) -> Iterator[MeanBracket]:
    """The bracket after each round. A curved quantity is climbed by one tangent after another."""
    from fastdvh._search.descent import Descent

    at, typed = question.criteria[number]
    criterion, block, side = typed.in_unit(question.max_dose), problem.blocks[at], typed.side
    form, random, best = criterion.form, np.random.default_rng(number), anchor
    assert isinstance(form, Charge | Pivot)
    linear, latest = isinstance(form, Linear), anchor
    if (rise := _unlimited_rise(question, problem, number)) > 0:
        weights = problem.user_weights(anchor)
        weights[list(problem.unlimited)] += 2 * (typed.dose + question.max_dose) / rise
        yield MeanBracket(None, None, weights)
        return

    def excess(plan: Floats) -> float:
        return criterion.excess(block.dose(plan), block.shares)

    for climb in range(1 if linear else _CLIMBS):
        dose, tilt = block.dose(latest), random.uniform(0.7, 1.3, block.shares.size)
        if not climb % _CLIMBS_PER_START:  # From some voxels that are well beyond the criterion.
            dose = criterion.dose * tilt + (dose - dose.mean()) / 10
        slopes = np.abs(form.cut(dose, block.shares)[0]) / block.shares
        if not linear:  # A tilt breaks ties, which would spread the dose evenly.
            slopes *= tilt ** (-0.3 if side < 0 else 0.3)
        scale = 1.0 if linear else float(block.shares @ slopes) or 1.0
        descent = Descent(space, problem, (at, side), anchor, slopes=slopes / scale)
        for _ in count() if linear else range(_ROUNDS_PER_CLIMB):
            descent.advance(expired)
            best = max(best, latest := descent.best(), key=excess)
            certificate = Certificate((descent.leaf,)) if linear and descent.leaf else None
            proven = proven_mean(question, problem, number, certificate)
            yield MeanBracket(proven, certificate, problem.user_weights(best))
            kept = proven is not None and within(typed, proven)
            if kept or descent.stalled or excess(best) > 2 * BREAKING_MARGIN:
                return


def _unlimited_rise(question: Question, problem: Problem, number: int) -> float:
    """The mean dose per unit weight of the beamlets that could break a criterion without end."""
    block, criterion = question.criteria[number]
    structure, weights = question.protocol.structures[block], np.zeros(problem.beamlets)
    weights[list(problem.unlimited)] = criterion.side == OVER
    return float(structure.shares @ structure.dose(weights))


def proven_mean(
    question: Question, problem: Problem, number: int, certificate: Certificate | None
) -> float | None:
    """What the voxels' own ranges and a certificate prove about a criterion's mean, as a dose."""
    block, criterion = question.criteria[number]
    if not isinstance(criterion.form, Linear) or _unlimited_rise(question, problem, number):
        return None
    studied, side = problem.widened().studying(block, criterion.side), criterion.side
    bound = side * float(studied.shares @ studied.voxel_ranges[0][side > 0]) + 1e-11
    if certificate is not None and isinstance(leaf := certificate.nodes[0], Multipliers):
        with suppress(ValueError):  # One that does not fit proves nothing.
            bound = min(bound, linear_bound(studied, leaf, side))
    return float(np.maximum(side * bound, 0.0) * question.max_dose)
