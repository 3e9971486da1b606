"""Keeping a patient's name and ID out of the labels that a file supplies."""

import re
from collections.abc import Callable, Iterable

_FIELD = re.compile(r"(?i)\W*(?:patient\W?(?:s\W)?(?:name|id)?|mrn)\s*(?:[:=]|$)(.*)")
# Phantoms and anonymised cases are often "named" after a site, which structures share.
_NOT_NAMES = {
    *("abdomen", "bladder", "body", "bowel", "brain", "breast", "cord", "core", "head", "heart"),
    *("kidney", "liver", "lung", "neck", "pelvis", "phantom", "plan", "prostate", "rectum"),
    *("spine", "target"),
}
_HIDDEN = "[patient]"


def patient_fields(rows: Iterable[list[str]]) -> list[str]:
    """The values in rows such as "Patient ID: 123", whether in one cell or several."""
    values = []
    for cells in rows:
        for at, cell in enumerate(cells[:20]):
            if found := _FIELD.match(cell[:300]):
                values.append(" ".join([found[1], *cells[at + 1 : at + 3]]))
    return values


def hider(fields: Iterable[str]) -> Callable[[str], str]:
    """A function that removes the words of the patient fields from a structure's or plan's name."""
    words = {word.lower() for field in fields for word in re.findall(r"[^\W_]{2,}", field[:300])}
    patterns = []
    for word in sorted(words - _NOT_NAMES, key=len, reverse=True)[:100]:
        if word.isalpha() and len(word) > 2:
            patterns.append(word if len(word) > 4 else rf"(?<![^\W\d_]){word}(?-i:(?![a-z]))")
        elif len(word) > 3:
            patterns.append(rf"(?<!\d){word}(?!\d)")
    if not patterns:
        return lambda label: label
    pattern = re.compile("|".join(patterns), re.IGNORECASE)
    return lambda label: pattern.sub(_HIDDEN, label)
