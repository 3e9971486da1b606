"""A sweep in words, and as a table for the terminal."""

from typing import TYPE_CHECKING

from fastdvh._core.text import printable
from fastdvh._report.bound_text import dose_text, limit_text, reading_text
from fastdvh._report.sweep import SweepResult

if TYPE_CHECKING:
    from rich.console import Console

_MOST_ROWS = 50


def limits_text(result: SweepResult) -> str:
    """Everything that a plan must obey."""
    parts = [limit_text(limit, result.unit) for limit in result.limits]
    parts.append(f"maximum {dose_text(result.max_dose, result.unit)}")
    if result.target_dose is not None:
        low, high = result.target_dose
        parts.append(f"target {low:.4g} to {dose_text(high, result.unit)}")
    return ", ".join(parts)


def finding(result: SweepResult) -> str:
    """Where the limits leave the most room, and how much."""
    if result.points[0].proven is None:
        if result.target_dose is not None:
            return "Infeasible: no plan keeps the target in its range and obeys the limits."
        return "Infeasible: no plan for this organ reaches the mean within the other limits."
    last = result.points[-1]
    point = max(result.points, key=lambda p: round((p.proven or 0) - (p.reference or 0), 9))
    point = last if result.reference is None else point
    where, proven = dose_text(point.tau, result.unit), point.proven or 0.0
    if point.attained is None:
        reach = f"no plan exceeds {proven:.1%} of the volume (none was found)"
    elif f"{point.attained:.1%}" == f"{proven:.1%}":
        reach = f"the worst plan puts {proven:.1%} of the volume there or above"
    else:
        reach = (
            f"a real plan puts {point.attained:.1%} of the volume there or above, and none "
            f"exceeds {proven:.1%}"
        )
    if point.reference is None:
        return f"At {where}, {reach}."
    if proven - point.reference < 5e-4:
        return "At these thresholds the limits leave no room above the reference."
    return (
        f"The limits leave the most room at {where}: {reach}, against the reference's "
        f"{point.reference:.1%}."
    )


def print_sweep(result: SweepResult, console: "Console") -> None:
    """The limits, a short table and the finding."""
    from rich import box
    from rich.table import Table

    def say(text: str) -> None:
        console.print(text, markup=False, highlight=False, emoji=False, soft_wrap=True)

    def percent(volume: float | None) -> str:
        return "-" if volume is None else f"{volume:.1%}"

    name = f" on {printable(result.structure)}" if result.structure else ""
    say(f"Limits{name}: {limits_text(result)}")
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    dose = "Dose (Gy)" if result.unit else "Dose"
    for title in (dose, "Reference", "No geometry", "Attained", "Proven"):
        table.add_column(title, justify="right")
    table.add_column("Proof")
    table.add_column("Status")
    stride = -(-len(result.points) // _MOST_ROWS)
    for point in result.points[::stride]:
        volumes = map(percent, (point.reference, point.moment_only, point.attained, point.proven))
        table.add_row(f"{point.tau:.4g}", *volumes, point.proof or "-", point.status)
    console.print(table)
    if stride > 1:
        say(f"One threshold in {stride} is shown; --json and --out have all.")
    say(finding(result))
    say(reading_text(result.reading))
