"""What a matrix, DVH or protocol file holds."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from fastdvh._api.cases import CaseFile, CaseLike
from fastdvh._api.inputs import MatrixLike, PathLike, as_matrix
from fastdvh._api.protocol_info import ProtocolInfo, describe_protocol
from fastdvh._core.documents import plain
from fastdvh._core.dvh import DVH
from fastdvh._core.errors import InputError
from fastdvh._core.fluence import open_field
from fastdvh._core.matrix import DoseMatrix
from fastdvh._io.dvh.export import DVHChoices
from fastdvh._io.guards import EmptyStructureError, shown, warn
from fastdvh._io.matrices import load_structures, matrix_choices, open_matrices
from fastdvh._io.matrix_file import MatrixChoices
from fastdvh._io.protocol.reading import Sheets, as_written, chosen, is_protocol, warn_of_notes
from fastdvh._io.protocol.writing import check_starter, write_starter
from fastdvh._io.protocol.written import Written
from fastdvh._io.recognise import as_path, recognise
from fastdvh._io.references import DVHFile, dvh_choices

_MOST_COMPARED = 200  # structures


@dataclass(frozen=True)
class DVHInfo:
    """One curve. Doses are in `unit`: Gy, or None if normalised. `file_*` is how it was given."""

    name: str | None
    mean_dose: float
    max_dose: float
    unit: str | None
    points: int
    plan: str | None = None
    file_dose_unit: str | None = None
    file_volume_unit: str | None = None
    file_dvh_type: str | None = None
    total_volume: float | None = None  # in cc


@dataclass(frozen=True)
class MatrixInfo:
    """One structure's matrix. `volume` is the sum of its voxel volumes, if it has them.

    Open fields with all weights at `open_weight` give it a mean dose of 1, at an SPG of `open_spg`.
    `overlaps` has the number of its voxels in each other structure of the case.
    """

    name: str | None
    voxels: int
    nonzeros: int
    beamlets: int
    volume: float | None
    equal_volumes: bool
    precision: str
    beams: tuple[str, ...]
    open_weight: float | None = None
    open_spg: float | None = None
    overlaps: dict[str, int] = field(default_factory=dict, hash=False)


@dataclass(frozen=True)
class FileInfo:
    """What was recognised. The units are a matrix's, where its format defines them.

    A protocol has no `structures` here: all that was read of it is in `protocol`.
    """

    kind: Literal["dvh", "matrix", "protocol"]
    format: str
    structures: tuple[DVHInfo, ...] | tuple[MatrixInfo, ...]
    dose_unit: str | None = None
    volume_unit: str | None = None
    protocol: ProtocolInfo | None = None

    @property
    def beamlets(self) -> int | None:
        """The number of columns. None for a DVH, or where a store's structures differ in it."""
        counts = {each.beamlets for each in self.structures if isinstance(each, MatrixInfo)}
        return counts.pop() if len(counts) == 1 else None

    def to_dict(self) -> dict[str, Any]:
        """The document that ``--json`` prints."""
        document: dict[str, Any] = {"kind": self.kind, "format": self.format}
        if self.protocol is not None:
            return document | plain(self.protocol)  # type: ignore[no-any-return]
        if self.kind == "matrix":
            document["beamlets"] = self.beamlets
            document |= {"dose_unit": self.dose_unit, "volume_unit": self.volume_unit}
        return document | {"structures": [asdict(each) for each in self.structures]}


def info(
    source: PathLike | DVH | MatrixLike,
    *,
    structure: str | None = None,
    plan: str | None = None,
    beams: str | Sequence[str] | None = None,
    full_matrix: bool = False,
    remove_overlaps: bool = False,
    scenario: int | None = None,
    cst_grid: str | None = None,
    physical_dose: bool = False,
    starter: PathLike | None = None,
    case: CaseLike | None = None,
    sheet: Sheets = None,
    **reading: Any,
) -> FileInfo:
    """Describe a file, a case's folder, a DVH or a matrix: every structure, or only `structure`.

    Of a protocol, it gives each row as it was understood, and all that was left out. The other
    arguments are `read_matrix`'s, `read_reference`'s and `sweep`'s.

    Args:
        source: A path, a `DVH`, a `DoseMatrix` or an array.
        structure: The one structure to describe.
        starter: A new file, which gets a TOML protocol with the case's structures and examples to
            fill in. A matRad case's own constraints are filled in already.
        case: A case to match a protocol's names with, as `audit` takes it.
        reading: Any further keywords of `read_reference`.

    >>> info([[1, 0], [0.5, 2], [0, 0]]).structures[0].nonzeros
    3
    """
    for_matrix = matrix_choices(
        beams, full_matrix, remove_overlaps, scenario, cst_grid, physical_dose
    )
    for_dvh = dvh_choices(**reading)
    if starter is not None:
        check_starter(as_path(starter))
    is_path = isinstance(source, str | os.PathLike)
    if case is not None or sheet is not None or (is_path and is_protocol(as_path(source))):  # type: ignore[arg-type]
        if isinstance(case, str | os.PathLike):
            case = CaseFile(case, asdict(for_matrix))
        written = as_written(chosen(source, sheet), reading.get("prescription"))  # type: ignore[arg-type]
        described = describe_protocol(written, case, structure)
        found = FileInfo("protocol", written.format, (), protocol=described)
    elif isinstance(source, DVH):
        curve = DVHInfo(*_summary(source), total_volume=source.total_volume)
        found = FileInfo("dvh", "DVH", (curve,))
    elif not isinstance(source, str | os.PathLike):
        found = FileInfo("matrix", "array", (_describe(as_matrix(source)),))
    elif recognise(path := as_path(source)).kind == "matrix":
        found = _matrix_file(path, structure, for_matrix)
    else:
        found = _dvh_file(path, structure, plan, for_dvh)
    if starter is not None:
        volumes = _volumes(found)
        own = as_written(path) if found.format.startswith("matRad") else Written(())
        warn_of_notes(own)
        write_starter(as_path(starter), volumes, own)
    return found


def _volumes(found: FileInfo) -> dict[str, float | None]:
    """Each structure of a case, with its volume in cc."""
    matrices = [each for each in found.structures if isinstance(each, MatrixInfo) and each.name]
    if not matrices:
        raise InputError("`starter` needs a case whose structures have names and dose matrices")
    return {str(each.name): each.volume if found.volume_unit else None for each in matrices}


def _describe(matrix: DoseMatrix) -> MatrixInfo:
    """The sizes of one matrix."""
    volumes = matrix.volumes
    return MatrixInfo(
        matrix.name,
        matrix.voxels,
        matrix.nonzeros,
        matrix.beamlets,
        volume=None if volumes is None else min(float(volumes.sum()), 1e308),
        equal_volumes=volumes is None or bool(volumes.min() == volumes.max()),
        precision=matrix._view.dtype.name,
        beams=tuple(dict.fromkeys(matrix.beams or ())),
    )


def _summary(dvh: DVH) -> tuple[str | None, float, float, str | None, int]:
    return dvh.name, dvh.mean_dose, dvh.max_dose, dvh.unit, dvh.dose.size


def _matrix_file(path: Path, structure: str | None, choices: MatrixChoices) -> FileInfo:
    with open_matrices(path, choices) as case:
        wanted = None if structure is None else [structure]
        structures = describe_case(load_structures(path, case, wanted))
        return FileInfo("matrix", case.format, structures, case.dose_unit, case.volume_unit)


def describe_case(loaded: Iterable[DoseMatrix]) -> tuple[MatrixInfo, ...]:
    """With open fields and overlaps. Only views of one matrix are known to share voxels."""
    found, rows, wholes, last = [], [], 0, None
    for matrix in loaded:
        weight, spg = open_field(matrix)
        found.append(replace(_describe(matrix), open_weight=weight, open_spg=spg))
        wholes, last = wholes + (matrix._view.whole is not last), matrix._view.whole
        rows.append(matrix._view.numbers)
    if wholes != 1 or last is None or not 1 < len(found) <= _MOST_COMPARED:
        return tuple(found)
    for one, own in zip(found, rows, strict=True):
        inside = np.zeros(last.shape[0], bool)
        inside[own] = True
        shared = ((x, int(inside[theirs].sum())) for x, theirs in zip(found, rows, strict=True))
        one.overlaps.update({str(x.name): count for x, count in shared if count and x is not one})
    return tuple(found)


def _dvh_file(path: Path, structure: str | None, plan: str | None, choices: DVHChoices) -> FileInfo:
    file = DVHFile(path, choices)
    curves = file.select(structure, plan)
    structures = []
    for curve in curves:
        try:
            dvh, dose_unit, volume_unit, dvh_type, _ = file.load(curve)
        except EmptyStructureError as error:
            if len(curves) == 1:
                raise
            warn(f"{error}; it is left out")
        else:
            given = dose_unit, volume_unit, dvh_type
            structures.append(DVHInfo(*_summary(dvh), curve.plan, *given, dvh.total_volume))
    if not structures:
        raise InputError(f"{shown(path)}: it holds no structure with a DVH that can be read")
    return FileInfo("dvh", file.format, tuple(structures))
