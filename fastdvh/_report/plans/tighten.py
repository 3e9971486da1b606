"""The limits that were added to a protocol, and a plan that obeys them."""

import os
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from fastdvh._core.arrays import Floats
from fastdvh._core.files import afterwards, together
from fastdvh._core.protocol import Protocol
from fastdvh._core.verdicts import Goal, has_levels, scored
from fastdvh._io.protocol.writing import write_protocol
from fastdvh._io.protocol.written import Entry, Spelt, Written
from fastdvh._planning.tightening import Tightened
from fastdvh._report.page import Page, Reported, Table
from fastdvh._report.plans.delivery import Delivery, goals_table
from fastdvh._report.plans.structures import PlannedStructure, planned_structures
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
    "Each criterion follows from its added limit alone, or was proven by an audit of this patient, "
    "which further limits cannot undo. fastdvh audit checks them all again.",
    "The plan's doses were recomputed from its weights, and judged against each limit.",
)


class Added(NamedTuple):
    """A limit, and the criterion that it guarantees. On a part, `of` is the whole structure."""

    structure: str
    limit: str
    criterion: str
    of: str | None = None
    voxels: int | None = None


class Cost(NamedTuple):
    """A structure's mean dose in the best plan under the new limits, and in that of `plan`."""

    structure: str
    tightened: float
    plan: float


@dataclass(frozen=True, eq=False)
class TightenResult(Reported):
    """What `tighten` found. `status` is found, conflict, time_limit or interrupted.

    `weights` is a plan that obeys the old limits and the `added` ones. `conflict` has criteria, or
    limits, for which no plan was found together. With `conflict_is_proven`, a certificate
    shows that there is none. `goals` scores the plan, and says at which level each goal is
    guaranteed. `cost` is what the guarantee costs each structure.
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
    _delivery: Delivery = field(repr=False)
    goals: tuple[Goal, ...] = ()
    cost: tuple[Cost, ...] = ()
    spg: float | None = None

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
        count = f"{len(self.added)} more limit{'s' * (len(self.added) != 1)}"
        own = sum(goal.guaranteed == goal.criterion for goal in self.goals)
        if own < len(self.goals):
            mild = sum(goal.guaranteed is not None for goal in self.goals) - own
            text = f"With {count}, {own} of {len(self.goals)} goals are guaranteed"
            text += f", and {mild} more at the acceptable value" * bool(mild)
            return f"{text}. A plan obeys the limits."
        if not self.added:
            return "The limits already guarantee every criterion, and a plan obeys them."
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
            self._delivery.save(folder)
            if found:
                write_protocol(folder / PROTOCOL_FILE, self._written, _REMARK)
            else:
                afterwards(partial(set_aside, folder / PROTOCOL_FILE, _REMARK))

    def _page(self) -> Page:
        rows = [
            [of or name, "all" if of is None else f"{voxels:,}", limit, criterion]
            for name, limit, criterion, of, voxels in self.added
        ]
        added = Table(["Structure", "Voxels", "Added limit", "Guarantees"], rows, (0, 2, 3))
        costs = [
            [name, f"{old:.2f} Gy", f"{new:.2f} Gy", f"{new - old:+.2f} Gy"]
            for name, new, old in self.cost
        ]
        tables = [
            added,
            Table(["Structure", "Mean before", "Mean after", "Cost"], costs, (0,)),
        ]
        tables[:0] = [goals_table(self.goals, self._delivery.protocol)] if self.goals else []
        tables = [table for table in tables if table.rows]
        notes = [_PARTS] * any(one.of for one in self.added) + self._delivery.notes()
        return Page("Tightened limits", self.summary(), (), tables, _PROOFS, notes=notes)

    def _illustrated(self, png: bytes) -> Page:
        return replace(self._page(), sections=self._delivery.sections(png))


def set_aside(path: Path, remark: str) -> None:
    """Rename an earlier run's protocol, known by its remark, which would pass for this one's."""
    with suppress(OSError, UnicodeError):
        if remark in path.read_text(encoding="utf-8"):
            path.replace(path.with_name("protocol-earlier.toml"))


def tighten_result(
    found: Tightened,
    written: Written,
    evidence: tuple[tuple[Question, Evidence], tuple[str, ...]],
    delivery: Delivery,
    best: Floats | None,
    seconds: float,
    call: Call,
) -> TightenResult:
    """`written` is the protocol before, and `best` a plan under it.

    The `evidence` is what is stored, and any conflict within the protocol's own limits.
    """
    structures, entries, added = found.protocol.structures, list(written.entries), []
    (stored, among_limits), asked = evidence, delivery.protocol
    for at, one in enumerate(structures[: len(entries) * has_levels(asked)]):
        levels = tuple(Spelt(x.text, priority=x.priority) for x in one.criteria)
        entries[at] = replace(entries[at], criteria=levels)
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
    pairs = zip(structures, asked.structures, strict=False)
    whole = [replace(one, criteria=own.criteria) for one, own in pairs]
    goals = scored(asked, found.weights)
    kept = {(structures[at].name, one.text) for at, one in found.protocol.criteria}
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
        delivery,
        tuple(goal._replace(guaranteed=_level(goal, kept)) for goal in goals),
        () if found.weights is None or best is None else tuple(_costs(asked, found.weights, best)),
        delivery.spg,
    )


def _level(goal: Goal, kept: Collection[tuple[str, str]]) -> str | None:
    return next((x for x in (goal.criterion, goal.acceptable) if (goal.structure, x) in kept), None)


def _costs(protocol: Protocol, *plans: Floats) -> Iterator[Cost]:
    for one, *doses in zip(protocol.structures, *map(protocol.doses, plans), strict=True):
        yield Cost(one.name, *(float(one.shares @ dose) for dose in doses))
