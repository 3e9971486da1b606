"""Binding a written protocol to a case's matrices."""

from collections.abc import Callable
from dataclasses import replace

from fastdvh._core.case import Case
from fastdvh._core.errors import InputError
from fastdvh._core.grammar import parse_limits, require_convex, require_possible
from fastdvh._core.limits import Limit
from fastdvh._core.protocol import Protocol, Structure
from fastdvh._core.text import quoted
from fastdvh._core.words import Units
from fastdvh._io.guards import warn
from fastdvh._io.names import folded, listed
from fastdvh._io.protocol.written import Entry, Written


def renamed(written: Written, name_in_case: Callable[[str], str], studied: str | None) -> Written:
    """The entries that ask something, under the case's own names, and the `studied` one first.

    `name_in_case` raises InputError for a structure that the case lacks.
    """
    parts = {folded(entry.name) for entry in written.entries if entry.parent is not None}
    entries: dict[str, Entry] = {}
    missing = []
    for entry in written.entries:
        if entry.parent is not None and folded(entry.parent) in parts - {folded(entry.name)}:
            raise InputError(f"{entry.place}: a part must be of a whole structure")
        try:
            name = name_in_case(entry.parent or entry.name)
        except InputError as error:
            if not entry.optional:
                raise InputError(f"{error}. It is named in {entry.place}") from None
            missing.append(entry.name)
            continue
        entry = replace(entry, name=name) if entry.parent is None else replace(entry, parent=name)
        if entry.name in entries or entry.name == entry.parent:
            raise InputError(f"{entry.place}: {quoted(entry.name)} is named twice")
        entries[entry.name] = entry
    if missing:
        warn(f"the case lacks these structures, so the protocol leaves them out: {listed(missing)}")
    wanted = [entry for entry in entries.values() if entry.limits or entry.criteria]
    if studied is not None:
        own = (name for name in entries if folded(name) == folded(studied) in parts)
        name = next(own, None) or name_in_case(studied)
        wanted.insert(0, entries.get(name, Entry(name)))
    for parent in [entry.parent for entry in wanted if entry.parent is not None]:
        wanted.append(entries.get(parent, Entry(parent)))
        if wanted[-1].parent is not None:
            raise InputError(f"{wanted[-1].place}: a part cannot have a whole structure's name")
    return replace(written, entries=tuple({entry.name: entry for entry in wanted}.values()))


def bind(written: Written, case: Case) -> Protocol:
    """A `renamed` protocol on its case."""
    structures = []
    for entry in written.entries:
        name = entry.parent or entry.name
        structure = Structure(name, case.structures[name].matrix)
        if entry.voxels is not None:
            if entry.voxels.max() >= (count := structure.matrix.voxels):
                raise InputError(
                    f"{entry.place}: its voxels reach row {entry.voxels.max()}, and the rows of "
                    f"{quoted(name)} end at {count - 1}"
                )
            structure = structure.part(entry.name, entry.voxels)
        units = units_of(written, entry, structure)
        limits, criteria = list[Limit](), list[Limit]()
        for text, place in entry.limits:
            limits += (own := parse_limits(text, place, units))
            require_convex(own, place, "List it among the criteria")
        for text, place in entry.criteria:
            criteria += (own := parse_limits(text, place, units))
            require_possible(own, place)
        structures.append(
            replace(structure, limits=(*limits,), criteria=(*criteria,), reference=entry.reference)
        )
    if not any(structure.limits or structure.criteria for structure in structures):
        raise InputError('the protocol has no limit or criterion; add some, as "Dmax<=50Gy"')
    return Protocol(tuple(structures), written.max_weight)


def units_of(written: Written, entry: Entry, structure: Structure) -> Units:
    """What a structure's percent doses and absolute volumes stand for."""
    stated = entry.volume or structure.matrix.total_volume
    volume = stated or (entry.reference.total_volume if entry.reference else None)
    return Units(entry.prescription or written.prescription, volume)
