"""Reading a goal with its acceptable variation, and a quantity to minimise."""

import re
import warnings
from dataclasses import replace

from fastdvh._core.errors import InputError
from fastdvh._core.grammar import ANY_UNITS, comparisons, parse_limits, with_amount
from fastdvh._core.limits import Limit
from fastdvh._core.quantities.mean import Mean
from fastdvh._core.text import quoted
from fastdvh._core.words import Units
from fastdvh._io.protocol.written import Spelt

MOST_PRIORITY = 1000
_ALL_BUT = re.compile(r"\(all-(\d+(?:\.\d+)?)\)cc")


def all_but(volume: str) -> str:
    """A structure's volume less so many cc, for a text that is `sized` once that is known."""
    return f"(all-{volume})cc"


def sized(spelt: Spelt, volume: float | None) -> Spelt:
    """With each `all_but` in cc, for a structure of this volume."""

    def rest(found: re.Match[str]) -> str:
        if volume is None or (left := round(volume - float(found[1]), 9)) < 0:
            has = "its volume is not known" if volume is None else f"it has {volume:.4g} cc"
            raise InputError(f"{spelt.place}: it spares {found[1]} cc of a structure, and {has}")
        return f"{left:.15g}cc"

    return spelt._replace(text=_ALL_BUT.sub(rest, spelt.text))


def limits_before_case(spelt: Spelt) -> list[Limit]:
    """A text as it can be read with no case. Only the kinds and directions of these are true."""
    with warnings.catch_warnings(action="ignore"):
        return parse_limits(sized(spelt, ANY_UNITS.volume).text, spelt.place, ANY_UNITS)


def goals_in(spelt: Spelt, units: Units) -> list[Limit]:
    """The criteria in a text, each with the priority and any variation."""
    goals = parse_limits(sized(spelt, units.volume).text, spelt.place, units)
    if spelt.acceptable is None:
        return [replace(goal, priority=spelt.priority or None) for goal in goals]
    text = spelt.acceptable.strip()
    if len(goals) == 1 and re.match(r"[<>≤≥=\s]*(?:[\d.]|(?i:rx))[^<>≤≥]*$", text):
        text = with_amount(next(comparisons(spelt.text)), text)
    milder = parse_limits(text, spelt.place, units)
    if [one.side for one in milder] != [one.side for one in goals]:
        raise InputError(
            f"{spelt.place}: the variation {quoted(text)} must bind the way that its goal does"
        )
    for goal, own in zip(goals, milder, strict=True) if units is not ANY_UNITS else ():
        alike = own.quantity == goal.quantity and own.at_most == goal.at_most
        if alike and (own.budget < goal.budget if goal.at_most else own.budget > goal.budget):
            raise InputError(
                f"{spelt.place}: the variation {quoted(own.text)} is stricter than its goal"
            )
    pairs = zip(goals, milder, strict=True)
    return [replace(goal, priority=spelt.priority or None, acceptable=own) for goal, own in pairs]


def quantity_in(spelt: Spelt, units: Units) -> Limit:
    """A convex quantity, as a limit of 1 Gy on it."""
    try:
        (limit,) = parse_limits(f"{spelt.text}<=1Gy", spelt.place, units)
    except (InputError, ValueError):
        limit = Limit(Mean(), 1.0, at_most=False)
    if not (limit.at_most and limit.form):
        raise InputError(
            f"{spelt.place}: {quoted(spelt.text)} is no convex quantity to minimise. Write one "
            "such as Dmean, Dmax, MOH10%, gEUD(4), tail(20Gy) or cold_tail(60Gy)"
        )
    return limit


def priority_in(given: object, place: str) -> int:
    """A whole number from 1, perhaps as P1."""
    found = re.fullmatch(r"(?i)(?:p(?:rio(?:rity)?)?\s*)?(\d{1,4})(?:\.0*)?", str(given).strip())
    if found is None or not 1 <= int(found[1]) <= MOST_PRIORITY:
        raise InputError(
            f"{place}: a priority must be a whole number from 1, not {quoted(str(given))}"
        )
    return int(found[1])
