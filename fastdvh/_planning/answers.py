"""All that a run says beyond its brackets: each criterion's answer, and any conflict."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from fastdvh._core.errors import InputError
from fastdvh._core.forms import OVER
from fastdvh._core.grammar import parse_limits
from fastdvh._core.limits import allows
from fastdvh._core.words import Units
from fastdvh._planning.advice import Tightening, tightening
from fastdvh._planning.checks import Check, MeanBracket, check_plans
from fastdvh._planning.limits_alone import plain_answer
from fastdvh._planning.request import Deadline, Request
from fastdvh._sweep.job import CriterionGoals
from fastdvh._sweep.record import Question, SweepPoint


def open_stakes(question: Question) -> tuple[CriterionGoals, ...]:
    """The stakes of the criteria that need the geometry."""
    stakes = question.staked[1].items()
    return tuple(
        s for at, s in stakes if not plain_answer(question.protocol, *question.criteria[at])[0]
    )


def answers(
    question: Question,
    points: Sequence[SweepPoint],
    means: Mapping[int, MeanBracket],
    deadline: Deadline | None = None,
) -> tuple[Check, ...]:
    """The answer to each criterion. Until the `deadline`, any advice is tried for a plan."""
    checks = []
    for number in range(len(question.criteria)):
        check = check_plans(question, number, points, means.get(number))
        one_organ = question.organ.moments is not None
        if one_organ and check.answer != "guaranteed" and points[0].proven is not None:
            check = replace(check, tightening=_advice(question, number, points, deadline))
        checks.append(check)
    return tuple(checks)


def _advice(
    question: Question, number: int, points: Sequence[SweepPoint], deadline: Deadline | None
) -> Tightening | None:
    criterion, organ = question.criteria[number][1], question.organ
    safe = None
    # A plan scaled up stays a plan for scaled limits, but may leave a target's range.
    if criterion.point and question.target_dose is None and question.side == OVER:
        shown = points[: question.doses.size]
        safe = next((p for p in shown if allows(criterion.point, p.proven or 0.0)), None)
    advice = tightening(criterion, organ.limits, question.unit, safe)
    if advice is None or deadline is None:
        return advice
    from fastdvh._planning.planner import any_plan, is_small

    added = parse_limits(advice.limits, "", Units(normalised=question.unit is None))
    tighter = replace(organ, limits=(*organ.limits, *added), moments=None)
    if question.target_dose is None and all(limit.at_most for limit in tighter.limits):
        return advice  # No dose at all obeys it, and what a target needs is not known here.
    request = Request(question.protocol.changed(0, tighter), question.max_dose)
    if not is_small(request):
        return advice
    try:
        found = any_plan(request, question.options.get("solver", "highs"), deadline)
    except InputError:  # Too large for the solver's licence.
        return advice
    known = found.plan is not None or found.status == "infeasible"
    return replace(advice, leaves_a_plan=found.plan is not None if known else None)
