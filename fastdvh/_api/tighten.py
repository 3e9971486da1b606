"""Limits that make a protocol safe on one patient."""

from dataclasses import replace
from functools import partial
from pathlib import Path

from fastdvh import _checker as checker
from fastdvh._api.audit import audit_question
from fastdvh._api.cases import CaseLike, read_patient
from fastdvh._api.inputs import PathLike
from fastdvh._api.running import ProgressLike, run_and_save, run_question
from fastdvh._core.clock import Deadline, clock
from fastdvh._core.cpus import using_cores
from fastdvh._core.errors import InputError, SolverError
from fastdvh._core.run_options import RunOptions, working_seconds
from fastdvh._formulations.options import ModelOptions
from fastdvh._io.protocol.reading import ProtocolLike
from fastdvh._planning.planner import interruptible
from fastdvh._planning.request import Request
from fastdvh._planning.tightening import Tightened, tighten_protocol
from fastdvh._report.audits.result import AuditResult, audit_result
from fastdvh._report.plans.tighten import PROTOCOL_FILE, TightenResult, tighten_result
from fastdvh._report.repeat import Call
from fastdvh._report.sweeps.run import SweepInterrupted
from fastdvh._sweep.record import Evidence, Question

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
        out: A folder for the result and the new ``protocol.toml``. Ctrl-C saves what has
            been found, and raises `SweepInterrupted`.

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
    question, options = audit_question(patient), ModelOptions(solver=solver)
    call = Call.of(tighten, locals(), case=patient.as_given(case))
    entries = patient.protocol.entries
    deadline = Deadline(began + working_seconds(time_limit, entries, out is not None))

    def run() -> tuple[TightenResult, bool]:
        brief = replace(running, time_limit=_SHARE_FOR_AUDIT * time_limit)
        try:
            audited = run_question(question, options, brief, audit_result, progress=progress)
        except SweepInterrupted as cut:
            audited = cut.result
            deadline.stop.set()
        with using_cores(workers):
            work = partial(_tightened, audited, solver, deadline)
            found, stored = interruptible(work, deadline.stop)
        result = tighten_result(
            found, patient.written, audited.conflict, stored, clock() - began, call
        )
        return result, deadline.stop.is_set()

    return run_and_save(replace(question, command="tighten"), out, run)


def _tightened(
    audited: AuditResult, solver: str, deadline: Deadline
) -> tuple[Tightened, tuple[Question, Evidence]]:
    """The new protocol, and the proofs of its claims. The audit's are about the old limits."""
    question, proofs = audited._state.question, audited._state.evidence().proofs
    protocol, kept = question.protocol, [x.answer == "guaranteed" for x in audited.criteria]
    if audited.status == "infeasible":
        found = Tightened("conflict", protocol, certificate=proofs["conflict"])
    elif deadline.stop.is_set():
        found = Tightened("interrupted", protocol)
    else:
        needed = [pair for pair, done in zip(question.criteria, kept, strict=True) if not done]
        found = tighten_protocol(protocol, needed, solver, deadline)
        if deadline.stop.is_set() and found.weights is None and found.certificate is None:
            found = Tightened("interrupted", protocol)
    old = [list(range(len(one.limits))) for one in protocol.structures]
    claims = [f"criterion {at}" for at, done in enumerate(kept) if done and found.status == "found"]
    proofs = {
        claim: proofs.get(claim, checker.Certificate())._replace(keeps=old) for claim in claims
    }
    request = Request(found.protocol, question.max_dose)
    for number, (at, criterion) in enumerate(question.criteria * (found.status == "found")):
        if not (
            kept[number]
            or request.plans.rules_out(request.plans.read(at, criterion.stated).denied())
        ):
            raise SolverError(
                f"the added limits do not keep {criterion.text}. This is a bug: please report it"
            )
    proofs |= {} if found.certificate is None else {"conflict": found.certificate}
    sources = question.sources + (None,) * (len(found.protocol.structures) - len(question.sources))
    asked = replace(question, protocol=found.protocol, sources=sources, command="tighten")
    return found, (asked, Evidence(request.plans.statement, proofs))
