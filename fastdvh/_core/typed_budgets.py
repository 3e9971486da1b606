"""Limits from budgets that are typed directly, with no reference."""

import math
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from fastdvh._core.budgets import resolve_reading
from fastdvh._core.errors import InputError
from fastdvh._core.grammar import kind_of
from fastdvh._core.moment_function import MomentFunction
from fastdvh._core.moments import FunctionLimit, Moments, Pair
from fastdvh._core.quantities.geud import MAX_ORDER, Geud
from fastdvh._core.quantities.hottest_mean import CVaR
from fastdvh._core.quantities.mean import Mean
from fastdvh._core.quantities.mean_tail import MeanTail
from fastdvh._core.quantities.paper import Moment, Shift
from fastdvh._core.text import quoted

Budgets: TypeAlias = Mapping[Any, float]  # by name, or by MomentFunction

_SPELLINGS = "mean, moment(ORDER), gEUD(ORDER), shift(DOSE), tail(DOSE) or CVaR(BETA)"


def limits_from_budgets(budgets: Budgets, max_dose: float, reading: str) -> Moments:
    """Normalised limits, each budget in range. Whether they fit together is not checked."""
    if not isinstance(budgets, Mapping):
        raise InputError('budgets must be a dictionary, as {"mean": 20, "gEUD(2)": 23}')
    kinds = "moment", "shift", "mean_tail", "cvar"
    found: dict[str, dict[float, float]] = {kind: {} for kind in kinds}
    functions = []
    for name, given in budgets.items():
        if isinstance(name, MomentFunction):
            function, budget = name._normalised(max_dose), _number(given, quoted(name.name))
            functions.append(FunctionLimit(function, budget / function._scale))
            continue
        kind, at, budget = _normalised(name, given, max_dose)
        if at in found[kind]:
            raise InputError(f"`budgets` {quoted(name)} repeats an earlier budget")
        found[kind][at] = budget
    mean = found["moment"].pop(1.0, 1.0 if reading == "upper" else None)
    if mean is None:
        raise InputError("the budgets must include the mean, as `budgets` mean=20")
    if found["shift"] and reading == "upper" and mean == 1:
        raise InputError("a shift's budget, E |D − shift|, needs the mean: add `budgets` mean=20")
    # With the mean known, E |D − ψ| gives E (D − ψ)⁺. A 0 must not round to less.
    tails = {at: (budget + mean - at) / 2 for at, budget in found["shift"].items()}
    found["shift"] = {at: 0.0 if abs(t) <= np.spacing(at) else t for at, t in tails.items()}
    moments, shifts, mean_tails, cvars = (
        tuple(Pair(*pair) for pair in sorted(group.items())) for group in found.values()
    )
    return Moments(
        resolve_reading(reading), mean, moments, shifts, mean_tails, cvars, tuple(functions)
    )


def _normalised(name: object, given: object, max_dose: float) -> tuple[str, float, float]:
    """The kind of limit, its order, dose or level, and its budget."""
    flag = f"`budgets` {quoted(str(name))}"
    spelt = (
        kind_of(name, (Mean, Moment, Geud, Shift, MeanTail, CVaR))
        if isinstance(name, str)
        else None
    )
    if spelt is None:
        raise InputError(f"{flag} is no quantity that fastdvh knows. Use {_SPELLINGS}")
    kind, argument = "shift" if spelt[0] is Shift else spelt[0].kind, spelt[1]
    if kind == "mean":
        kind, argument = "geud", "1"
    at, budget = _number(argument, flag), _number(given, flag)
    if kind in ("shift", "mean_tail") and not 0 <= at <= max_dose:
        raise InputError(f"{flag}: the dose must lie between 0 and the maximum, {max_dose:g}")
    if kind == "cvar" and not 0 <= at < 1:
        raise InputError(f"{flag}: the level must be at least 0 and below 1")
    if kind in ("moment", "geud") and not 1 <= at <= MAX_ORDER:
        raise InputError(f"{flag}: the order must lie between 1 and {MAX_ORDER:g}")
    if budget < 0:
        raise InputError(f"{flag} cannot be negative, as {budget:g} is")
    share = (budget ** (1 / at) if kind == "moment" else budget) / max_dose
    if share > 1 + 1e-12:
        raise InputError(
            f"{flag} is {budget:g}, more than any dose between 0 and {max_dose:g} has. "
            "Check its unit and `max_dose`"
        )
    share = min(share, 1.0)
    if kind in ("moment", "geud"):
        return "moment", at, budget if (kind, max_dose) == ("moment", 1) else share**at
    return kind, at if kind == "cvar" else at / max_dose, share


def _number(given: Any, flag: str) -> float:
    try:
        number = float(given)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{flag}: {quoted(str(given))} is not a finite number")
    return number
