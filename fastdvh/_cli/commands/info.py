"""``fastdvh info``."""

import re
from pathlib import Path
from typing import TYPE_CHECKING

import fastdvh
from fastdvh._cli.command import Command
from fastdvh._cli.flags import argument, flag, with_flags
from fastdvh._cli.inputs import DVHFlags, MatrixFlags, SheetFlag
from fastdvh._core.text import printable

if TYPE_CHECKING:
    from fastdvh._api.info import DVHInfo, FileInfo, MatrixInfo
    from fastdvh._api.protocol_info import AskedOf, ProtocolInfo, ProtocolRow

_MOST_BEAMS = 40
_OPEN_FIELDS = (
    "The open values are those of open fields that give a structure a mean of 1 Gy. For max_weight "
    "or max_spg, start from 5 to 7 times the target's, times its dose."
)


class Info(Command, DVHFlags, MatrixFlags, SheetFlag):
    """Show what a matrix or DVH file holds, or how each row of a protocol is read.

    Example: fastdvh info data/tg119_matrad.mat
    """

    source: Path = argument("FILE", "A DVH file, a matrix file, a case's folder or a protocol.")
    starter: Path | None = flag("FILE", "Write a new TOML protocol with the case's structures.")
    case: Path | None = flag("CASE", "Match a protocol's names with this case's.")

    def run(self) -> "FileInfo":
        return self.call(fastdvh.info, **self.values(DVHFlags))

    def text(self, result: "FileInfo") -> None:
        print_protocol(result.format, result.protocol) if result.protocol else print_info(result)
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
    _print_table(rows)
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


def print_protocol(label: str, found: "ProtocolInfo") -> None:
    """Print each row as it was understood, and then all that was not."""
    print(f"Protocol, format: {label}")
    for key, unit in (
        ("prescription", " Gy"),
        ("fractions", ""),
        ("max_weight", ""),
        ("max_spg", ""),
    ):
        if (value := getattr(found, key)) is not None:
            print(f"{key}: {value:g}{unit}")
    rows = [_protocol_row(one, row) for one in found.structures for row in one.rows]
    _print_table(sorted(rows, key=lambda row: list(map(int, re.findall(r"\d+", row["Place"])))))
    for one in found.structures:
        facts = (
            one.derived and f"is {one.derived}",
            one.prescription and f"has a prescription of {one.prescription:g} Gy",
            one.volume and f"has {one.volume:.4g} cc",
            one.aliases and f"may be called {', '.join(one.aliases)}",
        )
        if any(facts):
            print(printable(f"{one.name} {'; it '.join(str(fact) for fact in facts if fact)}."))
    if not found.left_out:
        print("Nothing was left out.")
    for title, notes in (("Left out", found.left_out), ("Note", found.notes)):
        for note in notes:
            text = note.text.replace(", so it is left out", "")
            print(printable(f"{title}, {_within_file(note.place)}: {with_flags(text)}"))
    if found.missing:
        print(printable(f"Missing from the case: {', '.join(found.missing)}"))
        print("Give each an alias, or leave them out with --skip-missing.")
    elif found.missing is not None:
        print("The case has every structure.")


def _print_table(rows: list[dict[str, str]]) -> None:
    titles = [title for title in (rows[0] if rows else ()) if any(row[title] for row in rows)]
    table = [titles, *([printable(row[title]) for title in titles] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for cells in table if rows else ():
        print("  ".join(map(str.ljust, cells, widths)).rstrip())


def _within_file(place: str) -> str:
    found = re.search(
        r", ((?:(?:sheet|row|line|goal|criterion|constraint|objective) \d|cst).*)", place
    )
    return found[1] if found else "the file"


def _protocol_row(one: "AskedOf", row: "ProtocolRow") -> dict[str, str]:
    return {
        "Place": _within_file(row.place),
        "Structure": one.name,
        "In the case": one.in_case or "",
        "Role": row.role,
        "Text": row.text,
        "Read as": with_flags(row.read_as or row.fault or ""),
        "Acceptable": row.acceptable or "",
        "Priority": str(row.priority or ""),
    }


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
