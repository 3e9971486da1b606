"""What every DVH reader returns: the curves in a file, as the file gives them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, NamedTuple

from fastdvh._core.arrays import Floats

DoseUnit = Literal["Gy", "cGy", "percent", "normalised"]
VolumeUnit = Literal["percent", "fraction", "cm3"]
DVHType = Literal["cumulative", "differential"]


@dataclass(frozen=True)
class DVHChoices:
    """The user's answers to what a file leaves open."""

    dose_unit: DoseUnit | None = None
    volume_unit: VolumeUnit | None = None
    prescription: float | None = None
    dvh_type: DVHType | None = None
    columns: tuple[int, int] | None = None  # counted from 0
    decimal: str | None = None  # "." or ","
    encoding: str | None = None
    rtstruct: Path | None = None


class StatedDose(NamedTuple):
    """A statistic that a file gives. With no unit, it is in that of the curve's doses."""

    value: float
    unit: DoseUnit | None


@dataclass
class RawCurve:
    """One structure's numbers, unchecked and in the file's units. None means "not stated"."""

    dose: Floats
    volume: Floats
    lines: Sequence[int]  # where each point is in the file
    dose_unit: DoseUnit | None = None
    volume_unit: VolumeUnit | None = None
    dvh_type: DVHType | None = None
    per_unit_dose: bool = False  # differential volumes are densities, not volumes per bin
    accumulated: bool = False  # the file is differential, and its reader has summed it
    centred: bool = False  # differential doses are known to be bin centres
    prescription: float | None = None  # the dose in Gy that 100% stands for
    relative: bool = False  # doses with no unit are said to be relative, as a ratio or a percent
    unclear_unit: bool = False  # it states a dose unit that is not known, or two
    cc_per_unit: float | None = None  # of absolute volumes
    stated_mean: StatedDose | None = None
    stated_max: StatedDose | None = None
    stated_min: StatedDose | None = None
    stated_median: StatedDose | None = None
    stated_volume: float | None = None  # in cc
    line_word: str = "line"
    notes: list[str] = field(default_factory=list)  # warnings for whoever uses this curve


@dataclass(frozen=True)
class LazyCurve:
    """A curve that is parsed only on request, so that a fault in one does not block the rest."""

    name: str | None
    plan: str | None
    load: Callable[[], RawCurve]


@dataclass
class Export:
    """A DVH file. `patient` holds the values of its patient fields, so that they can be hidden."""

    format: str
    entries: list[LazyCurve]
    patient: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    caption: str | None = None  # It may name a lone curve, or the patient, so it is never shown.
