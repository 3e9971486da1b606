"""Excel workbooks. Each sheet is read as the text that it would be saved as."""

import warnings
import zipfile
from collections.abc import Callable
from dataclasses import replace
from decimal import Decimal
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import openpyxl

from fastdvh._core.errors import InputError
from fastdvh._io.dvh.export import DVHChoices, Export, LazyCurve, RawCurve
from fastdvh._io.dvh.header import NoTableError
from fastdvh._io.dvh.text import parse_lines
from fastdvh._io.encoding import split_lines
from fastdvh._io.guards import MAX_SHEET_CELLS, MAX_TEXT_BYTES, check_count
from fastdvh._io.privacy import patient_fields

_EXCEL_ROWS = 2**20


def read_export(path: Path, choices: DVHChoices) -> Export:
    """The curves on every sheet. Where several sheets hold some, a sheet counts as a plan."""
    found: dict[str, Export] = {}
    faults: list[InputError] = []
    export = Export("Excel workbook", [])
    for title, lines in read_sheets(path).items():
        export.patient += patient_fields(line.split("\t") for line in lines[:100])
        try:
            found[title] = parse_lines(lines, choices)
        except NoTableError:
            continue
        except InputError as fault:
            faults.append(fault)
            found[title] = Export("table", [LazyCurve(None, None, partial(_raise, fault))])
    if len(faults) == len(found):
        raise faults[0] if faults else InputError("no sheet holds a table of doses and volumes")
    for title, sheet in found.items():
        for entry in sheet.entries:
            entry = replace(entry, load=partial(_in_rows, entry.load))
            if len(found) > 1 and entry.name is None:
                entry = replace(entry, name=title)
            elif len(found) > 1:
                entry = replace(entry, plan=f"{title}/{entry.plan}" if entry.plan else title)
            export.entries.append(entry)
        export.patient += sheet.patient
        export.notes += sheet.notes
        export.caption = sheet.caption
    return export


def _raise(fault: InputError) -> RawCurve:
    raise fault


def _in_rows(load: Callable[[], RawCurve]) -> RawCurve:
    curve = load()
    return replace(curve, line_word="row") if curve.line_word == "line" else curve


def read_sheets(path: Path, most_rows: int | None = None) -> dict[str, list[str]]:
    """Each sheet's rows, or its first so many, with tabs between cells."""
    with zipfile.ZipFile(path) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
        check_count(unpacked, MAX_TEXT_BYTES, "bytes when unpacked")
    sheets: dict[str, list[str]] = {}
    cells = 0
    # openpyxl judges a path by its suffix, and warns of styles that do not matter here.
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
            sheet.reset_dimensions()
            lines = sheets[sheet.title] = []
            for row in islice(sheet.iter_rows(), most_rows):
                cells += len(row)
                check_count(cells, MAX_SHEET_CELLS, "cells")
                check_count(len(lines), _EXCEL_ROWS, "rows")
                lines.append(" ".join(split_lines("\t".join(map(cell_text, row)))))
    return sheets


def cell_text(cell: Any) -> str:
    """A cell's value as text, with a percent as it is shown."""
    value = cell.value
    if isinstance(value, bool) or not isinstance(value, int | float):
        return "" if value is None else str(value).replace("\t", " ")
    if "%" in cell.number_format.replace('"%"', "").replace(r"\%", ""):
        return f"{float(Decimal(repr(value)) * 100):.17e}%"
    # With an exponent, a number such as 1.234 cannot be mistaken for thousands.
    return str(int(value)) if value == int(value) else f"{value:.17e}"
