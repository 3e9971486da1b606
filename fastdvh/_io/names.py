"""Finding the structure, plan or sheet that the user named."""

import difflib
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence

from fastdvh._core.errors import InputError
from fastdvh._core.text import quoted

_MOST_LISTED = 60
# Letters that Unicode does not split into a plain one and an accent.
_PLAIN_LETTERS = str.maketrans(
    dict(zip("łŁøØđĐðÐħĦ\u0131", "lLoOdDdDhHi", strict=True))
    | {"ß": "ss", "ẞ": "SS", "æ": "ae", "Æ": "Ae", "œ": "oe", "Œ": "Oe", "þ": "th", "Þ": "Th"}
)


def folded(name: str) -> str:
    """`name` without differences of case, spacing or Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def unaccented(text: str) -> str:
    """`text` as it is typed where there are no accents."""
    if text.isascii():
        return text
    parts = unicodedata.normalize("NFKD", text).translate(_PLAIN_LETTERS)
    return "".join(part for part in parts if not unicodedata.combining(part))


def listed(names: Iterable[str | None]) -> str:
    """Names for a message."""
    known = [quoted(name) for name in dict.fromkeys(names) if name is not None]
    rest = f" and {len(known) - _MOST_LISTED} more" if len(known) > _MOST_LISTED else ""
    return ", ".join(known[:_MOST_LISTED]) + rest


def distinct(names: Sequence[str]) -> list[str]:
    """`names`, with a repeated one numbered: PTV, PTV #2."""
    taken, seen, result = set(names), Counter[str](), []
    for name in names:
        seen[name] += 1
        while seen[name] > 1 and f"{name} #{seen[name]}" in taken:
            seen[name] += 1
        result.append(name if seen[name] == 1 else f"{name} #{seen[name]}")
    return result


def choose(
    names: Sequence[str | None],
    wanted: str | None,
    what: str = "structure",
    flag: str = "`structure`",
) -> int:
    """The position of `wanted`. A lone entry needs no name, and an unnamed one takes any."""
    if wanted is not None and not isinstance(wanted, str):
        raise InputError(f"a {what}'s name must be text, not {type(wanted).__name__}")
    if not names:
        raise InputError(f"it holds no {what}")
    if len(names) == 1 and (wanted is None or names[0] is None):
        return 0
    if wanted is None:
        raise InputError(f"it holds {len(names)} {what}s; choose one with {flag}: {listed(names)}")
    if wanted in names:
        return names.index(wanted)
    keys = [folded(name or "") for name in names]
    if keys.count(folded(wanted)) == 1:
        return keys.index(folded(wanted))
    close = difflib.get_close_matches(folded(wanted), keys, n=3, cutoff=0.5)
    close += [key for key in keys if folded(wanted) in key][:3]
    nearest = listed(name for c in close for name, k in zip(names, keys, strict=True) if k == c)
    hint = f" Nearest: {nearest}." if nearest else ""
    raise InputError(f"it has no {what} {quoted(wanted)}.{hint} Known {what}s: {listed(names)}")


def chosen_beams(labels: Iterable[str], wanted: Sequence[str] | None) -> list[str]:
    """The wanted beams, each once and in the file's order."""
    known = list(dict.fromkeys(labels))
    if wanted is None or tuple(wanted) == ("all",):
        return known
    return [known[at] for at in sorted({choose(known, label, "beam") for label in wanted})]
