"""A plan: from goals by priority, or with the least mean dose in one structure."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from fastdvh._api.inputs import MatrixLike, PathLike, ReferenceLike, as_reference
from fastdvh._api.questions import Subject, dose_range
from fastdvh._api.running import run_and_save
from fastdvh._api.sources import as_source
from fastdvh._core.arrays import finite_vector
from fastdvh._core.clock import Deadline, clock
from fastdvh._core.cpus import using_cores
from fastdvh._core.errors import InputError
from fastdvh._core.forms import UNDER
from fastdvh._core.grammar import Texts, parse_limits
from fastdvh._core.limits import Limit
from fastdvh._core.objective import Aim, objective_of
from fastdvh._core.protocol import Protocol, Structure
from fastdvh._core.quantities.dose_volume import VolumeAt
from fastdvh._core.quantities.mean import Mean
from fastdvh._core.run_options import RunOptions, working_seconds
from fastdvh._core.status import Status
from fastdvh._core.text import quoted
from fastdvh._core.words import Units
from fastdvh._io.protocol.reading import ProtocolLike, Sheets
from fastdvh._planning.best_possible import best_possible, mean_proof
from fastdvh._planning.conflict import find_conflict
from fastdvh._planning.one_organ import FromReference, ask
from fastdvh._planning.planner import best_plan, interruptible, is_small
from fastdvh._planning.priorities import plan_by_priority
from fastdvh._planning.request import Outcome, Proof, Request
from fastdvh._planning.trials import Trials
from fastdvh._report.plans.delivery import Delivery
from fastdvh._report.plans.result import Found, PlanResult, plan_result
from fastdvh._report.repeat import Call
from fastdvh._solvers.registry import check_solver
from fastdvh._sweep.record import Question

_USUAL_GAP = 0.003  # of a protocol's highest dose
_SECONDS = {False: 120.0, True: 540.0}  # by whether it plans by priority


@dataclass(frozen=True)
class Organ:
    """An organ for `plan`, with its own limits. Each field is as `plan`'s argument of that name."""

    matrix: MatrixLike
    reference: ReferenceLike | None = None
    _: KW_ONLY
    structure: str | None = None
    limits: Texts = ()
    max_dose: float | None = None
    moments: ArrayLike | None = None
    shifts: ArrayLike | None = None
    mean_tails: ArrayLike = ()
    cvars: ArrayLike = ()
    dose_volume: ArrayLike = ()
    volume: float | None = None


def plan(
    matrix: MatrixLike,
    reference: ReferenceLike | None = None,
    *,
    protocol: ProtocolLike | None = None,
    meet_criteria: bool = False,
    gap: float | None = None,
    target_dose: tuple[float, float] | None = None,
    target: MatrixLike | None = None,
    target_structure: str | None = None,
    target_limits: Texts = (),
    structure: str | None = None,
    limits: Texts = (),
    max_dose: float | None = None,
    moments: ArrayLike | None = None,
    shifts: ArrayLike | None = None,
    mean_tails: ArrayLike = (),
    cvars: ArrayLike = (),
    dose_volume: ArrayLike = (),
    organs: Sequence[Organ] = (),
    prescription: float | None = None,
    sheet: Sheets = None,
    skip_missing: bool = False,
    volume: float | None = None,
    solver: str = "highs",
    time_limit: float | None = None,
    workers: int | None = None,
    out: PathLike | None = None,
) -> PlanResult:
    """Plan for a `protocol`'s goals by priority, or minimise one organ's mean dose.

    With a `protocol` and no `structure`, each criterion is a goal, which is met or brought as near
    as the higher ones allow. With a `structure`, its mean dose is minimised within the limits. With
    no protocol, the organ's is, with every target voxel within `target_dose`.

    Limits have the upper reading. Limits that leave no plan give a result, whose `conflict` names
    some that cannot hold together. The other arguments are `sweep`'s.

    Args:
        meet_criteria: Whether the plan must also meet the protocol's criteria.
        gap: Stop once the mean dose is proven within this many Gy of the least. By default 0.3% of
            a protocol's highest dose, and without a protocol 0.
        target_limits: Further limits on the target, as ``["gEUD(-10)>=48Gy"]``.
        limits: The organ's typed limits. They may be dose-volume points, as ``"V20Gy<=35%"``.
        dose_volume: Doses at which the plan's DVH may not pass the reference's, in place of the
            default limits.
        organs: Further organs, each an `Organ` with its own limits.
        time_limit: The most seconds to take. By default 120, and for goals by priority 540.
        workers: The most cores to use. By default, all that are usable.
        out: A folder to save in. Ctrl-C saves the best plan so far, and raises `SweepInterrupted`.

    >>> found = plan([[1, 3]], target=[[2, 2]], target_dose=(50, 55), limits=["Dmax<=40Gy"])
    >>> found.status, round(found.objective, 3)
    ('optimal', 25.0)
    """
    subject, began = Subject.of(locals()), clock()
    call = Call.of(plan, locals())
    check_solver(solver)
    by_priority, patient = protocol is not None and structure is None, None
    time_limit = _SECONDS[by_priority] if time_limit is None else time_limit
    RunOptions(time_limit, workers=workers)
    if not (gap is None or (isinstance(gap, Real) and 0 <= gap < float("inf"))):
        raise InputError(f"`gap` must be a dose, 0 or more, not {gap}")
    ends, unit = dose_range(target_dose), "Gy"
    if protocol is not None:
        patient = subject.patient(criteria=True, whole=True)
        if by_priority:
            patient.require_priorities()
        whole, sources = patient.protocol, patient.sources
        request = Request(_meeting_criteria(whole) if meet_criteria else whole, whole.highest_dose)
        gap = _USUAL_GAP * request.max_dose if gap is None else gap
    elif meet_criteria:
        raise InputError(
            "`meet_criteria` needs a `protocol`. Without one, type them among `limits`"
        )
    elif ends is None or (target is None and target_structure is None):
        raise InputError(
            "plan needs a `protocol`, or else `target_dose` and `target` or `target_structure`"
        )
    else:
        request = Request(_with_target(subject, ends), ends[1])
        unit = getattr(request.protocol.structures[0].reference, "unit", "Gy")
        sources = (subject.matrix, *(organ.matrix for organ in subject.organs), subject.target)
    deadline = Deadline(began + working_seconds(time_limit, request.protocol.entries, bool(out)))
    work = partial(_solve, request, solver, deadline, (gap or 0.0) / request.max_dose, ends)
    if by_priority:
        work = partial(_by_priority, request, solver, deadline)
    read = {"matrix": subject.matrix, "target": subject.target, "organs": subject.organs}
    call = Call.of(plan, call.arguments, **read)
    options = {"gap": gap, "meet_criteria": meet_criteria, "by_priority": by_priority}
    question = Question(
        request.protocol,
        sources,
        request.max_dose,
        unit,
        np.zeros(0),
        options=options,
        command="plan",
    )

    def run() -> tuple[PlanResult, bool]:
        with using_cores(workers):
            found = interruptible(work, deadline.stop)
        weights = found.outcome.weights
        delivery = patient.delivery(weights) if patient else Delivery(request.protocol, weights)
        result = plan_result(question, found, delivery, ends, clock() - began, call)
        return result, deadline.stop.is_set()

    return run_and_save(question, out, run)


def _solve(
    request: Request, solver: str, deadline: Deadline, gap: float, ends: tuple[float, float] | None
) -> Found:
    outcome = best_plan(request, solver, deadline, gap)
    if outcome.status == "infeasible":
        return _conflict(request, outcome, solver, deadline, has_target=bool(ends))
    proof = outcome.prove()
    if outcome.status == "stalled" and request.points and not is_small(request):
        outcome, proof = _with_points(request, outcome, proof, solver, deadline, gap)
    if deadline.stop.is_set() and outcome.status not in ("optimal", "gap_reached"):
        outcome = outcome._replace(status="interrupted")
    return Found(request, outcome, proof)


def _with_points(
    request: Request,
    found: Outcome,
    proof: Proof | None,
    solver: str,
    deadline: Deadline,
    gap: float,
) -> tuple[Outcome, Proof | None]:
    """A descent stalls on points of the DVH, and its bound leaves them out. This takes them in."""
    if found.weights is None:
        return found, proof
    trials, mean = Trials(request.protocol, solver, deadline, request.max_dose), Limit(Mean(), 0.0)
    weights = trials.improve([], [Aim(0, mean)], found.weights, 0.6, chooses=True)
    proofs = proof, mean_proof(trials, request.plans, [], (0, mean), weights, deadline)
    proof = max(filter(None, proofs), key=lambda one: one.bound, default=None)
    left = objective_of(request.protocol, [Aim(0, mean)], weights) - (proof.bound if proof else 0.0)
    status: Status = "gap_reached" if left <= gap * request.max_dose else "stalled"
    return found._replace(status=status, weights=weights), proof


def _by_priority(request: Request, solver: str, deadline: Deadline) -> Found:
    trials = Trials(request.protocol, solver, deadline, request.max_dose)
    outcome = plan_by_priority(trials)
    if outcome.status == "infeasible":
        return _conflict(request, outcome, solver, deadline, has_target=False)
    if deadline.stop.is_set():
        outcome = outcome._replace(status="interrupted")
    if outcome.weights is None:
        return Found(request, outcome)
    stated, proofs = best_possible(trials, outcome.weights)
    return Found(stated, outcome, goals=proofs)


def _conflict(
    request: Request, outcome: Outcome, solver: str, deadline: Deadline, *, has_target: bool
) -> Found:
    last = len(request.protocol.structures) - 1
    held = [(last, 0), (last, 1)] * has_target
    conflict = find_conflict(request, solver, deadline, outcome.loads, held)
    if conflict.certificate is None:
        if (proof := outcome.prove()) is None:
            return Found(request, Outcome("undecided"))
        conflict = conflict._replace(certificate=proof.certificate)
    return Found(request, outcome, conflict=conflict)


def _meeting_criteria(protocol: Protocol) -> Protocol:
    """With the criteria among the limits, as they were typed."""
    return protocol.with_limits((at, replace(one, exact=True)) for at, one in protocol.criteria)


def _with_target(subject: Subject, ends: tuple[float, float]) -> Protocol:
    """The organs, and then the target."""
    organs, prescription = subject.organs, subject.prescription
    if not (isinstance(organs, Sequence) and all(isinstance(organ, Organ) for organ in organs)):
        raise InputError("organs must be a list of Organ objects")
    treated = subject.read_matrices()[1]
    assert treated is not None
    subject.organs = [replace(o, matrix=as_source(o.matrix, o.structure)) for o in organs] or ()
    given = vars(subject) | vars(subject.named)
    read = [Organ(**{name: given[name] for name in Organ.__dataclass_fields__}), *subject.organs]
    structures = [_structure(organ, at, prescription) for at, organ in enumerate(read)]
    unit = getattr(structures[0].reference, "unit", "Gy")
    for one in structures:
        if one.reference is not None and one.reference.unit != unit:
            raise InputError(f"the reference of {quoted(one.name)} is not in the first's dose unit")
    target = Structure.target(treated.matrix, *ends, unit)
    units = Units(prescription, treated.matrix.total_volume, normalised=unit is None)
    lower = parse_limits(subject.target_limits, "`target_limits`", units)
    for limit in lower:
        _require_room(limit, "`target_limits`")
    protocol = Protocol((*structures, replace(target, limits=(*target.limits, *lower))))
    if not treated.matrix.nonzeros:
        raise InputError("no beamlet reaches the target: its matrix is all zero")
    return protocol


def _structure(organ: Organ, number: int, prescription: float | None) -> Structure:
    matrix = organ.matrix.matrix
    curve = None if organ.reference is None else as_reference(organ.reference, organ.structure)
    name = matrix.name or (curve and curve.name) or f"Organ {number + 1 if number else ''}".strip()
    named = FromReference(organ.moments, organ.shifts, organ.mean_tails, organ.cvars)
    doses = finite_vector(organ.dose_volume, "`dose_volume`").tolist()
    if doses and (curve is None or min(doses) <= 0):
        raise InputError("`dose_volume` takes doses above 0, and its volumes from a reference DVH")
    if curve is None and not (organ.limits or named):
        if organ.max_dose is None:
            return Structure(name, matrix)
        organ = replace(organ, limits=f"Dmax<={organ.max_dose}Gy")
    units = Units(prescription, matrix.total_volume if organ.volume is None else organ.volume)
    asked = ask(curve, named, organ.limits, (), organ.max_dose, "upper", units, dose_volume=True)
    if curve is not None and doses:
        points = (Limit.spelt(VolumeAt(at), float(curve.volume_at(at)), asked.unit) for at in doses)
        asked = replace(asked, typed=(*asked.typed, *points))
    limits = asked.limits(asked.cap or 1.0, capped=asked.cap is not None)
    for limit in limits:
        _require_room(limit, "`limits`")
    return Structure(name, matrix, tuple(dict.fromkeys(limits)), reference=curve)


def _require_room(limit: Limit, place: str) -> None:
    point = limit.point
    if point is None and limit.form is None:
        raise InputError(
            f"{place}: {quoted(limit.text)} is neither convex nor a point of the DVH. Write a "
            "limit such as gEUD(8)<=40Gy or gEUD(-10)>=48Gy"
        )
    if point is None or limit.form is not None:
        return
    if (not point.dose and point.side != UNDER) or (point.strict and not point.volume):
        raise InputError(f"{place}: {quoted(limit.text)} leaves no room. Use a value above 0")
