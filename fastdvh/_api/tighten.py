"""Limits that make a protocol safe on one patient."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import zip_longest
from pathlib import Path
from typing import cast

from fastdvh import _checker as checker
from fastdvh._api.audit import audit_question
from fastdvh._api.cases import CaseLike, read_patient
from fastdvh._api.inputs import PathLike
from fastdvh._api.running import ProgressLike, run_and_save, run_question
from fastdvh._core.arrays import Floats
from fastdvh._core.clock import Deadline, clock
from fastdvh._core.cpus import using_cores
from fastdvh._core.errors import InputError, SolverError
from fastdvh._core.protocol import Protocol
from fastdvh._core.run_options import RunOptions, working_seconds
from fastdvh._core.verdicts import at_levels, has_levels
from fastdvh._formulations.options import ModelOptions
from fastdvh._io.protocol.reading import ProtocolLike, Sheets, chosen
from fastdvh._planning.planner import Result, interruptible
from fastdvh._planning.priorities import plan_by_priority
from fastdvh._planning.request import Request
from fastdvh._planning.tightening import Proofs, Tightened, tighten_protocol
from fastdvh._planning.trials import Owned, Trials
from fastdvh._report.audits.result import AuditResult, audit_result
from fastdvh._report.plans.tighten import PROTOCOL_FILE, TightenResult, tighten_result
from fastdvh._report.repeat import Call
from fastdvh._report.sweeps.run import SweepInterrupted
from fastdvh._sweep.record import Evidence, Question

# Of the time that is left when each starts.
_SHARE_FOR_PLAN, _SHARE_FOR_AUDIT, _SHARE_FOR_GEOMETRY = 0.5, 0.2, 0.2


def tighten(
    case: CaseLike,
    protocol: ProtocolLike,
    *,
    prescription: float | None = None,
    sheet: Sheets = None,
    skip_missing: bool = False,
    solver: str = "highs",
    time_limit: float = 180.0,
    workers: int | None = None,
    seed: int = 0,
    out: PathLike | None = None,
    progress: ProgressLike = False,
) -> TightenResult:
    """Add limits that guarantee every criterion on this patient, and find a plan that obeys them.

    A criterion that an audit proves gets nothing. Each other one gets limits on its whole
    structure or, where those leave no plan, on a part. If the goals have priorities or acceptable
    variations, each is guaranteed at the level that `plan` reaches, and one that it misses is left
    out. The other arguments are `audit`'s.

    Args:
        time_limit: The most seconds to take.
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
    patient = read_patient(case, chosen(protocol, sheet, skip_missing), None, prescription)
    if has_levels(patient.protocol):
        patient.require_priorities()
    question, entries = audit_question(patient), patient.protocol.entries
    call = Call.of(tighten, locals(), case=patient.as_given(case))
    deadline = Deadline(began + working_seconds(time_limit, entries, out is not None))
    work = _Tightening(question, ModelOptions(solver=solver), running, deadline, progress)

    def run() -> tuple[TightenResult, bool]:
        found, best = work.run()
        weights = found.weights if found.status == "found" else None
        evidence = work.stored(found), work.conflict
        delivery = patient.delivery(weights)
        result = tighten_result(
            found, patient.written, evidence, delivery, best, clock() - began, call
        )
        return result, deadline.stop.is_set()

    return run_and_save(replace(question, command="tighten"), out, run)


@dataclass
class _Tightening:
    """Plan, audit, add limits and plan again. Ctrl-C ends the step in hand and skips the rest."""

    question: Question
    options: ModelOptions
    running: RunOptions
    deadline: Deadline
    progress: ProgressLike
    conflict: tuple[str, ...] = ()  # among the protocol's own limits
    audited: Proofs = field(default_factory=dict)  # about the protocol's own limits

    def run(self) -> tuple[Tightened, Floats | None]:
        """The new protocol with its best plan, and the plan that `plan` would give."""
        asked = protocol = self.question.protocol
        trials, best = self._trials(asked), None
        if has_levels(asked):
            best = self._aside(partial(plan_by_priority, trials, None, _SHARE_FOR_PLAN)).weights
            protocol = asked if best is None else at_levels(asked, best)
        if protocol.criteria and (best is None or any(one.limits for one in protocol.structures)):
            audit = self._audit(protocol, protocol.criteria, _SHARE_FOR_AUDIT, best)
            self.audited, self.conflict = _proofs(audit), audit.conflict
            if audit.status == "infeasible":
                certificate = audit._state.evidence().proofs["conflict"]
                return Tightened("conflict", protocol, certificate=certificate), None
        needed = [pair for pair in protocol.criteria if pair not in self.audited]
        found = Tightened("interrupted", protocol)
        if best is not None or not self.deadline.stop.is_set():
            levelled = trials.asking(protocol)
            found = self._aside(partial(tighten_protocol, levelled, needed, self._proves, best))
        if self.deadline.stop.is_set() and found.weights is None and found.certificate is None:
            found = Tightened("interrupted", protocol)
        if found.weights is None:
            return found, None
        if best is None:
            best = self._aside(
                partial(plan_by_priority, trials, found.weights, _SHARE_FOR_PLAN)
            ).weights
        pairs = zip_longest(found.protocol.structures, asked.structures)
        goals = tuple(replace(one, criteria=own.criteria if own else ()) for one, own in pairs)
        tighter = self._trials(replace(found.protocol, structures=goals))
        last = self._aside(partial(plan_by_priority, tighter, found.weights)).weights
        return found._replace(weights=found.weights if last is None else last), best

    def stored(self, found: Tightened) -> tuple[Question, Evidence]:
        """The new protocol, and the proofs of its claims."""
        protocol, proofs = found.protocol, {}
        plans, known = (
            Request(protocol, self.question.max_dose).plans,
            {**self.audited, **found.proofs},
        )
        for number, (at, criterion) in enumerate(protocol.criteria * (found.status == "found")):
            if (at, criterion) in known:
                proofs[f"criterion {number}"] = known[at, criterion]
            elif not plans.rules_out(plans.read(at, criterion.stated).denied()):
                raise SolverError(
                    f"the new limits do not keep {criterion.text}. This is a bug: please report it"
                )
        proofs |= {} if found.certificate is None else {"conflict": found.certificate}
        asked = replace(self._about(protocol, protocol.criteria), command="tighten")
        return asked, Evidence(plans.statement, proofs)

    def _about(self, protocol: Protocol, criteria: Owned) -> Question:
        sources = self.question.sources
        sources += (None,) * (len(protocol.structures) - len(sources))
        return replace(self.question, protocol=protocol, sources=sources, criteria=tuple(criteria))

    def _audit(
        self, protocol: Protocol, criteria: Owned, share: float, start: Floats | None = None
    ) -> AuditResult:
        brief = replace(self.running, time_limit=max(share * self.deadline.seconds, 1e-3))
        question = self._about(protocol, criteria)
        try:
            return run_question(
                question, self.options, brief, audit_result, None, self.progress, None, start
            )
        except SweepInterrupted as cut:
            self.deadline.stop.set()
            return cast(AuditResult, cut.result)

    def _proves(self, protocol: Protocol, criteria: Owned) -> Proofs:
        if self.deadline.expired():
            return {}
        return _proofs(self._audit(protocol, criteria, _SHARE_FOR_GEOMETRY))

    def _trials(self, protocol: Protocol) -> Trials:
        return Trials(protocol, self.options.solver, self.deadline, self.question.max_dose)

    def _aside(self, work: Callable[[], Result]) -> Result:
        with using_cores(self.running.workers):
            return interruptible(work, self.deadline.stop)


def _proofs(audit: AuditResult) -> Proofs:
    """Of the criteria that it guarantees. They stay true when limits are added."""
    question, proofs = audit._state.question, audit._state.evidence().proofs
    keeps = [list(range(len(one.limits))) for one in question.protocol.structures]
    return {
        pair: proofs.get(f"criterion {at}", checker.Certificate())._replace(keeps=keeps)
        for at, (pair, check) in enumerate(zip(question.criteria, audit.criteria, strict=True))
        if check.answer == "guaranteed" and audit.status != "infeasible"
    }
