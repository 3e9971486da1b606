"""Which of a protocol's criteria its limits guarantee, on one patient."""

import os
from functools import partial

import numpy as np

from fastdvh._api.cases import CaseLike, Patient, read_patient
from fastdvh._api.evaluate import WeightsLike, broken_limits, weights_of
from fastdvh._api.inputs import PathLike
from fastdvh._api.running import ProgressLike, run_question
from fastdvh._core.clock import clock
from fastdvh._core.errors import InputError
from fastdvh._core.run_options import RunOptions
from fastdvh._formulations.options import ModelOptions
from fastdvh._io.guards import warn
from fastdvh._io.protocol.reading import ProtocolLike, Sheets, chosen
from fastdvh._report.audits.result import AuditResult, audit_result
from fastdvh._report.repeat import Call
from fastdvh._sweep.record import Question


def audit(
    case: CaseLike,
    protocol: ProtocolLike,
    *,
    weights: WeightsLike | None = None,
    prescription: float | None = None,
    sheet: Sheets = None,
    skip_missing: bool = False,
    solver: str = "highs",
    time_limit: float = RunOptions.time_limit,
    work_limit: float | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    seed: int = 0,
    out: PathLike | None = None,
    progress: ProgressLike = False,
) -> AuditResult:
    """Say of each criterion whether every plan within the protocol's limits meets it.

    The answer is guaranteed, with a proof; can_be_violated, with a plan; or undecided, with a
    bracket. The audit ends once all are decided. The other arguments are `sweep`'s.

    Args:
        case: A case's file or folder, a mapping from structures' names to dose matrices, or
            pyRadPlan's ``(dij, cst)``, with ``stf`` and ``pln`` for `max_spg` and the fractions.
        protocol: The limits and criteria by structure: a path, or a mapping laid out as the file
            is. A list of those is read as one.
        weights: A plan to start from, as `evaluate` takes it. It may itself break a criterion.

    >>> case = {"PTV": [[1, 0], [0, 1]], "Cord": [[0.5, 0], [0, 0.1]]}
    >>> protocol = {
    ...     "PTV": {"limits": ["Dmin>=50Gy", "Dmax<=60Gy"]},
    ...     "Cord": {"criteria": ["V10Gy<=50%", "Dmax<=28Gy"]},
    ... }
    >>> [check.answer for check in audit(case, protocol).criteria]
    ['guaranteed', 'can_be_violated']
    """
    began = clock()
    running = RunOptions(time_limit, 0.0, workers, scheduler, seed, work_limit)
    options = ModelOptions(solver=solver)
    patient = read_patient(case, chosen(protocol, sheet, skip_missing), None, prescription)
    start = None if weights is None else weights_of(weights, patient)
    given = weights if isinstance(weights, str | os.PathLike) else start
    call = Call.of(audit, locals(), case=patient.as_given(case), weights=given)
    if start is not None and (broken := broken_limits(patient.protocol, start)):
        warn(f"the plan to start from is not used, since it breaks {'; '.join(broken)}")
        start = None
    question, result_of = audit_question(patient), partial(audit_result, call=call)
    return run_question(question, options, running, result_of, out, progress, began, start)


def audit_question(patient: Patient) -> Question:
    """A question with no thresholds of its own."""
    protocol = patient.protocol
    if not protocol.criteria:
        raise InputError('the protocol has no criteria; add some, as criteria = ["V30Gy<=50%"]')
    top, criteria = protocol.highest_dose, tuple(protocol.criteria)
    return Question(protocol, patient.sources, top, "Gy", np.zeros(0), criteria=criteria)
