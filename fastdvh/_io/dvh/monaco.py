"""Monaco's text export: a line of fields, a locale, titles, then name, dose and volume per line."""

import re
from functools import cache, partial

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._core.errors import InputError
from fastdvh._io.dvh.export import Curve, DVHChoices, Entry, Export
from fastdvh._io.dvh.numbers import Cells, decimal_mark, is_number
from fastdvh._io.dvh.titles import dose_unit_of, volume_unit_of
from fastdvh._io.guards import MAX_STRUCTURES, check_count

_TIME = re.compile(r"\d:\d\d|\d{4}[-/]\d\d?[-/]\d|\d[-/.]\d\d?[-/.]\d{4}")


def matches(head: list[str]) -> bool:
    """Whether a file's first lines are Monaco's."""
    return any(map(_is_field_line, head))


def read(lines: list[str], choices: DVHChoices) -> Export:
    """The curve of every structure."""
    filled = (pair for pair in enumerate(lines, 1) if pair[1].strip())
    first = next(line for _, line in filled if _is_field_line(line))
    pairs = (part.partition(":") for part in first.split("|"))
    fields = {key.strip(' "').lower(): value.strip(' "\t') for key, _, value in pairs}
    curves: dict[str, Cells] = {}
    english = closed = False
    for number, line in filled:
        row = line.replace("|", " ").rsplit(None, 2)
        if len(row) == 3 and (row[0] in curves or all(map(is_number, row[1:]))) and not closed:
            if row[0] not in curves:
                check_count(len(curves) + 1, MAX_STRUCTURES, "structures")
                curves[row[0]] = Cells()
            curves[row[0]].add(row[1], row[2], number)
        elif not curves and not any(map(is_number, row[1:])):
            english |= line.strip().lower().startswith("english")
        elif _TIME.search(line) and not closed:
            closed = True
        else:
            raise InputError(f"line {number}: expected a name, a dose and a volume")
    likely = "." if english else None
    mark = cache(lambda: choices.decimal or decimal_mark(list(curves.values()), likely))

    @cache
    def differential() -> bool:
        """The file does not state its type, and one curve can look like either."""
        for cells in curves.values():
            try:
                if _is_histogram(cells.numbers(mark())[1], fields):
                    return True
            except InputError:
                continue  # It is reported if that structure is asked for.
        return False

    def load(cells: Cells) -> Curve:
        dose_unit = dose_unit_of(fields.get("dose units", ""))
        if dose_unit is None and choices.dose_unit is None:
            raise InputError("its 'Dose Units' field is not clear; give the unit with `dose_unit`")
        volume_unit = volume_unit_of(fields.get("volume units", ""))
        curve = Curve(*cells.numbers(mark()), cells.lines, dose_unit, volume_unit)
        if choices.dvh_type is None and differential():
            curve.dvh_type = "differential"
            curve.notes.append(
                "the file's volumes are not cumulative, so it was read as differential (`dvh_type`)"
            )
        return curve

    plan = fields.get("plan name") or None
    entries = [Entry(name.strip(), plan, partial(load, cells)) for name, cells in curves.items()]
    patient = [value for key, value in fields.items() if "patient" in key]
    notes = [] if closed else ["it lacks Monaco's closing timestamp, so it may be truncated"]
    return Export("Monaco", entries, patient, notes)


def _is_field_line(line: str) -> bool:
    return "|" in line and re.search(r"(?i)\|\s*(dose units|bin width)\s*:", line) is not None


def _is_histogram(volume: Floats, fields: dict[str, str]) -> bool:
    """One damaged value must not turn a cumulative file into a differential one."""
    if volume_unit_of(fields.get("volume units", "")) == "percent":
        return bool(abs(volume.sum() - 100) < 1 and volume[0] < 99)
    rises = np.count_nonzero(np.diff(volume) > 0.01 * volume.max())
    return bool(rises > 1 or (rises == 1 and volume[0] == 0 == volume[1]))
