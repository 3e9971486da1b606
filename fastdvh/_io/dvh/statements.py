"""What the lines around a table say about it: units, type, structure, plan and statistics."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields, replace
from typing import Literal, Self

import numpy as np

from fastdvh._io.dvh.export import DoseUnit, DVHType, RawCurve, StatedDose, VolumeUnit
from fastdvh._io.dvh.numbers import stated_number
from fastdvh._io.dvh.titles import (
    ABSOLUTE,
    RELATIVE,
    Title,
    cc_per_unit,
    dose_unit_of,
    is_biological,
    is_scaled,
    is_unit,
    is_unknown_dose_unit,
    read_title,
    role_of_word,
    volume_unit_of,
    without_unit_slash,
    words_of,
)
from fastdvh._io.names import unaccented
from fastdvh._io.privacy import is_patient_key

Meaning = Literal[
    "structure",
    "plan",
    "prescription",
    "mean",
    "max",
    "min",
    "median",
    "bin",
    "other dose",
    "volume",
]
STATISTICS = ("mean", "max", "min", "median")

_DOSE = "(?:dose|dosis|d)"
_ORGAN = (
    "(?:structure|struktur|estructura|struttura|roi|organ(?:[eo]|atrisk)?|contour|voi|oar|"
    "(?:region|volume)ofinterest)"
)
_LABEL = "(?:name|id|label)"
# On a key's letters alone, without its unit.
_MEANINGS: dict[Meaning, str] = {
    "structure": rf"(?:selected)?{_ORGAN}{_LABEL}?|{_LABEL}of{_ORGAN}|(?:volume|segment)name",
    "plan": rf"(?:treatment)?plan{_LABEL}?",
    "prescription": rf"(?:prescription|prescribed|rx|total|gesamt|verordnete|verschriebene){_DOSE}?"
    rf"|{_DOSE}(?:prescription|prescribed|prescrite|totale)|verordnung|verschreibung",
    "mean": rf"{_DOSE}?(?:mean|average|avg|mittl(?:ere)?|mittelwert|moy(?:enne)?){_DOSE}?",
    "max": rf"{_DOSE}?max(?:imum|imale?)?{_DOSE}?",
    "min": rf"{_DOSE}?min(?:imum|imale?)?{_DOSE}?",
    "median": rf"{_DOSE}?mediane?{_DOSE}?",
    "bin": r"(?:dose)?(?:bin|step)(?:width|size)?",
    "other dose": rf"{_DOSE}?(?:modale?|std?(?:dev)?){_DOSE}?|(?:dose)?perfraction",
    "volume": rf"(?:total|gesamt|abs(?:olute)?)?{_ORGAN}?(?:vol|volumen?|cc|cm3|ml)",
}
_UNIT_AT_END = re.compile(r"(?i)(?:[ _]in)?[ _](?:c?gy|cc|cm3|cm³|ml|%|percent)\W*$")
_AMOUNT = re.compile(r"([-+]?\d[\d.,]*(?:e[-+]?\d+)?)\s*(.*)", re.IGNORECASE)
_THOUSANDS = re.compile(r"[1-9]\d?[.,]\d{3}")
_HISTOGRAM = re.compile(r"(?i)dos\w*\W+volum\w*\W+(?:histogram|data|curve|table)\w*")
_TYPES: dict[DVHType, str] = {
    "cumulative": r"[ck]umul|\bintegral\W+(?:dvh|mode)|\bcdvh",
    "differential": r"diff?eren[tzc]i[ae]l|\bdiff\b|\bddvh|\bdirect\W+(?:dvh|mode)|"
    r"^(?:dvh\W*)?type\W+direct$",
}
_DOSE_UNIT_KEY = re.compile(r"(?i)\W*(?:dos(?:e|is)[\W_]*(?:units?|einheit)|units? of dose)\W*")
_DOSE_FACTOR_KEY = re.compile(r"(?i)\W*dose[\W_]*(?:scal(?:e|ing)[\W_]*)(?:factor)?\W*")
_LONGEST = 300
_OWN = ("structure", *STATISTICS, "total_volume")  # These hold for one structure only.


@dataclass
class Stated:
    """None means "not stated". A dose is "relative" if it is not said to be in percent."""

    dose_unit: DoseUnit | Literal["relative", "unclear"] | None = None
    volume_unit: VolumeUnit | None = None
    cc_per_unit: float | None = None
    dvh_type: DVHType | None = None
    plan: str | None = None
    prescription: float | None = None  # in Gy
    structure: str | None = None
    mean: StatedDose | None = None
    max: StatedDose | None = None
    min: StatedDose | None = None
    median: StatedDose | None = None
    bin: StatedDose | None = None  # its width
    biological: bool | None = None
    total_volume: float | None = None  # in cc

    def over(self, other: Self) -> Self:
        """These statements, and `other`'s where these are silent."""
        return replace(other, **{k: v for k, v in vars(self).items() if v is not None})

    def shared(self) -> Self:
        """What holds for other structures too."""
        return replace(self, **dict.fromkeys(_OWN))

    def own(self) -> Self:
        """What holds for one structure only."""
        return replace(self, **{f.name: None for f in fields(self) if f.name not in _OWN})

    def take(self, key: str, value: str) -> None:
        """Add one field."""
        meaning, amount = meaning_of(key), _AMOUNT.fullmatch(value)
        if is_patient_key(key):
            return
        if meaning in ("structure", "plan"):
            setattr(self, meaning, value or None)
        elif meaning and amount:
            self._take_amount(meaning, amount[1], f"{amount[2]} {key}")
        elif meaning in (None, "volume"):
            self._take_type(key, value)
            if not amount:  # In "Bin width (cGy): 1", the unit is that number's.
                self._take_units(f"{key} : {value}")
            self._take_doubts(key, value)

    def _take_amount(self, meaning: Meaning, digits: str, unit_text: str) -> None:
        number, unit = stated_number(digits), dose_unit_of(unit_text)
        if number is None or number < 0 or (unit == "cGy" and _THOUSANDS.fullmatch(digits)):
            return
        if meaning == "volume" and (size := cc_per_unit(unit_text)):
            self.total_volume = number * size or None
        elif meaning == "prescription" and unit in ("Gy", "cGy"):
            # "2 Gy x 30" and "2 Gy/fx" are not the whole dose.
            if not re.match(r"(?i)c?gy\s*(?:[x×*/]|per\b)", unit_text):
                self.prescription = number / (100 if unit == "cGy" else 1) or None
        elif meaning in (*STATISTICS, "bin"):
            setattr(self, meaning, StatedDose(number, unit))

    def _take_doubts(self, key: str, value: str) -> None:
        """What is said of the doses and cannot be applied to them."""
        if _DOSE_UNIT_KEY.fullmatch(key):
            known = dose_unit_of(value) or {*words_of(value)} & (RELATIVE | ABSOLUTE)
            if is_scaled(value) or (value and not known):
                self.dose_unit = "unclear"
        elif _DOSE_FACTOR_KEY.fullmatch(key) and stated_number(value) not in (None, 1):
            self.dose_unit = "unclear"
        if "dos" in key.lower() and is_biological(f"{key} {value}"):
            self.biological = True

    def _take_type(self, key: str, value: str) -> None:
        text = unaccented(f"{key} {value}").lower()
        named = [kind for kind, pattern in _TYPES.items() if re.search(pattern, text)]
        if re.search(r"\b(?:no|non|not|false|off)\b", text) or value == "0":
            named = [kind for kind in _TYPES if named and kind not in named]
        if len(named) == 1:
            self.dvh_type = named[0]

    def _take_units(self, text: str) -> None:
        text = without_unit_slash(text).replace("m^3", "m3")
        if re.search(r"(?i)\bin c?gy", text):
            text = text.lstrip("% ")  # It starts a comment in MATLAB.
        text = re.sub(r"(?i)^(units?\W+)%(?=\W*%)", r"\1dose % volume", text)
        # A unit after a number or a slash, as in "60 Gy" or "cc/Gy", is not a column's.
        text = re.sub(r"(?i)(?:(?<![^\W_])\d[\d.,]*|/|\bper\b)\s*(?:%|[^\W_]+)?", " ", text)
        words = words_of(_HISTOGRAM.sub(" ", text))
        roles = [role_of_word(word) for word in words]
        dose: list[DoseUnit | Literal["unclear"]] = []
        relative = False
        for at, word in enumerate(words):
            before, after = (next(filter(None, some), None) for some in (roles[at::-1], roles[at:]))
            ahead = next(iter(roles[at + 1 : at + 2]), None)
            unit, of_volume = dose_unit_of(word), volume_unit_of(word)
            if word in RELATIVE:
                relative |= (ahead or before) == "dose"
            elif word in ABSOLUTE and (ahead or before) == "volume":
                self.volume_unit = self.volume_unit or "cm3"
            elif unit == "percent" and (before or after) == "dose" and not dose:
                dose.append(unit)
            elif unit in ("Gy", "cGy") or is_unknown_dose_unit(word):
                dose.append(unit or "unclear")
            elif of_volume and word not in ("cm", "voxels", "fraction", "fractional"):
                if "volume" in (before, after) or dose:
                    self.volume_unit, self.cc_per_unit = of_volume, cc_per_unit(word)
            elif of_volume and before == "volume":
                self.volume_unit = of_volume
        if dose:
            clash = self.dose_unit not in (None, "relative", dose[0]) or {"Gy", "cGy"} <= {*dose}
            self.dose_unit = "unclear" if clash else dose[0]
        elif relative:
            self.dose_unit = self.dose_unit or "relative"


def meaning_of(key: str) -> Meaning | None:
    """What a field such as "Mean Dose [cGy]", "ROI name" or "Gesamtdosis" holds."""
    bare = _UNIT_AT_END.sub("", re.sub(r"[(\[].*", "", key[:_LONGEST]))
    letters = re.sub(r"[\W_]", "", unaccented(bare).lower())
    return next((name for name, form in _MEANINGS.items() if re.fullmatch(form, letters)), None)


def read_statements(rows: Iterable[list[str]]) -> Stated:
    """The statements in rows of cells."""
    stated = Stated()
    for cells in rows:
        for key, value in _fields(cells):
            stated.take(key, value)
    return stated


def titled(curve: RawCurve, dose: Title, volume: Title, stated: Stated) -> RawCurve:
    """`curve` with what is said of it: in its cells, else in its titles, else around its table."""
    own_dose, own_volume = (
        curve.dose_unit or dose.dose_unit,
        curve.volume_unit or volume.volume_unit,
    )
    said = None if stated.dose_unit in ("relative", "unclear") else stated.dose_unit
    for own, other, flag in (
        (own_dose, said, "`dose_unit`"),
        (own_volume, stated.volume_unit, "`volume_unit`"),
    ):
        if own and other and own != other:
            curve.notes.append(
                f"its column is in {own} and another line says {other}; the column's unit holds "
                f"unless {flag} is given"
            )
    curve.dose_unit = own_dose or (None if dose.foreign_unit or dose.relative else said)
    if dose.relative and not own_dose and said == "percent":
        curve.dose_unit = said
    width = stated.bin
    if width and width.unit == "cGy" and np.isclose(np.diff(curve.dose[:2]), width.value).any():
        curve.dose_unit = curve.dose_unit or "cGy"
    if dose.biological or stated.biological:
        curve.notes.append("its doses are EQD2 or BED, and were not converted to physical dose")
    curve.relative = dose.relative or stated.dose_unit == "relative"
    curve.unclear_unit = dose.foreign_unit or stated.dose_unit == "unclear"
    curve.volume_unit = own_volume or stated.volume_unit
    curve.cc_per_unit = curve.cc_per_unit or volume.cc_per_unit or stated.cc_per_unit
    curve.dvh_type = "differential" if volume.differential else stated.dvh_type
    curve.per_unit_dose = volume.per_unit_dose
    curve.prescription = stated.prescription
    curve.stated_mean, curve.stated_max = stated.mean, stated.max
    curve.stated_min, curve.stated_median = stated.min, stated.median
    curve.stated_volume = stated.total_volume or volume.total_volume
    return curve


def _fields(cells: list[str]) -> Iterator[tuple[str, str]]:
    """Keys and values, as "key: value", "key = value" or in neighbouring cells.

    A sentence is a key with no value.
    """
    pieces = (part for cell in cells[:20] for part in re.split("[|;]", cell[:_LONGEST]))
    parts = [plain for part in pieces if (plain := part.strip('#" \t'))]
    while parts:
        key, *rest = (part.strip() for part in re.split("[:=]", parts.pop(0), maxsplit=1))
        value, meaning = "".join(rest), meaning_of(key)
        if not rest and (not meaning or key[-1].isdigit()) and (spaced := _spaced_field(key)):
            key, value, meaning = *spaced, meaning_of(spaced[0])
        # A value runs on through the cells that are no field of their own.
        while parts and not re.search("[:=]", parts[0]):
            if meaning in ("structure", "plan"):
                titles = not rest and read_title(parts[0])[:2] in (("dose", None), ("volume", None))
                if value or titles or (not rest and meaning_of(parts[0])):
                    break
            elif meaning_of(parts[0]) and not is_unit(parts[0]):
                break
            value = f"{value} {parts.pop(0)}".strip()
        yield key, value


def _spaced_field(text: str) -> tuple[str, str] | None:
    """A field with no colon: "DVH for Rectum" is too vague, but "ROI - Rectum" is not."""
    found = re.fullmatch(r"(.+?)(?: +[-–] +| {2,})(.+)", text)
    found = found or re.fullmatch(r"(\D+?) (\d.*)", text)
    if found and meaning_of(found[1]) not in (None, "plan"):
        return found[1], found[2]
    return None
