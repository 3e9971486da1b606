"""Parting what a clinic asks into what fastdvh can answer, and what it must leave out.

A misspelt limit is neither: it stays, and the grammar refuses it.
"""

import re
from contextlib import suppress

from fastdvh._core.errors import InputError
from fastdvh._core.grammar import comparisons, has_comparison, names_quantity
from fastdvh._core.text import quoted
from fastdvh._core.words import Units
from fastdvh._io.dvh.rows import is_sheet_error
from fastdvh._io.dvh.titles import is_biological
from fastdvh._io.protocol.goals import goals_in, limits_before_case
from fastdvh._io.protocol.written import Spelt

_INDEX = re.compile(
    r"(?i)(?:[a-z]?[cgh]i|cn|r_?\d+|n?tcp|mu|d(?:max)?[ _(]*(?:at |@ ?)?[\d.]+ ?[cm]m(?![\^3³]))"
    r"(?![a-z])|.*(?:conform|homogen|gradient|index|ratio|paddick|spillage)"
)
_IN_GRAY = re.compile(r"(?i)[<>≤≥].*gy|\[c?gy\]")
# After a whole limit: words in brackets, a footnote's mark, or words that follow its unit.
_AFTERWORD = re.compile(
    r"(?i)(.*?[<>≤≥].*?(?:\d|gy|%|cc|rx|\(rbe\)))(?:\s*[(\[](?!rbe)(.*)[)\]]|\s*([*†‡]+)|"
    r"(?<!\d)(?:\s*[-–]\s*|\s+)([^\W\d][^<>≤≥]*))"
)
_HARMLESS = r"mandatory|required|hard(?: limit| constraint)?|must|quantec|(?:rtog|nrg)[\w -]*"
_ONLY_FOR_A_GOAL = r"optimal|ideal(?:ly)?|preferred|desirable|soft|if possible|goal|optional"
_FAR_APART = Units(1.0, 1e6), Units(1e4, 1e5)  # What holds for both holds for any case.


def sifted(spelt: Spelt, role: str) -> tuple[Spelt | None, list[str]]:
    """What can be kept of a limit's or criterion's text, and a sentence on all that cannot."""
    kept, notes = [], []
    if not _reads(spelt):
        for part in _parts(spelt.text):
            text, why = (part, "") if _reads(Spelt(part)) else _judged(part, role)
            kept += [text] * (not why)
            notes += [f"{quoted(part)} {why}, so it is left out"] * bool(why)
        if notes and not kept:
            return None, notes
        spelt = spelt._replace(text="; ".join(kept))
    if spelt.acceptable and _reads(spelt) and (why := _unfit_variation(spelt)):
        notes.append(f"the variation {quoted(spelt.acceptable)} {why}, so it is left out")
        spelt = spelt._replace(acceptable=None)
    return spelt, notes


def _reads(spelt: Spelt) -> bool:
    with suppress(InputError):
        return bool(limits_before_case(spelt))
    return False


def _parts(text: str) -> list[str]:
    """Each comparison. A comma or an "and" in brackets parts nothing."""
    if re.search(r"[(\[][^)\]]*(?:[<>≤≥;]|[^\d)\]],|\sand\s)", text) or text.startswith("#"):
        return [text]
    return list(comparisons(text))


def _judged(text: str, role: str) -> tuple[str, str]:
    """The text without a harmless remark, or else why it cannot be read."""
    name = re.split("[<>≤≥=]", text)[0].strip()
    if is_sheet_error(text):
        return text, ""
    if text.startswith(("#", "//")):
        return text, "is commented out"
    if is_biological(text):
        return text, "is not a physical dose"
    if _INDEX.match(name):
        return text, "is an index, and no point or mean of a DVH"
    if not has_comparison(text) and not re.search(r"\d", text[len(name) :] or text.split()[-1]):
        return text, "gives no amount"
    if role == "criteria" and not has_comparison(text) and "=" in text and names_quantity(name):
        return text, "does not say which way it binds"
    if (found := _AFTERWORD.fullmatch(text)) and _reads(Spelt(found[1])):
        words = found[2] or found[3] or found[4] or ""
        harmless = _HARMLESS + f"|{_ONLY_FOR_A_GOAL}|[*†‡]+" * (role == "criteria")
        if re.fullmatch(f"(?i){harmless}", words.strip()):
            return found[1], ""
        return text, "has a remark that may change its meaning"
    unknown = has_comparison(text) and name[:1].isalpha() and not names_quantity(name)
    if unknown and role == "criteria" and not _IN_GRAY.search(text):
        return text, "is of no quantity that fastdvh knows"
    return text, ""


def _unfit_variation(spelt: Spelt) -> str:
    faults = []
    for units in _FAR_APART:
        try:
            goals_in(spelt._replace(acceptable=None), units)
        except InputError:
            return ""  # The goal's own fault is reported.
        try:
            goals_in(spelt, units)
        except InputError as error:
            faults.append("is stricter than its goal" if "stricter" in str(error) else "")
    return faults[0] if len(faults) == len(_FAR_APART) else ""
