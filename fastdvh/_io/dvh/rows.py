"""From lines of text to rows of cells."""

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

from fastdvh._core.errors import InputError
from fastdvh._io.dvh.numbers import is_number
from fastdvh._io.guards import MAX_COLUMNS, check_count

LOOKAHEAD = 300
_DELIMITERS = ("\t", ";", "|", " ", ",")  # A tie goes to the first: 0,5;9,5 also splits at commas.
_SAMPLED_LETTERS = 5_000
_SHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#N/?[AV]|#{3,}")


class Row(NamedTuple):
    """The cells of one line, without the empty ones at its end."""

    line: int
    cells: list[str]


def find_delimiter(lines: list[str]) -> str:
    """The delimiter that the file declares, or that gives the most rows of numbers."""
    sample = [line[:_SAMPLED_LETTERS] for line in islice(filter(str.strip, lines), LOOKAHEAD)]
    if sample and (declared := re.fullmatch(r'(?i)"?sep=(.)"?\W*', sample[0])):
        return declared[1] if declared[1] in _DELIMITERS else ","

    def rows_with_numbers(delimiter: str) -> int:
        try:
            return sum(count_numbers(row.cells[:50]) >= 2 for row in split_rows(sample, delimiter))
        except InputError:
            return 0

    scores = {delimiter: rows_with_numbers(delimiter) for delimiter in _DELIMITERS}
    return next(mark for mark, score in scores.items() if score > 0.6 * max(scores.values()) - 0.1)


def split_rows(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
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
        if len(cells) > MAX_COLUMNS:
            check_count(len(cells), MAX_COLUMNS, f"columns on line {number}")
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield Row(number, cells)


def count_numbers(cells: list[str]) -> int:
    """How many of the cells are numbers."""
    return sum(map(is_number, cells))


def is_comment(cells: list[str]) -> bool:
    """Whether a row starts with a # that is not a spreadsheet's error."""
    return cells[0].startswith("#") and not is_sheet_error(cells[0])


def is_sheet_error(cell: str) -> bool:
    """Whether a cell is the likes of #REF!."""
    return _SHEET_ERROR.fullmatch(cell) is not None
