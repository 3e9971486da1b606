"""Limits that make a protocol safe on one patient."""

from dataclasses import replace
from functools import partial
from pathlib import Path

from fastdvh._api.audit import audit_question
from fastdvh._api.cases import CaseLike, read_patient
from fastdvh._api.inputs import PathLike
from fastdvh._api.running import ProgressLike, run_question
from fastdvh._core.clock import clock
from fastdvh._core.cpus import using_cores
from fastdvh._core.errors import InputError
from fastdvh._core.run_options import RunOptions, working_seconds
from fastdvh._formulations.options import ModelOptions
from fastdvh._io.protocol.reading import ProtocolLike
from fastdvh._planning.planner import interruptible
from fastdvh._planning.request import Deadline
from fastdvh._planning.tightening import Tightened, tighten_protocol
from fastdvh._report.audits.result import audit_result
from fastdvh._report.plans.tighten import PROTOCOL_FILE, TightenResult, tighten_result
from fastdvh._report.repeat import Call

_SHARE_FOR_AUDIT = 0.2


def tighten(
    case: CaseLike,
    protocol: ProtocolLike,
    *,
    prescription: float | None = None,
    solver: str = "highs",
    time_limit: float = 180.0,
    workers: int | None = None,
    seed: int = 0,
    out: PathLike | None = None,
    progress: ProgressLike = False,
) -> TightenResult:
    """Add limits that guarantee every criterion on this patient, and find a plan that obeys them.

    A criterion that an audit proves gets nothing. Each other one gets the loosest limit on its
    whole structure or, where that leaves no plan, a limit on a part. The other arguments are
    `audit`'s.

    Args:
        time_limit: The most seconds to take. The first audit gets up to a fifth of them.
        out: A folder for the result and the new ``protocol.toml``.

    >>> case = {"PTV": [[1, 0], [0, 1]], "Cord": [[0.5, 0], [0, 0.1]]}
    >>> protocol = {
    ...     "PTV": {"limits": ["Dmin>=50Gy", "Dmax<=60Gy"]},
    ...     "Cord": {"criteria": ["V10Gy<=50%", "V28Gy<=0%"]},
    ... }
    >>> [(added.structure, added.limit) for added in tighten(case, protocol).added]
    [('Cord', 'Dmax<=27.99Gy')]
    """
    began = clock()
    running = RunOptions(time_limit, 0.0, workers, None, seed)
    own = Path(protocol).resolve() if isinstance(protocol, str | Path) else None
    if out is not None and Path(out, PROTOCOL_FILE).resolve() == own:
        raise InputError("`out` would replace the protocol itself; give another folder")
    patient = read_patient(case, protocol, None, prescription)
    question = audit_question(patient)
    brief = replace(running, time_limit=_SHARE_FOR_AUDIT * time_limit)
    audited = run_question(
        question, ModelOptions(solver=solver), brief, audit_result, progress=progress
    )
    answered = zip(question.criteria, audited.criteria, strict=True)
    needed = [pair for pair, c in answered if c.answer != "guaranteed"]
    entries = patient.protocol.entries
    deadline = Deadline(began + working_seconds(time_limit, entries, out is not None))
    found = Tightened("conflict", patient.protocol, conflict_is_proven=True)
    if audited.status != "infeasible":
        search = partial(tighten_protocol, patient.protocol, needed, solver, deadline)
        with using_cores(workers):
            found = interruptible(search, deadline.stop)
    call = Call.of(tighten, locals(), case=patient.as_given(case))
    result = tighten_result(found, patient.written, audited.conflict, clock() - began, call)
    if out is not None:
        result.save(out)
    return result
