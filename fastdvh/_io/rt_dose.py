"""A plan's dose as a DICOM RT Dose. It names no patient."""

from pathlib import Path

import numpy as np

from fastdvh._core.arrays import Floats, Ints
from fastdvh._core.files import atomic_path
from fastdvh._core.matrix import Grid
from fastdvh._core.version import __version__

_EMPTY = (
    *("PatientName", "PatientID", "PatientBirthDate", "PatientSex", "StudyDate", "StudyTime"),
    *("ReferringPhysicianName", "StudyID", "AccessionNumber", "OperatorsName"),
    "PositionReferenceIndicator",
)


def write_rt_dose(path: Path, grid: Grid, cells: Ints, dose: Floats) -> None:
    """The dose of the whole course, in these cells of the grid. The rest have 0."""
    from pydicom import Dataset, FileMetaDataset, uid
    from pydicom.valuerep import format_number_as_ds

    def decimals(*numbers: float) -> list[str]:
        return [format_number_as_ds(float(number)) for number in numbers]

    order = [grid.axes.index(axis) for axis in "zyx"]
    spacing, origin = (np.array(own or (0, 0, 0))[order] for own in (grid.spacing, grid.origin))
    (scale,) = decimals((dose.max(initial=0.0) or 1.0) / 2e9)
    cube = np.zeros(grid.shape, "<u4")
    cube.flat[cells[cells >= 0]] = np.round(dose[cells >= 0] / float(scale))
    cube = cube.transpose(order)
    file, plan = Dataset(), Dataset()
    file.file_meta = FileMetaDataset()
    file.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    plan.ReferencedSOPClassUID, plan.ReferencedSOPInstanceUID = (
        uid.RTPlanStorage,
        uid.generate_uid(),
    )
    own = ("SOPInstanceUID", "StudyInstanceUID", "SeriesInstanceUID", "FrameOfReferenceUID")
    values = {
        **dict.fromkeys(_EMPTY, ""),
        **{name: uid.generate_uid() for name in own},
        "SOPClassUID": uid.RTDoseStorage,
        "Modality": "RTDOSE",
        "Manufacturer": "fastdvh",
        "SoftwareVersions": [__version__, "format_version 1"],
        "DoseComment": "Not for clinical use",
        "SeriesNumber": 1,
        "InstanceNumber": 1,
        "ReferencedRTPlanSequence": [plan],
        **dict(zip(("NumberOfFrames", "Rows", "Columns"), cube.shape, strict=True)),
        "ImagePositionPatient": decimals(*origin[::-1]),
        "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
        "PixelSpacing": decimals(*spacing[1:]),
        "SliceThickness": decimals(spacing[0])[0],
        "GridFrameOffsetVector": decimals(*spacing[0] * np.arange(len(cube))),
        "FrameIncrementPointer": 0x3004000C,
        "PhotometricInterpretation": "MONOCHROME2",
        "SamplesPerPixel": 1,
        "BitsAllocated": 32,
        "BitsStored": 32,
        "HighBit": 31,
        "DoseUnits": "GY",
        "DoseType": "PHYSICAL",
        "DoseSummationType": "PLAN",
        "DoseGridScaling": scale,
        "PixelRepresentation": 0,
        "PixelData": cube.tobytes(),
    }
    for name, value in values.items():
        setattr(file, name, value)
    with atomic_path(path) as scratch:
        file.save_as(scratch, enforce_file_format=True)
