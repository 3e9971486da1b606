"""A spreadsheet's settings, such as the prescription, from the words that give them."""

import re
from typing import Any, NamedTuple

from fastdvh._core.errors import InputError
from fastdvh._core.text import quoted
from fastdvh._core.words import Units, WordError
from fastdvh._io.protocol.account import Account
from fastdvh._io.protocol.columns import SETTINGS, meaning
from fastdvh._io.protocol.tables import FORMAT_VERSION

_LEAST_FRACTION, _MOST_COURSE = 1.0, 81.0  # in Gy, of the schedules that clinics use
_WHOLE_OR_EACH = "the prescription may be one fraction's dose or the whole course's"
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


class _Course(NamedTuple):
    """A prescription's whole dose, or None if it may as well be one fraction's."""

    dose: float | None
    fractions: int | None = None


class Settings:
    """What the rows have set so far. A structure's own go to the account."""

    def __init__(self, account: Account) -> None:
        self._account = account
        self._settings: dict[str, float] = {}
        self._places: dict[str, str] = {}  # of those
        self._own_doses: list[tuple[float, str]] = []  # structures' prescriptions, with places

    def enter(self, name: str, key: str, text: str, unit: str, place: str) -> None:
        """Set something of a structure, or with no `name` of the whole protocol."""
        if key == "prescription" and not name and (each := _per_fraction(text)):
            key, text = "dose_per_fraction", each
        if key != "prescription":
            value = amount(key, with_unit(text, unit), place)
        elif (found := _course(text, unit, place)).dose is not None:
            value = found.dose
            if found.fractions and not name:
                self.enter("", "fractions", str(found.fractions), "", place)
        elif name:  # Left out, it would give way to another structure's.
            raise InputError(f"{place}: {_WHOLE_OR_EACH}. Write it as 50 Gy, or as 25 x 2 Gy")
        else:
            self._doubt_prescription(place)
            return
        if key == "volume" and not name:
            raise InputError(f"{place}: a volume needs its structure")
        if key == "format_version" and value != FORMAT_VERSION:
            raise InputError(f"{place}: upgrade fastdvh to read this format")
        own = self._account.structure(name, place) if name else self._settings
        if own.setdefault(key, value) != value:
            raise InputError(f"{place}: an earlier row gives another {key}")
        if not name:
            self._places.setdefault(key, place)
        elif key == "prescription":
            self._own_doses.append((value, place))

    def _doubt_prescription(self, place: str) -> None:
        text = f"{_WHOLE_OR_EACH}, so it is left out. Write it as 50 Gy, or as 25 x 2 Gy"
        self._account.leave_out(place, text)

    def keywords(self) -> dict[str, Any]:
        """Those of the whole protocol, as the keywords of `Written`."""
        found: dict[str, Any] = dict(self._settings)
        found.pop("format_version", None)
        each, count = found.pop("dose_per_fraction", None), found.get("fractions")
        for dose, place in self._own_doses:
            if count and dose / count < _LEAST_FRACTION:
                raise InputError(f"{place}: {_WHOLE_OR_EACH}. Write the whole course's")
        if each and count and "prescription" not in found:
            found["prescription"] = round(each * count, 9)
        elif each and not count:
            self._account.leave_out(
                self._places["dose_per_fraction"], "a dose per fraction alone is not read"
            )
        elif count and found.get("prescription", count) / count < _LEAST_FRACTION:
            del found["prescription"]
            self._doubt_prescription(self._places["prescription"])
        return found | {"fractions": count and int(count)}


def _one_setting(cells: list[str]) -> tuple[str, str, list[str]]:
    key, unit, text = next(filter(None, map(named_setting, cells)))
    return key, unit, [text, *(cell for cell in cells if not named_setting(cell))]


def by_setting(cells: list[str]) -> list[tuple[str, str, list[str]]]:
    """Settings side by side, each with the cells that follow it."""
    starts = [at for at, cell in enumerate(cells) if named_setting(cell)]
    spans = zip([0, *starts[1:]], [*starts[1:], len(cells)], strict=True)
    return [_one_setting(cells[start:end]) for start, end in spans]


def named_setting(cell: str) -> tuple[str, str, str] | None:
    """The key, the unit and any value in a cell such as "Prescription (Gy): 70"."""
    label, *value = re.split(r"[:=]|\s(?=\.?\d)", cell, maxsplit=1)
    key, unit = meaning(label, SETTINGS)
    return None if key is None else (key, unit, "".join(value).strip())


def with_unit(text: str, unit: str) -> str:
    """The text, with this unit if it ends in a bare number."""
    return text + unit if text[-1:].isdigit() and not re.search(r"cm\^?3$", text) else text


def _per_fraction(text: str) -> str | None:
    """The dose in a text such as "2 Gy per fraction"."""
    found = re.fullmatch(_DOSE + _EACH, text, re.IGNORECASE)
    return found["dose"] if found else None


def _course(text: str, unit: str, place: str) -> _Course:
    """From "70 Gy", "70 Gy in 35 fractions", "35 x 2 Gy" and the like."""

    def dose(words: str) -> float:
        return amount("prescription", with_unit(words.strip(), unit), place)

    if found := re.fullmatch(_BOTH, text, re.IGNORECASE):
        whole, count = dose(found["dose"]), int(found["count"])
        if abs(dose(found["each"]) * count - whole) > 0.01 * whole:
            raise InputError(f"{place}: the prescription is not the sum of its fractions")
        return _Course(whole, count)
    for pattern in _PER_FRACTION:
        if found := re.fullmatch(pattern, text, re.IGNORECASE):
            each, count = dose(found["dose"]), int(found["count"])
            # "60 Gy x 30" is written too, for the whole dose.
            return _Course(
                round(each * count, 9) if each * count <= 2 * _MOST_COURSE else None, count
            )
    found = re.fullmatch(_IN_ALL, text, re.IGNORECASE)
    if found is None or (found["word"] == "," and found["bare"]):  # That is a decimal comma.
        return _Course(dose(text))
    whole, count = dose(found["dose"]), int(found["count"] or found["bare"])
    may_be_each = found["word"].lower() != "in" and count > 1 and whole * count <= _MOST_COURSE
    return _Course(None if may_be_each or whole / count < _LEAST_FRACTION else whole, count)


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
