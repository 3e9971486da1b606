"""From a flag's text to its value."""

import math
from decimal import Decimal

from fastdvh._core.errors import InputError
from fastdvh._core.text import quoted

_MAX_THRESHOLDS = 100_000


def numbers(text: str, flag: str, separator: str = ",") -> list[float]:
    """The finite numbers in a separated list."""
    found = []
    for word in text.split(separator) if text.strip() else ():
        try:
            found.append(float(word))
        except ValueError:
            raise InputError(f"{flag}: {word.strip()!r} is not a number") from None
        if not math.isfinite(found[-1]):
            raise InputError(f"{flag}: {word.strip()} is not a finite number")
    return found


def thresholds(text: str, flag: str) -> list[float]:
    """``10,20`` or ``START:END:STEP``, the end included."""
    if ":" not in text:
        return numbers(text, flag)
    given = numbers(text, flag, ":")
    if len(given) != 3 or given[2] <= 0 or given[1] < given[0]:
        raise InputError(f"{flag} {text} must be START:END:STEP with a positive step, as 5:50:5")
    start, end, step = (Decimal(repr(number)) for number in given)  # So that 3 × 0.1 is 0.3.
    count = int((end - start) / step + Decimal("1e-9")) + 1
    if count > _MAX_THRESHOLDS:
        raise InputError(f"{flag} {text} makes more than {_MAX_THRESHOLDS:,} thresholds")
    return [float(min(start + index * step, end)) for index in range(count)]


def dose_range(text: str, flag: str) -> tuple[float, ...]:
    """``LO:HI``."""
    if len(ends := numbers(text, flag, ":")) != 2:
        raise InputError(f"{flag} {text} must be LO:HI, as 36:55")
    return tuple(ends)


def words(texts: list[str], _: str = "") -> list[str]:
    """A repeated flag, each with a list."""
    return [word.strip() for text in texts for word in text.split(",")]


def budgets(texts: list[str], flag: str) -> dict[str, float]:
    """Each ``NAME=VALUE``."""
    found = {}
    for text in words(texts):
        name, _, value = (word.strip() for word in text.partition("="))
        if not (given := numbers(value, f"{flag} {quoted(text)}")):
            raise InputError(f"{flag} {quoted(text)} must be NAME=VALUE, as mean=20")
        if name in found:
            raise InputError(f"{flag} {quoted(name)} repeats an earlier budget")
        found[name] = given[0]
    return found
