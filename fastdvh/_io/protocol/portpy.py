"""PortPy's clinical criteria and optimisation parameters.

What PortPy's optimiser enforces is a limit: the hard limits on a maximum or a mean, and a
dose-volume limit that is to be met by its CVaR. The rest are criteria.
"""

import re
from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import Any

from fastdvh._core.errors import InputError
from fastdvh._core.text import quoted
from fastdvh._io.definitions import checked_definition
from fastdvh._io.protocol.account import Account, Record, keyed
from fastdvh._io.protocol.goals import all_but
from fastdvh._io.protocol.written import Spelt, Written, check_size

# Each type's quantity, the measure of its parameter, and that of its bounds.
_TYPES = {
    "max_dose": ("Dmax", None, "dose"),
    "mean_dose": ("Dmean", None, "dose"),
    "dose_volume_v": ("V", "dose", "volume"),
    "dose_volume_d": ("D", "volume", "dose"),
}
_UNITS = {"dose": {"gy": "Gy", "perc": "%"}, "volume": {"cc": "cc", "perc": "%"}}
_SIGNS = {"upper": "<=", "lower": ">="}
_REMARKS = ("weight", "comment", "comments", "note", "notes", "description", "source")
_ABOUT = ("disease_site", "protocol_name", "protocol_type", "opt_parameters", *_REMARKS)
_UNENFORCED = ("GTV", "CTV")  # PortPy's optimiser skips a limit on their maximum.
_THINNEST_TAIL = Decimal("0.1")  # in percent, of a lower CVaR
_RELATIVE = re.compile(r"(?:(\d*\.?\d+)\*)?prescription_gy(?:\*(\d*\.?\d+))?")

Item = tuple[Any, str]  # a criterion and its place


def is_portpy(document: Mapping[str, Any]) -> bool:
    """Whether a document has PortPy's list of criteria, objectives or constraints."""
    lists = (document.get(key) for key in ("criteria", "objective_functions", "constraints"))
    return any(isinstance(x, list) and any(isinstance(one, Mapping) for one in x) for x in lists)


def from_portpy(documents: Sequence[tuple[Mapping[str, Any], str]]) -> Written:
    """A protocol for a whole site, so a case may lack any of its structures.

    The documents are read together, since a constraint replaces the criterion that it repeats.
    """
    account = Account(by_program=True, optional=True)
    criteria: list[Item] = []
    constraints: list[Item] = []
    courses, fallback = set(), None
    for document, source in documents:
        with account.record(source, keyed(document)) as top:
            top.remark(*_ABOUT)
            if "pres_per_fraction_gy" in document:
                keys = "pres_per_fraction_gy", "num_of_fractions"
                courses.add(tuple(_number(top.take(key), key, source) for key in keys))
            if "prescription_gy" in document:  # PortPy takes the criteria's, and never this.
                fallback = _number(top.take("prescription_gy"), "prescription_gy", source)
            criteria += _items(top, "criteria", "criterion")
            constraints += _items(top, "constraints", "constraint")
            _objectives(account, _items(top, "objective_functions", "objective"), source)
        if len(courses) > 1:
            raise InputError(f"{source}: an earlier protocol gives another prescription")
    check_size(0, len(criteria) + len(constraints), documents[0][1])
    for item, place in criteria:
        later = (own for other, own in constraints if _repeats(other, item))
        _criterion(account, item, place, next(later, None))
    for item, place in constraints:
        _criterion(account, item, place, None)
    dose, count = next(iter(courses), (Decimal(0), Decimal(0)))
    prescription = float(dose * count or fallback or 0) or None
    return account.written("PortPy", prescription=prescription, fractions=int(count) or None)


def _items(top: Record, key: str, word: str) -> list[Item]:
    if not isinstance(listed := top.take(key, []), list):
        raise InputError(f"{top.place}: its {key} must be a list")
    return [(item, f"{top.place}, {word} {at}") for at, item in enumerate(listed, 1)]


def _objectives(account: Account, items: list[Item], source: str) -> None:
    """They ask nothing, but PortPy takes a structure's definition from them first."""
    if items:
        account.leave_out(source, f"its {len(items)} objective_functions are not limits")
    for item, place in items:
        if isinstance(item, Mapping) and {"structure_name", "structure_def"} <= item.keys():
            _define(account, str(item["structure_name"]), item["structure_def"], place)


def _define(account: Account, name: str, text: object, place: str) -> None:
    try:
        text = checked_definition(str(text), place)
    except InputError as error:  # PortPy goes on too, and the case may have the structure.
        account.leave_out(place, str(error).removeprefix(f"{place}: "))
    else:
        account.structure(name, place).setdefault("structure_def", text)


def _repeats(one: Any, other: Any) -> bool:
    if not (isinstance(one, Mapping) and isinstance(other, Mapping)):
        return False
    bounds = [x.get("constraints") for x in (one, other)]
    shared = all(isinstance(x, Mapping) for x in bounds) and {*(bounds[0] or ())} & {
        *(bounds[1] or ())
    }
    return bool(shared) and all(one.get(key) == other.get(key) for key in ("type", "parameters"))


def _criterion(account: Account, item: Any, place: str, replaced_by: str | None) -> None:
    own = dict(item) if isinstance(item, Mapping) else {}
    parameters, bounds = own.pop("parameters", None), own.pop("constraints", None)
    if not (isinstance(parameters, Mapping) and isinstance(bounds, Mapping)):
        raise InputError(f"{place}: it needs parameters and constraints")
    if not isinstance(parameters.get("structure_name"), str):
        raise InputError(f"{place}: its parameters need a structure_name")
    # PortPy looks for a key in one place, so the same key in another is not known.
    fields = keyed(own) | {
        f"{group}.{key}": field
        for group, table in (("parameters", parameters), ("constraints", bounds))
        for key, field in keyed(table).items()
    }
    with account.record(place, fields) as record:
        groups = "", "parameters.", "constraints."
        record.remark(*(group + key for group in groups for key in _REMARKS))
        name = record.take("parameters.structure_name")
        if "structure_def" in parameters:
            _define(account, name, record.take("parameters.structure_def"), place)
        kind = str(record.take("type") or record.take("name"))  # Early versions say name.
        record.remark("name")
        if replaced_by is not None:
            record.leave_out(f"{replaced_by} replaces it")
        elif kind.lower() not in _TYPES:
            record.leave_out(f"its type {quoted(kind)} is not a maximum, a mean or a DVH's point")
        else:
            _ask(account, record, name, *_TYPES[kind.lower()])


def _ask(
    account: Account, record: Record, name: str, quantity: str, argument: str | None, measure: str
) -> None:
    place, heeded = record.place, record.take("constraints.bound_type")
    stated = [record.take(key) for key in ("constraints.constraint_type", "parameters.bound_type")]
    sides = {str(side).lower() for side in (heeded, *stated) if side is not None} or {"upper"}
    if len(sides) > 1 or (side := sides.pop()) not in _SIGNS:
        raise InputError(f"{place}: it must have one bound_type, upper or lower")
    given, cold, method = "", False, None
    if argument is not None:
        if len(found := _keys(record, "parameters.", argument)) != 1:
            units = " and ".join(f"{argument}_{suffix}" for suffix in _UNITS[argument])
            raise InputError(f"{place}: its parameters need one of {units}")
        ((key, unit),) = found.items()
        if (given := _amount(record.take(key), unit, place) or "") == "":
            raise InputError(f"{place}: its {argument} must be a number, 0 or more")
        cold, method = record.take("parameters.coldest"), record.take("parameters.dvh_method")
    if not (bounds := _keys(record, "constraints.", f"limit_{measure}", f"goal_{measure}")):
        units = ", ".join(
            f"{x}_{measure}_{end}" for x in ("limit", "goal") for end in _UNITS[measure]
        )
        raise InputError(f"{place}: its constraints must be among {units}")
    for key, unit in bounds.items():
        if (bound := _amount(record.take(key), unit, place)) is None:
            account.leave_out(place, f"its {key.partition('.')[2]} is no amount, so it is left out")
            continue
        is_limit = ".limit" in key and (argument is None or method == "cvar")
        if is_limit and side == "lower" and (argument is None or heeded is None):
            account.note(place, "PortPy does not enforce it as a lower limit, so it is a criterion")
            is_limit = False
        if is_limit and quantity == "Dmax" and name in _UNENFORCED:
            account.note(
                place, f"PortPy does not enforce a maximum on {name}, so it is a criterion"
            )
            is_limit = False
        dose, volume = (given, bound) if measure == "volume" else (bound, given)
        volume = _rest(volume, place) if cold else volume
        if is_limit and argument is not None:
            text = _tail_mean(side, dose, volume, place)
        elif measure == "volume":
            text = f"V{dose}{_SIGNS[side]}{volume}"
        else:
            text = f"{quantity}{volume}{_SIGNS[side]}{dose}"
        record.ask(name, "limits" if is_limit else "criteria", Spelt(text, place))


def _keys(record: Record, group: str, *stems: str) -> dict[str, str]:
    """The keys that the record has, of these stems in any unit, with their units."""
    units = {
        f"{group}{stem}_{suffix}": unit
        for stem in stems
        for suffix, unit in _UNITS[stem.rpartition("_")[2]].items()
    }
    return {key: units[key] for key in record.unread if key in units}


def _rest(volume: str, place: str) -> str:
    """The rest of the structure."""
    if volume.startswith("("):
        return f"{volume.removeprefix('(all-').removesuffix(')cc')}cc"
    if volume.endswith("cc"):
        return all_but(volume[:-2])
    if (rest := 100 - Decimal(volume[:-1])) < 0:
        raise InputError(f"{place}: the volume {quoted(volume)} is above 100%")
    return f"{rest.normalize():f}%"


def _tail_mean(side: str, dose: str, volume: str, place: str) -> str:
    if side == "upper":
        return f"MOH{volume}<={dose}" if volume not in ("0%", "0cc") else f"Dmax<={dose}"
    tail = _rest(volume, place)
    if tail.endswith("%"):
        tail = f"{max(Decimal(tail[:-1]), _THINNEST_TAIL):f}%"
    return f"MOC{tail}>={dose}"


def _amount(value: object, unit: str, place: str) -> str | None:
    """None for what PortPy skips, such as -1 and "N/A"."""
    if isinstance(value, str) and "prescription_gy" in value:
        found = _RELATIVE.fullmatch("".join(value.split()))
        if found is None or unit == "cc":
            raise InputError(
                f"{place}: write {quoted(value)} as a number, or as 1.1*prescription_gy"
            )
        return f"{(100 * Decimal(found[1] or 1) * Decimal(found[2] or 1)).normalize():f}%"
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value < 1e99:
        return None
    return f"{Decimal(str(value)).normalize():f}{unit}"


def _number(value: object, key: str, place: str) -> Decimal:
    if not re.fullmatch(r"\d*\.?\d+(e[-+]?\d\d?)?", str(value)):
        raise InputError(f"{place}: {key} must be a number, 0 or more, not {quoted(str(value))}")
    return Decimal(str(value))
