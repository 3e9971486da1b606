"""What a column's title says: its role, its unit and the structure that it belongs to."""

import re
from typing import Literal, NamedTuple

from fastdvh._io.dvh.export import DoseUnit, VolumeUnit

Role = Literal["dose", "volume", "structure", "plan", "index", "other"]

_DOSE = {"dose", "doses", "dosis", "dosi", "dawka", "dosering"}
_VOLUME = {"volume", "volumes", "vol", "volumen", "volym", "volum", "value", "dvolume"}
_DOSE_UNITS: dict[str, DoseUnit] = {
    **dict.fromkeys(("gy", "gray", "gye", "cge", "gyrbe"), "Gy"),
    **dict.fromkeys(("cgy", "centigray", "cgye", "ccge"), "cGy"),
    **dict.fromkeys(("%", "percent", "percentage", "pct", "perc", "prozent"), "percent"),
}
_VOLUME_UNITS: dict[str, VolumeUnit] = {
    **dict.fromkeys(("%", "percent", "percentage", "pct", "perc", "prozent"), "percent"),
    **dict.fromkeys(("cc", "ccm", "cm3", "cm", "ml", "mm3", "voxels"), "cm3"),
    **dict.fromkeys(("fraction", "frac", "fractional"), "fraction"),
}
_QUALIFIERS = {
    *("relative", "rel", "relatives", "absolute", "abs", "normalized", "normalised", "norm"),
    *("ratio", "of", "total", "structure", "in", "per", "bin", "center", "centre", "level"),
    *("cumulative", "cum", "differential", "diff", "dvh", "ddose", "d", "v", "dv", "dd", "rbe"),
    *("physical", "prescription", "prescribed", "rx", "absorbed", "organ", "roi", "receiving"),
}
_VOCABULARY = {*_DOSE, *_VOLUME, *_DOSE_UNITS, *_VOLUME_UNITS, *_QUALIFIERS}
_ALSO_IN_NAMES = {"total", "d", "v", "organ", "roi"}  # "Lung total", "Parotide D"
_LABELS: dict[Role, str] = {
    "structure": r"(structure|struktur|roi|organ|contour|voi)s?( ?(name|id))?|name",
    "plan": r"plan( ?(name|id))?",
    "index": r"|#|index|idx|bin|row|no|nr|n|id|unnamed.*|(patient|mrn).*",
}
_WORD = re.compile(r"%|[^\W_]+")
_GLUED = re.compile(
    r"(dose|volume|vol)(c?gy|cc|cm3|percent|pct|fraction)|(rel|abs)(dose|volume|vol)"
)
_BRACKETS = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
_LONGEST = 300


class Title(NamedTuple):
    """A column's title, understood. `name` is what remains once the known words are gone."""

    role: Role
    name: str | None = None
    dose_unit: DoseUnit | None = None
    volume_unit: VolumeUnit | None = None
    differential: bool = False
    per_unit_dose: bool = False
    foreign_unit: bool = False  # it states a dose unit that is not known


def read_title(text: str) -> Title:
    """Understand a title such as "Dose [cGy]", "volume_percent" or "Rectum Value (% of 30 cc)"."""
    text = re.sub(
        r"(?i)(?<![^\W_])(c|m|centi)[ _-](gy|gray)(?![^\W_])", r"\1\2", text[:_LONGEST].strip()
    )
    for role, pattern in _LABELS.items():
        if re.fullmatch(pattern, " ".join(_words(text))):
            return Title(role)
    name, words = _split(text)
    dose_unit = next((_DOSE_UNITS[word] for word in words if word in _DOSE_UNITS), None)
    volume_unit = next((_VOLUME_UNITS[word] for word in words if word in _VOLUME_UNITS), None)
    known = set(words)
    density = bool(known & {"ddose", "dd"}) or bool(re.search(r"(?i)(/|per) ?c?gy", text))
    differential = density or bool(known & {"differential", "diff", "dvolume", "dv"})
    if known & _VOLUME or density:
        return Title("volume", name, None, volume_unit, differential, density)
    if known & _DOSE or (name is None and (dose_unit in ("Gy", "cGy") or words == ["d"])):
        if dose_unit is None and known & {"relative", "rel"}:
            return Title("dose", name, foreign_unit=True)
        foreign = dose_unit is None and any(word.endswith(("gy", "rad", "sv")) for word in words)
        return Title("dose", name, dose_unit, foreign_unit=foreign)
    if name is None and (volume_unit or known & {"v", "dv", "dvh"}):
        return Title("volume", None, None, volume_unit, differential)
    # A structure's own name can end in a known word, as "PTV total" does: drop only a unit.
    if not (volume_unit and name):
        name = text
    return Title("other", name, None, volume_unit)


def is_unit(text: str) -> bool:
    """Whether a cell holds a unit and nothing else, as in a second header row."""
    words = _words(text[:_LONGEST])
    return len(words) == 1 and (words[0] in _DOSE_UNITS or words[0] in _VOLUME_UNITS)


def dose_unit_of(text: str) -> DoseUnit | None:
    """The dose unit in a header field or a cell."""
    return next((_DOSE_UNITS[word] for word in _words(text) if word in _DOSE_UNITS), None)


def volume_unit_of(text: str) -> VolumeUnit | None:
    """The volume unit in a header field or a cell."""
    return next((_VOLUME_UNITS[word] for word in _words(text) if word in _VOLUME_UNITS), None)


def _words(text: str) -> list[str]:
    words = []
    # "cm³" read in the wrong code page still starts with "cm".
    for word in _WORD.findall(re.sub(r"\bcm(?:[^\x00-\x7f]+|\^3)", "cm3", text.lower())):
        glued = _GLUED.fullmatch(word)
        words.extend([part for part in glued.groups() if part] if glued else [word])
    return words


def _split(text: str) -> tuple[str | None, list[str]]:
    """A structure's name at either end of the title, and the words of the rest."""
    bracketed: list[str] = []

    def take_unit(found: re.Match[str]) -> str:
        words = _words(found[1])
        if not words or words[0] not in _VOCABULARY - _ALSO_IN_NAMES | {"mgy", "rad", "sv"}:
            return found[0]
        bracketed.extend(words)
        return " "

    rest = _BRACKETS.sub(take_unit, text)
    tokens = list(_WORD.finditer(rest))
    known = [set(_words(token[0])) <= _VOCABULARY | {"mgy"} for token in tokens]
    if all(known):
        return None, _words(rest) + bracketed
    for at, token in enumerate(tokens):
        if token[0].lower() in _ALSO_IN_NAMES and not all(known[max(at - 1, 0) : at + 2]):
            known[at] = False
    first, last = known.index(False), len(known) - known[::-1].index(False)
    after = rest[tokens[last].start() :] if last < len(tokens) else ""
    if set(_words(after)) & (_DOSE | _VOLUME) or not first:
        # "Total lung Dose": all that comes before the role is the name.
        name, words = rest[: len(rest) - len(after)], _words(after)
    else:
        start = tokens[first].start()
        name, words = rest[start:], _words(rest[:start])
        if not set(words) & (_DOSE | _VOLUME):
            name, words = rest, []
        elif after:
            name, words = rest[start : len(rest) - len(after)], words + _words(after)
    return name.strip(" _-:/.,") or None, words + bracketed
