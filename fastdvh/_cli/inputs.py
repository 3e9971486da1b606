"""The options that choose and read input files. Nothing heavy is imported: --help stays quick."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from fastdvh._core.errors import InputError

if TYPE_CHECKING:
    from fastdvh._api.cases import CaseFile
    from fastdvh._core.dvh import DVH
    from fastdvh._core.matrix import DoseMatrix


def _dvh_option(metavar: str, text: str) -> Any:
    return Option(metavar=metavar, help=text, rich_help_panel="Where a DVH file is ambiguous")


def _matrix_option(text: str, *names: str, metavar: str | None = None) -> Any:
    return Option(*names, metavar=metavar, help=text, rich_help_panel="Dose matrix")


Structure = Annotated[
    str | None,
    Option("--structure", metavar="NAME", help="The structure, where a file holds several."),
]
CaseArgument = Annotated[Path, Argument(metavar="CASE", help="A case with every structure.")]
_PROTOCOL = Option(
    metavar="FILE", help="Limits and criteria by structure: TOML, CSV, xlsx or JSON."
)
ProtocolFile = Annotated[Path, _PROTOCOL]
AnyProtocol = Annotated[Path | None, _PROTOCOL]
Side = Annotated[
    str, Option(metavar="NAME", help="over: how high the DVH can rise. under: how low it can fall.")
]
_PRESCRIPTION = "The dose that 100% stands for, for doses in percent."
Prescription = Annotated[float | None, Option(metavar="GY", help=_PRESCRIPTION)]


@dataclass(frozen=True)
class DVHFileOptions:
    """The flags that settle what a DVH file leaves open."""

    reference_plan: Annotated[
        str | None, _dvh_option("NAME", "The plan, or a workbook's sheet, among several.")
    ] = None
    dose_unit: Annotated[str | None, _dvh_option("UNIT", "Gy, cGy, percent or normalised.")] = None
    volume_unit: Annotated[str | None, _dvh_option("UNIT", "percent, fraction or cm3.")] = None
    prescription: Annotated[float | None, _dvh_option("GY", _PRESCRIPTION)] = None
    dvh_type: Annotated[str | None, _dvh_option("TYPE", "cumulative or differential.")] = None
    columns: Annotated[
        str | None, _dvh_option("D,V", "The dose and volume columns' numbers, as 1,2.")
    ] = None
    decimal: Annotated[str | None, _dvh_option("MARK", "point or comma.")] = None
    encoding: Annotated[str | None, _dvh_option("NAME", "The text encoding, as cp1251.")] = None
    rtstruct: Annotated[
        Path | None, _dvh_option("FILE", "The RT Structure Set that names a DICOM dose's ROIs.")
    ] = None

    def file_keywords(self) -> dict[str, Any]:
        """The keyword arguments of `read_reference`."""
        return {
            "plan": self.reference_plan,
            "dose_unit": self.dose_unit,
            "volume_unit": self.volume_unit,
            "prescription": self.prescription,
            "dvh_type": self.dvh_type,
            "columns": self.columns,
            "decimal": self.decimal,
            "encoding": self.encoding,
            "rtstruct": self.rtstruct,
        }


@dataclass(frozen=True)
class ReferenceOptions(DVHFileOptions):
    """The reference DVH: a file or typed points."""

    reference: Annotated[
        Path | None,
        Option(metavar="FILE", help="The reference DVH: a planning system's export or a table."),
    ] = None
    reference_structure: Annotated[
        str | None,
        Option(metavar="NAME", help="The structure in the reference file. Default: --structure."),
    ] = None
    volume: Annotated[
        float | None, Option(metavar="CC", help="The structure's volume, for volumes in cc.")
    ] = None
    points: Annotated[
        str | None,
        Option(
            metavar="TEXT", help='In place of --reference: "V20Gy<=35%, D2%<=45Gy, Dmax<=50Gy".'
        ),
    ] = None

    @property
    def given(self) -> bool:
        """Whether the user gave a reference in either way."""
        return self.reference is not None or self.points is not None

    def read(self, structure: str | None = None) -> "DVH":
        """The reference. `structure` is the value of --structure."""
        if self.reference is not None and self.points is not None:
            raise InputError("give either --reference or --points, not both")
        if self.reference_structure is not None:
            structure = self.reference_structure
        if self.points is not None:
            from fastdvh._core.points import reference_from_points

            return reference_from_points(
                self.points, prescription=self.prescription, volume=self.volume
            )
        if self.reference is None:
            raise InputError(
                'no reference DVH: give --reference FILE or --points "V20Gy<=35%, Dmax<=50Gy"'
            )
        from fastdvh._io.references import WhichStructureError, read_reference

        try:
            return read_reference(self.reference, structure=structure, **self.file_keywords())
        except WhichStructureError as error:
            hint = "If its name differs here, give --reference-structure"
            raise InputError(f"{error}. {hint}") from None


@dataclass(frozen=True)
class MatrixFileOptions:
    """The flags that choose among what a case holds."""

    beams: Annotated[
        str | None,
        _matrix_option(
            "Keep only these beams, by the labels that info shows, or all.", metavar="LIST"
        ),
    ] = None
    full_matrix: Annotated[
        bool,
        _matrix_option("PortPy: read the full matrix, not the truncated one.", "--full-matrix"),
    ] = False
    remove_overlaps: Annotated[
        bool,
        _matrix_option(
            "matRad: give shared voxels to one structure by priority, as it optimises.",
            "--remove-overlaps",
        ),
    ] = False
    scenario: Annotated[
        int | None, _matrix_option("matRad: the scenario to read, counted from 1.", metavar="N")
    ] = None
    cst_grid: Annotated[
        str | None, _matrix_option("matRad: the grid of cst's indices, ct or dose.", metavar="GRID")
    ] = None
    physical_dose: Annotated[
        bool, _matrix_option("matRad: do not multiply the dose by its RBE.", "--physical-dose")
    ] = False

    def file_keywords(self) -> dict[str, Any]:
        """The keyword arguments of `read_matrix`."""
        return {choice.name: getattr(self, choice.name) for choice in fields(MatrixFileOptions)}

    def case(self, path: Path) -> "CaseFile":
        """A whole case, to be read with these choices."""
        from fastdvh._api.cases import CaseFile

        return CaseFile(path, self.file_keywords())


@dataclass(frozen=True)
class MatrixOptions(MatrixFileOptions):
    """One structure's dose matrix."""

    structure: Structure = None

    def studied(
        self, path: Path, source: ReferenceOptions, protocol: Path | None, *, typed: bool = False
    ) -> dict[str, Any]:
        """The keywords that say what is studied. With `typed` limits, a reference is optional."""
        from fastdvh._api.sources import as_source

        keywords = {"prescription": source.prescription, "protocol": protocol}
        if protocol is not None:
            if source.given:
                raise InputError("a --protocol holds every limit, so leave out the reference")
            return keywords | {"matrix": self.case(path), "structure": self.structure}
        reference = source.read(self.structure) if source.given or not typed else None
        organ = as_source(path, self.structure, **self.file_keywords())
        return keywords | {"matrix": organ, "reference": reference}

    def read(self, path: Path | str, structure: str | None = None) -> "DoseMatrix":
        """The matrix in `path`. `structure` overrides --structure."""
        from fastdvh._io.matrices import read_matrix

        name = self.structure if structure is None else structure
        return read_matrix(path, structure=name, **self.file_keywords())
