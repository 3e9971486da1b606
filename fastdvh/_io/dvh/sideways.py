"""Tables with the doses along one row, and a row of volumes for each structure."""

import re
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import chain, pairwise

import numpy as np

from fastdvh._core.errors import InputError
from fastdvh._io.dvh.export import DVHChoices, Export, LazyCurve, RawCurve
from fastdvh._io.dvh.header import is_header
from fastdvh._io.dvh.numbers import BLANKS, CurveCells, decimal_mark, is_number, stated_number
from fastdvh._io.dvh.rows import Row, count_numbers, is_comment
from fastdvh._io.dvh.statements import Stated, meaning_of, read_statements, titled
from fastdvh._io.dvh.titles import Title, read_title
from fastdvh._io.guards import MAX_STRUCTURES, MAX_TABLE_CELLS, check_count
from fastdvh._io.privacy import is_patient_key, patient_fields

_FEWEST_DOSES = 3


def find_doses(head: list[Row]) -> int | None:
    """The position of the row of doses, if the table is of this kind."""
    for at, (row, below) in enumerate(pairwise(head)):
        doses = {} if is_comment(row.cells) else _doses(row.cells)
        if len(doses) >= _FEWEST_DOSES and _heads(row.cells, doses, below.cells):
            # A line such as "Gantry,0,72,144" can stand above an ordinary table.
            others = (each.cells[:50] for each in head if each.cells != row.cells)
            return None if any(map(_is_ordinary, others)) else at
    return None


def _heads(cells: list[str], doses: dict[int, str], below: list[str]) -> bool:
    """The rows of a long table are labelled too, but its next row has the same label."""
    numbers = [stated_number(re.sub(r"(?i) ?c?gy$", "", cell)) for cell in doses.values()]
    steps = np.diff([np.nan if number is None else number for number in numbers])
    labels = [at for at, cell in enumerate(below) if at not in doses and _is_label(cell)]
    own = all(cells[at : at + 1] != [below[at]] for at in labels)
    # A few rising numbers beside a name could be its statistics.
    titled_as_doses = any(read_title(cell).role == "dose" for cell in cells[:2])
    is_axis = titled_as_doses or 0 in numbers or len(doses) > 2 * _FEWEST_DOSES
    return bool(labels and own and is_axis and ((steps > 0).all() or (steps < 0).all()))


def _is_ordinary(cells: list[str]) -> bool:
    """Whether a row is an upright table's header, or its numbers with no label."""
    numbers = count_numbers(cells)
    return numbers == sum(map(bool, cells)) if numbers >= 2 else is_header(cells)


def read(
    above: list[list[str]],
    header: Row,
    rows: Iterator[Row],
    choices: DVHChoices,
    likely: str | None,
) -> Export:
    """The curve in each of the `rows`. `above` holds the lines above the `header`."""
    first = next(rows)
    doses = _with_damaged(header.cells, first.cells)
    curves: list[tuple[Row, CurveCells]] = []
    footer = []
    for row in chain([first], rows):
        cells = row.cells + [""] * (len(header.cells) - len(row.cells))
        if is_comment(cells) or not any(is_number(cells[at]) for at in doses):
            footer.append(row.cells)
        elif any(map(is_number, cells[len(header.cells) :])):
            raise InputError(f"line {row.line}: it has more cells than the row of doses")
        elif cells != header.cells:
            check_count(len(curves) + 1, MAX_STRUCTURES, "structures")
            check_count((len(curves) + 1) * len(cells), MAX_TABLE_CELLS, "cells")
            volumes = [cells[at] for at in doses]
            points = CurveCells([*doses.values()], volumes, [at + 1 for at in doses], "column")
            curves.append((Row(row.line, cells), points.without_padding()))
    notes = []
    if len(curves) > 1 and curves[-1][0].cells[0].lower() in ("total", "totals"):
        notes.append(f"line {curves.pop()[0].line} holds totals, and was left out")
    mark = cache(lambda: choices.decimal or decimal_mark([cells for _, cells in curves], likely))
    titles = {at: cell for at, cell in enumerate(header.cells) if at not in doses}
    label_at = _label_column(titles, curves[0][0].cells) if curves else None
    # A "Volume (cc)" among the titles is a column of totals, unless the labels are under it.
    axes = [
        [cell]
        for at, cell in titles.items()
        if at == label_at or (read_title(cell).role == "dose" and not meaning_of(cell))
    ]
    around = read_statements([*above, *footer, *axes])
    export = Export("table", [], patient_fields([*above, *footer]), notes)
    for row, points in curves:
        own = Stated()
        for at, title in titles.items():
            if is_patient_key(title):
                export.patient.append(row.cells[at])
            elif meaning_of(title) or read_title(title).role == "setting":
                own.take(title, row.cells[at])
        text = "" if label_at is None else row.cells[label_at]
        label = read_title(text)
        stated = own.over(around if len(curves) == 1 else around.shared())
        name = (label.name if label.role in ("volume", "other") else text) or stated.structure
        name = name or (f"line {row.line}" if len(curves) > 1 else None)
        export.entries.append(
            LazyCurve(name, stated.plan, partial(_curve, points, mark, label, stated))
        )
    return export


def _curve(points: CurveCells, mark: Callable[[], str], label: Title, stated: Stated) -> RawCurve:
    return titled(points.curve(mark()), Title("dose"), label, stated)


def _doses(cells: list[str]) -> dict[int, str]:
    """The cells such as 5, "5 Gy" or "V5Gy", by column."""
    if not any(map(is_number, cells)):  # Beside plain doses, a V20 is one more statistic.
        cells = [cell.lstrip("Vv").lstrip("_") for cell in cells]
    return {at: cell for at, cell in enumerate(cells) if is_number(cell)}


def _with_damaged(cells: list[str], below: list[str]) -> dict[int, str]:
    """The doses, with any cell among them that should be one, so that it gets reported."""
    doses = _doses(cells)
    low, high = min(doses), max(doses)
    for at in range(max(low - 1, 0), min(high + 2, len(cells))):
        beside = re.search(r"^#|^inf|\b\d", cells[at].lower()) or cells[at].lower() in BLANKS
        if (low < at < high or beside) and is_number("".join(below[at : at + 1])):
            doses.setdefault(at, cells[at])
    return dict(sorted(doses.items()))


def _is_label(cell: str) -> bool:
    return cell.lower() not in BLANKS and not is_number(cell) and not cell.startswith("#")


def _label_column(titles: dict[int, str], first: list[str]) -> int | None:
    """The column titled as the structure's, or else the first of text that is no patient's."""
    named = (at for at, title in titles.items() if meaning_of(title) == "structure")
    texts = (
        at
        for at, title in titles.items()
        if _is_label(first[at])
        and not (is_patient_key(title) or read_title(title).role in ("plan", "setting"))
        and not re.search(r"(?i)\bu?id\b|date", title)
    )
    return next(named, next(texts, None))
