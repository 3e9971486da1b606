"""All that a run says beyond its brackets: each criterion's answer, and any conflict."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from fastdvh._core.errors import InputError
from fastdvh._core.forms import OVER
from fastdvh._core.grammar import parse_limits
from fastdvh._core.limits import Limit, allows
from fastdvh._core.quantities.paper import FirstMoment
from fastdvh._core.sizes import LARGEST_QUICK_MODEL
from fastdvh._core.words import Units
from fastdvh._planning.advice import Tightening, tightening
from fastdvh._planning.checks import Check, MeanBracket, check_plans
from fastdvh._planning.limits_alone import plain_answer
from fastdvh._planning.request import Deadline, Request
from fastdvh._sweep.job import CriterionGoals
from fastdvh._sweep.record import Question, SweepPoint


def open_criteria(question: Question) -> tuple[CriterionGoals, ...]:
    """The goals of the criteria that need the geometry."""
    protocol, listed = question.protocol, question.criterion_goals.items()
    return tuple(own for at, own in listed if not plain_answer(protocol, *question.criteria[at])[0])


def answers(
    question: Question,
    points: Sequence[SweepPoint],
    means: Mapping[int, MeanBracket],
    deadline: Deadline | None = None,
) -> tuple[Check, ...]:
    """The answer to each criterion. Until the `deadline`, a sweep's advice is tried for a plan."""
    checks = []
    for number, (block, criterion) in enumerate(question.criteria):
        check = check_plans(question, number, points, means.get(number))
        if check.answer != "guaranteed" and points[0].proven is not None:
            advice = _advice(question, block, criterion, points[: question.doses.size])
            # An audit has many criteria, and a solver's run for each would outlast it.
            if advice is not None and deadline is not None and question.doses.size:
                advice = replace(advice, leaves_a_plan=_has_plan(question, block, advice, deadline))
            check = replace(check, tightening=advice)
        checks.append(check)
    return tuple(checks)


def _advice(
    question: Question, block: int, criterion: Limit, swept: Sequence[SweepPoint]
) -> Tightening | None:
    protocol, safe = question.protocol, None
    # A plan scaled up stays a plan for scaled limits, but may break any that were not scaled.
    alone = len(protocol.structures) == 1 and protocol.max_weight is None
    if criterion.point and alone and question.side == OVER:
        safe = next((p for p in swept if allows(criterion.point, p.proven or 0.0)), None)
    idle = Limit(FirstMoment(), question.max_dose)  # It only holds a multiplier's place.
    limits = [limit for limit in protocol.structures[block].limits if limit != idle]
    return tightening(criterion, limits, question.unit, safe)


def _has_plan(question: Question, block: int, advice: Tightening, until: Deadline) -> bool | None:
    """Whether a plan obeys the advice, if that is quick to tell."""
    from fastdvh._planning.planner import any_plan

    owner = question.protocol.structures[block]
    added = parse_limits(advice.limits, "", Units(normalised=question.unit is None))
    tighter = question.protocol.changed(block, replace(owner, limits=(*owner.limits, *added)))
    if all(limit.side == OVER for one in tighter.structures for limit in one.limits):
        return None  # No dose at all obeys it, and what a target needs is not known here.
    if tighter.entries > LARGEST_QUICK_MODEL:
        return None
    try:
        solver = question.options.get("solver", "highs")
        found = any_plan(Request(tighter, question.max_dose), solver, until)
    except InputError:  # Too large for the solver's licence.
        return None
    return True if found.plan is not None else False if found.status == "infeasible" else None
