"""Tables with the doses along one row, and a row of volumes for each structure."""

import re
from collections.abc import Callable, Iterable
from functools import cache, partial

import numpy as np

from fastdvh._core.errors import InputError
from fastdvh._io.dvh.export import Curve, DVHChoices, Entry, Export
from fastdvh._io.dvh.numbers import BLANKS, Cells, decimal_mark, is_number, stated_number
from fastdvh._io.dvh.rows import Row, count_numbers, is_comment
from fastdvh._io.dvh.statements import Stated, meaning_of, read_statements, titled
from fastdvh._io.dvh.titles import Title, read_title
from fastdvh._io.guards import MAX_STRUCTURES, MAX_TABLE_CELLS, check_count
from fastdvh._io.privacy import is_patient_key, patient_fields

_FEWEST_DOSES = 3


def find_doses(head: list[Row]) -> int | None:
    """The position of the row of doses, if the table is of this kind.

    The rows of a long table are labelled too, but its next row has the same label.
    """
    for at, row in enumerate(head[:-1]):
        if is_comment(row.cells):
            continue
        doses = _doses(row.cells)
        if len(doses) < _FEWEST_DOSES:
            if count_numbers(row.cells) >= 2 and is_number(row.cells[0]):
                return None
            continue
        numbers = [stated_number(re.sub(r"(?i) ?c?gy$", "", cell)) for cell in doses.values()]
        steps = np.diff([np.nan if number is None else number for number in numbers])
        below = head[at + 1].cells
        labels = [k for k, cell in enumerate(below) if k not in doses and _is_label(cell)]
        if not ((steps > 0).all() or (steps < 0).all()) or not labels:
            return None
        corner = [read_title(cell) for k, cell in enumerate(row.cells) if k not in doses]
        known = any(title.role != "other" for title in corner)
        titles = [*row.cells, *[""] * len(below)]
        return at if known or all(titles[k] != below[k] for k in labels) else None
    return None


def read(
    above: list[list[str]],
    header: Row,
    rows: Iterable[Row],
    choices: DVHChoices,
    likely: str | None,
) -> Export:
    """The curve in each of the `rows`. `above` holds the lines above the `header`."""
    doses = _doses(header.cells)
    curves: list[tuple[Row, Cells]] = []
    footer = []
    for row in rows:
        cells = row.cells + [""] * (len(header.cells) - len(row.cells))
        if is_comment(cells) or not any(is_number(cells[at]) for at in doses):
            footer.append(row.cells)
        elif any(map(is_number, cells[len(header.cells) :])):
            raise InputError(f"line {row.line}: it has more cells than the row of doses")
        elif cells != header.cells:
            check_count(len(curves) + 1, MAX_STRUCTURES, "structures")
            check_count((len(curves) + 1) * len(cells), MAX_TABLE_CELLS, "cells")
            volumes = [cells[at] for at in doses]
            points = Cells([*doses.values()], volumes, [at + 1 for at in doses], "column")
            curves.append((Row(row.line, cells), points.without_padding()))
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
    export = Export("table", [], patient_fields([*above, *footer]))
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
            Entry(name, stated.plan, partial(_curve, points, mark, label, stated))
        )
    return export


def _curve(points: Cells, mark: Callable[[], str], label: Title, stated: Stated) -> Curve:
    return titled(points.curve(mark()), Title("dose"), label, stated)


def _doses(cells: list[str]) -> dict[int, str]:
    """The cells such as 5, "5 Gy" or "V5Gy", by column."""
    bare = (cell.lstrip("VvDd").lstrip("_") for cell in cells)
    return {at: cell for at, cell in enumerate(bare) if is_number(cell)}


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
