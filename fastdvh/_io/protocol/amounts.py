"""A spreadsheet's settings, such as the prescription, from the words that give them."""

import re
from typing import NamedTuple

from fastdvh._core.errors import InputError
from fastdvh._core.text import quoted
from fastdvh._core.words import Units, WordError
from fastdvh._io.protocol.columns import SETTINGS, meaning

LEAST_FRACTION, MOST_COURSE = 1.0, 81.0  # in Gy, of the schedules that clinics use
_COUNT = r"(?P<count>[1-9]\d?) ?(?:f[a-z]*\.?|#)"
_EACH = r"(?: ?(?:/|per) ?(?:f[a-z]*|#))"
_DOSE = r"(?P<dose>[\d., ]+[a-z]*(?: ?\(rbe\))?)"
_PER_FRACTION = (
    rf"{_DOSE}{_EACH}? ?[x×*] ?(?P<count>[1-9]\d?) ?(?:f[a-z]*|#)?",
    rf"(?P<count>[1-9]\d?) ?(?:f[a-z]*|#)? ?(?:[x×*]|of|at) ?{_DOSE}{_EACH}?",
    rf"{_DOSE}{_EACH},? ?(?:in )?{_COUNT}",
)
_BOTH = rf"{_DOSE} ?(?:in|/|,) ?{_COUNT},? ?(?:of|at|@|\() ?(?P<each>[\d.,]+ ?c?gy){_EACH}?\)?"
_IN_ALL = rf"{_DOSE} ?(?P<word>in|/|,|\() ?(?:{_COUNT}|(?P<bare>[1-9]\d?))\)?"


class Course(NamedTuple):
    """A prescription's whole dose, or None if it may as well be one fraction's."""

    dose: float | None
    fractions: int | None = None


def named_setting(cell: str) -> tuple[str, str, str] | None:
    """The key, the unit and any value in a cell such as "Prescription (Gy): 70"."""
    label, *value = re.split(r"[:=]|\s(?=\.?\d)", cell, maxsplit=1)
    key, unit = meaning(label, SETTINGS)
    return None if key is None else (key, unit, "".join(value).strip())


def with_unit(text: str, unit: str) -> str:
    """The text, with this unit if it ends in a bare number."""
    return text + unit if text[-1:].isdigit() and not re.search(r"cm\^?3$", text) else text


def per_fraction(text: str) -> str | None:
    """The dose in a text such as "2 Gy per fraction"."""
    found = re.fullmatch(_DOSE + _EACH, text, re.IGNORECASE)
    return found["dose"] if found else None


def course(text: str, unit: str, place: str) -> Course:
    """From "70 Gy", "70 Gy in 35 fractions", "35 x 2 Gy" and the like."""

    def dose(words: str) -> float:
        return amount("prescription", with_unit(words.strip(), unit), place)

    if found := re.fullmatch(_BOTH, text, re.IGNORECASE):
        whole, count = dose(found["dose"]), int(found["count"])
        if abs(dose(found["each"]) * count - whole) > 0.01 * whole:
            raise InputError(f"{place}: the prescription is not the sum of its fractions")
        return Course(whole, count)
    for pattern in _PER_FRACTION:
        if found := re.fullmatch(pattern, text, re.IGNORECASE):
            each, count = dose(found["dose"]), int(found["count"])
            # "60 Gy x 30" is written too, for the whole dose.
            return Course(
                round(each * count, 9) if each * count <= 2 * MOST_COURSE else None, count
            )
    found = re.fullmatch(_IN_ALL, text, re.IGNORECASE)
    if found is None or (found["word"] == "," and found["bare"]):  # That is a decimal comma.
        return Course(dose(text))
    whole, count = dose(found["dose"]), int(found["count"] or found["bare"])
    may_be_each = found["word"].lower() != "in" and count > 1 and whole * count <= MOST_COURSE
    return Course(None if may_be_each or whole / count < LEAST_FRACTION else whole, count)


def amount(key: str, text: str, place: str) -> float:
    """A positive number in the unit that its key needs."""
    is_dose, is_volume = key in ("prescription", "dose_per_fraction"), key.endswith("volume")
    try:
        number, unit = Units().number(text)
        if is_dose and "%" not in unit:
            value = Units().dose(text)
        elif unit in (("cc", "ml") if is_volume else ("",)):
            value = float(number)
        else:
            wanted = "the unit Gy or cGy" if is_dose else "the unit cc" if is_volume else "no unit"
            raise WordError(f"{quoted(text)} must have {wanted}")
        if not value:
            raise WordError("it must be above 0")
        if key == "fractions" and value % 1:
            raise WordError("it must be a whole number")
    except WordError as fault:
        raise InputError(f"{place}: for the {key}, {fault}") from None
    return value
