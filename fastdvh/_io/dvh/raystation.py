"""RayStation's text export: "#Key:value" lines, then a dose and a percent volume per line."""

import re
from functools import partial

from fastdvh._core.errors import InputError
from fastdvh._io.dvh.export import Curve, DVHChoices, Entry, Export
from fastdvh._io.dvh.numbers import Cells, stated_number
from fastdvh._io.dvh.titles import dose_unit_of
from fastdvh._io.guards import MAX_STRUCTURES, check_count


def matches(head: list[str]) -> bool:
    """Whether a file's first lines are RayStation's."""
    return any(re.match(r'(?i)[\s"]*#(roiname|dosename)\s*:', line) for line in head)


def read(lines: list[str], choices: DVHChoices) -> Export:
    """The curves of every dose and ROI."""
    export = Export("RayStation", [])
    plan, cells = None, None
    fields: dict[str, str] = {}
    for number, raw in enumerate(lines, 1):
        line = raw.strip(' \t";')
        if line.startswith("#"):
            key, _, value = line[1:].partition(":")
            key, value = key.strip().lower(), value.strip()
            if key in ("patientname", "patientid"):
                export.patient.append(value)
            elif key == "dosename":
                plan, cells = value, None
            elif key == "roiname":
                check_count(len(export.entries) + 1, MAX_STRUCTURES, "structures")
                cells, fields = Cells(), {}
                export.entries.append(Entry(value, plan, partial(_curve, cells, fields, choices)))
            else:
                fields[key] = value
        elif line and cells is not None:
            dose, *volume = line.replace('"', "").replace(";", " ").split() or [""]
            cells.add(dose, "/".join(volume), number)
        elif line and (export.entries or line[0].isdigit()):
            raise InputError(f"line {number}: data with no #RoiName line above")
    return export


def _curve(cells: Cells, fields: dict[str, str], choices: DVHChoices) -> Curve:
    unit = dose_unit_of(fields.get("dose unit") or fields.get("unit") or "")
    if unit is None and choices.dose_unit is None and cells.lines:
        raise InputError("it has no '#Dose unit' line; give the unit with `dose_unit`")
    mark = choices.decimal or cells.ungrouped_mark()
    curve = Curve(*cells.numbers(mark), cells.lines, unit, "percent", "cumulative")
    if outside := stated_number(fields.get("roi volume fraction outside grid", "")):
        curve.notes.append(f"{outside:g}% of it lies outside the dose grid")
    return curve
