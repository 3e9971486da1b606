"""Limits in the user's unit."""

from collections.abc import Iterable
from typing import Literal, NamedTuple

from fastdvh._core.limits import Limit
from fastdvh._core.moments import Moments
from fastdvh._moments.terms import own


class Budget(NamedTuple):
    """One limit as a planner would enter it: a moment as its gEUD, and doses in their unit."""

    kind: Literal["mean", "geud", "shift", "mean_tail", "cvar", "function", "typed"]
    at: float | str | None  # the order, dose or level, a function's name, or a typed limit's text
    value: float


def typed_budgets(limits: Iterable[Limit]) -> tuple[Budget, ...]:
    """Limits that the paper's system cannot state."""
    return tuple(Budget("typed", limit.text, limit.budget) for limit in limits)


def budgets_of(limits: Moments, max_dose: float) -> tuple[Budget, ...]:
    """The limits in the user's unit. Under ``upper`` a shift is given as its mean tail."""

    def dose(share: float) -> float:
        return float(f"{share * max_dose:.15g}")

    shifts, tails = limits.shifts, limits.mean_tails
    if limits.reading == "upper":
        shifts, tails = (), shifts + tails
    return (
        Budget("mean", None, dose(limits.mean)),
        *(Budget("geud", at, dose(budget ** (1 / at))) for at, budget in limits.moments),
        *(Budget("shift", dose(s.at), dose(limits.absolute_budget(s))) for s in shifts),
        *(Budget("mean_tail", dose(at), dose(budget)) for at, budget in tails),
        *(Budget("cvar", at, dose(budget)) for at, budget in limits.cvars),
        *(Budget("function", own(f).name, b * own(f)._scale) for f, b in limits.functions),
    )
