"""Limits as a planner enters them, in the user's unit, and their normalised form."""

from collections.abc import Iterable, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Context

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._core.clinic import Constraint, Kind
from fastdvh._core.judge import cvar_of
from fastdvh._core.limits import Limit, Limits
from fastdvh._moments.two_point import upper_bound

DOSE_VOLUME = ("volume", "dose")
SAME_VOLUME = 1e-12  # Volumes this close, as a share of themselves, differ only by rounding.
_DIGITS = 4


def rounded(value: float, *, up: bool = False) -> float:
    """`value` cut to the digits that a planner would type."""
    context = Context(prec=_DIGITS, rounding=ROUND_CEILING if up else ROUND_FLOOR)
    return float(context.create_decimal(f"{value:.14g}"))


def rule(kind: Kind, at: float | None, limit: float, unit: str | None) -> Constraint:
    """A limit, spelt so that ``--limit`` reads it back."""
    gy, where = unit or "", at or 0.0
    if kind == "volume":
        return Constraint(kind, at, limit, f"V{where:.6g}{gy}<={100 * limit:.6g}%")
    quantity = {
        "max": "Dmax",
        "mean": "Dmean",
        "geud": f"gEUD({where:g})",
        "tail": f"tail({where:.6g}{gy})",
        "cvar": f"CVaR({where:g})",
    }[kind]
    return Constraint(kind, at, limit, f"{quantity}<={limit:.6g}{gy}")


def rules_of(
    limits: Limits, max_dose: float, unit: str | None, *, capped: bool = True
) -> list[Constraint]:
    """The limits under ``upper``, without a mean that limits nothing."""
    tails = limits.shifts + limits.mean_tails
    return [
        *([rule("mean", None, limits.mean * max_dose, unit)] if limits.mean < 1 else []),
        *(rule("geud", at, b ** (1 / at) * max_dose, unit) for at, b in limits.moments),
        *(rule("tail", at * max_dose, b * max_dose, unit) for at, b in tails),
        *(rule("cvar", at, b * max_dose, unit) for at, b in limits.cvars),
        *([rule("max", None, max_dose, unit)] if capped else []),
    ]


def limits_of(rules: Iterable[Constraint], max_dose: float) -> Limits:
    """The convex rules, normalised, under ``upper``. Of two on one quantity the tighter stays."""
    found: dict[str, dict[float, float]] = {"geud": {}, "tail": {}, "cvar": {}}
    for kind, at, limit, *_ in rules:
        if kind == "mean":
            kind, at = "geud", 1.0
        if kind in found and at is not None:
            where = min(at / max_dose, 1.0) if kind == "tail" else at
            found[kind][where] = min(found[kind].get(where, 1.0), limit / max_dose)
    mean = found["geud"].pop(1.0, 1.0)
    found["geud"] = {order: geud**order for order, geud in found["geud"].items()}
    moments, tails, cvars = (
        tuple(Limit(*pair) for pair in sorted(group.items())) for group in found.values()
    )
    return Limits("upper", mean, moments, (), tails, cvars)


def most_volume(rules: Sequence[Constraint], doses: Floats) -> Floats:
    """The largest volume at or above each dose that the rules allow, whatever the geometry."""
    top = float(doses.max()) or 1.0
    volumes = upper_bound(limits_of(rules, top), doses / top)
    for one in rules:
        if one.point is not None:
            dose, volume = one.point
            binds = doses >= dose if one.kind == "volume" else doses > dose
            volumes = np.where(binds, np.minimum(volumes, volume), volumes)
    return volumes


def value_of(one: Constraint, dose: Floats, shares: Floats) -> float:
    """The quantity that a rule limits. D at v is the least dose of the hottest v of the volume."""
    at = one.at or 0.0
    if one.kind == "mean":
        return float(shares @ dose)
    if one.kind == "geud":
        pivot = float(dose.max() if at > 0 else dose.min())
        return pivot and pivot * float(shares @ (dose / pivot) ** at) ** (1 / at)
    if one.kind == "tail":
        return float(shares @ np.maximum(dose - at, 0.0))
    if one.kind == "cvar":
        return cvar_of(dose, shares, at)
    if one.kind == "volume":
        return min(float(shares[dose >= at].sum()), 1.0)
    if one.kind == "max":
        return float(dose.max())
    order = np.argsort(dose)[::-1]
    last = np.searchsorted(np.cumsum(shares[order]), at * (1 - SAME_VOLUME))
    return float(dose[order[min(int(last), dose.size - 1)]])


def obeys(one: Constraint, dose: Floats, shares: Floats, slack: float = 0.0) -> bool:
    """Whether a dose meets a rule, a limit on a dose being eased by `slack`."""
    value = value_of(one, dose, shares)
    if one.kind == "volume":
        if one.strict:
            return value < one.limit * (1 - SAME_VOLUME)
        return value <= one.limit * (1 + SAME_VOLUME)
    if one.kind == "geud" and (one.at or 0.0) < 0:
        return value >= one.limit - slack
    strict = one.strict and one.point is not None
    return value < one.limit + slack if strict else value <= one.limit + slack
