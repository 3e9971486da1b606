"""Delimited tables of one or many curves, SlicerRT's and TomoTherapy's among them."""

import csv
import re
from collections.abc import Iterable, Iterator
from functools import cache, partial
from itertools import chain, islice
from typing import NamedTuple

from fastdvh._core.errors import InputError
from fastdvh._io.dvh.export import Curve, DVHChoices, Entry, Export
from fastdvh._io.dvh.layout import Layout, Series, find_layout, orient
from fastdvh._io.dvh.numbers import Cells, decimal_mark, is_number, take_unit
from fastdvh._io.dvh.titles import dose_unit_of, is_unit, read_title, volume_unit_of
from fastdvh._io.guards import MAX_STRUCTURES, MAX_TABLE_CELLS, check_count
from fastdvh._io.names import folded
from fastdvh._io.privacy import patient_fields

_DELIMITERS = ("\t", ";", "|", " ", ",")  # A tie goes to the first: 0,5;9,5 also splits at commas.
_LOOKAHEAD = 300
_SHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#N/?[AV]|#{3,}")
_BLANKS = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none", "-"})


class Row(NamedTuple):
    """The cells of one line, without the empty ones at its end."""

    line: int
    cells: list[str]


class NoTableError(InputError):
    """Text with no table of numbers at all."""


def read(lines: list[str], choices: DVHChoices) -> Export:
    """The curves in a table."""
    delimiter = _delimiter(lines)
    rows = _rows(lines, delimiter)
    head = list(islice(rows, _LOOKAHEAD))
    above, header, start = _find_header(head)
    sample = _sample_row(head[start:])
    layout = find_layout(header, above[-1].cells if above else [], sample, choices)
    check_count(len(lines) * layout.width, MAX_TABLE_CELLS, "cells")
    last_line = next(at for at in range(len(lines), 0, -1) if re.search(r"\w", lines[at - 1]))
    body, footer = _body(chain(head[start:], rows), header, layout, last_line)
    curves = _gather(body, layout)
    likely = "." if delimiter == "," else None
    mark = cache(lambda: choices.decimal or decimal_mark(list(curves.values()), likely))
    preamble = " ".join(cell for row in above for cell in row.cells).lower()
    differential = "differential" in preamble and "cumulative" not in preamble

    def load(series: Series, cells: Cells) -> Curve:
        cells = _without_padding(cells)
        dose_unit = dose_unit_of(take_unit(cells.doses, cells.lines) or "")
        volume_unit = volume_unit_of(take_unit(cells.volumes, cells.lines) or "")
        dose_title, volume_title = series.dose_title, series.volume_title
        curve = Curve(
            *cells.numbers(mark()),
            cells.lines,
            dose_unit or dose_title.dose_unit,
            volume_unit or volume_title.volume_unit,
            "differential" if differential or volume_title.differential else None,
            volume_title.per_unit_dose,
        )
        unclear = dose_title.foreign_unit and not (dose_unit or choices.dose_unit)
        if unclear and (curve.dose > 1).any():
            raise InputError("the dose column's unit is not clear; give it with `dose_unit`")
        return curve if layout.ordered else orient(curve, choices)

    entries = [
        Entry(name, plan, partial(load, layout.series[at], cells))
        for (at, plan, name), cells in curves.items()
    ]
    export = Export(layout.format, entries, patient_fields(row.cells for row in above + footer))
    if skipped := [row.line for row in footer if any(map(is_number, row.cells))]:
        export.notes.append(f"line {skipped[0]} and below hold no doses, and were left out")
    return export


def _delimiter(lines: list[str]) -> str:
    sample = list(islice(filter(str.strip, lines), _LOOKAHEAD))
    if sample and (declared := re.fullmatch(r'(?i)"?sep=(.)"?\W*', sample[0])):
        return declared[1] if declared[1] in _DELIMITERS else ","

    def rows_with_numbers(delimiter: str) -> int:
        try:
            return sum(_count_numbers(row.cells[:50]) >= 2 for row in _rows(sample, delimiter))
        except InputError:
            return 0

    scores = {delimiter: rows_with_numbers(delimiter) for delimiter in _DELIMITERS}
    return next(mark for mark, score in scores.items() if score > 0.6 * max(scores.values()) - 0.1)


def _rows(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    """Each line is parsed alone, so that a stray quote cannot swallow the rows below it."""
    for number, line in enumerate(lines, 1):
        if delimiter == " ":
            line = line.replace("\t", " ").strip()
        if '"' in line:
            try:
                cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            except csv.Error:
                raise InputError(f"line {number}: it cannot be split into cells") from None
        elif delimiter == " ":
            cells = re.split(r"(?<! ) ++(?![(\[])", line)  # "Dose (Gy)" is one title.
        else:
            cells = line.split(delimiter)
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield Row(number, cells)


def _count_numbers(cells: list[str]) -> int:
    return sum(map(is_number, cells))


def _uncommented(cells: list[str]) -> list[str]:
    """NumPy's savetxt writes its header as a comment."""
    if cells[0] == "#" and len(cells) == 3:
        return cells[1:]
    return [cells[0].lstrip("# "), *cells[1:]]


def _is_header(cells: list[str]) -> bool:
    titles = [read_title(cell) for cell in _uncommented(cells) if cell]
    if len(titles) < 2 or any(":" in cell for cell in cells[:1]):
        return False
    doses = [title for title in titles if title.role == "dose"]
    if any(title.role == "volume" for title in titles):
        return bool(doses) and not _count_numbers(cells)
    plain = any(title.name is None for title in doses)
    return plain and not _count_numbers([cell for cell in cells if not cell.isdigit()])


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("#") and not _SHEET_ERROR.fullmatch(cells[0])


def _find_header(head: list[Row]) -> tuple[list[Row], list[str] | None, int]:
    """The rows above the header, the header if there is one, and where the data start."""
    numeric = [0 if _is_comment(row.cells) else _count_numbers(row.cells) for row in head]
    pure = (at for at, row in enumerate(head) if 2 <= numeric[at] == sum(map(bool, row.cells)))
    start = next(pure, len(head))
    last = max((at for at, count in enumerate(numeric) if count >= 2), default=0)
    if headers := [at for at in range(min(start, last)) if _is_header(head[at].cells)]:
        # The best is the last before the data: a preamble can hold "Dose,Gy" too.
        titled = [at for at in headers if not _is_units(head[at].cells)] or headers
        at = next((at for at in titled if numeric[at + 1] >= 2), titled[-1])
        return head[:at], *_with_units(head, at)
    if start == len(head):
        raise NoTableError(
            "found no rows with a dose and a volume. fastdvh reads Eclipse, RayStation, Monaco, "
            "TomoTherapy, SlicerRT and DICOM exports, and tables with a header such as "
            "dose_gy,volume_percent"
        )
    while start and numeric[start - 1] and _is_damaged_data(head[start - 1].cells):
        start -= 1
    if start and len(head[start - 1].cells) == len(head[start].cells) and not numeric[start - 1]:
        return head[: start - 1], _uncommented(head[start - 1].cells), start
    return head[:start], None, start


def _is_units(cells: list[str]) -> bool:
    return all(is_unit(cell) for cell in cells if cell)


def _is_damaged_data(cells: list[str]) -> bool:
    """Unlike a title such as "Fractions,30"."""
    first = cells[0].lower()
    return first in _BLANKS or first == "inf" or bool(re.search(r"^[-+.#\d]|\d$", first))


def _with_units(head: list[Row], at: int) -> tuple[list[str], int]:
    """The header in row `at`, joined with any row of units below it, and where the data start."""
    header, start = _uncommented(head[at].cells), at + 1
    if len(units := head[start].cells) <= len(header) and _is_units(units):
        for column, unit in enumerate(units):
            header[column] += f" ({unit.strip('()[]')})" if unit else ""
        start += 1
    while _is_comment(head[start].cells) or not re.search(r"\w", "".join(head[start].cells)):
        start += 1
    return header, start


def _sample_row(rows: list[Row]) -> list[str]:
    """The first row, with a number in each column that has one in any row."""
    sample = rows[0].cells[:]
    for row in rows[1:4]:
        for column, cell in enumerate(row.cells[: len(sample)]):
            if not is_number(sample[column]) and is_number(cell):
                sample[column] = cell
    return sample


def _body(
    rows: Iterable[Row], header: list[str] | None, layout: Layout, last_line: int
) -> tuple[Iterator[Row], list[Row]]:
    """The data rows and, once those are used up, the rows of words that follow them."""
    footer: list[Row] = []
    columns = sorted({series.dose for series in layout.series})

    def is_data(cells: list[str]) -> bool:
        for column in columns:
            cell = cells[column] if column < len(cells) else ""
            if cell and (cell[0].isdigit() or cell[0] in "+-.," or cell.lower() in ("nan", "inf")):
                return len(cells) > 1 or is_number(cell)
            if not cell and cells[0].lower() in _BLANKS and any(map(is_number, cells)):
                return True
        return False

    def data() -> Iterator[Row]:
        previous = ""
        for row in rows:
            total = row.cells[0].lower() in ("total", "totals") and row.line == last_line
            if is_data(row.cells) and not (total and row.cells[0] != previous):
                previous = row.cells[0]
                if footer:
                    raise InputError(f"line {footer[0].line}: the dose is not a number")
                if len(row.cells) > layout.width and any(map(is_number, row.cells[layout.width :])):
                    raise InputError(
                        f"line {row.line}: it has {len(row.cells)} cells, where the table has "
                        f"{layout.width}. With decimal commas, separate the cells by semicolons"
                    )
                yield row
            elif row.cells != header and not _is_comment(row.cells):
                footer.append(row)

    return data(), footer


def _gather(rows: Iterable[Row], layout: Layout) -> dict[tuple[int, str | None, str | None], Cells]:
    """The cells of each curve, by its series, plan and structure."""
    curves: dict[tuple[int, str | None, str | None], Cells] = {}
    plan = structure = None
    spellings: dict[str, str] = {}
    usual = cache(lambda label: spellings.setdefault(folded(label), label))
    for line, cells in rows:
        cells += [""] * (layout.width - len(cells))
        # A label left blank continues the one above it.
        if layout.plan is not None:
            plan = usual(cells[layout.plan]) or plan
        if layout.structure is not None:
            structure = usual(cells[layout.structure]) or structure
        for at, series in enumerate(layout.series):
            key = (at, plan, structure or series.name)
            if key not in curves:
                check_count(len(curves) + 1, MAX_STRUCTURES, "structures")
                curves[key] = Cells()
            if cells[series.dose] or cells[series.volume]:
                curves[key].add(cells[series.dose], cells[series.volume], line)
    return curves


def _without_padding(cells: Cells) -> Cells:
    """A structure that ends before its neighbours is padded with blanks or the like of NA."""
    filled = [at for at, cell in enumerate(cells.volumes) if cell.lower() not in _BLANKS]
    if not filled:
        return Cells()
    start, end = filled[0], filled[-1] + 1
    # Beside a real dose, a blank is a missing value unless the volume has already reached zero.
    if any(map(is_number, cells.doses[:start])) and not _is_zero(cells.volumes[start]):
        start = 0
    if set(cells.volumes[end:]) - {""} and not _is_zero(cells.volumes[end - 1]):
        end += any(map(is_number, cells.doses[end : end + 1]))
    return Cells(cells.doses[start:end], cells.volumes[start:end], cells.lines[start:end])


def _is_zero(cell: str) -> bool:
    return re.match(r"[^eE]*[1-9]", cell) is None
