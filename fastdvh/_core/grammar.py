"""Limits and criteria as protocols spell them: ``V20Gy<=35%, D0.03cc[Gy]<=45, Mean dose<26 Gy``."""

import re
import unicodedata
import warnings
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
from typing import Any, TypeAlias

from fastdvh._core.errors import FastDVHWarning, InputError
from fastdvh._core.limits import Limit, Typed
from fastdvh._core.quantities import KINDS
from fastdvh._core.quantities.base import Quantity
from fastdvh._core.quantities.dose_volume import DoseAt, SparedVolume, VolumeAt
from fastdvh._core.quantities.mean import Mean
from fastdvh._core.text import quoted
from fastdvh._core.words import Units, WordError

Texts: TypeAlias = str | Sequence[str]
ANY_UNITS = Units(1.0, 1e6, normalised=True)  # for reading a text before its case

_SIGNS = {
    "<=": r"=<|</=|[≤⩽≦]|< ?or ?=|\b(?:at most|not? more than|less than or equal to)\b",
    ">=": r"=>|>/=|[≥⩾≧]|> ?or ?=|\b(?:at least|not? less than|greater than or equal to)\b",
    "<": r"\b(?:less than|below)\b",
    ">": r"\b(?:(?:more|greater) than|above)\b",
}
_MIRRORED = str.maketrans("<>", "><")
_AMOUNT = re.compile(r"\.?\d")
_BUDGET_UNIT = re.compile(r"(?i)(.*?)[(\[] ?(%|cc|cm\^?3|ml|c?gy[^\]]*|cge) ?[)\]]")
# The prescription where a dose belongs, perhaps with a factor: >=Rx, V(Rx), <=1.07*Rx.
_PRESCRIPTION = re.compile(
    r"(?i)(^|[<>=≤≥⩽⩾(_]|\bc?v|least|most|than|above|below)(\s*)(?:(\d*\.?\d+) ?[*x×] ?)?"
    r"(?:the )?(?:rx|prescription|prescribed|pd)(?: ?dose)?(?: ?[*x×] ?(\d*\.?\d+))?(?![a-z])"
)


class _Average(Mean):
    """Only spellings. MLD and MHD are the mean doses of the lung and of the heart."""

    pattern = r"d?_?(?:average|avg)(?:_?dose)?|m[lh]d|mean(?:lung|heart)dose"

    @classmethod
    def read(cls, argument: str, units: Units) -> Quantity:
        return Mean()


class _ColdDose(DoseAt):
    """Only a spelling: TG-263's highest dose of the coldest `at`, which bounds a spared volume."""

    pattern, example = r"dc_?\(?([.\d][^)]*)\)?|d?_?min(?:_?dose)?\((.+)\)", "DC700cc<=15Gy"

    @classmethod
    def read(cls, argument: str, units: Units) -> Quantity:
        if not (share := units.share(argument)):
            raise WordError(f"the volume {quoted(argument)} must be above 0")
        return cls(share)


_SYNONYMS = (_Average, _ColdDose)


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
        if not (parts := list(comparisons(text))):
            raise InputError(f"{place} is empty. Write it as 'V20Gy<=35%, Dmax<=50Gy'")
        limits += [_limit(part, place, units, equal) for part in parts]
    return limits


def check_spelling(texts: Texts, place: str, *, equal: bool = False) -> list[Limit]:
    """`parse_limits` before a case is read. Only the kinds and directions of these are true."""
    return parse_limits(texts, place, ANY_UNITS, equal=equal)


def has_comparison(text: str) -> bool:
    """Whether a text holds the likes of <= or "at least"."""
    return any(sign[0] in "<>" for sign in _words(text)[1::2])


def with_amount(text: str, amount: str) -> str:
    """One limit's text with another amount, which may have its own sign, and takes its unit."""
    name, *rest = _words(text)
    *signed, amount = _words(_in_percent(amount))
    if len(rest) == 2 and amount[-1:].isdigit() and not re.search(r"cm\^?3$", amount):
        amount += re.sub(r"^[-+\d., ]*(?:e[-+]?\d+)?", "", rest[1])
    return f"{name}{(signed[1:] or rest[:1] or [''])[0]}{amount}"


def kind_of(
    text: str, kinds: Iterable[type[Quantity]] = KINDS
) -> tuple[type[Quantity], str] | None:
    """The kind of quantity that a text names, and its argument."""
    for kind in kinds:
        if found := re.fullmatch(kind.pattern, "".join(text.split()), re.IGNORECASE):
            return kind, "".join(filter(None, found.groups()))
    return None


def names_quantity(text: str) -> bool:
    """Whether a text is a quantity with no comparison, perhaps with its unit, as Max[cGy]."""
    name, *rest = _words(_in_percent(text))
    name = found[1] if (found := _BUDGET_UNIT.fullmatch(name)) else name
    return not rest and bool(kind_of(name, (*KINDS, *_SYNONYMS)))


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


def comparisons(text: str) -> Iterator[str]:
    """Each limit alone, with its quantity first. A range is two limits."""
    name, text = "", _in_percent(text)
    # A comma between two digits is a decimal comma.
    for part in map(str.strip, re.split(r"(?i)[;\n]|(?<!\d),|,(?!\d)|\sand\s", text)):
        words = _words(part)
        if len(words) in (3, 5) and _AMOUNT.match(words[0]) and not _AMOUNT.match(words[2]):
            name = words[2]  # 60Gy<=D95%<=63Gy
            yield f"{name}{words[1].translate(_MIRRORED)}{words[0]}"
            if words[3:]:
                yield "".join(words[2:])
        elif len(words) == 3 and not words[0]:  # D95%>=60Gy and <=63Gy
            yield f"{name}{part}"
        elif part:
            name = words[0]
            yield part


def _in_percent(text: str) -> str:
    """With Rx as 100%, which is how results state it."""

    def percent(found: re.Match[str]) -> str:
        share = 100 * Decimal(found[3] or 1) * Decimal(found[4] or 1)
        return f"{found[1]}{found[2]}{share.normalize():f}%"

    text = re.sub(r"(?i)\[c?gy\](?=[<>=≤≥ ]+(?:[\d.]+ ?[*x×] ?)?(?:rx|prescri))", "", text)
    return _PRESCRIPTION.sub(percent, text)


def _words(text: str) -> list[str]:
    """What is compared, with a plain sign between each two."""
    plain = re.sub(r"(?i)[(\[]\s*a\s*=([^)\]]*)[)\]]", r"(\1)", unicodedata.normalize("NFKC", text))
    for sign, spellings in _SIGNS.items():
        plain = re.sub(spellings, sign, plain, flags=re.IGNORECASE)
    plain = re.sub(r"[{}]|\.$", "", plain)  # V_{20Gy}, at the end of a sentence
    return [word.strip() for word in re.split(r"(<=|>=|==|[<>=])", plain)]


def _limit(text: str, place: str, units: Units, equal: bool) -> Limit:
    example = ", ".join(kind.example for kind in KINDS)
    name, *rest = _words(text)
    try:
        unit = ""
        if found := _BUDGET_UNIT.fullmatch(name):  # As in TG-263's V20Gy[%]<=35.
            name, unit = found.groups()
        if (named := kind_of(name) or kind_of(name, _SYNONYMS)) is None:
            raise WordError(f"{quoted(name)} is not a known quantity")
        kind, argument = named
        example = kind.example
        if len(rest) != 2:
            raise WordError("it needs one <= or >=, and a comma before the next limit")
        sign, amount = rest
        if sign in ("=", "==") and not equal:
            raise WordError("= does not say which way it binds; use >= for coverage, or else <=")
        if kind in (DoseAt, _ColdDose) and units.exceeds(argument):
            return _of_too_much(text, kind, argument, sign, _with_unit(amount, unit), place, units)
        quantity = kind.read(argument, units)

        def read(word: str) -> float:
            return units.share(word, may_exceed=True) if kind.is_volume else units.dose(word)

        number, own_unit = units.number(amount)
        if unit and own_unit and read(f"1{unit}") != read(f"1{own_unit}"):
            raise WordError(f"{quoted(amount)} is not in {quoted(unit)}")
        budget = read(amount if own_unit or not unit else f"{number}{unit}")
    except WordError as fault:
        raise InputError(f"{place}: in {quoted(text)}, {fault}. Write it as {example}") from None
    at_most, strict = ">" not in sign, sign in ("<", ">")
    if kind is _ColdDose and at_most != strict:  # A voxel at that dose is among the cold ones.
        quantity, budget, at_most = SparedVolume(budget), quantity.at, not at_most
    elif kind is _ColdDose:
        quantity, budget, strict = VolumeAt(budget), 1 - quantity.at, not strict
    return Limit(quantity, budget, at_most, strict, text, Typed(quantity.at, budget, units))


def _with_unit(amount: str, unit: str) -> str:
    return amount + unit * amount[-1:].isdigit()


def _of_too_much(
    text: str, kind: type[Quantity], volume: str, sign: str, dose: str, place: str, units: Units
) -> Limit:
    """A dose to more cc than there are, as the volume at that dose, which always exists."""
    if kind is DoseAt:
        same, why = f"V{dose}{sign}{volume}", f"D{volume} is 0 Gy"
    else:
        same, why = f"CV{dose}{sign.translate(_MIRRORED)}{volume}", f"{volume} cannot be spared"
    limit = _limit(same, place, units, False)
    message = (
        f"{place}: the structure has only {units.volume:.4g} cc, so {why}, and {quoted(text)} is "
        f"answered as {quoted(same)}"
    )
    warnings.warn(message, FastDVHWarning, stacklevel=2)
    return limit
