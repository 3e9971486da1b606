"""PortPy's clinical criteria. Its hard limits on the maximum and the mean are limits.

Its goals are criteria, and so is every dose-volume entry, since none is convex.
"""

import re
from collections.abc import Iterator, Mapping
from decimal import Decimal
from typing import Any

from fastdvh._core.errors import InputError
from fastdvh._core.text import quoted
from fastdvh._io.protocol.written import Entries, Spelt, Written

# Each type's quantity, the measure of its parameter, and that of its bounds.
_TYPES = {
    "max_dose": ("Dmax", None, "dose"),
    "mean_dose": ("Dmean", None, "dose"),
    "dose_volume_v": ("V", "dose", "volume"),
    "dose_volume_d": ("D", "volume", "dose"),
}
_UNITS = {"dose": {"gy": "Gy", "perc": "%"}, "volume": {"cc": "cc", "perc": "%"}}
_SIGNS = {"upper": "<=", "lower": ">="}
_NOT_BOUNDS = ("bound_type", "weight")
_RELATIVE = re.compile(r"(?:(\d*\.?\d+)\*)?prescription_gy(?:\*(\d*\.?\d+))?")


def is_portpy(document: Mapping[str, Any]) -> bool:
    """Whether a document has PortPy's list of criteria."""
    listed = document.get("criteria")
    return isinstance(listed, list) and any(isinstance(each, Mapping) for each in listed)


def from_portpy(document: Mapping[str, Any], source: str) -> Written:
    """A protocol for a whole site, so a case may lack any of its structures."""
    entries = Entries(optional=True)
    for number, item in enumerate(document["criteria"], 1):
        place = f"{source}, criterion {number}"
        own = item if isinstance(item, Mapping) else {}
        parameters, bounds = own.get("parameters"), own.get("constraints")
        if not (isinstance(parameters, Mapping) and isinstance(bounds, Mapping)):
            raise InputError(f"{place}: it needs parameters and constraints")
        if not isinstance(name := parameters.get("structure_name"), str):
            raise InputError(f"{place}: its parameters need a structure_name")
        kind = str(own.get("type", own.get("name")))  # Early versions say name.
        for role, text in _demands(kind, parameters, bounds, place):
            entries.add(name, role, Spelt(text, place))
    prescription, fractions = None, Decimal(0)
    if "pres_per_fraction_gy" in document:
        keys = "pres_per_fraction_gy", "num_of_fractions"
        dose, fractions = (_number(document.get(key), key, source) for key in keys)
        prescription = float(dose * fractions) or None
    return Written(entries.all(), prescription=prescription, fractions=int(fractions) or None)


def _demands(
    kind: str, parameters: Mapping[str, Any], bounds: Mapping[str, Any], place: str
) -> Iterator[tuple[str, str]]:
    if kind.lower() not in _TYPES:
        raise InputError(
            f"{place}: unknown type {quoted(kind)}; the types are max_dose, mean_dose, "
            "dose_volume_V and dose_volume_D"
        )
    quantity, argument, measure = _TYPES[kind.lower()]
    side = str(bounds.get("bound_type", parameters.get("bound_type", "upper"))).lower()
    if side not in _SIGNS:
        raise InputError(f"{place}: bound_type must be upper or lower, not {quoted(side)}")
    if argument is not None:
        units = {f"{argument}_{suffix}": unit for suffix, unit in _UNITS[argument].items()}
        if len(given := [key for key in units if key in parameters]) != 1:
            raise InputError(f"{place}: its parameters need one of {' and '.join(units)}")
        quantity += _amount(parameters[given[0]], given[0], units[given[0]], place)
    units = {
        f"{role}_{measure}_{suffix}": unit
        for role in ("limit", "goal")
        for suffix, unit in _UNITS[measure].items()
    }
    for key in [key for key in bounds if key not in _NOT_BOUNDS] or [""]:
        if key not in units:
            raise InputError(f"{place}: its constraints must be among {', '.join(units)}")
        role = "limits" if key.startswith("limit") and argument is None else "criteria"
        yield role, f"{quantity}{_SIGNS[side]}{_amount(bounds[key], key, units[key], place)}"


def _amount(value: object, key: str, unit: str, place: str) -> str:
    if unit == "Gy" and (found := _RELATIVE.fullmatch("".join(str(value).split()))):
        percent = 100 * Decimal(found[1] or 1) * Decimal(found[2] or 1)
        return f"{percent.normalize():f}%"
    return f"{_number(value, key, place).normalize():f}{unit}"


def _number(value: object, key: str, place: str) -> Decimal:
    if not re.fullmatch(r"\d*\.?\d+(e[-+]?\d\d?)?", str(value)):
        raise InputError(f"{place}: {key} must be a number, 0 or more, not {quoted(str(value))}")
    return Decimal(str(value))
