"""A plan, in the user's unit."""

import os
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fastdvh._core.arrays import Floats
from fastdvh._core.status import Status
from fastdvh._planning.conflict import Conflict
from fastdvh._planning.request import Outcome, Request
from fastdvh._report.page import Page, Reported
from fastdvh._report.plans.structures import (
    PlannedStructure,
    PlanPoint,
    plan_tables,
    planned_structures,
)
from fastdvh._report.repeat import Call
from fastdvh._report.words import dose_text, titled
from fastdvh._report.writers import versioned, write_result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RECHECKED = (
    "The plan's doses were recomputed from its weights and the matrices as given, and judged "
    "against each true limit, to 2.5e-7 of the maximum dose."
)
_ENVELOPE = (
    "The envelope is the exact bound without geometry: no dose within these limits passes it."
)
_BOUNDS = {
    "solver": "That no plan is better, or that none exists, is the solver's word on a relaxation.",
    "lagrangian": "That no plan is below the bound, or that none exists, follows from Lagrange "
    "multipliers, valued in double precision with no solver.",
}


@dataclass(frozen=True, eq=False)
class PlanResult(Reported):
    """What `plan` found. ``matrix @ weights`` is a structure's dose.

    `objective` is the first organ's mean dose, and no plan has less than `bound`. If the request is
    infeasible, `conflict` has limits that cannot hold together, and `conflict_is_smallest` says
    whether there was time to show that no fewer do. Under a protocol, `organs` has every
    structure, and there is no `target`. `proof` says what gave the bound.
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
    proof: str = "solver"

    def to_dict(self) -> dict[str, Any]:
        """The document that ``--json`` writes."""
        return versioned(self) | {"reading": "upper"}

    def summary(self) -> str:
        """The finding, in one sentence."""
        if self.status == "infeasible":
            if len(self.conflict) == 1:
                return f"Infeasible: no plan keeps {self.conflict[0]}, even with no other limit."
            fewest = "" if self.conflict_is_smallest else " (fewer may conflict)"
            return f"Infeasible: these cannot hold together: {'; '.join(self.conflict)}{fewest}."
        if self.objective is None:
            if self.status == "stalled":
                return "No plan was found that meets every point of the DVH, and there may be none."
            return "No plan was found in time. Raise --time-limit."
        mean = f"gives {self.organs[0].name} a mean dose of {dose_text(self.objective, self.unit)}"
        met = [criterion.met for organ in self.organs for criterion in organ.criteria]
        criteria = f" It meets {sum(map(bool, met))} of {len(met)} criteria." * bool(met)
        if self.status == "optimal":
            target = "the target in range and " * (self.target is not None)
            return f"The best plan {mean}, with {target}every limit met.{criteria}"
        least = dose_text(self.bound or 0.0, self.unit)
        which = "The best plan found in time" if self.status == "time_limit" else "This plan"
        return f"{which} meets every limit and {mean}; none is below {least}.{criteria}"

    def plot(self) -> "Figure":
        """The plan's DVHs, each organ's inside its envelope."""
        from fastdvh._report.plans.plots import plot_dvhs, plot_plan

        if self.target is None or self.target_dose is None:
            return plot_dvhs(self.organs, self.unit)
        return plot_plan(self.organs, self.target, self.target_dose, self.unit)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write ``plan.json``, ``.csv``, ``.png`` and ``.html``."""
        stem, structures = Path(folder, "plan"), self._structures
        rows = ({"structure": s.name} | point._asdict() for s in structures for point in s.points)
        write_result(stem, self.to_dict(), ("structure", *PlanPoint._fields), rows)
        self._write_page(stem, self._call)

    def _page(self) -> Page:
        limits, proofs = [], [_RECHECKED, _BOUNDS[self.proof]]
        if self.target is not None and self.target_dose is not None:
            limits.append(_range_text(self.target.name, *self.target_dose, self.unit))
            limits += ["those in the table"] * any(one.limits for one in self._structures)
            proofs.insert(1, _ENVELOPE)
        return Page(
            title=titled("Plan", self.organs[0].name),
            finding=self.summary(),
            limits=limits,
            tables=plan_tables(self._structures, self.unit),
            proofs=proofs,
        )

    @property
    def _structures(self) -> tuple[PlannedStructure, ...]:
        return self.organs if self.target is None else (*self.organs, self.target)


def plan_result(
    request: Request,
    outcome: Outcome,
    conflict: Conflict,
    target_dose: tuple[float, float] | None,
    unit: str | None,
    seconds: float,
    call: Call,
) -> PlanResult:
    """An outcome as a result. With a `target_dose`, the last structure is the target."""
    weights = None if outcome.plan is None else request.problem.user_weights(outcome.plan)
    structures = list(request.protocol.structures)
    if target_dose is not None:
        structures[-1] = replace(structures[-1], limits=structures[-1].limits[2:])
    organs = list(planned_structures(structures, weights, request.max_dose))
    texts = conflict.texts(request.protocol) if outcome.status == "infeasible" else ()
    target = None if target_dose is None else organs.pop()
    if target is not None and target_dose is not None and outcome.status == "infeasible":
        texts = (_range_text(target.name, *target_dose, unit), *texts)
    objective, bound = organs[0].mean_dose, outcome.bound and outcome.bound * request.max_dose
    return PlanResult(
        status=outcome.status,
        objective=objective,
        bound=bound if bound is None or objective is None else min(bound, objective),
        weights=weights,
        unit=unit,
        target_dose=target_dose,
        organs=tuple(organs),
        target=target,
        conflict=texts,
        conflict_is_smallest=conflict.smallest,
        seconds=seconds,
        proof=outcome.proof,
        _call=call,
    )


def _range_text(name: str, low: float, high: float, unit: str | None) -> str:
    return f"{name} from {low:g} to {dose_text(high, unit)}"
