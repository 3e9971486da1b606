"""The flags that choose and read input files."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fastdvh._cli import parsing
from fastdvh._cli.flags import REQUIRED, Flags, argument, flag
from fastdvh._core.errors import InputError

if TYPE_CHECKING:
    from fastdvh._api.cases import CaseFile
    from fastdvh._core.case import Source
    from fastdvh._core.dvh import DVH

_dvh = partial(flag, panel="Where a DVH file is ambiguous")
_matrix, target_flag = partial(flag, panel="Dose matrix"), partial(flag, panel="Target")
_protocol = partial(flag, panel="Reading the protocol")
_PRESCRIPTION = "The dose that 100% stands for, for doses in percent."
_PROTOCOL = "Limits and criteria by structure: TOML, CSV, xlsx, XML, JSON or matRad. Repeatable."
PLAN_FILES = "a result of fastdvh, .npy, text, or a matRad file with resultGUI.w."


def one_or_all(paths: list[Path], _: str) -> Path | list[Path]:
    """A repeatable flag's files, as the Python argument."""
    return paths if paths[1:] else paths[0]


class DVHFlags(Flags):
    """What a DVH file may leave open: the keywords of `read_reference`."""

    structure: str | None = flag("NAME", "The structure, where a file holds several.")
    plan: str | None = _dvh("NAME", "The plan, or a workbook's sheet, among several.")
    dose_unit: str | None = _dvh("UNIT", "Gy, cGy, percent or normalised.")
    volume_unit: str | None = _dvh("UNIT", "percent, fraction or cm3.")
    prescription: float | None = _dvh("GY", _PRESCRIPTION)
    dvh_type: str | None = _dvh("TYPE", "cumulative or differential.")
    columns: str | None = _dvh("D,V", "The dose and volume columns' numbers, as 1,2.")
    decimal: str | None = _dvh("MARK", "point or comma.")
    encoding: str | None = _dvh("NAME", "The text encoding, as cp1251.")
    rtstruct: Path | None = _dvh("FILE", "The RT Structure Set that names a DICOM dose's ROIs.")

    def read_dvh(self, path: Path | str, structure: str | None) -> "DVH":
        """One curve of a file."""
        from fastdvh._io.references import read_reference

        return self.call(read_reference, path=path, structure=structure)


class Reference(DVHFlags):
    """The reference DVH: a file or typed points."""

    reference: Path | None = flag(
        "FILE", "The reference DVH: a planning system's export or a table."
    )
    reference_structure: str | None = flag(
        "NAME", "The structure in the reference file. Default: --structure."
    )
    volume: float | None = flag("CC", "The structure's volume, for volumes in cc.")
    points: str | None = flag(
        "TEXT", 'In place of --reference: "V20Gy<=35%, D2%<=45Gy, Dmax<=50Gy".'
    )

    def read_reference(self, *, required: bool) -> "DVH | None":
        """The reference, if it was given in either way."""
        from fastdvh._core.points import reference_from_points
        from fastdvh._io.references import WhichStructureError

        if self.reference is not None and self.points is not None:
            raise InputError("give either --reference or --points, not both")
        if self.points is not None:
            return self.call(reference_from_points)
        if self.reference is None and required:
            raise InputError(
                'no reference DVH: give --reference FILE or --points "V20Gy<=35%, Dmax<=50Gy"'
            )
        name = self.structure if self.reference_structure is None else self.reference_structure
        try:
            return None if self.reference is None else self.read_dvh(self.reference, name)
        except WhichStructureError as error:
            hint = "If its name differs here, give --reference-structure"
            raise InputError(f"{error}. {hint}") from None


class MatrixFlags(Flags):
    """The choices among what a case holds: the keywords of `read_matrix`."""

    beams: str | None = _matrix(
        "LIST", "Keep only these beams, by the labels that info shows, or all."
    )
    full_matrix: bool = _matrix(None, "PortPy: read the full matrix, not the truncated one.", False)
    remove_overlaps: bool = _matrix(
        None, "matRad: give shared voxels to one structure by priority, as it optimises.", False
    )
    scenario: int | None = _matrix("N", "matRad: the scenario to read, counted from 1.")
    cst_grid: str | None = _matrix("GRID", "matRad: the grid of cst's indices, ct or dose.")
    physical_dose: bool = _matrix(None, "matRad: do not multiply the dose by its RBE.", False)

    def read_matrix(self, path: Path, structure: str | None) -> "Source":
        """One structure's matrix."""
        from fastdvh._api.sources import as_source

        return as_source(path, structure, **self.values(MatrixFlags))

    def case_file(self, path: Path) -> "CaseFile":
        """A whole case, to be read with these choices."""
        from fastdvh._api.cases import CaseFile

        return CaseFile(path, self.values(MatrixFlags))


class SheetFlag(Flags):
    """The choice among what a protocol's file holds."""

    sheet: list[str] | None = _protocol("NAME", "The protocol's sheet, among several. Repeatable.")


class ProtocolFlags(SheetFlag):
    """How a protocol is read for a case."""

    skip_missing: bool = _protocol(
        None, "Leave out the protocol's structures that the case lacks.", False
    )


class WholeCase(MatrixFlags, ProtocolFlags):
    """A case and its protocol."""

    case: Path = argument("CASE", "A case with every structure.")
    protocol: list[Path] = flag("FILE", _PROTOCOL, REQUIRED, one_or_all)
    prescription: float | None = flag("GY", _PRESCRIPTION)


class OneOrgan(MatrixFlags, Reference):
    """An organ's reference, and any target with the range that its dose must stay in."""

    target: Path | None = target_flag("MATRIX", "The target's dose matrix.")
    target_structure: str | None = target_flag(
        "NAME", "The target's structure: in --target, or else in the organ's own file."
    )
    target_dose: str | None = target_flag(
        "LO:HI",
        "Count only plans that keep every target voxel in this range.",
        None,
        parsing.dose_range,
    )

    def matrices(self, path: Path | None) -> dict[str, Any]:
        """The organ's matrix, if there is one, and the target's, as arguments."""
        read: dict[str, Any] = {"matrix": path and self.read_matrix(path, self.structure)}
        if path and (self.target is not None or self.target_structure is not None):
            treated = self.read_matrix(self.target or path, self.target_structure)
            read |= {"target": treated, "target_structure": None}
        return read


class OptionalProtocol(ProtocolFlags):
    """A protocol, for a command that also works without one."""

    protocol: list[Path] | None = flag("FILE", _PROTOCOL, None, one_or_all)


class OrganOrCase(OneOrgan, OptionalProtocol):
    """One organ, or one structure under a protocol."""

    matrix: Path = argument("MATRIX", "The organ's dose matrix, or a case that holds it.")

    def studied(self, *, typed: bool = False) -> dict[str, Any]:
        """The arguments that say what is studied. With `typed` limits, a reference is optional."""
        if self.protocol is None:
            reference = self.read_reference(required=not typed)
            return self.matrices(self.matrix) | {"reference": reference}
        if self.reference is not None or self.points is not None:
            raise InputError("a --protocol holds every limit, so leave out the reference")
        return {"matrix": self.matrix and self.case_file(self.matrix)}
