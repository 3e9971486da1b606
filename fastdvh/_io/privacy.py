"""Keeping a patient's name and ID out of the labels that a file supplies."""

import re
import unicodedata
from collections.abc import Callable, Iterable
from functools import cache
from itertools import takewhile

from fastdvh._io.names import unaccented

_PATIENT = r"(?:patient(?:en|in|s)?|pat|pt|paciente|paziente|pacjenta?|pacient|subject)"
_DETAIL = (
    r"(?:(?:last|first|family|given|middle|full|sur|vor|nach)?name|nom|prenom|nombre|nome|"
    r"cognome|apellidos?|nazwisko|naam|ids?\d?|identifiant|identifier|no|nr|number|nummer)"
)
# On a key's letters and digits alone: "Patient's name", "Patienten-ID", "Nom du patient".
_KEY = re.compile(
    rf"{_PATIENT}{_DETAIL}{{0,2}}|{_DETAIL}(?:of|du|de|del|do|des)?{_PATIENT}|mrn|pid|"
    r"(?:medicalrecord|hospital|nhs|case)(?:number|no|id)|case(?:name|label)?|"
    r"(?:last|first|family|given|sur|vor|nach)name"
)
# With no colon: "Patient - Müller", "DVH for patient Müller".
_IN_A_SENTENCE = re.compile(rf"(?i)(?<![^\W_])patient(?: {_DETAIL})? [-– ]*(.+)")
# Phantoms and anonymised cases are often "named" after a site, which structures share.
_NOT_NAMES = {
    *("abdomen", "bladder", "body", "bowel", "brain", "breast", "cord", "core", "head", "heart"),
    *("kidney", "liver", "lung", "neck", "pelvis", "phantom", "plan", "prostate", "rectum"),
    *("spine", "target", "brainstem", "esophagus", "larynx", "mandible", "parotid", "ptv"),
    "case",
}
_HIDDEN = "[patient]"
_LONGEST = 300
_MOST_WORDS = 30_000  # A cohort's table has a name and an ID for each of its structures.


def is_patient_key(key: str) -> bool:
    """Whether a field or column of this title holds a patient's name or ID."""
    bare = re.sub(r"\(.*|[\W_]", "", unaccented(key[:_LONGEST]).lower())
    return _KEY.fullmatch(bare) is not None


def patient_fields(rows: Iterable[list[str]]) -> list[str]:
    """The values in rows such as "Patient ID: 123", in one cell, several, or a row of their own."""
    values: list[str] = []
    titled: list[int] = []
    for cells in rows:
        values += (cells[at] for at in titled if at < len(cells))
        titled = [at for at, cell in enumerate(cells[:20]) if is_patient_key(cell)]
        if len(titled) > 1 and titled[1] == titled[0] + 1:
            continue
        titled = []
        parts = [part for cell in cells[:20] for part in re.split("[|;]", cell[:_LONGEST])]
        for at, part in enumerate(parts):
            key, *value = re.split("[:=]", part, maxsplit=1)
            if is_patient_key(key) or (value and key.strip("# ").lower() in ("name", "id")):
                more = takewhile(lambda cell: ":" not in cell, parts[at + 1 : at + 3])
                values.append(" ".join([*value, *more]))
            elif not value and (said := _IN_A_SENTENCE.search(part)):
                values += (word for word in said[1].split() if not word.islower())
    return values


def hider(fields: Iterable[str]) -> Callable[[str], str]:
    """A function that removes the words of the patient fields from a structure's or plan's name.

    Labels are typed by hand, so Müller is also Muller and Mueller, and 0012345 is also 12345.
    """
    words: set[str] = set()
    for field in set(fields):
        plain = unaccented(field[:_LONGEST]).lower()
        words.update(re.findall(r"[^\W_]+", re.sub("['\u2019]", "", plain)))  # O'Brien, OBrien
        short = re.findall(r"[^\W\d_]+", plain)
        if len(short) == 2 and min(map(len, short)) == 2:  # Li and Wu are only a name together.
            words.update((" ".join(short), " ".join(short[::-1])))
        for word in (r"[^\W_]+", r"[^\W\d_]{5,}", r"\d{4,}"):
            words.update(re.findall(word, plain))
        words.update(re.sub(r"\D", "", run) for run in re.findall(r"\d+(?:[-./ ]\d+)+", plain))
    longest_first = sorted(words - _NOT_NAMES, key=lambda word: (-len(word), word))
    patterns = list(filter(None, map(_pattern, longest_first[:_MOST_WORDS])))
    if not patterns:
        return lambda label: label
    pattern = re.compile("|".join(patterns), re.IGNORECASE)

    @cache
    def hide(label: str) -> str:
        letters = list(unicodedata.normalize("NFC", label))
        plain = list(map(unaccented, letters))
        origin = [at for at, spelling in enumerate(plain) for _ in spelling]
        for found in reversed(list(pattern.finditer("".join(plain)))):
            letters[origin[found.start()] : origin[found.end() - 1] + 1] = [_HIDDEN]
        return "".join(letters) if _HIDDEN in letters else label

    return hide


def _pattern(word: str) -> str | None:
    """What matches a word's spellings. None if it is too short to tell from a label's own words."""
    start, end = r"(?:(?<![^\W\d_])|(?-i:(?<=[a-z])(?=[A-Z])))", "(?-i:(?![a-z]))"
    if " " in word:
        return start + word.replace(" ", r"[\W_]{0,2}") + end
    if word.isdigit() and len(word) == 3:
        return rf"(?<![\d.,])0+{word}(?!\d)"  # Unpadded, it could be a dose.
    if word.isdigit():
        digits = word.lstrip("0") if len(word.lstrip("0")) > 2 else word
        between = "[-_./ ]?" if len(digits) > 5 else ""
        return rf"(?<!\d)0*{between.join(digits)}(?!\d)" if len(word) > 3 else None
    if not word.isalpha():
        unpadded = re.sub(r"(?<!\d)0*(?=\d)", "0*", word)
        return rf"(?<!\d){unpadded}(?!\d)" if len(word) > 3 else None
    if unicodedata.east_asian_width(word[0]) == "W":  # Whole names are two or three characters.
        return word if len(word) > 1 else None
    if len(word) < 3:
        return None
    # An umlaut or a ring is written out as a second vowel, or dropped.
    loose = re.sub(r"(a)[ae]?|([ou])e?", lambda m: "a[ae]?" if m[1] else f"{m[2]}e?", word)
    return loose.replace("ss", "ss?") if len(word) > 4 else f"{start}{loose}{end}"
