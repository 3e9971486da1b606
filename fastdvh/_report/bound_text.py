"""The geometry-free bounds in words, and as a table for the terminal."""

from typing import TYPE_CHECKING

from fastdvh._core.text import printable
from fastdvh._report.bound import BoundResult, Budget

if TYPE_CHECKING:
    from rich.console import Console

_MOST_ROWS = 50
_READINGS = {
    "equal": "every moment equals its budget",
    "relaxed": "the mean equals its budget, and the rest are at most theirs",
    "dominated": "the dose lies under one that obeys the relaxed limits",
    "upper": "every quantity is at most its budget",
}


def dose_text(dose: float, unit: str | None) -> str:
    """A dose with its unit."""
    return f"{dose:.4g} {unit}" if unit else f"{dose:.4g}"


def limit_text(limit: Budget, unit: str | None) -> str:
    """One limit and its budget."""
    kind, at, value = limit
    if isinstance(at, str):
        return f"{printable(at)} {value:.4g}"
    if at is None:
        return f"mean {dose_text(value, unit)}"
    name = {"geud": "gEUD", "shift": "shift", "mean_tail": "tail", "cvar": "CVaR"}[kind]
    where = f"{at:g}" if kind in ("geud", "cvar") else dose_text(at, unit)
    return f"{name}({where}) {dose_text(value, unit)}"


def finding(result: BoundResult) -> str:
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


def reading_text(reading: str) -> str:
    """What a reading means, and whether it is a guarantee about planning."""
    text = f"Reading {reading}: {_READINGS[reading]}."
    if reading != "upper":
        text += " Only --reading upper is a guarantee about 'at most' limits in planning."
    return text


def caveats(result: BoundResult) -> list[str]:
    """What the reading means, and what the result does not promise."""
    lines = [reading_text(result.reading)]
    if result.method == "lp-inner":
        lines.append("The inner LP's values are reached, so the true bounds lie outside them.")
    return lines


def print_bound(result: BoundResult, console: "Console") -> None:
    """The limits, a short table and the finding."""
    from rich import box
    from rich.table import Table

    def say(text: str) -> None:
        console.print(text, markup=False, highlight=False, emoji=False, soft_wrap=True)

    limits = ", ".join(limit_text(limit, result.unit) for limit in result.limits)
    say(f"Limits: {limits}, maximum {dose_text(result.max_dose, result.unit)}")
    if result.status == "solved":
        names = ["lower", "upper"] if result.reference is None else ["lower", "reference", "upper"]
        table = Table(box=box.SIMPLE_HEAD)
        for title in (f"Dose ({result.unit or 'normalised'})", *map(str.title, names)):
            table.add_column(title, justify="right")
        stride = -(-len(result.points) // _MOST_ROWS)
        for point in result.points[::stride]:
            table.add_row(f"{point.tau:.4g}", *(f"{getattr(point, name):.1%}" for name in names))
        console.print(table)
        if stride > 1:
            say(f"One threshold in {stride} is shown; --json and --out have all.")
    for line in (finding(result), *caveats(result)):
        say(line)
