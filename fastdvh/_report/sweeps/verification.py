"""The outcome of rechecking a saved result."""

from dataclasses import dataclass
from typing import Any

from fastdvh._core.documents import plain
from fastdvh._report.words import dose_text


@dataclass(frozen=True)
class PointCheck:
    """The checks at one threshold. With `solver_only`, only a solver vouches for the bound."""

    tau: float
    proof: str | None
    solver_only: bool
    faults: tuple[str, ...]
    structure: str | None = None  # in an audit


@dataclass(frozen=True)
class Verification:
    """What `verify` found. It passed if there are no `faults`. `proven` has its claims."""

    points: tuple[PointCheck, ...]
    _general_faults: tuple[str, ...]
    notes: tuple[str, ...]
    unit: str | None
    proven: tuple[str, ...] = ()

    @property
    def faults(self) -> tuple[str, ...]:
        """Every check that failed."""
        return self._general_faults + tuple(
            f"at {self._place(point)}: {fault}" for point in self.points for fault in point.faults
        )

    @property
    def passed(self) -> bool:
        """Whether every check passed."""
        return not self.faults

    @property
    def solver_only(self) -> tuple[float, ...]:
        """The thresholds whose bound rests on the solver's word alone."""
        return tuple(point.tau for point in self.points if point.solver_only)

    def _place(self, point: PointCheck) -> str:
        return dose_text(point.tau, self.unit) + f" in {point.structure}" * bool(point.structure)

    def __bool__(self) -> bool:
        return self.passed

    def to_dict(self) -> dict[str, Any]:
        """The document that ``--json`` writes."""
        names = ("passed", "faults", "solver_only", "notes", "points", "proven")
        return {name: plain(getattr(self, name)) for name in names}

    def summary(self) -> str:
        """The outcome in words."""
        if not self.passed:
            return "\n".join(["Verification FAILED.", *(f"- {fault}" for fault in self.faults)])
        count, rest = len(self.points), self.solver_only
        lines = [
            "Verified: every plan obeys the limits and gives its attained value.",
            *(f"- {claim}" for claim in self.proven),
            *[f"{count - len(rest)} of {count} bounds were derived again with no solver."]
            * bool(count),
        ]
        if rest:
            doses = ", ".join(self._place(point) for point in self.points if point.solver_only)
            lines.append(f"The bounds at {doses} rest on the solver's word alone.")
        return "\n".join([*lines, *self.notes])
