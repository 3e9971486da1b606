"""RayStation's text export: "#Key:value" lines, then a dose and a percent volume per line."""

import re
from functools import partial

from fastdvh._core.errors import InputError
from fastdvh._io.dvh.export import DVHChoices, Export, LazyCurve, RawCurve
from fastdvh._io.dvh.numbers import CurveCells, stated_number
from fastdvh._io.dvh.statements import Stated, titled
from fastdvh._io.dvh.titles import Title
from fastdvh._io.guards import MAX_STRUCTURES, check_count
from fastdvh._io.privacy import is_patient_key, patient_fields

_Fields = list[tuple[str, str]]
_SPACED = re.compile(r'[\s"]*\d[^\s;]*(?<!,)[\s;]+"?\d')


def matches(head: list[str]) -> bool:
    """Whether a file's first lines are RayStation's."""
    return any(re.match(r'(?i)[\s"]*#(roiname|dosename)\s*[:=]', line) for line in head)


def read(lines: list[str], choices: DVHChoices) -> Export:
    """The curves of every dose and ROI."""
    export = Export("RayStation", [])
    plan, cells = None, None
    # A spreadsheet may have saved it with commas, which are otherwise decimal marks.
    separator = ";" if any(map(_SPACED.match, lines)) else ","
    above: _Fields = []  # The fields above a dose's first ROI hold for all of them.
    common = fields = above
    for number, raw in enumerate(lines, 1):
        line = raw.strip(' \t";')
        if line.startswith("#"):
            key, *rest = re.split("[:=]", line[1:], maxsplit=1)
            key, value = key.strip().lower(), "".join(rest).strip()
            export.patient += patient_fields([[line]])
            if is_patient_key(key):
                export.patient.append(value)
            elif key == "dosename":
                common = fields = above[:] if export.entries else above
                plan, cells = value, None
            elif key == "roiname":
                check_count(len(export.entries) + 1, MAX_STRUCTURES, "structures")
                cells, fields = CurveCells(), []
                load = partial(_curve, cells, common, fields, choices)
                export.entries.append(LazyCurve(value, plan, load))
            else:
                fields.append((key, value))
        elif line and cells is not None:
            dose, *volume = line.replace('"', "").replace(separator, " ").split() or [""]
            cells.add(dose, "/".join(volume), number)
        elif line and (export.entries or line[0].isdigit()):
            raise InputError(f"line {number}: data with no #RoiName line above")
    return export


def _curve(cells: CurveCells, common: _Fields, own: _Fields, choices: DVHChoices) -> RawCurve:
    stated = _stated(own).over(_stated(common).shared())
    stated.volume_unit = stated.volume_unit or "percent"
    stated.dvh_type = stated.dvh_type or "cumulative"
    if stated.dose_unit is None and choices.dose_unit is None and cells.lines:
        raise InputError("it has no '#Dose unit' line; give the unit with `dose_unit`")
    curve = RawCurve(*cells.numbers(choices.decimal or cells.ungrouped_mark()), cells.lines)
    if outside := stated_number(dict(own).get("roi volume fraction outside grid", "")):
        curve.notes.append(f"{outside:g}% of it lies outside the dose grid")
    return titled(curve, Title("dose"), Title("volume"), stated)


def _stated(fields: _Fields) -> Stated:
    stated = Stated()
    for key, value in fields:
        if "outside" not in key:
            stated.take("dose unit" if key == "unit" else key, value)
    return stated
