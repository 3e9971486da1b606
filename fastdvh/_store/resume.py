"""What a saved sweep still shows, once its plans and certificates have been judged again."""

import warnings
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from fastdvh import _checker as checker
from fastdvh._core.errors import FastDVHWarning
from fastdvh._core.problem import SIDES
from fastdvh._planning.examiner import Examiner
from fastdvh._store.migrating import restated
from fastdvh._store.saved import SavedSweep, thresholds_of
from fastdvh._sweep.job import Findings, GoalBound, Job, Plan
from fastdvh._sweep.record import mirrored
from fastdvh._sweep.work.base import NO_PLAN

_SPARE = 1e-5  # of the volume, for the plans that are only within the tolerance


def findings_in(saved: SavedSweep, job: Job, examiner: Examiner) -> Findings:
    """The saved plans that obey the limits, and the saved bounds that the checker passes."""
    plans, bounds = list(_plans(saved, job)), list(_certified(saved, job, examiner))
    faults = list(saved.unreadable)
    if saved.sealed:  # Nothing else stands behind a solver's word.
        solved = [not job.exact and point.status == "optimal" for point in saved.points]
        for at, goal in _goals(saved, examiner):
            if (value := saved.document["solver_bounds"][at]) is not None:
                bounds.append(GoalBound(goal, value, solved=solved[at]))
    else:
        faults.append(f"the result in {saved.folder} was changed after it was saved")
    if faults:
        message = f"{'; '.join(faults)}. Only the plans and proofs that still hold are resumed"
        warnings.warn(message, FastDVHWarning, stacklevel=2)
    return Findings(plans, bounds)


def _goals(saved: SavedSweep, examiner: Examiner) -> Iterator[tuple[int, int]]:
    """Each saved point that is still asked about, with its goal."""
    question = examiner.question
    if question.doses.size:
        yield from enumerate(range(len(saved.points)))
        return
    goals, names = question.goals, [one.name for one in question.protocol.structures]
    places = zip(goals.blocks.tolist(), goals.sides.tolist(), goals.taus.tolist(), strict=True)
    numbers = {(names[block], side, tau): at for at, (block, side, tau) in enumerate(places)}
    for at, (name, side, tau) in enumerate(thresholds_of(saved.document)):
        if (goal := numbers.get((name, SIDES.get(side, 0), tau))) is not None:
            yield at, goal


def _plans(saved: SavedSweep, job: Job) -> Iterator[Plan]:
    # The whole tolerance, as in `verify`: a change of unit may move a plan's last digit.
    problem = job.problem.widened()
    distinct = {p.weights.tobytes(): p.weights for p in saved.points if p.weights is not None}
    for weights in distinct.values():
        if weights.shape == (problem.beamlets,) and np.isfinite(weights).all():
            plan = problem.plan_from(weights)
            if problem.broken_limit(plan) is None:
                yield Plan(plan, job.goals.volumes(problem, plan))


def _certified(saved: SavedSweep, job: Job, examiner: Examiner) -> Iterator[GoalBound]:
    plans, proofs = examiner.plans, restated(saved, examiner.restater)
    if saved.points[0].proven is None:
        found = [*proofs.values(), saved.proofs.get("conflict")]
        for refuting in (x for x in found if isinstance(x, checker.Certificate)):
            if plans.rules_out(None, refuting):
                yield GoalBound(0, NO_PLAN, refuting)
                return
    for at, goal in _goals(saved, examiner):
        point = saved.points[at]
        if (certificate := proofs.get(f"point {at}")) is None or point.proven is None:
            continue
        block, side = job.goals.study(goal)
        limit = plans.read(block, f"V{point.tau!r}Gy{'<' if side > 0 else '>'}=0%")
        with suppress(ValueError, IndexError):  # One that does not fit proves nothing.
            denial, bad = checker.worse_than(limit, point.proven), mirrored(point.proven, side)
            if not (holds := plans.rules_out(denial, certificate)):  # Edited, so derive it again.
                room = checker.System(plans, denial).value(certificate.nodes) / plans.unit
                bad = min(1 - float(denial.most or 0) + room + _SPARE, 1.0)
                holds = plans.rules_out(checker.worse_than(limit, mirrored(bad, side)), certificate)
            if holds:
                yield GoalBound(goal, bad, certificate)
