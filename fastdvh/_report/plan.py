"""A plan, in the user's unit."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._core.dvh import DVH
from fastdvh._core.text import for_csv
from fastdvh._planning.rules import most_volume, value_of
from fastdvh._planning.solving import Outcome, Status
from fastdvh._planning.structures import Request, Structure
from fastdvh._report.page import Page, Reported, Table
from fastdvh._report.repeat import Call
from fastdvh._report.words import dose_text, percent, titled
from fastdvh._report.writers import FORMAT_VERSION, write_figure, write_json, write_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STEPS = 200
_PROOFS = (
    "The plan's doses were recomputed from its weights and the matrices as given, and judged "
    "against each true limit, to 2.5e-7 of the maximum dose.",
    "The envelope is the exact bound without geometry: no dose within these limits passes it.",
    "That no plan is better, or that none exists, is the solver's word on a relaxation.",
)


class PlanPoint(NamedTuple):
    """A structure's DVH at one dose, and the most that its limits allow."""

    tau: float
    reference: float | None
    planned: float | None
    upper: float | None


class PlanLimit(NamedTuple):
    """A limit as it would be typed, and the plan's value: a volume for V, and else a dose."""

    limit: str
    value: float | None


@dataclass(frozen=True)
class PlannedStructure:
    """One structure under a plan. Its doses are None if there is no plan."""

    name: str
    min_dose: float | None
    mean_dose: float | None
    max_dose: float | None
    limits: tuple[PlanLimit, ...]
    points: tuple[PlanPoint, ...] = field(repr=False)
    reference: DVH | None = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        """As JSON."""
        return {name: value for name, value in vars(self).items() if name != "reference"} | {
            "limits": [limit._asdict() for limit in self.limits],
            "points": [point._asdict() for point in self.points],
        }


@dataclass(frozen=True, eq=False)
class PlanResult(Reported):
    """What `plan` found. ``matrix @ weights`` is a structure's dose.

    `objective` is the first organ's mean dose, and no plan has less than `bound`. If the request is
    infeasible, `conflict` has limits that cannot hold together, and `conflict_is_smallest` says
    whether there was time to show that no fewer do.
    """

    status: Status
    objective: float | None
    bound: float | None
    weights: Floats | None = field(repr=False)
    unit: str | None
    target_dose: tuple[float, float]
    organs: tuple[PlannedStructure, ...]
    target: PlannedStructure
    conflict: tuple[str, ...]
    conflict_is_smallest: bool
    seconds: float
    _call: Call = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        """The document that ``--json`` writes."""
        return {
            "format_version": FORMAT_VERSION,
            "reading": "upper",
            **{name: value for name, value in vars(self).items() if name != "_call"},
            "weights": None if self.weights is None else self.weights.tolist(),
            "target_dose": list(self.target_dose),
            "organs": [organ.to_dict() for organ in self.organs],
            "target": self.target.to_dict(),
            "conflict": list(self.conflict),
        }

    def summary(self) -> str:
        """The finding, in one sentence."""
        if self.status == "infeasible":
            if len(self.conflict) == 1:
                return f"Infeasible: no plan keeps {self.conflict[0]}, even with no other limit."
            fewest = "" if self.conflict_is_smallest else " (the time ran out; fewer may conflict)"
            return f"Infeasible: these cannot hold together: {'; '.join(self.conflict)}{fewest}."
        if self.objective is None:
            return "No plan was found in time. Raise --time-limit."
        mean = f"gives {self.organs[0].name} a mean dose of {dose_text(self.objective, self.unit)}"
        if self.status == "optimal":
            return f"The best plan {mean}, with the target in range and every limit met."
        least = dose_text(self.bound or 0.0, self.unit)
        return f"The best plan found in time meets every limit and {mean}; none is below {least}."

    def plot(self) -> "Figure":
        """The plan's DVHs, each organ's inside its envelope."""
        from fastdvh._report.planning_plots import plot_plan

        return plot_plan(self)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write ``plan.json``, ``.csv``, ``.png`` and ``.html``."""
        folder = Path(folder)
        rows = [
            {"structure": for_csv(one.name)} | point._asdict()
            for one in (*self.organs, self.target)
            for point in one.points
        ]
        write_json(folder / "plan.json", self.to_dict())
        write_table(folder / "plan.csv", ("structure", *PlanPoint._fields), rows)
        write_figure(folder / "plan.png", self.plot())
        self._write_page(folder / "plan", self._call)

    def _page(self) -> Page:
        def dose(value: float | None) -> str:
            return "-" if value is None else dose_text(value, self.unit)

        structures = (*self.organs, self.target)
        doses = [[s.name, *map(dose, (s.min_dose, s.mean_dose, s.max_dose))] for s in structures]
        limits = [
            [s.name, text, percent(value) if text[0] in "Vv" else dose(value)]
            for s in structures
            for text, value in s.limits
        ]
        tables = [Table(["Structure", "Minimum", "Mean", "Maximum"], doses, (0,))]
        tables *= self.weights is not None
        tables += [Table(["Structure", "Limit", "Plan"], limits, (0, 1))] * bool(limits)
        listed = ["those in the table"] * bool(limits)
        return Page(
            title=titled("Plan", self.organs[0].name),
            finding=self.summary(),
            limits=[_range_text(self.target.name, *self.target_dose, self.unit), *listed],
            tables=tables,
            proofs=_PROOFS,
        )


def plan_result(
    request: Request, outcome: Outcome, unit: str | None, seconds: float, call: Call
) -> PlanResult:
    """An outcome as a result."""
    weights, structures = outcome.weights, request.structures
    doses = [None if weights is None else one.dose(weights) for one in structures]
    end = 1.02 * max([request.high, *(float(dose.max()) for dose in doses if dose is not None)])
    *organs, target = (
        _planned(one, dose, end, organ=one is not structures[-1])
        for one, dose in zip(structures, doses, strict=True)
    )
    conflict = [f"{structures[s].name} {structures[s].rules[r].text}" for s, r in outcome.conflict]
    if outcome.status == "infeasible":
        conflict.insert(0, _range_text(target.name, request.low, request.high, unit))
    return PlanResult(
        status=outcome.status,
        objective=organs[0].mean_dose,
        bound=outcome.bound,
        weights=weights,
        unit=unit,
        target_dose=(request.low, request.high),
        organs=tuple(organs),
        target=target,
        conflict=tuple(conflict),
        conflict_is_smallest=outcome.smallest,
        seconds=seconds,
        _call=call,
    )


def _range_text(name: str, low: float, high: float, unit: str | None) -> str:
    return f"{name} from {low:g} to {dose_text(high, unit)}"


def _planned(one: Structure, dose: Floats | None, end: float, *, organ: bool) -> PlannedStructure:
    taus = np.linspace(0, end, _STEPS + 1)
    unknown = planned = [None] * taus.size
    low = mean = high = None
    if dose is not None:
        between = np.bincount(np.searchsorted(taus, dose, "right"), one.shares, taus.size + 1)
        planned = np.minimum(np.cumsum(between[::-1])[::-1][1:], 1.0).tolist()
        low, mean, high = float(dose.min()), float(one.shares @ dose), float(dose.max())
    upper = most_volume(one.rules, taus).tolist() if organ and one.rules else unknown
    volumes = unknown if one.reference is None else one.reference.volume_at(taus).tolist()
    limits = tuple(
        PlanLimit(rule.text, None if dose is None else value_of(rule, dose, one.shares))
        for rule in one.rules
    )
    points = tuple(map(PlanPoint, taus.tolist(), volumes, planned, upper))
    return PlannedStructure(one.name, low, mean, high, limits, points, one.reference)
