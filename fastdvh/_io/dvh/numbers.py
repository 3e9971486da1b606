"""Numbers as people and planning systems write them, with either decimal mark."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._core.errors import InputError
from fastdvh._io.dvh.export import RawCurve
from fastdvh._io.dvh.titles import cc_per_unit, dose_unit_of, volume_unit_of

BLANKS = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none", "-"})
_UNIT = r"%|c?gy|cc|cm3"
_GROUP = "[ '\u2019]"
_NUMBER = re.compile(
    rf"[-+]?(?:\d{{1,3}}(?:{_GROUP}\d{{3}})+(?:[.,]\d*)?|[.,]?\d+(?:[.,]\d+)*\.?)"
    rf"(?:e[-+]?\d+)? ?(?:{_UNIT})?",
    re.IGNORECASE,
)
_SUFFIX = re.compile(rf" ?({_UNIT})$", re.IGNORECASE)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}((?:\1\d{3})*)")
_LONGEST = 400  # A double printed in full is shorter.


@dataclass
class CurveCells:
    """The dose and volume cells of one curve, still as text."""

    doses: list[str] = field(default_factory=list)
    volumes: list[str] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    line_word: str = "line"

    def add(self, dose: str, volume: str, line: int) -> None:
        """Append one point."""
        self.doses.append(dose)
        self.volumes.append(volume)
        self.lines.append(line)

    def numbers(self, mark: str) -> tuple[Floats, Floats]:
        """The doses and volumes, where `mark` is the decimal mark."""
        return (
            self._column(self.doses, mark, "dose"),
            self._column(self.volumes, mark, "volume"),
        )

    def curve(self, mark: str) -> RawCurve:
        """The numbers, with any units that follow them in their cells."""
        bare = replace(self, doses=self.doses[:], volumes=self.volumes[:])
        dose, volume = bare._take_unit(bare.doses), bare._take_unit(bare.volumes)
        curve = RawCurve(
            *bare.numbers(mark), self.lines, dose_unit_of(dose), volume_unit_of(volume)
        )
        curve.cc_per_unit, curve.line_word = cc_per_unit(volume), self.line_word
        return curve

    def without_padding(self) -> Self:
        """A structure that ends before its neighbours is padded with blanks or the like of NA."""
        filled = [at for at, cell in enumerate(self.volumes) if cell.lower() not in BLANKS]
        if not filled:
            return type(self)()
        start, end = filled[0], filled[-1] + 1
        # Beside a real dose, a blank is a missing value unless the volume has already reached zero.
        if any(map(is_number, self.doses[:start])) and not _is_zero(self.volumes[start]):
            start = 0
        if set(self.volumes[end:]) - {""} and not _is_zero(self.volumes[end - 1]):
            end += any(map(is_number, self.doses[end : end + 1]))
        kept = slice(start, end)
        return type(self)(self.doses[kept], self.volumes[kept], self.lines[kept], self.line_word)

    def ungrouped_mark(self) -> str:
        """The decimal mark, for a program that never separates thousands."""
        both = (self.doses, self.volumes)
        commas, points = (sum("".join(cells).count(mark) for cells in both) for mark in ",.")
        return "," if commas > points else "."

    def _take_unit(self, cells: list[str]) -> str:
        """Remove the unit from cells such as "20 Gy", and return it."""
        unit = ""
        if not re.search(r"[%ycm]", "".join(cells), re.IGNORECASE):
            return unit
        for at, cell in enumerate(cells):
            if is_number(cell) and (found := _SUFFIX.search(cell)):
                if unit not in ("", found[1].lower()):
                    place = f"{self.line_word} {self.lines[at]}"
                    raise InputError(f"{place}: the unit changes within a column")
                unit, cells[at] = found[1].lower(), cell[: found.start()]
        return unit

    def _column(self, cells: list[str], mark: str, what: str) -> Floats:
        joined = "".join(cells)
        if ("," if mark == "." else ".") not in joined and "_" not in joined:
            try:
                plain = cells if mark == "." else (cell.replace(",", ".") for cell in cells)
                values = np.fromiter(map(float, plain), np.float64, len(cells))
                if np.isfinite(values).all():
                    return values
            except ValueError:
                pass
        places = (f"{self.line_word} {line}" for line in self.lines)
        return np.array([_cell(*pair, mark, what) for pair in zip(cells, places, strict=True)])


def is_number(cell: str) -> bool:
    """Whether `cell` is a number in some locale."""
    return len(cell) < _LONGEST and _NUMBER.fullmatch(cell) is not None


def stated_number(text: str) -> float | None:
    """A header's value, or None for the likes of "N/A"."""
    try:
        value = float(text.replace(",", ".").rstrip("% "))
    except ValueError:
        return None
    return value if math.isfinite(value) else None


def decimal_mark(curves: Sequence[CurveCells], likely: str | None) -> str:
    """The decimal mark that the cells prove. Failing proof, `likely` if it is the mark they use."""
    doubtful: dict[str, tuple[int, str, str]] = {}
    for cells in curves:
        for line, *pair in zip(cells.lines, cells.doses, cells.volumes, strict=True):
            for cell in pair:
                if ("." not in cell and "," not in cell) or not is_number(cell):
                    continue
                grouped = _GROUPED.fullmatch(_SUFFIX.sub("", cell))
                if grouped is None:
                    return cell[max(cell.rfind("."), cell.rfind(","))]
                if grouped[2]:
                    return "." if grouped[1] == "," else ","
                doubtful.setdefault(grouped[1], (line, cells.line_word, cell))
    if not doubtful or list(doubtful) == [likely]:
        return likely or "."
    line, word, cell = min(doubtful.values())
    raise InputError(
        f"{word} {line}: the mark in {cell} could separate decimals or thousands. Say which mark "
        "is decimal with `decimal` point or `decimal` comma"
    )


def _is_zero(cell: str) -> bool:
    return re.match(r"[^eE]*[1-9]", cell) is None


def _cell(cell: str, place: str, mark: str, what: str) -> float:
    """No message quotes the cell: a stray line may hold a patient's name."""
    other = "," if mark == "." else "."
    if not cell:
        raise InputError(f"{place}: the {what} is missing")
    if cell.lower().lstrip("+-") in ("nan", "inf", "infinity"):
        raise InputError(f"{place}: the {what} is NaN or infinite")
    if not is_number(cell) or _SUFFIX.search(cell) or cell.count(mark) > 1:
        raise InputError(f"{place}: the {what} is not a number")
    whole, _, decimals = re.sub(_GROUP, "", cell).partition(mark)
    if other in decimals or (other in whole and not _GROUPED.fullmatch(whole)):
        raise InputError(
            f"{place}: the {what} has '{other}' where the decimal mark is '{mark}'. Correct "
            "it, or set the mark with `decimal` point or `decimal` comma"
        )
    value = float(whole.replace(other, "") + (f".{decimals}" if decimals else ""))
    if not math.isfinite(value):
        raise InputError(f"{place}: the {what} is NaN or infinite")
    return value
