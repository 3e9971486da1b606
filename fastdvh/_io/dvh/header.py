"""Finding a table's row of titles among the lines above its numbers."""

import re

from fastdvh._core.errors import InputError
from fastdvh._io.dvh.layout import PLAN_COLUMNS
from fastdvh._io.dvh.numbers import BLANKS, is_number
from fastdvh._io.dvh.rows import Row, count_numbers, is_comment
from fastdvh._io.dvh.statements import meaning_of
from fastdvh._io.dvh.titles import is_unit, read_title


class NoTableError(InputError):
    """Text with no table of numbers at all."""


def _uncommented(cells: list[str]) -> list[str]:
    """NumPy's savetxt writes its header as a comment."""
    if cells[0] == "#" and len(cells) == 3:
        return cells[1:]
    return [cells[0].lstrip("# "), *cells[1:]]


def is_header(cells: list[str]) -> bool:
    """Whether a row holds column titles, one of them a dose's."""
    if tuple(cells[: len(PLAN_COLUMNS)]) == PLAN_COLUMNS:
        return True
    titles = [read_title(cell) for cell in _uncommented(cells) if cell]
    if len(titles) < 2 or any(":" in cell for cell in cells[:1]):
        return False
    if titles[0].role == "setting" and is_unit(cells[1]):
        return False
    doses = [title for title in titles if title.role == "dose"]
    if any(title.role == "volume" for title in titles):
        return bool(doses) and not count_numbers(cells)
    plain = any(title.name is None for title in doses)
    return plain and not count_numbers([cell for cell in cells if not cell.isdigit()])


def find_header(head: list[Row]) -> tuple[list[Row], list[str] | None, int]:
    """The rows above the header, the header if there is one, and where the data start."""
    numeric = [0 if is_comment(row.cells) else count_numbers(row.cells) for row in head]
    pure = (at for at, row in enumerate(head) if 2 <= numeric[at] == sum(map(bool, row.cells)))
    start = next(pure, len(head))
    last = max((at for at, count in enumerate(numeric) if count >= 2), default=0)
    if headers := [at for at in range(min(start, last)) if is_header(head[at].cells)]:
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
    over = head[start - 1].cells if start else []
    if len(over) == len(head[start].cells) and not numeric[start - 1] and not _is_field(over):
        return head[: start - 1], _uncommented(head[start - 1].cells), start
    return head[:start], None, start


def _is_field(cells: list[str]) -> bool:
    """Whether a row such as "Structure,Rectum" or "Units:,cGy" only looks like two titles."""
    key = _uncommented(cells)[0]
    return ":" in key or meaning_of(key) in ("structure", "plan") or "unit" in key.lower()


def _is_units(cells: list[str]) -> bool:
    return all(is_unit(cell) for cell in cells if cell)


def _is_damaged_data(cells: list[str]) -> bool:
    """Unlike a title such as "Fractions,30"."""
    first = cells[0].lower()
    if meaning_of(first) or (":" in first and not first[0].isdigit()):
        return False
    return first in BLANKS or first == "inf" or bool(re.search(r"^[-+.#\d]|\d$", first))


def _with_units(head: list[Row], at: int) -> tuple[list[str], int]:
    """The header in row `at`, joined with any row of units below it, and where the data start."""
    header, start = _uncommented(head[at].cells), at + 1
    if len(units := head[start].cells) <= len(header) and _is_units(units):
        for column, unit in enumerate(units):
            header[column] += f" ({unit.strip('()[]')})" if unit else ""
        start += 1
    while not re.search(r"\w", "".join(head[start].cells)):
        start += 1
    return header, start


def sample_row(rows: list[Row]) -> list[str]:
    """The first row, with a number in each column that has one in any row."""
    rows = [row for row in rows if not is_comment(row.cells)] or rows
    sample = rows[0].cells[:]
    for row in rows[1:4]:
        for column, cell in enumerate(row.cells[: len(sample)]):
            if not is_number(sample[column]) and is_number(cell):
                sample[column] = cell
    return sample
