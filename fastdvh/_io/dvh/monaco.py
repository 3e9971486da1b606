"""Monaco's text export: a line of fields, a locale, titles, then name, dose and volume per line."""

import re
from collections.abc import Callable
from functools import cache, partial

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._core.errors import InputError
from fastdvh._io.dvh.curves import EITHER_TYPE
from fastdvh._io.dvh.export import DVHChoices, Export, LazyCurve, RawCurve
from fastdvh._io.dvh.numbers import CurveCells, decimal_mark, is_number
from fastdvh._io.dvh.statements import read_statements, titled
from fastdvh._io.dvh.titles import Title, dose_unit_of, read_title
from fastdvh._io.guards import MAX_STRUCTURES, check_count
from fastdvh._io.privacy import patient_fields

_TIME = re.compile(r"\d:\d\d|\d{4}[-/]\d\d?[-/]\d|\d[-/.]\d\d?[-/.]\d{4}")


def matches(head: list[str]) -> bool:
    """Whether a file's first lines are Monaco's."""
    return any(map(_is_field_line, head))


def read(lines: list[str], choices: DVHChoices) -> Export:
    """The curve of every structure."""
    filled = (pair for pair in enumerate(lines, 1) if pair[1].strip())
    words = []  # the lines above the numbers
    for _, first in filled:
        words.append([first])
        if _is_field_line(first):
            break
    titles = Title("dose"), Title("volume")
    pairs = (part.partition(":") for part in first.split("|"))
    fields = {key.strip(' "').lower(): value.strip(' "\t') for key, _, value in pairs}
    curves: dict[str, CurveCells] = {}
    english = closed = False
    for number, line in filled:
        row = line.replace("|", " ").rsplit(None, 2)
        if len(row) == 3 and (row[0] in curves or all(map(is_number, row[1:]))) and not closed:
            if row[0] not in curves:
                check_count(len(curves) + 1, MAX_STRUCTURES, "structures")
                curves[row[0]] = CurveCells()
            curves[row[0]].add(row[1], row[2], number)
        elif not curves and not any(map(is_number, row[1:])):
            english |= line.strip().lower().startswith("english")
            named = [read_title(cell) for cell in line.split("|")[1:4]]
            if [title.role for title in named] == ["dose", "volume"]:
                titles = named[0], named[1]
            else:
                words.append([line])
        elif _TIME.search(line) and not closed:
            closed = True
        else:
            raise InputError(f"line {number}: expected a name, a dose and a volume")
    stated = read_statements([part] for (line,) in words for part in line.split("|")).shared()
    likely = "." if english else None
    mark = cache(lambda: choices.decimal or decimal_mark(list(curves.values()), likely))

    @cache
    def any_curve(shows: Callable[[Floats], bool]) -> bool:
        """The file does not state its type, and one curve can look like either."""
        for cells in curves.values():
            try:
                if shows(cells.numbers(mark())[1]):
                    return True
            except InputError:
                continue  # It is reported if that structure is asked for.
        return False

    def load(cells: CurveCells) -> RawCurve:
        if dose_unit_of(fields.get("dose units", "")) is None and choices.dose_unit is None:
            raise InputError("its 'Dose Units' field is not clear; give the unit with `dose_unit`")
        curve = titled(RawCurve(*cells.numbers(mark()), cells.lines), *titles, stated)
        volume_unit = curve.volume_unit
        if choices.dvh_type or curve.dvh_type:
            return curve
        if any_curve(_adds_up if volume_unit == "percent" else _rises):
            curve.dvh_type = "differential"
            curve.notes.append(
                "the file's volumes are not cumulative, so it was read as differential (`dvh_type`)"
            )
        elif volume_unit != "percent":
            curve.dvh_type = "cumulative"
            if not any_curve(_has_shoulder):
                curve.notes.append(f"it was read as cumulative, but {EITHER_TYPE}")
        return curve

    plan = fields.get("plan name") or None
    entries = [
        LazyCurve(name.strip(), plan, partial(load, cells)) for name, cells in curves.items()
    ]
    patient = [value for key, value in fields.items() if "patient" in key] + patient_fields(words)
    notes = [] if closed else ["it lacks Monaco's closing timestamp, so it may be truncated"]
    return Export("Monaco", entries, patient, notes)


def _is_field_line(line: str) -> bool:
    return "|" in line and re.search(r"(?i)\|\s*(dose units|bin width)\s*:", line) is not None


def _adds_up(percent: Floats) -> bool:
    return bool(abs(percent.sum() - 100) < 1 and percent[0] < 99)


def _rises(volume: Floats) -> bool:
    """One damaged value must not turn a cumulative file into a differential one."""
    rises = np.count_nonzero(np.diff(volume) > 0.01 * volume.max())
    return bool(rises > 1 or (rises == 1 and volume[0] == 0 == volume[1]))


def _has_shoulder(volume: Floats) -> bool:
    """A slow start, then a fall over several bins. A differential DVH that falls starts steeply."""
    drops = -np.diff(volume)
    return bool(np.count_nonzero(drops > 0) >= 3 and 0 <= 2 * drops[0] < drops.max())
