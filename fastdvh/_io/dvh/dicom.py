"""The DVHs stored in a DICOM RT Dose, named from its RT Structure Set."""

import io
import warnings
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from fastdvh._core.errors import InputError
from fastdvh._io.dvh.curves import NOISE
from fastdvh._io.dvh.export import DVHChoices, Export, LazyCurve, RawCurve, StatedDose, VolumeUnit
from fastdvh._io.dvh.numbers import stated_number
from fastdvh._io.guards import MAX_TEXT_BYTES, EmptyStructureError, reading
from fastdvh._io.recognise import check_regular

_DEFLATED = b"1.2.840.10008.1.2.1.99"
_UNDEFINED_LENGTH = 0xFFFFFFFF
_FIELDS = (
    *("DVHType", "DoseUnits", "DVHVolumeUnits", "DVHDoseScaling", "DVHNumberOfBins"),
    *("DVHMeanDose", "DVHMaximumDose"),
)
_PATIENT = ("PatientName", "PatientID", "OtherPatientNames", "OtherPatientIDs", "PatientBirthName")
_MOST_NEIGHBOURS = 5_000
_VOLUME_UNITS: dict[str, VolumeUnit] = {"CM3": "cm3", "PERCENT": "percent"}


def read_export(path: Path, choices: DVHChoices) -> Export:
    """The curve of every ROI. The structure set is `choices.rtstruct`, or is found beside it."""
    try:
        import pydicom
    except ImportError:
        raise InputError("reading DICOM needs pydicom: pip install 'fastdvh[dicom]'") from None
    # pydicom's complaints about a value quote it, and it may be a patient's name.
    with warnings.catch_warnings(action="ignore"), pydicom.config.disable_value_validation():
        dose = _dataset(path)
        if "DVHSequence" not in dose:
            raise InputError(_no_dvh(dose))
        names = _roi_names(path, dose, choices.rtstruct)
        export = Export("DICOM RT Dose", [], [str(dose.get(key) or "") for key in _PATIENT])
        if names is None:
            export.notes.append(
                "its RT Structure Set is not beside it, so structures have numbers for names; "
                "give it with `rtstruct`"
            )
        normalisation = stated_number(str(dose.get("DVHNormalizationDoseValue")))
        for item in dose.DVHSequence:
            rois = item.get("DVHReferencedROISequence") or []
            numbers = [int(roi.ReferencedROINumber) for roi in rois]
            name = " + ".join((names or {}).get(n) or f"ROI {n}" for n in numbers) or "no ROI"
            fields = {key: str(item.get(key) or "") for key in _FIELDS}
            excluded = any(roi.get("DVHROIContributionType") == "EXCLUDED" for roi in rois)
            raw = item.get_item("DVHData").value if "DVHData" in item else None
            load = partial(_curve, raw, fields, excluded, normalisation, choices)
            export.entries.append(LazyCurve(name, None, load))
    return export


def _dataset(path: Path, most_bytes: int = MAX_TEXT_BYTES, *, whole: bool = True) -> Any:
    """Read from memory, where a false length cannot make the parser allocate it."""
    import pydicom

    with path.open("rb") as file:
        raw = file.read(min(most_bytes, path.stat().st_size))
    if _DEFLATED in raw[:1024]:
        raise InputError("it is deflated DICOM, whose size cannot be checked; export it plain")
    tags = None if whole else ["SOPInstanceUID"]
    dataset = pydicom.dcmread(
        io.BytesIO(raw), stop_before_pixels=True, force=True, specific_tags=tags
    )
    for tag in dataset.keys() if whole else ():
        element: Any = dataset.get_item(tag)
        length = getattr(element, "length", _UNDEFINED_LENGTH)
        if length != _UNDEFINED_LENGTH and len(element.value or b"") < length:
            raise InputError("the DICOM file is truncated")
    return dataset


def _no_dvh(dataset: Any) -> str:
    if dataset.get("Modality") == "RTSTRUCT":
        return "it is an RT Structure Set. Give the RT Dose, and this file with `rtstruct`"
    if dataset.get("Modality") == "RTDOSE":
        return "this RT Dose holds no DVH; export it again with its DVHs included"
    return "it is DICOM, but not an RT Dose"


def _roi_names(path: Path, dose: Any, given: Path | None) -> dict[int, str] | None:
    referenced = dose.get("ReferencedStructureSetSequence") or [{}]
    wanted = referenced[0].get("ReferencedSOPInstanceUID")
    source = given or (_neighbour(path, wanted) if wanted else None)
    if source is None:
        return None
    with reading(source, "RT Structure Set"):
        check_regular(source)
        structures = _dataset(source)
        if "StructureSetROISequence" not in structures:
            raise InputError("it is not an RT Structure Set")
        if wanted and structures.get("SOPInstanceUID") != wanted:
            raise InputError("it is not the RT Structure Set that the dose refers to (`rtstruct`)")
        rois = structures.StructureSetROISequence
        return {int(roi.ROINumber): str(roi.get("ROIName") or "") for roi in rois}


def _neighbour(path: Path, uid: str) -> Path | None:
    """The file in the dose's folder with this instance UID, which is near a file's start."""
    for other in islice(sorted(path.parent.iterdir()), _MOST_NEIGHBOURS):
        try:
            if not other.is_file():
                continue
            with other.open("rb") as file:
                if uid.encode() not in file.read(4096):
                    continue
            if _dataset(other, whole=False).get("SOPInstanceUID") == uid:
                return other
        except Exception:  # Another file's faults are not this file's.
            continue
    return None


def _curve(
    raw: bytes | None,
    fields: dict[str, str],
    excluded: bool,
    normalisation: float | None,
    choices: DVHChoices,
) -> RawCurve:
    if excluded:
        raise EmptyStructureError("its DVH excludes an ROI, which is not supported")
    if fields["DVHType"] not in ("CUMULATIVE", "DIFFERENTIAL"):
        raise EmptyStructureError("its DVH is NATURAL, or otherwise not cumulative or differential")
    if fields["DVHVolumeUnits"] not in _VOLUME_UNITS or fields["DoseUnits"] not in (
        "GY",
        "RELATIVE",
    ):
        raise InputError("its units are not GY or RELATIVE, and CM3 or PERCENT")
    if not raw:
        raise EmptyStructureError("its DVH has no data")
    values = np.array([float(word) for word in raw.rstrip(b"\0 ").split(b"\\")])
    bins = stated_number(fields["DVHNumberOfBins"])
    if values.size % 2 or bins not in (None, values.size // 2):
        raise InputError("its DVH data do not match its number of bins; it is truncated or damaged")
    widths, volume = values[0::2] * float(fields["DVHDoseScaling"] or 1), values[1::2]
    if not np.isfinite(values).all() or not (widths >= 0).all():
        raise InputError("its DVH has a negative bin width, or a NaN or infinite value")
    if fields["DVHType"] == "DIFFERENTIAL":
        if volume.min() < -NOISE * volume.max():
            raise InputError("its DVH has a negative volume")
        volume = np.cumsum(np.maximum(volume[::-1], 0.0))[::-1]
    # A cumulative volume belongs to its bin's lower edge, and the last bin holds what is left.
    edges, unit = np.r_[0.0, np.cumsum(widths)], _VOLUME_UNITS[fields["DVHVolumeUnits"]]
    curve = RawCurve(
        edges, np.r_[volume, 0.0], range(1, edges.size + 1), "Gy", unit, line_word="bin"
    )
    curve.dvh_type, curve.accumulated = "cumulative", fields["DVHType"] == "DIFFERENTIAL"
    curve.cc_per_unit = 1.0
    mean, highest = (stated_number(fields[key]) for key in ("DVHMeanDose", "DVHMaximumDose"))
    # Some systems give these two in percent beside bins in Gy, which the maximum gives away.
    end = edges[np.count_nonzero(volume > NOISE * volume.max())]
    if fields["DoseUnits"] == "GY" and mean and (not highest or abs(highest - end) < 0.1 * end):
        curve.stated_mean = StatedDose(mean, "Gy")
    if fields["DoseUnits"] == "RELATIVE":
        # The standard does not say whether the reference dose is 1 or 100.
        as_ratio = edges[-1] <= 2 and choices.dose_unit is None
        curve.dose = edges * (100 if as_ratio else 1)
        curve.dose_unit, curve.prescription = "percent", normalisation
        curve.notes.append(
            f"its doses are RELATIVE, and {1 if as_ratio else 100} was taken as the reference dose"
        )
    return curve
