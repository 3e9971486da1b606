"""Limits and criteria as protocols spell them: ``V20Gy<=35%, D0.03cc[Gy]<=45, Mean dose<26 Gy``."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

from fastdvh._core.errors import InputError
from fastdvh._core.limits import Limit
from fastdvh._core.quantities import KINDS
from fastdvh._core.quantities.base import Quantity
from fastdvh._core.text import quoted
from fastdvh._core.words import Units, WordError

Texts: TypeAlias = str | Sequence[str]

_AT_LEAST = (">=", "=>", ">", "≥", "⩾", "≧")
_COMPARISON = re.compile(r"\s*(<=|=<|>=|=>|==|[<>=≤≥⩽⩾≦≧])\s*")
_BUDGET_UNIT = re.compile(r"(.*?)\s*\[(%|cc|cm\^?3|ml|c?gy[^\]]*|cge)\]\s*", re.IGNORECASE)


def parse_limits(texts: Texts, place: str, units: Units, *, equal: bool = False) -> list[Limit]:
    """The limits in a text, or a list of texts, parted by commas, semicolons or lines.

    Errors name `place`. With `equal`, "=" is read as "<=".
    """
    listed: Sequence[Any] = (
        [] if texts is None else texts if isinstance(texts, list | tuple) else [texts]
    )
    limits = []
    for text in listed:
        if not isinstance(text, str):
            raise InputError(f"{place} must be text, as 'V20Gy<=35%, Dmax<=50Gy'")
        # A comma between two digits is a decimal comma, since every limit starts with a letter.
        parts = [part.strip() for part in re.split(r"[;\n]|(?<!\d),|,(?!\d)", text)]
        if not any(parts):
            raise InputError(f"{place} is empty. Write it as 'V20Gy<=35%, Dmax<=50Gy'")
        limits += [_limit(part, place, units, equal) for part in parts if part]
    return limits


def kind_of(
    text: str, kinds: Iterable[type[Quantity]] = KINDS
) -> tuple[type[Quantity], str] | None:
    """The kind of quantity that a text names, and its argument."""
    for kind in kinds:
        if found := re.fullmatch(kind.pattern, "".join(text.split()), re.IGNORECASE):
            return kind, "".join(filter(None, found.groups()))
    return None


def require_convex(limits: Iterable[Limit], place: str, advice: str) -> None:
    """Raise InputError for a limit that an optimiser cannot enforce."""
    for limit in limits:
        if limit.form is None:
            raise InputError(
                f"{place}: {quoted(limit.text)} is not convex. {advice}, or write a limit such as "
                "Dmean<=26Gy, gEUD(8)<=40Gy, MOC5%>=66.5Gy or gEUD(-10)>=48Gy"
            )


def require_possible(criteria: Iterable[Limit], place: str) -> None:
    """Raise InputError for a criterion that no dose can meet."""
    for criterion in criteria:
        if criterion.strict and criterion.at_most and not criterion.budget:
            raise InputError(f"{place}: no dose meets {quoted(criterion.text)}. Write it with <=")


def _limit(text: str, place: str, units: Units, equal: bool) -> Limit:
    example = ", ".join(kind.example for kind in KINDS)
    plain = re.sub(r"(?i)\(\s*a\s*=", "(", unicodedata.normalize("NFKC", text))
    name, *rest = _COMPARISON.split(plain)
    try:
        unit = ""
        if found := _BUDGET_UNIT.fullmatch(name):  # As in TG-263's V20Gy[%]<=35.
            name, unit = found.groups()
        if (named := kind_of(name)) is None:
            raise WordError(f"{quoted(name)} is not a known quantity")
        kind, argument = named
        example = kind.example
        if len(rest) != 2:
            raise WordError("it needs one <= or >=, and a comma before the next limit")
        sign, amount = rest
        if sign in ("=", "==") and not equal:
            raise WordError("= does not say which way it binds; use >= for coverage, or else <=")
        quantity = kind.read(argument, units)

        def read(word: str) -> float:
            return units.share(word, may_exceed=True) if kind.is_volume else units.dose(word)

        number, own_unit = units.number(amount)
        if unit and own_unit and read(f"1{unit}") != read(f"1{own_unit}"):
            raise WordError(f"{quoted(amount)} is not in {quoted(unit)}")
        budget = read(amount if own_unit or not unit else f"{number}{unit}")
    except WordError as fault:
        raise InputError(f"{place}: in {quoted(text)}, {fault}. Write it as {example}") from None
    return Limit(quantity, budget, sign not in _AT_LEAST, sign in ("<", ">"), text)
