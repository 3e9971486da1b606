"""A plan, in the user's unit."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from fastdvh._core.arrays import Floats
from fastdvh._core.errors import SolverError
from fastdvh._core.files import together
from fastdvh._core.objective import aims_of, objective_of
from fastdvh._core.protocol import Protocol
from fastdvh._core.status import Status
from fastdvh._core.verdicts import Goal, scored
from fastdvh._planning.conflict import Conflict
from fastdvh._planning.request import Outcome, Proof, Request
from fastdvh._report.page import Page, Reported
from fastdvh._report.plans.delivery import Delivery, goals_notes, goals_table, goals_text
from fastdvh._report.plans.structures import (
    PlannedStructure,
    PlanPoint,
    plan_tables,
    planned_structures,
)
from fastdvh._report.repeat import Call
from fastdvh._report.words import dose_text, titled
from fastdvh._report.writers import versioned, write_table
from fastdvh._store.folder import claimed
from fastdvh._store.saved import NEWEST_VERSION
from fastdvh._sweep.brackets import proof_name
from fastdvh._sweep.record import Evidence, Question

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RECHECKED = (
    "The plan's doses were recomputed from its weights and the matrices as given, and judged "
    "against each true limit, to 2.5e-7 of the maximum dose."
)
_ENVELOPE = (
    "The envelope is the exact bound without geometry: no dose within these limits passes it."
)
_SOLVERS_BOUND = "The solver finds that no plan is below {}, but that has no certificate."
_BOUNDS = (
    "That no plan is below the bound, or that none exists, follows from stored multipliers for the "
    "limits as typed. fastdvh verify rechecks them with no solver."
)


@dataclass(frozen=True, eq=False)
class PlanResult(Reported):
    """What `plan` found. ``matrix @ weights`` is a structure's dose.

    `objective` is the first organ's mean dose, and no plan has less than `bound`. If the request is
    infeasible, `conflict` has limits that cannot hold together, and `conflict_is_smallest` says
    whether there was time to show that no fewer do. Under a protocol, `organs` has every
    structure, and there is no `target`. `proof` says what gave the bound.

    `goals` scores the plan on each criterion. A plan by priority has the status found, and no
    `bound`. Its `objective` is the weighted sum that it minimised last. `spg` is the sum of
    positive gradients, if the case gives its beamlets' places.

    The bound and an infeasible status always have a certificate. `solver_bound` is a MIP's own
    bound, which has none. Where a solver finds no plan and no certificate bears that out, the
    status is undecided, and `solver_view` is ``"infeasible"``.
    """

    status: Status
    objective: float | None
    bound: float | None
    weights: Floats | None = field(repr=False)
    unit: str | None
    target_dose: tuple[float, float] | None
    organs: tuple[PlannedStructure, ...]
    target: PlannedStructure | None
    conflict: tuple[str, ...]
    conflict_is_smallest: bool
    seconds: float
    _call: Call = field(repr=False)
    proof: str = "lagrangian"
    solver_bound: float | None = None
    solver_view: str | None = None
    _stored: tuple[Question, Evidence] | None = field(default=None, repr=False)
    goals: tuple[Goal, ...] = ()
    spg: float | None = None
    _delivery: Delivery | None = field(default=None, repr=False)

    def to_dict(self) -> dict[str, Any]:
        """The document that ``--json`` writes."""
        return versioned(self) | {"format_version": NEWEST_VERSION, "reading": "upper"}

    def summary(self) -> str:
        """The finding, in one sentence."""
        if self.status == "infeasible":
            if len(self.conflict) == 1:
                return f"Infeasible: no plan keeps {self.conflict[0]}, even with no other limit."
            fewest = "" if self.conflict_is_smallest else " (fewer may conflict)"
            return f"Infeasible: these cannot hold together: {'; '.join(self.conflict)}{fewest}."
        if self.status == "undecided":
            return "Undecided: the solver finds no plan, but no certificate bears that out."
        if self.objective is None:
            if self.status == "interrupted":
                return "No plan had been found when the run was interrupted."
            if self.status == "stalled":
                return "No plan was found that meets every point of the DVH, and there may be none."
            return "No plan was found in time. Raise --time-limit."
        if self._is_by_priority:
            ended = {"found": "", "interrupted": " The run was interrupted."}
            found = goals_text(self.goals) if self.goals else "The plan obeys every limit."
            return found + ended.get(self.status, " The time ran out, so raise --time-limit.")
        mean = f"gives {self.organs[0].name} a mean dose of {dose_text(self.objective, self.unit)}"
        met = [criterion.met for organ in self.organs for criterion in organ.criteria]
        criteria = f" It meets {sum(map(bool, met))} of {len(met)} criteria." * bool(met)
        if self.status == "optimal":
            target = "the target in range and " * (self.target is not None)
            return f"The best plan {mean}, with {target}every limit met.{criteria}"
        least = dose_text(self.bound or 0.0, self.unit)
        cut_short = self.status in ("time_limit", "interrupted")
        which = "The best plan found in time" if cut_short else "This plan"
        return f"{which} meets every limit and {mean}; none is below {least}.{criteria}"

    def plot(self) -> "Figure":
        """The plan's DVHs, each organ's inside its envelope."""
        from fastdvh._report.plans.plots import plot_dvhs, plot_plan

        if self.target is None or self.target_dose is None:
            return plot_dvhs(self.organs, self.unit)
        return plot_plan(self.organs, self.target, self.target_dose, self.unit)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write ``plan.json``, ``.csv``, ``.png`` and ``.html``, and what `verify` needs."""
        stem, structures = Path(folder, "plan"), self._structures
        rows = ({"structure": s.name} | point._asdict() for s in structures for point in s.points)
        assert self._stored is not None
        with claimed(stem.parent, self._stored[0]) as held, together():
            held.write(self.to_dict() | {"max_dose": self._stored[0].max_dose}, *self._stored)
            columns = "structure", *PlanPoint._fields
            write_table(stem.with_suffix(".csv"), columns, rows, NEWEST_VERSION)
            self._write_page(stem, self._call)
            if self._delivery is not None:
                self._delivery.save(stem.parent)

    def _page(self) -> Page:
        limits, proofs = [], [_RECHECKED, _BOUNDS]
        if self.target is not None and self.target_dose is not None:
            limits.append(_range_text(self.target.name, *self.target_dose, self.unit))
            limits += ["those in the table"] * any(one.limits for one in self._structures)
            proofs.insert(1, _ENVELOPE)
        above = (self.solver_bound or 0.0) > 1.001 * (self.bound or 0.0)
        tables = plan_tables(self._structures, self.unit)
        notes = [_SOLVERS_BOUND.format(dose_text(self.solver_bound or 0.0, self.unit))] * above
        if self._delivery is not None:
            tables = (
                [goals_table(self.goals, self._delivery.protocol), *tables]
                if self.goals
                else tables
            )
            notes += goals_notes(self.goals) + self._delivery.notes()
        return Page(
            title="Plan by priority"
            if self._is_by_priority
            else titled("Plan", self.organs[0].name),
            finding=self.summary(),
            limits=limits,
            tables=tables,
            proofs=proofs,
            notes=notes,
        )

    def _illustrated(self, png: bytes) -> Page:
        if self._delivery is None or self.target is not None:
            return self._page()
        return replace(self._page(), sections=self._delivery.sections(png))

    @property
    def _is_by_priority(self) -> bool:
        return bool(self._stored and self._stored[0].options.get("by_priority"))

    @property
    def _structures(self) -> tuple[PlannedStructure, ...]:
        return self.organs if self.target is None else (*self.organs, self.target)


class Found(NamedTuple):
    """What a planner found. Its proofs are about the `request`, and `goals` has them by number."""

    request: Request
    outcome: Outcome
    proof: Proof | None = None
    conflict: Conflict = Conflict(())
    goals: Mapping[int, Proof] = {}


def plan_result(
    question: Question,
    found: Found,
    delivery: Delivery,
    target_dose: tuple[float, float] | None,
    seconds: float,
    call: Call,
) -> PlanResult:
    """An outcome as a result. With a `target_dose`, the last structure is the target."""
    (request, outcome, proof, conflict, best), unit = found, question.unit
    plans, goals = request.plans, list(scored(question.protocol, outcome.weights))
    organs, target = planned(question.protocol, outcome.weights, request.max_dose, target_dose)
    texts, proofs, bound, objective = tuple[str, ...](), {}, None, organs[0].mean_dose
    if outcome.status == "infeasible" and conflict.certificate is not None:
        texts, proofs = (
            conflict_texts(conflict, request.protocol, target_dose, unit),
            {"conflict": conflict.certificate},
        )
    elif proof is not None:
        bound, proofs = proof.bound, {"bound": proof.certificate}
    elif question.options["by_priority"] and outcome.weights is not None:
        objective = objective_of(question.protocol, aims_of(question.protocol), outcome.weights)
        proofs = {f"goal {number}": own.certificate for number, own in best.items()}
        for number, own in best.items():
            goals[number] = goals[number]._replace(best_possible=own.bound)
    elif objective is not None:
        bound = 0.0
    if (
        outcome.weights is not None
        and objective is not None
        and bound is not None
        and bound > objective
    ):
        as_typed = plans.fault(outcome.weights, plans.doses(outcome.weights), 0.0) is None
        if as_typed and bound > objective + 1e-9 * plans.unit:
            raise SolverError("a plan is below its proven bound. This is a bug: please report it")
        bound = objective  # The plan uses its tolerance, and a lower bound is no less true.
    witnesses = conflict.witnesses * conflict.smallest
    return PlanResult(
        status=outcome.status,
        objective=objective,
        bound=bound,
        weights=outcome.weights,
        unit=unit,
        target_dose=target_dose,
        organs=organs,
        target=target,
        conflict=texts,
        conflict_is_smallest=conflict.smallest,
        seconds=seconds,
        proof=proof_name(next(iter(proofs.values()))) if proofs else "lagrangian",
        solver_bound=outcome.solver_bound,
        solver_view="infeasible" if outcome.status == "undecided" else None,
        _call=call,
        _stored=(
            replace(question, protocol=request.protocol),
            Evidence(plans.statement, proofs, witnesses),
        ),
        goals=tuple(goals),
        spg=delivery.spg,
        _delivery=delivery,
    )


def planned(
    protocol: Protocol,
    weights: Floats | None,
    max_dose: float,
    target_dose: tuple[float, float] | None,
) -> tuple[tuple[PlannedStructure, ...], PlannedStructure | None]:
    """The organs under a plan, and any target."""
    structures = list(protocol.structures)
    if target_dose is not None:
        structures[-1] = replace(structures[-1], limits=structures[-1].limits[2:])
    organs = tuple(planned_structures(structures, weights, max_dose))
    return (organs, None) if target_dose is None else (organs[:-1], organs[-1])


def conflict_texts(
    conflict: Conflict,
    protocol: Protocol,
    target_dose: tuple[float, float] | None,
    unit: str | None,
) -> tuple[str, ...]:
    """Its limits, after any target's range."""
    name = protocol.structures[-1].name
    return (
        *([_range_text(name, *target_dose, unit)] if target_dose else ()),
        *conflict.texts(protocol),
    )


def _range_text(name: str, low: float, high: float, unit: str | None) -> str:
    return f"{name} from {low:g} to {dose_text(high, unit)}"
