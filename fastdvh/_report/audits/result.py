"""The result of an audit."""

import os
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fastdvh._core.documents import document, plain
from fastdvh._core.forms import OVER
from fastdvh._planning.checks import Check
from fastdvh._report.audits.bands import Band, bands_of
from fastdvh._report.audits.text import audit_page, finding, illustrated
from fastdvh._report.page import Page
from fastdvh._report.repeat import Call
from fastdvh._report.sweeps.run import RunResult, RunState
from fastdvh._report.writers import write_table
from fastdvh._store.folder import save_sweep
from fastdvh._store.saved import NEWEST_VERSION
from fastdvh._sweep.record import Evidence, Question, SweepPoint

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLUMNS = ("structure", "criterion", "understood", "answer", "attained", "proven", "proof")


@dataclass(frozen=True, eq=False)
class AuditResult(RunResult):
    """What `audit` found: a `Check` for each of the `criteria`, in the protocol's order.

    `protocol` has each structure's limits. If no plan obeys them, `status` is infeasible, and
    `conflict` has some that cannot hold together. If only a solver finds that, `status` is
    undecided and `solver_view` is ``"infeasible"``. `points` are the brackets behind the answers.
    """

    criteria: tuple[Check, ...]
    status: str
    protocol: dict[str, tuple[str, ...]]
    conflict: tuple[str, ...]
    seconds: dict[str, float]
    points: tuple[SweepPoint, ...] = field(repr=False)
    _state: RunState = field(repr=False)
    _call: Call | None = field(repr=False)
    solver_view: str | None = None

    def to_dict(self) -> dict[str, Any]:
        """The document that ``--json`` writes."""
        question = self._state.question
        asked = ("reading", "max_dose", "unit")
        own = document(self, "points") | {"history": plain(self._state.history)}
        return {"format_version": NEWEST_VERSION} | {x: getattr(question, x) for x in asked} | own

    def summary(self) -> str:
        """How many criteria have each answer."""
        return finding(self._state)

    def plot(self) -> "Figure":
        """Each structure's band of possible DVHs, with its criteria marked."""
        from fastdvh._report.audits.plot import plot_bands

        return plot_bands(self._bands, feasible=self.points[0].proven is not None)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write ``audit.json``, ``.csv``, ``.png`` and ``.html``, and what `verify` needs."""
        folder, stored = Path(folder), self._stored()
        save_sweep(folder, *stored)
        write_table(
            folder / "audit.csv", _COLUMNS, stored[0]["criteria"], stored[0]["format_version"]
        )
        self._write_page(folder / "audit", self._call)

    def _stored(self) -> tuple[dict[str, Any], Question, Evidence]:
        question, evidence = self._state.question, self._state.evidence()
        goals, names = question.goals, [one.name for one in question.protocol.structures]
        places = zip(self.points, goals.blocks.tolist(), goals.sides.tolist(), strict=True)
        points = [
            point.to_dict()
            | {"structure": names[block], "side": "over" if side == OVER else "under"}
            for point, block, side in places
        ]
        return self.to_dict() | {"formulation": "threshold", "points": points}, question, evidence

    def _page(self) -> Page:
        return audit_page(self._state)

    def _illustrated(self, png: bytes) -> Page:
        return illustrated(self._state, self._bands, png)

    @cached_property
    def _bands(self) -> list[Band]:
        return bands_of(self._state)


def audit_result(state: RunState, call: Call | None = None) -> AuditResult:
    """The state of an audit as a result."""
    ended = {point.status for point in state.points} - {"optimal", "gap_reached"}
    status = "optimal"
    if any(check.answer == "undecided" for check in state.checks):
        status = min(ended, default="interrupted" if state.interrupted else "stalled")
    protocol = state.question.protocol.texts()
    return AuditResult(
        state.checks,
        status,
        protocol,
        state.conflict,
        state.seconds,
        state.points,
        state,
        call,
        state.solver_view,
    )
