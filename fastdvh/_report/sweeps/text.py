"""A sweep in words, and as a table for the terminal."""

from collections.abc import Iterable, Sequence

from fastdvh._report.bounds.check_text import check_text
from fastdvh._report.bounds.text import limit_text, reading_text
from fastdvh._report.page import Page, Table
from fastdvh._report.sweeps.data import SweepData
from fastdvh._report.words import dose_text, percent, titled
from fastdvh._sweep.record import SweepPoint

_PROOFS = {
    "geometry-free": "the bound over all dose distributions, rounded down to whole voxels",
    "dose-caps": "the other voxels cannot reach the threshold at any allowed beamlet weights",
    "parts": "the limits on parts of the structure hold enough of its voxels",
    "lagrangian": "stored multipliers, which one pass over the matrix rechecks",
    "probing": "a split into cases, with stored multipliers for each case",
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
        return "; ".join(f"{name} {', '.join(own)}" for name, own in result.protocol.items())
    parts = [limit_text(limit, result.unit) for limit in result.limits]
    parts.append(f"maximum {dose_text(result.max_dose, result.unit)}")
    if result.target_dose is not None:
        low, high = result.target_dose
        parts.append(f"target {low:.4g} to {dose_text(high, result.unit)}")
    return ", ".join(parts)


def infeasible_text(conflict: Sequence[str]) -> str:
    """That no plan obeys the limits, and why."""
    which = f" These cannot hold together: {'; '.join(conflict)}." * bool(conflict)
    return f"Infeasible: no plan obeys the limits.{which}"


def proof_texts(names: Iterable[str | None]) -> list[str]:
    """What each kind of proof is, and how to check them."""
    used = filter(None, dict.fromkeys(names))
    return [*(f"{name}: {_PROOFS.get(name, 'see the JSON')}." for name in used), _RECHECK]


def finding(result: SweepData) -> str:
    """Where the limits leave the most room, and how much."""
    if result.points[0].proven is None:
        return infeasible_text(result.conflict)
    if result.points[0].status == "undecided":
        return "Undecided: the solver finds no plan, but no certificate bears that out."
    if result.side == "under":
        return _under_dose(result)
    last = _telling(result) if result.protocol else result.points[-1]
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
        gains = bool(result.protocol) and point.moment_only - proven >= 5e-4
        free = f"; without geometry the limits allow {point.moment_only:.1%}" * gains
        return f"At {where}, {reach}{free}."
    if proven - point.reference < 5e-4:
        return "At these thresholds the limits leave no room above the reference."
    return (
        f"The limits leave the most room at {where}: {reach}, against the reference's "
        f"{point.reference:.1%}."
    )


def _telling(result: SweepData) -> SweepPoint:
    """Where geometry lowers the bound most or, if it gains little, the bound is nearest half."""

    def gain(point: SweepPoint) -> tuple[float, float]:
        proven = point.proven or 0.0
        lowered = point.moment_only - proven
        return lowered * (lowered >= 0.01), -abs(proven - 0.5)

    return max(result.points, key=gain)


def _under_dose(result: SweepData) -> str:
    """The shoulder of the lowest DVH: the most volume at the highest dose."""
    point = max(result.points, key=lambda point: point.tau * (point.proven or 0.0))
    where = dose_text(point.tau, result.unit)
    text = f"Every plan keeps at least {point.proven:.1%} of the volume at {where} or above"
    if not point.proven:
        text = f"No volume is proven to stay at {where} or above"
    if point.attained is None:
        return f"{text}."
    return f"{text}, and the worst plan found keeps {point.attained:.1%}."


def sweep_page(result: SweepData) -> Page:
    """The result as a page."""
    dose = "Dose (Gy)" if result.unit else "Dose"
    volumes = {"reference": "Reference"} if result.reference is not None else {}
    volumes |= {"moment_only": "No geometry", "attained": "Attained", "proven": "Proven"}
    rows = [
        [
            f"{point.tau:.4g}",
            *(percent(getattr(point, name)) for name in volumes),
            point.proof or "-",
            point.status,
        ]
        for point in result.points
    ]
    titles = [dose, *volumes.values(), "Proof", "Status"]
    words = len(titles) - 2, len(titles) - 1
    return Page(
        title=titled("Worst-case DVH" if result.side == "over" else "Lowest DVH", result.structure),
        finding=finding(result),
        limits=[limits_text(result)] * (not result.protocol),
        protocol=result.protocol,
        subject=result.structure,
        tables=[Table(titles, rows, words, spare=words, can_thin=True)],
        checks=[check_text(check, result.unit) for check in result.checks],
        proofs=proof_texts(point.proof for point in result.points),
        notes=[reading_text(result.reading)] * (not result.protocol),
    )
