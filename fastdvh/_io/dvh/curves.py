"""From a file's numbers to a DVH: order, units, and repairs that are always reported."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, NamedTuple, TypeVar

import numpy as np

from fastdvh._core.arrays import Floats
from fastdvh._core.dvh import DVH
from fastdvh._core.errors import InputError
from fastdvh._io.dvh.export import DoseUnit, DVHChoices, DVHType, RawCurve, StatedDose, VolumeUnit
from fastdvh._io.guards import EmptyStructureError

ROUNDING = 2e-3  # the largest rise, as a share of the volume, that is put down to rounding
NOISE = 1e-6  # A smaller one is left by floating-point sums, and is not worth a warning.
_HIGHEST_RATIO = 2  # A relative dose above this is in percent.
_SURELY_GY = 100  # With no unit, a higher dose may be a percent,
_HARDLY_GY = 250  # and one above this is more likely cGy.
_HIGHEST_DOSE = 1e6

EITHER_TYPE = "its volumes could also be differential; `dvh_type` settles it"

Setting = TypeVar("Setting", bound=str)


class Finished(NamedTuple):
    """A DVH, how its file gave it, and what the user must be told."""

    dvh: DVH
    dose_unit: DoseUnit | None
    volume_unit: VolumeUnit | None
    dvh_type: DVHType
    notes: list[str]


def finish(curve: RawCurve, name: str | None, choices: DVHChoices) -> Finished:
    """Check, convert and repair one curve."""
    if not curve.dose.size or not curve.volume.any():
        raise EmptyStructureError("it has no volume at any dose")
    if curve.dose.size < 2:
        raise InputError("a DVH needs at least two points")
    notes = list(curve.notes)
    curve = _ascending(replace(curve, notes=notes))
    asked = None if curve.accumulated else choices.dvh_type
    known_type = _settle(curve.dvh_type, asked, "`dvh_type`", notes)
    dvh_type = known_type or "cumulative"
    dose_unit = _settle(curve.dose_unit, choices.dose_unit, "`dose_unit`", notes)
    dose_unit = dose_unit or _unstated_dose_unit(curve)
    volume_unit = _settle(curve.volume_unit, choices.volume_unit, "`volume_unit`", notes)
    if curve.dose[-1] > _HIGHEST_DOSE:
        raise InputError(f"{_at(curve, -1)}: the dose is above the limit of {_HIGHEST_DOSE:,.0f}")
    if dvh_type == "differential":
        dose, volume, whole = _accumulated(curve, volume_unit)
    else:
        falling = _falling(curve)
        volume_unit = _volume_unit(curve, volume_unit, choices)
        dose, volume = curve.dose, _fractions(curve, falling, volume_unit)
        whole = falling[0]
        if known_type is None and _could_be_differential(falling, volume_unit):
            notes.append(f"it was read as cumulative, but {EITHER_TYPE}")
    dose = _in_gray(dose, volume, dose_unit, curve, choices)
    mean, highest, lowest, median = (
        _stated_gray(stated, dose_unit, curve, choices)
        for stated in (curve.stated_mean, curve.stated_max, curve.stated_min, curve.stated_median)
    )
    if volume[-1] > 0:
        dose, volume = _closed(dose, volume, highest, curve)
    total = _total_volume(curve, whole if volume_unit == "cm3" else 0.0, choices)
    if dose_unit is None:
        dvh = DVH(dose, volume, name=name, total_volume=total)
    else:
        unit: Literal["Gy"] | None = None if dose_unit == "normalised" else "Gy"
        dvh = DVH(dose, volume, name=name, unit=unit, total_volume=total)
    _check_statistics(dvh, mean, highest, lowest, median, notes)
    given_as = "differential" if curve.accumulated else dvh_type
    return Finished(dvh, dose_unit, volume_unit, given_as, notes)


def _at(curve: RawCurve, point: int | np.integer) -> str:
    return f"{curve.line_word} {curve.lines[int(point)]}"


def _settle(
    stated: Setting | None, given: Setting | None, flag: str, notes: list[str]
) -> Setting | None:
    if stated and given and stated != given:
        notes.append(f"the file says {stated}, and {flag} {given} overrides it")
    return given or stated


def _ascending(curve: RawCurve) -> RawCurve:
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


def _falling(curve: RawCurve) -> Floats:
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
    if change.max() > NOISE * volume.max():
        curve.notes.append(
            f"its volume rises or dips below zero by rounding, first on "
            f"{_at(curve, np.argmax(change > 0))} and by at most {change.max():.3g}; each such "
            "volume was set to the lowest one before it, or to zero"
        )
    return lowest


def _volume_unit(curve: RawCurve, unit: VolumeUnit | None, choices: DVHChoices) -> VolumeUnit:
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


def _fractions(curve: RawCurve, volume: Floats, unit: VolumeUnit) -> Floats:
    whole = {"percent": 100.0, "fraction": 1.0, "cm3": volume[0]}[unit]
    share = volume[0] / whole
    if not share <= 1 + ROUNDING:
        raise InputError(
            f"{_at(curve, 0)}: the volume {volume[0]:g} is above {whole:g}, the whole organ. If "
            "the unit is wrong, give `volume_unit`"
        )
    if share > 1 + NOISE:
        curve.notes.append("its volume starts above 100% by rounding, and was capped there")
    elif share < 1 - 1e-4:
        curve.notes.append(
            f"its volume starts at {100 * share:.4g}%; the rest of the organ was put at the "
            f"first dose, {curve.dose[0]:g}. If its volumes are in cc, give `volume_unit` cm3"
        )
    elif unit == "cm3" and curve.dose[0] > 0 and volume[1] < volume[0]:
        curve.notes.append("it starts above dose 0; its first volume was taken as the whole organ")
    fractions: Floats = np.minimum(volume / whole, 1.0)
    return fractions


def _could_be_differential(volume: Floats, unit: VolumeUnit) -> bool:
    """Falling shares that add up to the organ, or absolute volumes that are mostly in one bin."""
    if unit == "cm3":
        return bool(0 < volume[1] < volume[0] / 2)
    whole = 100 if unit == "percent" else 1
    return bool(volume[0] < (1 - 1e-4) * whole and abs(volume.sum() - whole) < 0.01 * whole)


def _accumulated(curve: RawCurve, unit: VolumeUnit | None) -> tuple[Floats, Floats, float]:
    """Bin edges, the fraction of the volume above each, and the whole volume."""
    dose, steps = curve.dose, np.diff(curve.dose)
    if curve.volume.min() < -NOISE * curve.volume.max():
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
    mass = np.maximum(curve.volume, 0.0) * (np.diff(edges) if curve.per_unit_dose else 1.0)
    above = np.r_[np.cumsum(mass[::-1])[::-1], 0.0]
    if not curve.per_unit_dose:
        if np.ptp(steps) > 0.05 * steps.max():
            curve.notes.append("its bins are uneven; volumes were read per bin, not per unit dose")
        whole = {"percent": 100.0, "fraction": 1.0}.get(unit or "", above[0])
        if abs(above[0] - whole) > 0.01 * whole:
            curve.notes.append(f"its bins add up to {above[0]:.4g}, and were scaled to {whole:g}")
    # A density is per Gy or cGy even beside doses in percent, so its sum need not be the volume.
    return edges, above / above[0], 0.0 if curve.per_unit_dose else float(above[0])


def _unstated_dose_unit(curve: RawCurve) -> DoseUnit | None:
    if curve.relative and not curve.unclear_unit and curve.dose[-1] > _HIGHEST_RATIO:
        return "percent"
    if (curve.unclear_unit or curve.relative) and curve.dose[-1] > 1:
        raise InputError("the unit of its doses is not clear; give it with `dose_unit`")
    return None


def _in_gray(
    dose: Floats, volume: Floats, unit: DoseUnit | None, curve: RawCurve, choices: DVHChoices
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


def _stated_gray(
    stated: StatedDose | None, unit: DoseUnit | None, curve: RawCurve, choices: DVHChoices
) -> float | None:
    """A statistic on the scale of the finished curve, whose doses were in `unit`."""
    if stated is None:
        return None
    if (stated.unit or unit) == "percent":
        prescription = (unit == "percent" and choices.prescription) or curve.prescription
        prescription = prescription or choices.prescription
        return None if prescription is None else stated.value * prescription / 100
    return stated.value / 100 if (stated.unit or unit) == "cGy" else stated.value


def _check_statistics(
    dvh: DVH,
    mean: float | None,
    highest: float | None,
    lowest: float | None,
    median: float | None,
    notes: list[str],
) -> None:
    """Between two points the volume can lie anywhere, and a stated figure is rounded."""
    widths, drops = np.diff(dvh.dose), -np.diff(dvh.volume)
    unit, rounding = (" Gy", 0.05) if dvh.unit else ("", 0.005)

    def nearest(stated: float | None, most: float, least: float) -> float:
        """Of the doses at which the volume can be between these two, the nearest to `stated`."""
        start = dvh.dose[np.flatnonzero(dvh.volume > most)[-1]] if dvh.volume[0] > most else 0.0
        return float(np.clip(stated or 0.0, start, dvh.dose[np.argmax(dvh.volume < least)]))

    for what, found, stated, share, slack in (
        ("mean", dvh.mean_dose, mean, 0.02, widths @ drops / 2),
        ("maximum", dvh.max_dose, highest, 0.1, widths[-1]),
        ("a minimum of about", nearest(lowest, 1.0, 0.98), lowest, 0.1, 0.0),
        ("a median of about", nearest(median, 0.52, 0.48), median, 0.02, 0.0),
    ):
        if stated is not None and abs(found - stated) > share * stated + slack + rounding:
            notes.append(
                f"its curve has {what} {found:.4g}{unit}, but the file states {stated:.4g}{unit}; "
                "the file may be truncated, or need `dose_unit` or `dvh_type`"
            )
            return


def _total_volume(curve: RawCurve, whole: float, choices: DVHChoices) -> float | None:
    """In cc. `whole` is where a curve of absolute volumes starts, or 0."""
    size = curve.cc_per_unit or (1.0 if choices.volume_unit == "cm3" else 0.0)
    found, stated = float(whole * size), curve.stated_volume
    if found and stated and abs(found - stated) > 0.02 * stated + 0.05:
        curve.notes.append(f"its curve holds {found:.4g} cc, but the file states {stated:.4g} cc")
    return next((each for each in (found, stated) if each and 0 < each < np.inf), None)


def _closed(
    dose: Floats, volume: Floats, highest: float | None, curve: RawCurve
) -> tuple[Floats, Floats]:
    end = max(dose[-1], highest or 0.0)
    how = "a line to the file's stated maximum dose" if end > dose[-1] else "a drop at that dose"
    doubt = ". The file may be truncated, and doses understated" if volume[-1] > 0.01 else ""
    curve.notes.append(
        f"its curve stops above zero volume, at {100 * volume[-1]:.3g}% and dose {dose[-1]:g}; it "
        f"was closed by {how}{doubt}"
    )
    return np.r_[dose, end], np.r_[volume, 0.0]
