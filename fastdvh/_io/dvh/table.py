"""Delimited tables of one or many curves, SlicerRT's and TomoTherapy's among them."""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from itertools import chain, islice
from typing import NamedTuple

from fastdvh._core.errors import InputError
from fastdvh._io.dvh import sideways
from fastdvh._io.dvh.export import DVHChoices, Export, LazyCurve, RawCurve
from fastdvh._io.dvh.layout import Series, TableLayout, is_swapped
from fastdvh._io.dvh.numbers import CurveCells, decimal_mark, is_number
from fastdvh._io.dvh.rows import LOOKAHEAD, Row, find_delimiter, split_rows
from fastdvh._io.dvh.stacks import Stack
from fastdvh._io.dvh.statements import Stated, read_statements, titled
from fastdvh._io.guards import MAX_STRUCTURES, check_count
from fastdvh._io.names import folded
from fastdvh._io.privacy import patient_fields

_Key = tuple[int, str | None, str | None]  # a curve's series, plan and structure
_CAPTION = re.compile(
    r"(?i)(?:.*\b(?:dvh|histogram)(?: for | of | ?[:-] )|(?:name|region|segment|target) ?[:=] ?|"
    r"(?:structure|roi|organ) )(.+)"
    r"|(?!dvh|data|export|results?|cumulative|differential|c?gy)([^\W\d][\w-]+)(?: dvh)?"
)


class _Found(NamedTuple):
    cells: CurveCells
    in_cc: CurveCells  # from a second column of volumes, if there is one
    first: list[str]  # its first row


def read(lines: list[str], choices: DVHChoices) -> Export:
    """The curves in a table, or in several below one another."""
    delimiter = find_delimiter(lines)
    likely = "." if delimiter == "," else None
    rows = split_rows(lines, delimiter)
    head = list(islice(rows, LOOKAHEAD))

    def as_written(row: Row) -> list[str]:
        return [lines[row.line - 1].strip()] if delimiter == " " else row.cells

    if (at := sideways.find_doses(head)) is not None:
        above = list(map(as_written, head[:at]))
        return sideways.read(above, head[at], chain(head[at + 1 :], rows), choices, likely)

    stack = Stack(lines, as_written, choices)
    tables = [(table, _gather(body, table.layout)) for table, body in stack(head, rows)]
    every = [found.cells for _, curves in tables for found in curves.values()]
    mark = cache(lambda: choices.decimal or decimal_mark(every, likely))
    export = Export(tables[0][0].layout.format, [], patient_fields(stack.words))
    for table, curves in tables:
        layout = table.layout
        around = table.stated if len(curves) == 1 else table.stated.shared()
        for (at, plan, name), found in curves.items():
            export.patient += [found.first[column] for column in layout.patient]
            own = read_statements([f"{key}: {found.first[k]}"] for k, key in layout.settings)
            load = partial(
                _curve, found, layout.series[at], layout, own.over(around), mark, choices
            )
            label = name if layout.structure is not None else around.structure or name
            export.entries.append(LazyCurve(label, plan or around.plan, load))
    export.caption = _caption(stack.words)
    if skipped := [row.line for row in stack.footer if any(map(is_number, row.cells))]:
        export.notes.append(f"line {skipped[0]} and below hold no doses, and were left out")
    return export


def _caption(words: list[list[str]]) -> str | None:
    """What a line such as "DVH for Rectum", or one word alone, says that the table is of."""
    found = (_CAPTION.fullmatch(" ".join(cells)[:200].strip('#" ')) for cells in words)
    return " ".join(each[1] or each[2] for each in found if each) or None


def _gather(rows: Iterable[Row], layout: TableLayout) -> dict[_Key, _Found]:
    """The cells of each curve."""
    curves: dict[_Key, _Found] = {}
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
                curves[key] = _Found(CurveCells(), CurveCells(), cells)
            if cells[series.dose] or cells[series.volume]:
                curves[key].cells.add(cells[series.dose], cells[series.volume], line)
            if series.absolute is not None and cells[series.absolute]:
                curves[key].in_cc.add("0", cells[series.absolute], line)
    return curves


def _curve(
    found: _Found,
    series: Series,
    layout: TableLayout,
    stated: Stated,
    mark: Callable[[], str],
    choices: DVHChoices,
) -> RawCurve:
    cells = found.cells.without_padding()
    curve, titles = cells.curve(mark()), (series.dose_title, series.volume_title)
    kind = choices.dvh_type or ("differential" if titles[1].differential else stated.dvh_type)
    if not layout.ordered and kind != "differential" and is_swapped(curve):
        curve = replace(cells, doses=cells.volumes, volumes=cells.doses).curve(mark())
        titles = titles[1], titles[0]
        curve.notes.append(
            "its columns have no known titles; the first peaks as a volume does, and was read so"
        )
    curve = titled(curve, *titles, stated)
    if found.in_cc.lines and curve.stated_volume is None and kind != "differential":
        with suppress(InputError):  # A fault in a column that is not needed.
            curve.stated_volume = float(found.in_cc.curve(mark()).volume.max())
    return curve
