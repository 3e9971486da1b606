"""Whether any distribution has typed budgets. A reference's own always pass."""

from dataclasses import replace
from itertools import pairwise

from fastdvh._core.errors import InputError
from fastdvh._core.moments import Moments
from fastdvh._moments.cvar_search import maximise_under
from fastdvh._moments.system import NOTHING

_ROUNDING = 1e-13


def require_feasible(limits: Moments, max_dose: float) -> None:
    """Raise, naming the cause in the user's unit, if no dose in range obeys the limits."""
    cause = _too_small(limits, max_dose)
    if cause is None and limits.reading == "equal":
        cause = _too_large(limits, max_dose)
    if cause is None and (limits.reading == "equal" or limits.functions):
        cause = _conflict(limits, max_dose)
    if cause is not None:
        raise InputError(f"no dose between 0 and {max_dose:g} has these budgets: {cause}")


def _too_small(limits: Moments, max_dose: float) -> str | None:
    """An even dose at the mean makes every convex quantity as small as it can be."""
    mean = limits.mean_low
    real = 0.0 if limits.reading == "dominated" else mean
    uses = [
        *((f"the moment of order {at:g}", mean**at, budget) for at, budget in limits.moments),
        *(
            (f"the shifted moment at {at * max_dose:g}", mean, budget + at)
            for at, budget in limits.shifts
        ),
        *(
            (f"the mean tail above {at * max_dose:g}", real, budget + at)
            for at, budget in limits.mean_tails
        ),
        *((f"the CVaR at {at:g}", real, budget) for at, budget in limits.cvars),
        *((f"the shifted moment at {at * max_dose:g}", 0, budget) for at, budget in limits.shifts),
    ]
    for name, least, budget in uses:
        if budget < least * (1 - _ROUNDING):
            return f"{name} is below that of an even dose at the mean, {limits.mean * max_dose:g}"
    return None


def _too_large(limits: Moments, max_dose: float) -> str | None:
    mean = limits.mean
    uses = [
        *((f"the moment of order {at:g}", mean, budget) for at, budget in limits.moments),
        *(
            (f"the shifted moment at {at * max_dose:g}", mean * (1 - at), budget)
            for at, budget in limits.shifts
        ),
    ]
    for name, most, budget in uses:
        if budget > most + _ROUNDING * mean:
            return (
                f"{name} is above that of the widest dose with this mean, all at 0 or the maximum"
            )
    for (first, one), (second, other) in pairwise(limits.moments):
        if other ** (1 / second) < one ** (1 / first) * (1 - _ROUNDING):
            return f"the gEUD of order {second:g} is below that of order {first:g}"
    return None


def _conflict(limits: Moments, max_dose: float) -> str | None:
    """Add the limits one by one, and name the first that the earlier ones rule out."""

    def impossible(some: Moments) -> bool:
        return maximise_under(some, NOTHING).bound < 0

    if limits.reading == "dominated":
        limits = replace(limits, reading="relaxed", mean_tails=(), cvars=())
    if not impossible(limits):
        return None
    names = {
        "moments": [f"the moment of order {at:g}" for at, _ in limits.moments],
        "shifts": [f"the shifted moment at {at * max_dose:g}" for at, _ in limits.shifts],
        "functions": ["an own function's budget"] * len(limits.functions),
        "mean_tails": [f"the mean tail above {at * max_dose:g}" for at, _ in limits.mean_tails],
        "cvars": [f"the CVaR at {at:g}" for at, _ in limits.cvars],
    }
    some, earlier = Moments(limits.reading, limits.mean), ["the mean"]
    for field, labels in names.items():
        for count, label in enumerate(labels, 1):
            some = replace(some, **{field: getattr(limits, field)[:count]})
            if impossible(some):
                return f"{label} conflicts with {' and '.join(earlier)}"
            earlier.append(label)
    return "they conflict"
