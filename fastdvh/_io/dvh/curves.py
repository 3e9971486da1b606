"""From a file's numbers to a DVH: order, units, and repairs that are always reported."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._core.dvh import DVH
from fastdvh._core.errors import InputError
from fastdvh._io.dvh.export import Curve, DoseUnit, DVHChoices, DVHType, VolumeUnit
from fastdvh._io.guards import EmptyStructureError

ROUNDING = 2e-3  # the largest rise, as a share of the volume, that is put down to rounding
_SURELY_GY = 100  # With no unit, a higher dose may be a percent,
_HARDLY_GY = 250  # and one above this is more likely cGy.
_HIGHEST_DOSE = 1e6

Setting = TypeVar("Setting", bound=str)


class Finished(NamedTuple):
    """A DVH, how its file gave it, and what the user must be told."""

    dvh: DVH
    dose_unit: DoseUnit | None
    volume_unit: VolumeUnit | None
    dvh_type: DVHType
    notes: list[str]


def finish(curve: Curve, name: str | None, choices: DVHChoices) -> Finished:
    """Check, convert and repair one curve."""
    if not curve.dose.size or not curve.volume.any():
        raise EmptyStructureError("it has no volume at any dose")
    if curve.dose.size < 2:
        raise InputError("a DVH needs at least two points")
    notes = list(curve.notes)
    curve = _ascending(replace(curve, notes=notes))
    asked = None if curve.accumulated else choices.dvh_type
    dvh_type = _settle(curve.dvh_type, asked, "`dvh_type`", notes) or "cumulative"
    dose_unit = _settle(curve.dose_unit, choices.dose_unit, "`dose_unit`", notes)
    volume_unit = _settle(curve.volume_unit, choices.volume_unit, "`volume_unit`", notes)
    if curve.dose[-1] > _HIGHEST_DOSE:
        raise InputError(f"{_at(curve, -1)}: the dose is above the limit of {_HIGHEST_DOSE:,.0f}")
    if dvh_type == "differential":
        dose, volume = _accumulated(curve, volume_unit)
    else:
        falling = _falling(curve)
        volume_unit = _volume_unit(curve, volume_unit, choices)
        dose, volume = curve.dose, _fractions(curve, falling, volume_unit)
    dose = _in_gray(dose, volume, dose_unit, curve, choices)
    if volume[-1] > 0:
        dose, volume = _closed(dose, volume, curve)
    if dose_unit is None:
        dvh = DVH(dose, volume, name=name)
    else:
        dvh = DVH(dose, volume, name=name, unit=None if dose_unit == "normalised" else "Gy")
    stated, step = curve.stated_mean, float(np.diff(dose).max())
    if stated is not None and abs(dvh.mean_dose - stated) > 0.02 * stated + step:
        notes.append(
            f"its curve has mean {dvh.mean_dose:.4g} Gy, but the file states {stated:.4g} Gy; the "
            "file may be truncated"
        )
    given_as = "differential" if curve.accumulated else dvh_type
    return Finished(dvh, dose_unit, volume_unit, given_as, notes)


def _at(curve: Curve, point: int | np.integer) -> str:
    return f"{curve.line_word} {curve.lines[int(point)]}"


def _settle(
    stated: Setting | None, given: Setting | None, flag: str, notes: list[str]
) -> Setting | None:
    if stated and given and stated != given:
        notes.append(f"the file says {stated}, and {flag} {given} overrides it")
    return given or stated


def _ascending(curve: Curve) -> Curve:
    if curve.dose.min() < 0:
        raise InputError(f"{_at(curve, np.argmax(curve.dose < 0))}: the dose is negative")
    steps = np.sign(np.diff(curve.dose))
    direction = -1 if steps.sum() < 0 else 1
    if (wrong := np.flatnonzero(steps == -direction)).size:
        at = wrong[0] + 1
        raise InputError(
            f"{_at(curve, at)}: the doses are out of order: {curve.dose[at]:g} follows "
            f"{curve.dose[at - 1]:g} on {_at(curve, at - 1)}"
        )
    if direction == 1:
        return curve
    # Sorting in a spreadsheet leaves the two ends of a vertical drop in either order.
    order = np.lexsort((-curve.volume, curve.dose))
    lines: Sequence[int] = np.asarray(curve.lines)[order].tolist()
    return replace(curve, dose=curve.dose[order], volume=curve.volume[order], lines=lines)


def _falling(curve: Curve) -> Floats:
    """The volumes, with rises and negative values that rounding explains taken out."""
    volume = curve.volume
    allowed = ROUNDING * volume.max()
    if volume.min() < -max(allowed, 0):
        raise InputError(f"{_at(curve, np.argmin(volume))}: the volume is negative")
    lowest: Floats = np.maximum(np.minimum.accumulate(volume), 0.0)
    change = np.abs(volume - lowest)
    if change.max() > allowed:
        at = np.argmax(change > allowed)
        hint = "" if curve.dvh_type else ". If it is differential, give `dvh_type` differential"
        raise InputError(
            f"{_at(curve, at)}: the volume rises from {lowest[at]:g} to {volume[at]:g}, and a "
            f"cumulative DVH never rises{hint}"
        )
    if change.any():
        curve.notes.append(
            f"its volume rises or dips below zero by rounding, first on "
            f"{_at(curve, np.argmax(change > 0))} and by at most {change.max():.3g}; each such "
            "volume was set to the lowest one before it, or to zero"
        )
    return lowest


def _volume_unit(curve: Curve, unit: VolumeUnit | None, choices: DVHChoices) -> VolumeUnit:
    first = curve.volume[0]
    ask = "Give `volume_unit` percent, fraction or cm3"
    if unit == "percent" and abs(first - 1) <= ROUNDING and choices.volume_unit is None:
        raise InputError(f"its volumes are titled as percent, but start at 1. {ask}")
    if unit is not None:
        return unit
    if abs(first - 1) <= ROUNDING:
        return "fraction"
    if abs(first / 100 - 1) <= ROUNDING:
        return "percent"
    if first < 100:
        raise InputError(f"its volumes have no unit, and start at {first:g}, not 1 or 100. {ask}")
    curve.notes.append("its volumes have no unit and start above 100; they were read as absolute")
    return "cm3"


def _fractions(curve: Curve, volume: Floats, unit: VolumeUnit) -> Floats:
    whole = {"percent": 100.0, "fraction": 1.0, "cm3": volume[0]}[unit]
    share = volume[0] / whole
    if not share <= 1 + ROUNDING:
        raise InputError(
            f"{_at(curve, 0)}: the volume {volume[0]:g} is above {whole:g}, the whole organ. If "
            "the unit is wrong, give `volume_unit`"
        )
    if share > 1 + 1e-9:
        curve.notes.append("its volume starts above 100% by rounding, and was capped there")
    elif share < 1 - 1e-4:
        curve.notes.append(
            f"its volume starts at {100 * share:.4g}%; the rest of the organ was put at the "
            f"first dose, {curve.dose[0]:g}"
        )
    elif unit == "cm3" and curve.dose[0] > 0 and volume[1] < volume[0]:
        curve.notes.append("it starts above dose 0; its first volume was taken as the whole organ")
    fractions: Floats = np.minimum(volume / whole, 1.0)
    return fractions


def _accumulated(curve: Curve, unit: VolumeUnit | None) -> tuple[Floats, Floats]:
    """Bin edges, and the fraction of the volume above each."""
    dose, steps = curve.dose, np.diff(curve.dose)
    if curve.volume.min() < 0:
        raise InputError(f"{_at(curve, np.argmin(curve.volume))}: the volume is negative")
    if not steps.all():
        raise InputError(f"{_at(curve, np.argmin(steps) + 1)}: a differential DVH repeats a dose")
    if dose[0] == 0 and not curve.centred:
        edges = np.r_[dose, dose[-1] + steps[-1]]
        curve.notes.append("its doses start at 0, so they were read as the bins' lower edges")
    else:
        inner = dose[:-1] + steps / 2
        edges = np.r_[max(dose[0] - steps[0] / 2, 0.0), inner, dose[-1] + steps[-1] / 2]
        if not curve.centred and edges[0] > 0.01 * steps[0]:
            curve.notes.append("its doses were read as the bins' centres")
    mass = curve.volume * np.diff(edges) if curve.per_unit_dose else curve.volume
    above = np.r_[np.cumsum(mass[::-1])[::-1], 0.0]
    if not curve.per_unit_dose:
        if np.ptp(steps) > 0.05 * steps.max():
            curve.notes.append("its bins are uneven; volumes were read per bin, not per unit dose")
        whole = {"percent": 100.0, "fraction": 1.0}.get(unit or "", above[0])
        if abs(above[0] - whole) > 0.01 * whole:
            curve.notes.append(f"its bins add up to {above[0]:.4g}, and were scaled to {whole:g}")
    return edges, above / above[0]


def _in_gray(
    dose: Floats, volume: Floats, unit: DoseUnit | None, curve: Curve, choices: DVHChoices
) -> Floats:
    if unit == "cGy":
        return dose / 100
    if unit == "percent":
        prescription = choices.prescription or curve.prescription
        if prescription is None or not 0 < prescription < _HIGHEST_DOSE:
            raise InputError(
                "its doses are in percent, and it does not say of what. Give the dose in Gy "
                "that 100% stands for with `prescription`"
            )
        if curve.prescription and not np.isclose(prescription, curve.prescription):
            curve.notes.append(f"`prescription` overrides the file's {curve.prescription:g} Gy")
        return dose * prescription / 100
    end = dose[min(int(np.count_nonzero(volume)), dose.size - 1)]
    if unit is None and end > _HARDLY_GY:
        raise InputError(
            f"its doses have no unit and reach {end:g}, which looks like cGy. Give `dose_unit` "
            "cGy, Gy or percent"
        )
    if unit == "Gy" and choices.dose_unit is None and end > 4 * _HARDLY_GY:
        curve.notes.append(f"its doses reach {end:g} Gy; if they are cGy, give `dose_unit` cGy")
    if unit is None and end > _SURELY_GY:
        curve.notes.append(f"its doses have no unit and reach {end:g}; read as Gy (`dose_unit`)")
    return dose


def _closed(dose: Floats, volume: Floats, curve: Curve) -> tuple[Floats, Floats]:
    end = max(dose[-1], curve.stated_max or 0.0)
    how = "a line to the file's stated maximum dose" if end > dose[-1] else "a drop at that dose"
    doubt = ". The file may be truncated, and doses understated" if volume[-1] > 0.01 else ""
    curve.notes.append(
        f"its curve stops above zero volume, at {100 * volume[-1]:.3g}% and dose {dose[-1]:g}; it "
        f"was closed by {how}{doubt}"
    )
    return np.r_[dose, end], np.r_[volume, 0.0]
