"""A sweep in words, and as a table for the terminal."""

from collections.abc import Iterable, Mapping, Sequence

from fastdvh._report.bound_text import limit_text, reading_text
from fastdvh._report.check_text import check_text
from fastdvh._report.page import Page, Table
from fastdvh._report.sweep_data import SweepData
from fastdvh._report.words import dose_text, percent, titled

_PROOFS = {
    "geometry-free": "the bound over all dose distributions, rounded down to whole voxels",
    "dose-caps": "the other voxels cannot reach the threshold at any allowed beamlet weights",
    "parts": "the limits on parts of the structure hold enough of its voxels",
    "lagrangian": "stored multipliers, which one pass over the matrix rechecks",
    "probing": "a case split on voxels, with stored multipliers for each case",
    "neighbour": "the bound at a neighbouring dose, since a DVH never rises",
    "solver": "the MIP solver's dual bound, which cannot be rechecked without it",
    "none": "nothing was proven in the time, so the bound is the whole volume",
}
_RECHECK = (
    "Each attained volume is recomputed from a plan's weights. A voxel counts from 1e-6 of the "
    "maximum dose below a threshold, and a limit may be passed by as much. fastdvh verify rechecks "
    "the plans and the proofs of a saved sweep with no solver."
)


def limits_text(result: SweepData) -> str:
    """Everything that a plan must obey."""
    if result.protocol:
        return "; ".join(protocol_texts(result.protocol))
    parts = [limit_text(limit, result.unit) for limit in result.limits]
    parts.append(f"maximum {dose_text(result.max_dose, result.unit)}")
    if result.target_dose is not None:
        low, high = result.target_dose
        parts.append(f"target {low:.4g} to {dose_text(high, result.unit)}")
    return ", ".join(parts)


def protocol_texts(protocol: Mapping[str, Sequence[str]]) -> list[str]:
    """Each structure with its limits."""
    return [f"{name} {', '.join(limits)}" for name, limits in protocol.items()]


def infeasible_text(conflict: Sequence[str]) -> str:
    """That no plan obeys a protocol, and why."""
    which = f" These cannot hold together: {'; '.join(conflict)}." * bool(conflict)
    return f"Infeasible: no plan obeys the limits.{which}"


def proof_texts(names: Iterable[str | None]) -> list[str]:
    """What each kind of proof is, and how to check them."""
    used = filter(None, dict.fromkeys(names))
    return [*(f"{name}: {_PROOFS.get(name, 'see the JSON')}." for name in used), _RECHECK]


def finding(result: SweepData) -> str:
    """Where the limits leave the most room, and how much."""
    if result.points[0].proven is None:
        if result.protocol or (result.reading == "upper" and result.target_dose is None):
            return infeasible_text(result.conflict)
        if result.target_dose is not None:
            return "Infeasible: no plan keeps the target in its range and obeys the limits."
        return "Infeasible: no plan for this organ reaches the mean within the other limits."
    if result.side == "under":
        return _under_dose(result)
    last = result.points[len(result.points) // 2 if result.protocol else -1]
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


def _under_dose(result: SweepData) -> str:
    points = [point for point in result.points if point.proven] or result.points
    point = points[len(points) // 2]
    where = dose_text(point.tau, result.unit)
    text = f"Every plan keeps at least {point.proven:.1%} of the volume at {where} or above"
    return (
        f"{text}."
        if point.attained is None
        else f"{text}, and a real plan keeps {point.attained:.1%}."
    )


def sweep_page(result: SweepData) -> Page:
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
    return Page(
        title=titled("Worst-case DVH" if result.side == "over" else "Lowest DVH", result.structure),
        finding=finding(result),
        limits=[limits_text(result)],
        subject=None if result.protocol else result.structure,
        tables=[Table(titles, rows, words=(5, 6))],
        checks=[check_text(check, result.unit) for check in result.checks],
        proofs=proof_texts(point.proof for point in result.points),
        notes=[reading_text(result.reading)] * (not result.protocol),
    )
