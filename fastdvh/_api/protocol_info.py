"""What was understood of a protocol, row by row, and what was left out."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from fastdvh._api.cases import CaseLike, matched
from fastdvh._core.errors import InputError
from fastdvh._core.words import Units
from fastdvh._io.names import choose
from fastdvh._io.privacy import hider
from fastdvh._io.protocol.binding import asking, structure_of, units_of, with_units
from fastdvh._io.protocol.goals import goals_in
from fastdvh._io.protocol.written import Entry, Note, Spelt, Written, hiding

_ROLES = {"limits": "limit", "criteria": "criterion", "minimise": "minimise"}


@dataclass(frozen=True)
class ProtocolRow:
    """A limit, a criterion or a quantity to minimise. `read_as` is in Gy and percent.

    That is None where it needs a volume or a prescription that is not known, which `fault` says.
    """

    place: str
    role: str
    text: str
    read_as: str | None = None
    acceptable: str | None = None
    priority: int | None = None
    fault: str | None = None


@dataclass(frozen=True)
class AskedOf:
    """What a protocol asks of one structure. `in_case` is its name in the case, if that has it."""

    name: str
    in_case: str | None
    rows: tuple[ProtocolRow, ...]
    aliases: tuple[str, ...]
    optional: bool
    derived: str | None
    prescription: float | None
    volume: float | None  # in cc


@dataclass(frozen=True)
class ProtocolInfo:
    """`missing` has the structures that the case lacks, and is None with no case."""

    structures: tuple[AskedOf, ...]
    left_out: tuple[Note, ...]
    notes: tuple[Note, ...]
    missing: tuple[str, ...] | None
    prescription: float | None
    fractions: int | None
    max_weight: float | None
    max_spg: float | None


def describe_protocol(written: Written, case: CaseLike | None, only: str | None) -> ProtocolInfo:
    """Every structure, or `only` one."""
    hide, bound = hider(written.patient), dict[str, tuple[Entry, Units]]()
    if case is not None and written.entries:
        with matched(case, written, None, skip_missing=True) as (found, read, _, hide):
            bound = {str(entry.called): (entry, Units()) for entry in found.entries}
            found = with_units(asking(found, first=False), read)
            for entry in found.entries:
                bound[str(entry.called)] = entry, units_of(found, entry, structure_of(entry, read))
    with hiding(hide):
        asked = [_asked_of(x, written, bound.get(hide(x.name)), hide) for x in written.entries]
        missing = tuple(one.name for one in asked if one.in_case is None and one.rows)
        if only is not None:
            asked = [asked[choose([one.name for one in asked], hide(only))]]
    return ProtocolInfo(
        tuple(asked),
        tuple(note for note in written.notes if note.left_out),
        tuple(note for note in written.notes if not note.left_out),
        None if case is None else missing,
        written.prescription,
        written.fractions,
        written.max_weight,
        written.max_spg,
    )


def _asked_of(
    entry: Entry, written: Written, bound: tuple[Entry, Units] | None, hide: Callable[[str], str]
) -> AskedOf:
    own, units = bound or (entry, Units(entry.prescription or written.prescription, entry.volume))
    rows = (_row(spelt, role, units) for key, role in _ROLES.items() for spelt in getattr(own, key))
    derived = _derivation(entry)
    return AskedOf(
        hide(entry.name),
        own.name if bound else None,
        tuple(rows),
        tuple(map(hide, entry.aliases)),
        entry.optional,
        derived and hide(derived),
        entry.prescription,
        units.volume,
    )


def _row(spelt: Spelt, role: str, units: Units) -> ProtocolRow:
    row = ProtocolRow(spelt.place, role, spelt.text, None, spelt.acceptable, spelt.priority or None)
    if role == "minimise":
        return replace(row, read_as=f"{spelt.weight:g} × {spelt.text}")
    try:
        limits = goals_in(spelt, units)
    except InputError as error:
        if "`prescription`" in str(error) or (units.volume is None and "cc" in str(error)):
            # A fault that no case could mend is an error here, as it is in every command.
            anything = Units(units.prescription or 1.0, units.volume or 1e6)
            goals_in(spelt._replace(acceptable=None), anything)
            needs = "`prescription`" if "`prescription`" in str(error) else "the structure's volume"
            return replace(row, fault=f"it needs {needs}")
        raise
    milder = ", ".join(x.acceptable.spelling("Gy") for x in limits if x.acceptable) or None
    return replace(row, read_as=", ".join(x.spelling("Gy") for x in limits), acceptable=milder)


def _derivation(entry: Entry) -> str | None:
    if entry.recipe is None:
        return entry.structure_def or (entry.parent and f"a part of {entry.parent}")
    of, minus, within, margin = entry.recipe
    words = [" and ".join(of), f"with a margin of {margin:g} mm" * bool(margin)]
    words += [
        f"{word} {' and '.join(own)}" for word, own in (("within", within), ("minus", minus)) if own
    ]
    return ", ".join(filter(None, words))
