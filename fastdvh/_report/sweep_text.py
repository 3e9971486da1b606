"""A sweep in words, and as a table for the terminal."""

from typing import TYPE_CHECKING

from fastdvh._report.bound_text import dose_text, limit_text, reading_text
from fastdvh._report.check_text import check_text
from fastdvh._report.page import Page, Table
from fastdvh._report.sweep import SweepResult
from fastdvh._report.words import percent, titled

if TYPE_CHECKING:
    from rich.console import Console

_PROOFS = {
    "geometry-free": "the bound over all dose distributions, rounded down to whole voxels",
    "dose-caps": "the other voxels cannot reach the threshold at any allowed beamlet weights",
    "lagrangian": "stored multipliers, which one pass over the matrix rechecks",
    "probing": "a case split on voxels, with stored multipliers for each case",
    "neighbour": "the bound at a lower dose, since a DVH never rises",
    "solver": "the MIP solver's dual bound, which cannot be rechecked without it",
    "none": "nothing was proven in the time, so the bound is the whole volume",
}
_RECHECK = (
    "Each attained volume is recomputed from a plan's weights. A voxel counts from 1e-6 of the "
    "maximum dose below a threshold, and a limit may be passed by as much. fastdvh verify rechecks "
    "the plans and the proofs of a saved sweep with no solver."
)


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


def sweep_page(result: SweepResult) -> Page:
    """The result as a page."""
    dose = "Dose (Gy)" if result.unit else "Dose"
    rows = [
        [
            f"{point.tau:.4g}",
            *map(percent, (point.reference, point.moment_only, point.attained, point.proven)),
            point.proof or "-",
            point.status,
        ]
        for point in result.points
    ]
    titles = [dose, "Reference", "No geometry", "Attained", "Proven", "Proof", "Status"]
    used = dict.fromkeys(point.proof for point in result.points if point.proof)
    return Page(
        title=titled("Worst-case DVH", result.structure),
        finding=finding(result),
        limits=[limits_text(result)],
        subject=result.structure,
        tables=[Table(titles, rows, words=(5, 6))],
        checks=[check_text(check, result.unit) for check in result.checks],
        proofs=[*(f"{name}: {_PROOFS.get(name, 'see sweep.json')}." for name in used), _RECHECK],
        notes=[reading_text(result.reading)],
    )


def print_sweep(result: SweepResult, console: "Console") -> None:
    """The limits, a short table and the finding."""
    sweep_page(result).print(console)
