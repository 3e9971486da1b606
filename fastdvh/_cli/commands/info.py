"""``fastdvh info``."""

from pathlib import Path
from typing import TYPE_CHECKING

import fastdvh
from fastdvh._cli.command import Command
from fastdvh._cli.flags import argument, flag
from fastdvh._cli.inputs import DVHFlags, MatrixFlags
from fastdvh._core.text import printable

if TYPE_CHECKING:
    from fastdvh._api.info import DVHInfo, FileInfo, MatrixInfo

_MOST_BEAMS = 40
_OPEN_FIELDS = (
    "The open values are those of open fields that give a structure a mean of 1 Gy. For max_weight "
    "or max_spg, start from 5 to 7 times the target's, times its dose."
)


class Info(Command, DVHFlags, MatrixFlags):
    """Show what a matrix or DVH file holds: its format, structures, units and sizes.

    Example: fastdvh info data/tg119_matrad.mat
    """

    source: Path = argument("FILE", "A DVH file, a matrix file or a case's folder.")
    starter: Path | None = flag("FILE", "Write a new TOML protocol with the case's structures.")

    def run(self) -> "FileInfo":
        return self.call(fastdvh.info, **self.values(DVHFlags))

    def text(self, result: "FileInfo") -> None:
        print_info(result)
        if self.starter is not None:
            print(f"Wrote a starter protocol to {printable(str(self.starter))}")


def print_info(found: "FileInfo") -> None:
    """Print a description as plain text, in which no name can act as markup or be cut short."""
    from fastdvh._api.info import MatrixInfo

    print(f"{'DVH' if found.kind == 'dvh' else 'Dose matrix'}, format: {found.format}")
    if found.dose_unit:
        print(f"Entries: {found.dose_unit}")
    rows = [
        _matrix_row(each, found) if isinstance(each, MatrixInfo) else _dvh_row(each)
        for each in found.structures
    ]
    titles = [title for title in rows[0] if any(row[title] for row in rows)]
    table = [titles, *([printable(row[title]) for title in titles] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for cells in table:
        print("  ".join(map(str.ljust, cells, widths)).rstrip())
    matrices = [each for each in found.structures if isinstance(each, MatrixInfo)]
    if beams := list(dict.fromkeys(beam for each in matrices for beam in each.beams)):
        rest = f" and {len(beams) - _MOST_BEAMS} more" if len(beams) > _MOST_BEAMS else ""
        print(f"Beams: {printable(', '.join(beams[:_MOST_BEAMS]))}{rest}")
    for one in matrices:
        if larger := [x for x in matrices if x.name in one.overlaps and x.voxels >= one.voxels]:
            shares = (f"{one.overlaps[str(x.name)]:,} in {x.name}" for x in larger)
            print(printable(f"Of {one.name}'s {one.voxels:,} voxels: {', '.join(shares)}"))
    if any(one.open_weight for one in matrices):
        print(_OPEN_FIELDS)


def _dvh_row(curve: "DVHInfo") -> dict[str, str]:
    unit = " Gy" if curve.unit else ""
    assumed = f"no dose unit (taken as {curve.unit or 'normalised'})"
    given = (curve.file_dvh_type, curve.file_dose_unit or assumed, curve.file_volume_unit)
    return {
        "Structure": curve.name or "(unnamed)",
        "Plan": curve.plan or "",
        "Mean": f"{curve.mean_dose:.3f}{unit}",
        "Maximum": f"{curve.max_dose:.3f}{unit}",
        "Volume": f"{curve.total_volume:,.6g} cm3" if curve.total_volume else "",
        "Points": f"{curve.points:,}",
        "In the file": ", ".join(filter(None, given)),
    }


def _matrix_row(matrix: "MatrixInfo", found: "FileInfo") -> dict[str, str]:
    volume = "" if matrix.volume is None else f"{matrix.volume:,.6g} {found.volume_unit or ''}"
    return {
        "Structure": matrix.name or "(unnamed)",
        "Voxels": f"{matrix.voxels:,}",
        "Beamlets": f"{matrix.beamlets:,}",
        "Non-zeros": f"{matrix.nonzeros:,}",
        "Volume": volume.strip(),
        "Voxel sizes": "equal" if matrix.equal_volumes else "unequal",
        "Open weight": f"{matrix.open_weight:.3g}" if matrix.open_weight else "",
        "Open SPG": f"{matrix.open_spg:.3g}" if matrix.open_spg else "",
    }
