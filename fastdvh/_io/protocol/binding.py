"""Binding a written protocol to a case's matrices."""

from collections.abc import Callable
from dataclasses import replace

from fastdvh._core.case import Case
from fastdvh._core.errors import InputError
from fastdvh._core.limits import Limit
from fastdvh._core.protocol import Protocol, Structure
from fastdvh._core.text import quoted
from fastdvh._core.words import Units
from fastdvh._io.guards import warn
from fastdvh._io.names import folded, listed
from fastdvh._io.protocol.goals import goals_in, quantity_in
from fastdvh._io.protocol.written import Entry, Recipe, Spelt, Written


def renamed(
    written: Written,
    name_in_case: Callable[[str], str],
    studied: str | None,
    hide: Callable[[str], str] = str,
) -> Written:
    """The entries under the case's own names, and the `studied` one first.

    `name_in_case` raises InputError for a structure that the case lacks. `hide` takes the patient's
    name out of those that only the protocol has.
    """
    own = {folded(hide(e.name)): hide(e.name) for e in written.entries if e.parent or e.recipe}
    given = {folded(entry.name): entry for entry in written.entries}
    entries: dict[str, Entry] = {}
    missing = []

    def in_case(name: str, place: str) -> str | None:
        """None if the case lacks it, and may."""
        entry, errors = given.get(folded(name), Entry(name)), []
        for known in (name, *entry.aliases):
            try:
                return name_in_case(known)
            except InputError as error:
                errors.append(error)
        if not entry.optional:
            raise InputError(f"{errors[0]}. It is named in {place}") from None
        return None

    def operands(names: tuple[str, ...], entry: Entry) -> tuple[str, ...]:
        """Those that the case has. They may be structures that are derived earlier."""
        found = []
        for name in names:
            if (derived := own.get(folded(hide(name)))) is None or derived == hide(entry.name):
                try:
                    found.append(in_case(name, entry.place))
                except InputError:
                    if not entry.optional:
                        raise
            elif derived in entries and entries[derived].recipe:
                found.append(derived)
            elif derived not in missing:
                raise InputError(
                    f"{entry.place}: a part must be of a whole structure, or of one that is "
                    "derived above it"
                )
        return tuple(filter(None, found))

    for entry in written.entries:
        name: str | None = hide(entry.name)
        if (recipe := entry.recipe) is not None:
            of, minus, within = (operands(names, entry) for names in recipe[:3])
            name = name if of and (within or not recipe.within) else None
            entry = replace(entry, recipe=Recipe(of, minus, within, recipe.margin))
        elif entry.parent is not None:
            entry = replace(entry, parent=next(iter(operands((entry.parent,), entry)), None))
            name = entry.parent and name
        else:
            name = in_case(entry.name, entry.place)
        if name is None:
            missing.append(hide(entry.name))
        elif name in entries or name == entry.parent or (entry.recipe and name in entry.recipe.of):
            raise InputError(f"{entry.place}: {quoted(name)} is named twice")
        else:
            entries[name] = replace(entry, name=name)
    if missing:
        warn(f"the case lacks these structures, so the protocol leaves them out: {listed(missing)}")
    if studied is not None:
        name = (
            own.get(folded(hide(studied)))
            or (folded(studied) in given and in_case(studied, "`structure`"))
            or name_in_case(studied)
        )
        entries = {name: entries.get(name, Entry(name))} | entries
    return replace(written, entries=tuple(entries.values()))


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
    """A protocol on its case, once it is `renamed`, `derived`, `asking` and `with_units`."""
    structures = []
    for entry in written.entries:
        name = entry.parent or entry.name
        structure = Structure(name, case.structures[name].matrix)
        if entry.voxels is not None:
            structure = structure.part(entry.name, entry.voxels)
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
