"""Binding a written protocol to a case's matrices."""

from dataclasses import replace

from fastdvh._core.case import Case
from fastdvh._core.errors import InputError
from fastdvh._core.limits import Limit
from fastdvh._core.protocol import Protocol, Structure
from fastdvh._core.text import quoted
from fastdvh._core.words import Units
from fastdvh._io.guards import warn
from fastdvh._io.protocol.goals import goals_in, quantity_in, sized
from fastdvh._io.protocol.written import Entry, Spelt, Written

_SAME_VOLUME = 0.1  # A contour and its voxels differ by up to this share.


def asking(written: Written, *, first: bool) -> Written:
    """Only the entries that ask something, perhaps the `first`, and the wholes of any parts."""
    entries = {entry.name: entry for entry in written.entries}
    wanted = [entry for at, entry in enumerate(written.entries) if entry.asks or (first and not at)]
    for parent in [entry.parent for entry in wanted if entry.parent is not None]:
        wanted.append(entries.get(parent, Entry(parent)))
        if wanted[-1].parent is not None and not wanted[-1].recipe:
            raise InputError(f"{wanted[-1].place}: a part cannot have a whole structure's name")
    return replace(written, entries=tuple({entry.name: entry for entry in wanted}.values()))


def with_units(written: Written, case: Case) -> Written:
    """Each entry with the volume and the prescription that its reference or its parent gives it.

    They are then in a protocol that is written from it, which has no reference.
    """
    entries = {entry.name: entry for entry in written.entries}
    for entry in sorted(written.entries, key=lambda entry: entry.parent is not None):
        matrix = case.structures[entry.parent or entry.name].matrix
        is_whole = entry.parent is None
        volume, dose = (
            _volume(entry, matrix.total_volume) if is_whole else entry.volume,
            entry.prescription,
        )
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
        entries[entry.name] = entry = replace(entry, volume=volume, prescription=dose)
        size = units_of(written, entry, structure_of(entry, case)).volume
        limits, criteria = (
            tuple(sized(x, size) for x in own) for own in (entry.limits, entry.criteria)
        )
        entries[entry.name] = replace(entry, limits=limits, criteria=criteria)
    return replace(written, entries=tuple(entries.values()))


def _volume(entry: Entry, in_case: float | None) -> float | None:
    """The volume that a protocol gives a whole structure, with a word if the case's differs."""
    stated = entry.volume or entry.doubtful_volume
    if stated is None or (in_case and abs(stated - in_case) <= _SAME_VOLUME * in_case):
        return entry.volume
    said = f"{entry.place}: it gives {quoted(entry.name)} a volume of {stated:g} cc"
    if in_case is None and entry.volume is None:
        warn(f"{said}, which is taken for the whole structure's; title it Structure volume")
    elif in_case is not None:
        used = "the protocol's" if entry.volume else "the case's"
        warn(f"{said}, and the case {in_case:.4g} cc; {used} is used")
    return stated if in_case is None else entry.volume


def structure_of(entry: Entry, case: Case) -> Structure:
    """An entry's voxels, with nothing asked of them yet."""
    name = entry.parent or entry.name
    structure = Structure(name, case.structures[name].matrix)
    return structure if entry.voxels is None else structure.part(entry.name, entry.voxels)


def bind(written: Written, case: Case) -> Protocol:
    """A protocol on its case, once it is `renamed`, `derived`, `asking` and `with_units`."""
    structures = []
    for entry in written.entries:
        structure = structure_of(entry, case)
        units = units_of(written, entry, structure)
        limits, criteria = _read(entry.limits, units), _read(entry.criteria, units)
        terms = tuple((quantity_in(term, units), term.weight) for term in entry.minimise)
        structure = replace(structure, minimise=terms)
        structures.append(
            replace(structure, limits=limits, criteria=criteria, reference=entry.reference)
        )
    if not any(
        structure.limits or structure.criteria or structure.minimise for structure in structures
    ):
        raise InputError('the protocol has no limit or criterion; add some, as "Dmax<=50Gy"')
    return Protocol(tuple(structures), written.max_weight, written.max_spg)


def units_of(written: Written, entry: Entry, structure: Structure) -> Units:
    """What a structure's percent doses and absolute volumes stand for."""
    volume = entry.volume or structure.matrix.total_volume
    return Units(entry.prescription or written.prescription, volume)


def _read(spelt: tuple[Spelt, ...], units: Units) -> tuple[Limit, ...]:
    try:
        return tuple(limit for one in spelt for limit in goals_in(one, units))
    except InputError as error:  # Here it is a key of the protocol, and no argument.
        raise InputError(str(error).replace("`volume`", "the structure a volume")) from None
