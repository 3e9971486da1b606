"""The geometry-free bounds in words, and as a table for the terminal."""

from fastdvh._core.text import printable
from fastdvh._report.bounds.budgets import Budget
from fastdvh._report.bounds.check_text import check_text
from fastdvh._report.bounds.data import BeamData, BoundData
from fastdvh._report.page import Page, Table
from fastdvh._report.words import dose_text, percent, titled

_METHODS = {
    "auto": "Each bound is proven by a dual function: a sum of the limits' own functions that "
    "clears the step at its threshold over the whole dose range. bound.json holds each one, with "
    "the distribution that reaches the bound.",
    "closed-form": "Each bound is a closed form in the budgets.",
    "sdp": "Each bound is proven by the dual function of a semidefinite programme, rechecked over "
    "the whole dose range. bound.json holds each one.",
    "lp-outer": "Each bound is the optimum of an LP that charges every bin its most lenient dose.",
    "lp-inner": "Nothing is proven: each value is reached by a dose that is even within its bins.",
}
_READINGS = {
    "equal": "every moment equals its budget",
    "relaxed": "the mean equals its budget, and the rest are at most theirs",
    "dominated": "the dose lies under one that obeys the relaxed limits",
    "upper": "every quantity is at most its budget",
}


def limit_text(limit: Budget, unit: str | None) -> str:
    """One limit and its budget."""
    kind, at, value = limit
    if isinstance(at, str):
        return printable(at) + f" {value:.4g}" * (kind != "typed")
    if at is None:
        return f"mean {dose_text(value, unit)}"
    name = {"geud": "gEUD", "shift": "shift", "mean_tail": "tail", "cvar": "CVaR"}[kind]
    where = f"{at:g}" if kind in ("geud", "cvar") else dose_text(at, unit)
    return f"{name}({where}) {dose_text(value, unit)}"


def finding(result: BoundData) -> str:
    """Where the limits leave the most room, and how much."""
    if result.status == "infeasible":
        return (
            "The inner LP is infeasible on this grid, although some dose obeys the limits. "
            "Try more --bins, or --method auto."
        )
    if result.reference is None:
        last = result.points[-1]
        most = "at least" if result.method == "lp-inner" else "at most"
        where = dose_text(last.tau, result.unit)
        return f"The worst case puts {most} {last.upper:.1%} of the volume at {where} or more."
    room, point = max(
        (((p.upper or 0.0) - (p.reference or 0.0), p) for p in result.points),
        key=lambda x: round(x[0], 9),
    )
    if room < 5e-4:
        return "At these thresholds the limits leave no room above the reference."
    return (
        f"The limits leave the most room at {dose_text(point.tau, result.unit)}: {point.upper:.1%} "
        f"of the volume against the reference's {point.reference:.1%}."
    )


def beam_finding(result: BeamData) -> str:
    """Where the beams leave the most room, and how much."""
    if result.status == "infeasible":
        return "Infeasible: no plan with these beams obeys the limits."
    point = max(result.points, key=lambda p: round((p.attained or 0.0) - p.reference, 9))
    return (
        f"At {dose_text(point.tau, result.unit)} the worst plan has {point.attained:.1%} of the "
        f"volume, against the reference's {point.reference:.1%}."
    )


def reading_text(reading: str) -> str:
    """What a reading means, and whether it is a guarantee about planning."""
    text = f"Reading {reading}: {_READINGS[reading]}."
    if reading != "upper":
        text += " Only --reading upper is a guarantee about 'at most' limits in planning."
    return text


def caveats(result: BoundData) -> list[str]:
    """What the reading means, and what the result does not promise."""
    lines = [reading_text(result.reading)]
    if result.method == "lp-inner":
        lines.append("The inner LP's values are reached, so the true bounds lie outside them.")
    return lines


def limits_text(result: BoundData) -> list[str]:
    """Everything that a dose must obey."""
    limits = [limit_text(limit, result.unit) for limit in result.limits]
    if result._capped:
        return [*limits, f"maximum {dose_text(result.max_dose, result.unit)}"]
    return [*limits[result.limits[0].value >= result.max_dose :], "no maximum dose"]


def bound_page(result: BoundData) -> Page:
    """The result as a page."""
    names = ["lower", "upper"] if result.reference is None else ["lower", "reference", "upper"]
    rows = [
        [f"{point.tau:.4g}", *(percent(getattr(point, name)) for name in names)]
        for point in result.points
    ]
    table = Table(
        [f"Dose ({result.unit or 'normalised'})", *map(str.title, names)], rows, can_thin=True
    )
    return Page(
        title=titled("DVH bounds without geometry", getattr(result.reference, "name", None)),
        finding=finding(result),
        limits=limits_text(result),
        tables=[table] if result.status == "solved" else [],
        checks=[check_text(check, result.unit) for check in result.checks],
        proofs=[_METHODS[result.method]],
        notes=caveats(result),
    )
