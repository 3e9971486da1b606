"""Criteria on a mean dose. Its worst case is an LP, so they need no sweep."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache

import numpy as np

from fastdvh._core.forms import Linear
from fastdvh._core.problem import Problem
from fastdvh._planning.checks import MeanBracket
from fastdvh._planning.plainly import plain_answer, within
from fastdvh._proofs.certificate import Certificate
from fastdvh._proofs.lagrangian import Multipliers, linear_bound
from fastdvh._sweep.record import BREAKING_MARGIN, Question


def open_means(question: Question) -> list[int]:
    """The criteria on a mean that the limits alone do not guarantee."""
    return [
        number
        for number, (block, criterion) in enumerate(question.criteria)
        if isinstance(criterion.form, Linear)
        and not plain_answer(question.protocol, block, criterion)[0]
    ]


def mean_brackets(
    question: Question, problem: Problem, seconds: float, expired: Callable[[], bool]
) -> dict[int, MeanBracket]:
    """Work on each of the `open_means` in turn, until it is decided."""
    from fastdvh._search.anchor import AnchorSearch
    from fastdvh._search.descent import Descent
    from fastdvh._search.space import Space

    space = Space(problem, seconds)
    anchor = AnchorSearch(space, problem)
    anchor.advance(expired)
    if (start := anchor.plan) is None:
        return {}
    descents = cache(lambda block, side: Descent(space, problem, block, side, start))

    def descent(number: int) -> Descent:
        block, criterion = question.criteria[number]
        return descents(block, criterion.side)

    def is_open(number: int) -> bool:
        criterion, own = question.criteria[number][1].in_unit(question.max_dose), descent(number)
        broken = own.value > criterion.side * criterion.budget + 2 * BREAKING_MARGIN
        return not (broken or own.stalled or within(criterion, criterion.side * own.bound))

    numbers = open_means(question)
    while not expired() and (waiting := dict.fromkeys(map(descent, filter(is_open, numbers)))):
        for own in waiting:
            own.advance(expired)
    found = {}
    for number in numbers:
        own = descent(number)
        certificate = None if own.leaf is None else Certificate((own.leaf,))
        proven = proven_mean(question, problem, number, certificate)
        found[number] = MeanBracket(proven, certificate, problem.user_weights(own.plan))
    return found


def proven_mean(
    question: Question, problem: Problem, number: int, certificate: Certificate | None
) -> float:
    """What the voxels' own ranges and a certificate prove about a criterion's mean, as a dose."""
    block, criterion = question.criteria[number]
    studied, side = problem.widened().studying(block, criterion.side), criterion.side
    bound = side * float(studied.shares @ studied.voxel_ranges[0][side > 0]) + 1e-11
    if certificate is not None and isinstance(leaf := certificate.nodes[0], Multipliers):
        with suppress(ValueError):  # One that does not fit proves nothing.
            bound = min(bound, linear_bound(studied, leaf, side))
    return float(np.maximum(side * bound, 0.0) * question.max_dose)
