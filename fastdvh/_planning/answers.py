"""Each criterion's answer, with advice where it is not guaranteed."""

from collections.abc import Sequence
from dataclasses import replace

from fastdvh._core.clock import Deadline
from fastdvh._core.errors import InputError
from fastdvh._core.forms import OVER
from fastdvh._core.grammar import parse_limits
from fastdvh._core.limits import Limit, allows
from fastdvh._core.quantities.paper import FirstMoment
from fastdvh._core.sizes import LARGEST_QUICK_MODEL
from fastdvh._core.words import Units
from fastdvh._planning.advice import Tightening, tightening
from fastdvh._planning.examiner import Examined, Examiner
from fastdvh._planning.request import Request
from fastdvh._sweep.brackets import Brackets
from fastdvh._sweep.record import Question, SweepPoint

_ALWAYS_ADVISED = 50  # criteria; advice on thousands would outlast a short time limit


def answers(
    examiner: Examiner,
    brackets: Brackets,
    points: Sequence[SweepPoint],
    deadline: Deadline | None = None,
) -> list[Examined]:
    """The answer to each criterion. Until the `deadline`, one that is not kept gets advice."""
    question, found = examiner.question, []
    plans = [point.weights for point in points if point.weights is not None]
    for number, (block, criterion) in enumerate(question.criteria):
        examined = examiner.examine(number, brackets, plans)
        wanted = examined.check.answer != "guaranteed" and not brackets.infeasible
        if wanted and (number < _ALWAYS_ADVISED or (deadline and not deadline.expired())):
            advice = _advice(question, block, criterion, points[: question.doses.size])
            # An audit has many criteria, and a solver's run for each would outlast it.
            if advice is not None and deadline is not None and question.doses.size:
                advice = replace(advice, leaves_a_plan=_has_plan(question, block, advice, deadline))
            examined = examined._replace(check=replace(examined.check, tightening=advice))
        found.append(examined)
    return found


def _advice(
    question: Question, block: int, criterion: Limit, swept: Sequence[SweepPoint]
) -> Tightening | None:
    protocol, safe = question.protocol, None
    # A plan scaled up stays a plan for scaled limits, but may break any that were not scaled.
    alone = len(protocol.structures) == 1 and not protocol.weight_texts
    if criterion.point and alone and question.side == OVER:
        safe = next((p for p in swept if allows(criterion.point, p.proven or 0.0)), None)
    idle = Limit(FirstMoment(), question.max_dose)  # It only holds a multiplier's place.
    limits = [limit for limit in protocol.structures[block].limits if limit != idle]
    return tightening(criterion, limits, question.unit, safe)


def _has_plan(question: Question, block: int, advice: Tightening, until: Deadline) -> bool | None:
    """Whether a plan obeys the advice, if that is quick to tell."""
    from fastdvh._planning.planner import any_plan

    added = parse_limits(advice.limits, "", Units(normalised=question.unit is None))
    tighter = question.protocol.with_limits((block, limit) for limit in added)
    if all(limit.side == OVER for one in tighter.structures for limit in one.limits):
        return None  # No dose at all obeys it, and what a target needs is not known here.
    if tighter.entries > LARGEST_QUICK_MODEL:
        return None
    try:
        solver = question.options.get("solver", "highs")
        found = any_plan(Request(tighter, question.max_dose), solver, until)
    except InputError:  # Too large for the solver's licence.
        return None
    return True if found.weights is not None else False if found.status == "infeasible" else None
