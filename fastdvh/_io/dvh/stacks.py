"""Telling a table's rows from the words around them, and from the next table below."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain

from fastdvh._core.errors import InputError
from fastdvh._io.dvh.export import DVHChoices
from fastdvh._io.dvh.header import find_header, is_header, sample_row
from fastdvh._io.dvh.layout import TableLayout, find_layout
from fastdvh._io.dvh.numbers import BLANKS, is_number
from fastdvh._io.dvh.rows import LOOKAHEAD, Row, is_comment
from fastdvh._io.dvh.statements import Stated, meaning_of, read_statements
from fastdvh._io.guards import MAX_STRUCTURES, MAX_TABLE_CELLS, check_count
from fastdvh._io.privacy import patient_fields


@dataclass
class DVHTable:
    """One table. `stated` is complete only once the whole file has been read."""

    layout: TableLayout
    header: list[str] | None
    stated: Stated
    title: str | None  # a line of plain words just above its header


class Stack:
    """The tables of one file. Each one's rows must be used up before the next is asked for."""

    def __init__(
        self, lines: list[str], as_written: Callable[[Row], list[str]], choices: DVHChoices
    ) -> None:
        self._as_written, self._choices, self._lines = as_written, choices, len(lines)
        self._last = next(
            (k for k in range(len(lines), 0, -1) if re.search(r"\w", lines[k - 1])), 0
        )
        self.words: list[list[str]] = []  # the lines that hold no data
        self.footer: list[Row] = []  # those below the last table that state nothing
        self._gap: list[Row] = []  # those since the last row of data
        self._next: Row | None = None  # the first row of the next table

    def __call__(
        self, head: list[Row], rest: Iterator[Row]
    ) -> Iterator[tuple[DVHTable, Iterator[Row]]]:
        """Each table and its rows, from the first rows of the file and the others."""
        above, header, start = find_header(head)
        tables = [table := self._table(above, header, head[start:], None)]
        rows = chain(head[start:], rest)
        yield table, self._body(table, rows)
        while self._next is not None:
            check_count(len(tables) + 1, MAX_STRUCTURES, "tables")
            first, above, header = self._next, self._gap, table.header
            if any(is_header(row.cells) for row in above):
                above, header, _ = find_header([*above[-LOOKAHEAD:], first])
            else:
                above = [row for row in above if row.cells != header]
            # Statistics above the next structure's name are those of the table above them.
            named = next((k for k, row in enumerate(above) if self._stated([row]).structure), 0)
            table.stated = table.stated.over(self._stated(above[:named]).own())
            table = self._table(above, header, [first], table)
            table.stated = self._stated(above[named:]).own().over(table.stated.shared())
            tables.append(table)
            yield table, self._body(table, rows, first)
        self._finish(tables)

    def _table(
        self, above: list[Row], header: list[str] | None, rows: list[Row], previous: DVHTable | None
    ) -> DVHTable:
        over = above[-1].cells if above else []
        layout = find_layout(header, over, sample_row(rows), self._choices)
        check_count(self._lines * layout.width, MAX_TABLE_CELLS, "cells")
        stated = self._stated(above).over(previous.stated.shared() if previous else Stated())
        self.words += map(self._as_written, above)
        return DVHTable(layout, header, stated, self._title(above))

    def _stated(self, rows: list[Row]) -> Stated:
        return read_statements(map(self._as_written, rows[-LOOKAHEAD:]))

    def _title(self, above: list[Row]) -> str | None:
        cells = [cell for row in above[-1:] for cell in self._as_written(row) if cell]
        if len(cells) != 1 or ":" in cells[0] or patient_fields([cells]):
            return None
        return cells[0].strip('#" ') or None

    def _body(
        self, table: DVHTable, rows: Iterator[Row], first: Row | None = None
    ) -> Iterator[Row]:
        layout, columns = table.layout, sorted({series.dose for series in table.layout.series})
        self._gap, self._next, previous, opening = [], None, "", None
        for row in chain([first] if first else [], rows):
            total = row.line == self._last and row.cells[0].lower() in ("total", "totals")
            if not _is_data(row.cells, columns) or (total and row.cells[0] != previous):
                self._gap.append(row)
                continue
            if self._gap:
                again = row.cells[columns[0] : columns[0] + 1] == opening
                if opening is not None and self._opens_table(table, again):
                    self._next = row
                    return
                for stray in self._gap:
                    if stray.cells != table.header and not is_comment(stray.cells):
                        raise InputError(f"line {stray.line}: the dose is not a number")
                self._absorb(table)
            if len(row.cells) > layout.width and any(map(is_number, row.cells[layout.width :])):
                raise InputError(
                    f"line {row.line}: it has {len(row.cells)} cells, where the table has "
                    f"{layout.width}. With decimal commas, separate the cells by semicolons"
                )
            previous = row.cells[0]
            if opening is None:
                opening = row.cells[columns[0] : columns[0] + 1]
            yield row

    def _opens_table(self, table: DVHTable, doses_start_again: bool) -> bool:
        """A page break repeats the header, and perhaps the name, but not the doses."""
        stated = self._stated(self._gap)
        if stated.structure not in (None, table.stated.structure):
            return True
        if stated.plan not in (None, table.stated.plan):
            return True
        has_header = any(row.cells == table.header or is_header(row.cells) for row in self._gap)
        lone = table.layout.structure is None and table.layout.plan is None
        return doses_start_again and lone and (has_header or stated.structure is not None)

    def _absorb(self, table: DVHTable) -> Stated:
        """Take the lines in the gap as said of `table`."""
        said = [row for row in self._gap if row.cells != table.header]
        self.words += map(self._as_written, said)
        stated, self._gap = self._stated(said), []
        table.stated = table.stated.over(stated)
        return stated

    def _finish(self, tables: list[DVHTable]) -> None:
        last, below = tables[-1], self._gap
        # A name with no rows under it starts a table that was cut off.
        cut = next((k for k, row in enumerate(below) if self._stated([row]).structure), len(below))
        self._gap = below[:cut] if last.stated.structure else below
        self.words += map(self._as_written, below[cut:])
        self.footer = [
            row for row in below if row.cells != last.header and not is_comment(row.cells)
        ]
        stated = self._absorb(last).shared()
        # One title alone could be anything, a patient's name included.
        titles = len(tables) > 1 and all(table.title for table in tables)
        for table in tables:
            table.stated = table.stated.over(stated)
            if titles and table.stated.structure is None:
                table.stated.structure = table.title


def _is_data(cells: list[str], dose_columns: list[int]) -> bool:
    for column in dose_columns:
        cell = cells[column] if column < len(cells) else ""
        if cell and (cell[0].isdigit() or cell[0] in "+-.," or cell.lower() in ("nan", "inf")):
            return is_number(cell) if len(cells) == 1 else not (column and _is_field(cells, column))
        if not cell and cells[0].lower() in BLANKS and any(map(is_number, cells)):
            return True
    return False


def _is_field(cells: list[str], column: int) -> bool:
    """Whether the number under the dose's title is the value in a row such as "Mean dose,20"."""
    key = cells[column - 1]
    if key.endswith(":") or cells[0].startswith("# "):
        return True
    return len(cells) == column + 1 and meaning_of(key) is not None
