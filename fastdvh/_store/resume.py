"""What a saved sweep still shows, once its plans and certificates have been judged again."""

import warnings
from collections.abc import Iterator

import numpy as np

from fastdvh._core.errors import FastDVHWarning
from fastdvh._core.forms import UNDER
from fastdvh._proofs.certificate import Floor, certified_bounds, floor_value
from fastdvh._store.saved import SavedSweep
from fastdvh._sweep.job import Findings, GoalBound, Job, Plan


def findings_in(saved: SavedSweep, job: Job) -> Findings:
    """The saved plans that obey the limits, and each saved bound at the value that it proves."""
    plans, bounds = list(_plans(saved, job)), list(_certified(saved, job))
    faults = list(saved.unreadable)
    if saved.sealed:  # Nothing else stands behind a solver's word.
        solved = [not job.exact and point.status == "optimal" for point in saved.points]
        for index, value in enumerate(saved.evidence.solver_bounds):
            if value is not None:
                bounds.append(GoalBound(index, value, solved=solved[index]))
    else:
        faults.append(f"the result in {saved.folder} was changed after it was saved")
    if faults:
        message = f"{'; '.join(faults)}. Only the plans and proofs that still hold are resumed"
        warnings.warn(message, FastDVHWarning, stacklevel=2)
    return Findings(plans, bounds, floors=_floors(bounds, job))


def _floors(bounds: list[GoalBound], job: Job) -> dict[int, list[tuple[float, Floor]]]:
    """For each block, the floors of the certificate that has most."""
    most: dict[int, tuple[Floor, ...]] = {}
    for bound in bounds:
        block, own = (
            job.goals.study(bound.at)[0],
            bound.certificate.floors if bound.certificate else (),
        )
        most[block] = max(most.get(block, ()), own, key=len)
    studied = {block: job.problem.widened().studying(block, UNDER) for block in most}
    return {b: [(floor_value(studied[b], floor), floor) for floor in most[b]] for b in most}


def _plans(saved: SavedSweep, job: Job) -> Iterator[Plan]:
    # The whole tolerance, as in `verify`: a change of unit may move a plan's last digit.
    problem = job.problem.widened()
    distinct = {p.weights.tobytes(): p.weights for p in saved.points if p.weights is not None}
    for weights in distinct.values():
        if weights.shape == (problem.beamlets,) and np.isfinite(weights).all():
            plan = problem.plan_from(weights)
            if problem.broken_limit(plan) is None:
                yield Plan(plan, job.goals.volumes(problem, plan))


def _certified(saved: SavedSweep, job: Job) -> Iterator[GoalBound]:
    certificates = saved.evidence.certificates[: len(saved.points)] + [None] * job.hidden
    for index, value in enumerate(certified_bounds(job.problem, job.goals, certificates)):
        if value < np.inf:
            yield GoalBound(index, float(value), certificates[index])
