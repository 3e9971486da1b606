"""Binding a written protocol to a case's matrices."""

from collections.abc import Callable
from dataclasses import replace

from fastdvh._core.case import Case
from fastdvh._core.errors import InputError
from fastdvh._core.grammar import parse_limits
from fastdvh._core.limits import Limit
from fastdvh._core.protocol import Protocol, Structure
from fastdvh._core.text import quoted
from fastdvh._core.words import Units
from fastdvh._io.guards import warn
from fastdvh._io.names import folded, listed
from fastdvh._io.protocol.written import Entry, Spelt, Written


def renamed(
    written: Written,
    name_in_case: Callable[[str], str],
    studied: str | None,
    hide: Callable[[str], str] = str,
) -> Written:
    """The entries that ask something, under the case's own names, and the `studied` one first.

    `name_in_case` raises InputError for a structure that the case lacks. `hide` takes the patient's
    name out of those that only the protocol has.
    """
    parts = {folded(hide(entry.name)) for entry in written.entries if entry.parent is not None}
    entries: dict[str, Entry] = {}
    missing = []
    for entry in written.entries:
        if entry.parent is not None and folded(hide(entry.parent)) in parts - {
            folded(hide(entry.name))
        }:
            raise InputError(f"{entry.place}: a part must be of a whole structure")
        try:
            name = name_in_case(entry.parent or entry.name)
        except InputError as error:
            if not entry.optional:
                raise InputError(f"{error}. It is named in {entry.place}") from None
            missing.append(hide(entry.name))
            continue
        if entry.parent is None:
            entry = replace(entry, name=name)
        else:
            entry = replace(entry, name=hide(entry.name), parent=name)
        if entry.name in entries or entry.name == entry.parent:
            raise InputError(f"{entry.place}: {quoted(entry.name)} is named twice")
        entries[entry.name] = entry
    if missing:
        warn(f"the case lacks these structures, so the protocol leaves them out: {listed(missing)}")
    wanted = [entry for entry in entries.values() if entry.limits or entry.criteria]
    if studied is not None:
        own = (name for name in entries if folded(name) == folded(hide(studied)) in parts)
        name = next(own, None) or name_in_case(studied)
        wanted.insert(0, entries.get(name, Entry(name)))
    for parent in [entry.parent for entry in wanted if entry.parent is not None]:
        wanted.append(entries.get(parent, Entry(parent)))
        if wanted[-1].parent is not None:
            raise InputError(f"{wanted[-1].place}: a part cannot have a whole structure's name")
    return replace(written, entries=tuple({entry.name: entry for entry in wanted}.values()))


def with_units(written: Written, case: Case) -> Written:
    """Each entry with the volume and the prescription that its reference or its parent gives it.

    They are then in a protocol that is written from it, which has no reference.
    """
    entries = {entry.name: entry for entry in written.entries}
    for entry in sorted(written.entries, key=lambda entry: entry.parent is not None):
        matrix = case.structures[entry.parent or entry.name].matrix
        volume, dose = entry.volume, entry.prescription
        if entry.parent is not None and entry.voxels is not None:
            if entry.voxels.max() >= matrix.voxels:
                raise InputError(
                    f"{entry.place}: its voxels reach row {entry.voxels.max()}, and the rows of "
                    f"{quoted(entry.parent)} end at {matrix.voxels - 1}"
                )
            parent = entries[entry.parent]
            share = float(Structure(parent.name, matrix).shares[entry.voxels].sum())
            volume = volume or (parent.volume and parent.volume * share)
            dose = dose or parent.prescription
        if entry.reference is not None and matrix.total_volume is None:
            volume = volume or entry.reference.total_volume
        entries[entry.name] = replace(entry, volume=volume, prescription=dose)
    return replace(written, entries=tuple(entries.values()))


def bind(written: Written, case: Case) -> Protocol:
    """A protocol on its case, once it is `renamed` and `with_units`."""
    structures = []
    for entry in written.entries:
        name = entry.parent or entry.name
        structure = Structure(name, case.structures[name].matrix)
        if entry.voxels is not None:
            structure = structure.part(entry.name, entry.voxels)
        units = units_of(written, entry, structure)
        limits, criteria = _read(entry.limits, units), _read(entry.criteria, units)
        structures.append(
            replace(structure, limits=limits, criteria=criteria, reference=entry.reference)
        )
    if not any(structure.limits or structure.criteria for structure in structures):
        raise InputError('the protocol has no limit or criterion; add some, as "Dmax<=50Gy"')
    return Protocol(tuple(structures), written.max_weight)


def units_of(written: Written, entry: Entry, structure: Structure) -> Units:
    """What a structure's percent doses and absolute volumes stand for."""
    volume = entry.volume or structure.matrix.total_volume
    return Units(entry.prescription or written.prescription, volume)


def _read(spelt: tuple[Spelt, ...], units: Units) -> tuple[Limit, ...]:
    try:
        return tuple(limit for one in spelt for limit in parse_limits(*one, units))
    except InputError as error:  # Here it is a key of the protocol, and no argument.
        raise InputError(str(error).replace("`volume`", "the structure a volume")) from None
