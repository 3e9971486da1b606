"""The limits that were added to a protocol, and a plan that obeys them."""

import os
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from fastdvh._core.arrays import Floats
from fastdvh._core.files import afterwards, together
from fastdvh._io.protocol.writing import write_protocol
from fastdvh._io.protocol.written import Entry, Spelt, Written
from fastdvh._planning.tightening import Tightened
from fastdvh._report.page import Page, Reported, Table
from fastdvh._report.plans.structures import PlannedStructure, plan_tables, planned_structures
from fastdvh._report.repeat import Call
from fastdvh._report.writers import versioned
from fastdvh._store.folder import claimed
from fastdvh._store.saved import NEWEST_VERSION
from fastdvh._sweep.record import Evidence, Question

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PROTOCOL_FILE = "protocol.toml"
_REMARK = "Tightened by fastdvh for one patient. On another, audit it again."
_PARTS = (
    "A limit with a number of voxels is on that part of its structure. It is a fallback, for when "
    "no plan was found with a limit on the whole."
)
_PROOFS = (
    "Each added limit guarantees its criterion whatever the geometry. The other criteria were "
    "proven by an audit, and further limits cannot undo that. fastdvh audit checks them all again.",
    "The plan's doses were recomputed from its weights, and judged against each limit.",
)


class Added(NamedTuple):
    """A limit, and the criterion that it guarantees. On a part, `of` is the whole structure."""

    structure: str
    limit: str
    criterion: str
    of: str | None = None
    voxels: int | None = None


@dataclass(frozen=True, eq=False)
class TightenResult(Reported):
    """What `tighten` found. `status` is found, conflict, time_limit or interrupted.

    `weights` is a plan that obeys the old limits and the `added` ones. `conflict` has criteria, or
    limits, for which no plan was found together. With `conflict_is_proven`, a certificate
    shows that there is none.
    """

    status: str
    added: tuple[Added, ...]
    weights: Floats | None = field(repr=False)
    conflict: tuple[str, ...]
    conflict_is_proven: bool
    seconds: float
    structures: tuple[PlannedStructure, ...] = field(repr=False)
    _written: Written = field(repr=False)
    _call: Call = field(repr=False)
    _stored: tuple[Question, Evidence] = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        """The document that ``--json`` writes."""
        return versioned(self, "structures") | {"format_version": NEWEST_VERSION}

    def summary(self) -> str:
        """The finding, in one sentence."""
        if self.status == "time_limit":
            return "No plan that meets the criteria was found in time. Raise --time-limit."
        if self.status == "interrupted":
            return "No plan that meets the criteria had been found when the run was interrupted."
        if self.status == "conflict":
            how = "No plan meets" if self.conflict_is_proven else "No plan was found that meets"
            return f"{how} these together, within the limits: {'; '.join(self.conflict)}."
        if not self.added:
            return "The limits already guarantee every criterion, and a plan obeys them."
        count = f"{len(self.added)} more limit{'s' * (len(self.added) > 1)}"
        return f"With {count}, every criterion is guaranteed, and a plan obeys them all."

    def plot(self) -> "Figure":
        """The plan's DVHs."""
        from fastdvh._report.plans.plots import plot_dvhs

        return plot_dvhs(self.structures, "Gy")

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write ``tighten.json``, ``.png`` and ``.html``, and any new ``protocol.toml``."""
        folder, question, found = Path(folder), self._stored[0], self.status == "found"
        kept = [
            {
                "structure": question.protocol.structures[at].name,
                "criterion": one.text,
                "answer": "guaranteed",
            }
            for at, one in question.protocol.criteria * found
        ]
        stored = {"max_dose": question.max_dose, "reading": "upper", "criteria": kept}
        with claimed(folder, question) as held, together():
            held.write(self.to_dict() | stored, *self._stored)
            self._write_page(folder / "tighten", self._call)
            if found:
                write_protocol(folder / PROTOCOL_FILE, self._written, _REMARK)
            else:
                afterwards(partial(_set_aside, folder / PROTOCOL_FILE))

    def _page(self) -> Page:
        rows = [
            [of or name, "all" if of is None else f"{voxels:,}", limit, criterion]
            for name, limit, criterion, of, voxels in self.added
        ]
        added = Table(["Structure", "Voxels", "Added limit", "Guarantees"], rows, (0, 2, 3))
        criteria = plan_tables(self.structures, "Gy")[-1:] * (self.weights is not None)
        tables = [added] * bool(rows) + criteria
        notes = [_PARTS] * any(one.of for one in self.added)
        return Page("Tightened limits", self.summary(), (), tables, _PROOFS, notes=notes)


def _set_aside(path: Path) -> None:
    """An earlier run's protocol would pass for this one's."""
    with suppress(OSError, UnicodeError):
        if _REMARK in path.read_text(encoding="utf-8"):
            path.replace(path.with_name("protocol-earlier.toml"))


def tighten_result(
    found: Tightened,
    written: Written,
    among_limits: tuple[str, ...],
    stored: tuple[Question, Evidence],
    seconds: float,
    call: Call,
) -> TightenResult:
    """`written` is the protocol before, and `among_limits` any conflict within its own limits."""
    structures, entries, added = found.protocol.structures, list(written.entries), []
    for on, limit, owner, criterion in found.added:
        count = None if on.name == structures[owner].name else on.matrix.voxels
        if count is None:
            own = entries[owner]
            entries[owner] = replace(own, limits=(*own.limits, Spelt(limit.text)))
        else:
            limits = (Spelt(limit.text),)
            entries.append(Entry(on.name, limits=limits, parent=on.parent, voxels=on.voxels))
        of = None if count is None else structures[owner].name
        added.append(Added(on.name, limit.text, criterion.text, of, count))
    whole = structures[: len(written.entries)]
    return TightenResult(
        found.status,
        tuple(added),
        found.weights,
        among_limits or tuple(f"{structures[at].name} {one.text}" for at, one in found.conflict),
        found.certificate is not None,
        seconds,
        tuple(planned_structures(whole, found.weights, found.protocol.highest_dose)),
        replace(written, entries=tuple(entries)),
        call,
        stored,
    )
