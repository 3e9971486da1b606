"""What a column's title says: its role, its unit and the structure that it belongs to."""

import re
from typing import Literal, NamedTuple

from fastdvh._io.dvh.export import DoseUnit, VolumeUnit

Role = Literal["dose", "volume", "structure", "plan", "setting", "index", "other"]

_DOSE = {"dose", "doses", "dosis", "dosi", "dawka", "dosering", "dosage"}
_VOLUME = {
    *("volume", "volumes", "vol", "volumen", "volym", "volum", "value"),
    *("dvolume", "dvolumen", "strukturvolumen"),
}
RELATIVE = {
    *("relative", "rel", "relativ", "relatives", "relativa", "relativo", "relatif"),
    *("normalized", "normalised", "norm"),
}
ABSOLUTE = {"absolute", "abs", "absolut", "absolutes"}
_LITRES = ("litre", "litres", "liter", "liters")
_CC_PER_UNIT = {"cc": 1.0, "ccm": 1.0, "cm3": 1.0, "ml": 1.0, "mm3": 1e-3}
_CC_PER_UNIT |= dict.fromkeys(_LITRES, 1e3)
_UNKNOWN_UNITS = {"mgy", "kgy", "dgy", "rad", "rads", "sv", "msv"}
_DOSE_UNITS: dict[str, DoseUnit] = {
    **dict.fromkeys(("gy", "gray", "gye", "cge", "gyrbe", "gyeq"), "Gy"),
    **dict.fromkeys(("cgy", "centigray", "cgye", "ccge", "cgyrbe", "cgyeq"), "cGy"),
    **dict.fromkeys(("%", "percent", "percentage", "pct", "perc", "prozent"), "percent"),
}
_VOLUME_UNITS: dict[str, VolumeUnit] = {
    **dict.fromkeys(("%", "percent", "percentage", "pct", "perc", "prozent"), "percent"),
    **dict.fromkeys((*_CC_PER_UNIT, "cm", "voxels"), "cm3"),
    **dict.fromkeys(("fraction", "frac", "fractional"), "fraction"),
}
_QUALIFIERS = {
    *RELATIVE,
    *ABSOLUTE,
    *("ddosis", "bins"),
    *("ratio", "of", "total", "structure", "in", "per", "bin", "center", "centre", "level"),
    *("cumulative", "cum", "differential", "diff", "dvh", "ddose", "d", "v", "dv", "dd", "rbe"),
    *("physical", "prescription", "prescribed", "rx", "absorbed", "organ", "roi", "receiving"),
}
_VOCABULARY = {*_DOSE, *_VOLUME, *_DOSE_UNITS, *_VOLUME_UNITS, *_QUALIFIERS}
_ALSO_IN_NAMES = {"total", "d", "v", "organ", "roi"}  # "Lung total", "Parotide D"
_LABELS: dict[Role, str] = {
    "structure": r"(structure|struktur|roi|organ|contour|voi)s?( ?(name|id|label))?|name",
    "plan": r"plan( ?(name|id))?",
    "setting": r"(dose|volume|vol)? ?units?|(dvh ?)?type",
    "index": r"|#|index|idx|bin|row|no|nr|n|id|unnamed.*|(patient|mrn).*",
}
_WORD = re.compile(r"%|[^\W_]+")
_KIND = "rel(?:ative)?|abs(?:olute)?|norm(?:ali[sz]ed)?|cum(?:ulative)?|diff(?:erential)?"
_UNIT = "[cm]?gy|cc|cm3|mm3|ml|percent|perc|pct|fraction"
# "doseRel", "RelativeDose", "volumeInCc", "Dcgy", "VolumeUnit"
_GLUED = re.compile(
    rf"({_KIND}|percent|pct)?(dose|dosis|volumen?|vol|^[dv])({_KIND}|bins?|value|units?)?(in)?"
    rf"({_UNIT})?"
)
# "0.01 Gy", "10^-2 Gy", "x100 Gy", "Gy/100"
_SCALED = re.compile(
    r"(?i)(?:(?<![\w.,])(?:0[.,]0*1|1/10+|1e-?\d|10\^?-\d)|(?<!\w)[x×*] ?10+) ?c?gy|"
    r"gy ?[x×*/] ?10+\b(?! ?f)"
)
_BIOLOGICAL = re.compile(
    r"(?<![^\W_])(?:(?i:eqd[ _-]?[2₂](?:gy)?|biologically (?:effective|equivalent)|"
    r"2[ -]?gy[ -]equivalents?|equivalent doses? in 2 ?gy)|BED)(?![^\W\d_])"
)
_PERCENT_OF = re.compile(r"(?i)% of (\d+(?:[.,]\d+)?) ?(?:cc|cm3|cm³|ml)")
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
    relative: bool = False  # it calls the dose relative
    cc_per_unit: float | None = None
    total_volume: float | None = None  # in cc
    biological: bool = False


def read_title(text: str) -> Title:
    """Understand a title such as "Dose [cGy]", "volume_percent" or "Rectum Value (% of 30 cc)"."""
    text = re.sub(
        r"(?i)(?<![^\W_])(c|m|centi)[ _-](gy|gray)(?![^\W_])", r"\1\2", text[:_LONGEST].strip()
    )
    for role, pattern in _LABELS.items():
        if re.fullmatch(pattern, " ".join(words_of(text))):
            return Title(role)
    name, words = _split(text)
    dose_unit = next((_DOSE_UNITS[word] for word in words if word in _DOSE_UNITS), None)
    volume_unit = next((_VOLUME_UNITS[word] for word in words if word in _VOLUME_UNITS), None)
    known = set(words)
    # "cc/Gy" is a density, but "Dose / cGy" is how physicists write a unit.
    over_dose = re.search(r"(?i)(/|per) ?c?gy", without_unit_slash(text))
    density = bool(known & {"ddose", "ddosis", "dd"} or over_dose)
    differential = density or bool(known & {"differential", "diff", "dvolume", "dvolumen", "dv"})
    scaled = is_scaled(text)
    # Every title keeps both units: its values may yet show which of the two it holds.
    title = Title(
        "other",
        name,
        None if density or scaled else dose_unit,
        volume_unit,
        foreign_unit=scaled
        or (dose_unit is None and any(w.endswith(("gy", "rad", "sv")) for w in words)),
        relative=bool(known & RELATIVE),
        biological=is_biological(text),
        cc_per_unit=cc_per_unit(" ".join(words)),
    )
    if density or (known & _VOLUME and not (known & _DOSE and known & _VOLUME == {"value"})):
        whole = _PERCENT_OF.search(text)
        return title._replace(
            role="volume",
            differential=differential,
            per_unit_dose=density,
            total_volume=float(whole[1].replace(",", ".")) or None if whole else None,
        )
    if known & _DOSE or (name is None and (dose_unit in ("Gy", "cGy") or words[:1] == ["d"])):
        return title._replace(role="dose")
    if name is None and (volume_unit or known & {"v", "dv", "dvh"}):
        return title._replace(role="volume", differential=differential)
    # A structure's own name can end in a known word, as "PTV total" does: drop only a unit.
    title = title._replace(dose_unit=dose_unit_of(text))
    return title if volume_unit and name else title._replace(name=text)


def is_unit(text: str) -> bool:
    """Whether a cell holds a unit and nothing else, as in a second header row."""
    words = words_of(text[:_LONGEST])
    return len(words) == 1 and words[0] in {*_DOSE_UNITS, *_VOLUME_UNITS, *RELATIVE, *ABSOLUTE}


def is_scaled(text: str) -> bool:
    """Whether a dose unit carries a factor, which could be meant to multiply or to divide."""
    return bool(_SCALED.search(text)) and not re.search(r"(?i)bin|step|resolution", text)


def is_biological(text: str) -> bool:
    """Whether doses are said to be EQD2 or BED."""
    return _BIOLOGICAL.search(text) is not None


def without_unit_slash(text: str) -> str:
    """`text` with "Dose/cGy" as "Dose cGy", and "V/cc" as "V cc"."""
    quantity = "|".join((*_DOSE, *_VOLUME, "d", "v"))
    units = {True: "c?gy", False: "%|cc|cm|mm|ml"}

    def opened(found: re.Match[str]) -> str:
        of_dose = found[1].lower() in (*_DOSE, "d")
        is_own = re.match(f"(?i){units[of_dose]}", text[found.end() :])
        return f"{found[1]} " if is_own else found[0]

    return re.sub(rf"(?i)(?<![^\W_])({quantity}) ?/ ?", opened, text) if "/" in text else text


def dose_unit_of(text: str) -> DoseUnit | None:
    """The dose unit in a header field or a cell."""
    return next((_DOSE_UNITS[word] for word in words_of(text) if word in _DOSE_UNITS), None)


def volume_unit_of(text: str) -> VolumeUnit | None:
    """The volume unit in a header field or a cell."""
    return next((_VOLUME_UNITS[word] for word in words_of(text) if word in _VOLUME_UNITS), None)


def cc_per_unit(text: str) -> float | None:
    """The size of the volume unit in a header field or a cell, if it has a known one."""
    return next((_CC_PER_UNIT[word] for word in words_of(text) if word in _CC_PER_UNIT), None)


def is_unknown_dose_unit(word: str) -> bool:
    """Whether a word is a unit of dose that no planning system should export."""
    return word in _UNKNOWN_UNITS - {"rad", "sv"}  # These are also "Rad. Onc." and an organ.


def role_of_word(word: str) -> Role | None:
    """Whether a word means dose or volume."""
    return "dose" if word in _DOSE else "volume" if word in _VOLUME - {"value"} else None


def words_of(text: str) -> list[str]:
    """The words and percent signs in lower case, with known ones that are glued taken apart."""
    words = []
    # "cm³" read in the wrong code page still starts with "cm".
    for word in _WORD.findall(re.sub(r"\b([cm]m)(?:[^\x00-\x7f]+|\^3)", r"\g<1>3", text.lower())):
        glued = _GLUED.fullmatch(word)
        words.extend([part for part in glued.groups() if part] if glued else [word])
    return words


def _split(text: str) -> tuple[str | None, list[str]]:
    """A structure's name at either end of the title, and the words of the rest."""
    bracketed: list[str] = []

    def take_unit(found: re.Match[str]) -> str:
        words = words_of(found[1])
        if not words or words[0] not in _VOCABULARY - _ALSO_IN_NAMES | _UNKNOWN_UNITS:
            return found[0]
        bracketed.extend(words)
        return " "

    rest = _BRACKETS.sub(take_unit, text)
    tokens = list(_WORD.finditer(rest))
    known = [set(words_of(token[0])) <= _VOCABULARY | {"mgy"} for token in tokens]
    if all(known):
        return None, words_of(rest) + bracketed
    for at, token in enumerate(tokens):
        if token[0].lower() in _ALSO_IN_NAMES and not all(known[max(at - 1, 0) : at + 2]):
            known[at] = False
    first, last = known.index(False), len(known) - known[::-1].index(False)
    after = rest[tokens[last].start() :] if last < len(tokens) else ""
    if set(words_of(after)) & (_DOSE | _VOLUME) or not first:
        # "Total lung Dose": all that comes before the role is the name.
        name, words = rest[: len(rest) - len(after)], words_of(after)
    else:
        start = tokens[first].start()
        name, words = rest[start:], words_of(rest[:start])
        if not set(words) & (_DOSE | _VOLUME):
            name, words = rest, []
        elif after:
            name, words = rest[start : len(rest) - len(after)], words + words_of(after)
    return name.strip(" _-:/.,") or None, words + bracketed
