"""A protocol's workbook as its reader sees it: with merged, struck-out and hidden cells."""

import re
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import openpyxl
from openpyxl.cell.rich_text import CellRichText
from openpyxl.utils import range_boundaries

from fastdvh._core.errors import InputError
from fastdvh._io.dvh.rows import Row
from fastdvh._io.dvh.xlsx import cell_text
from fastdvh._io.encoding import split_lines
from fastdvh._io.guards import MAX_PROTOCOL_BYTES, MAX_TEXT_BYTES, check_count
from fastdvh._io.protocol.columns import HIDDEN_COLUMN, LINE_BREAK, Sheet

_MOST_COVERED = (
    1_000_000  # cells under merges and links, for each of which openpyxl makes an object
)
_RANGE = re.compile(rb"<(?:\w+:)?(?:mergeCell|hyperlink)\s[^>]*?ref\s*=\s*[\"']([^\"']*)")
_FORMULA = re.compile(rb"<(?:\w+:)?f[\s>]")
_STORED_NUMBER = re.compile(r"\d\.\d{17}e[-+]\d+")


class _Cell(NamedTuple):
    text: str
    void: str = ""  # why it does not count


def read_workbook(path: Path) -> list[Sheet]:
    """Every sheet."""
    has_formulas = _check_archive(path)
    # openpyxl judges a path by its suffix, and warns of styles that do not matter here.
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        values = openpyxl.load_workbook(file, data_only=True, rich_text=True, keep_links=False)
        typed = openpyxl.load_workbook(file, keep_links=False) if has_formulas else values
    return [_sheet(*pair) for pair in zip(values.worksheets, typed.worksheets, strict=True)]


def _check_archive(path: Path) -> bool:
    """Refuse what is too large to load whole, and say if there is any formula."""
    covered, has_formulas = 0, False
    with zipfile.ZipFile(path) as archive:
        whole = sum(x.file_size for x in archive.infolist())
        check_count(whole, MAX_TEXT_BYTES, "bytes when unpacked")
        parts = [x for x in archive.infolist() if not x.filename.startswith("xl/media/")]
        check_count(sum(x.file_size for x in parts), MAX_PROTOCOL_BYTES, "bytes of sheets")
        for text in map(archive.read, parts):
            if b"<!ENTITY" in text.replace(b"\0", b""):
                raise InputError("its XML declares entities, which are never expanded")
            has_formulas |= bool(_FORMULA.search(text))
            for cells in _RANGE.findall(text):
                left, top, right, bottom = range_boundaries(cells.decode())
                covered += ((right or 2**14) - (left or 1) + 1) * (
                    (bottom or 2**20) - (top or 1) + 1
                )
    check_count(covered, _MOST_COVERED, "merged cells")
    return has_formulas


def _sheet(sheet: Any, typed: Any) -> Sheet:
    # The public ways to go through a sheet make every empty cell up to the last one with a style.
    cells = {at: _cell(cell, typed._cells.get(at)) for at, cell in sheet._cells.items()}
    for merged in sheet.merged_cells.ranges:  # A cell that spans rows is meant for each of them.
        first = cells.get((merged.min_row, merged.min_col), _Cell(""))
        cells |= {(row, merged.min_col): first for row in range(merged.min_row, merged.max_row + 1)}
    hidden = [
        range(x.min or 0, (x.max or 0) + 1) for x in sheet.column_dimensions.values() if x.hidden
    ]
    texts: dict[int, list[str]] = defaultdict(list)
    void: dict[int, dict[int, str]] = defaultdict(dict)
    for (row, column), (text, why) in sorted(cells.items()):
        if text:
            check_count(column, 1000, "columns")
            texts[row] += [*[""] * (column - 1 - len(texts[row])), text]
            if row in sheet.row_dimensions and sheet.row_dimensions[row].hidden:
                why = "is hidden"
            if why := why or HIDDEN_COLUMN * any(column in span for span in hidden):
                void[row][column - 1] = why
    rows = [Row(*row) for row in texts.items()]
    comments = tuple(_comments(sheet))
    return Sheet(rows, "\t", sheet.title, sheet.sheet_state != "visible", dict(void), comments)


def _cell(cell: Any, typed: Any) -> _Cell:
    if cell.value is None:
        uncalculated = typed is not None and typed.data_type == "f" and cell.data_type == "n"
        return _Cell("=", "is a formula with no stored result") if uncalculated else _Cell("")
    struck, text = bool(cell.font and cell.font.strike), cell_text(cell)
    if isinstance(cell.value, CellRichText):
        runs = (x for x in cell.value if not (struck if isinstance(x, str) else x.font.strike))
        rest = "".join(map(str, runs)).strip()
        struck, text = not rest, rest or text
    text = _STORED_NUMBER.sub(lambda number: f"{float(number[0]):.15g}", text)
    return _Cell(LINE_BREAK.join(split_lines(text)).strip(), "is struck out" * struck)


def _comments(sheet: Any) -> Iterator[tuple[int, str]]:
    return ((row, cell.comment.text) for (row, _), cell in sheet._cells.items() if cell.comment)
