"""The terminal's tables for `profile` and `scale`."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from rich.console import Console
from rich.text import Text

from fastdvh._core.text import printable
from fastdvh._report.page import Table
from fastdvh._report.profiles.data import MEASURES, PHASES, ProfileData, ProfileRow, ScaleData

_Columns = dict[str, tuple[str, Callable[[Any], str]]]
_count, _seconds, _percent = "{:,}".format, "{:,.4f}".format, "{:.1%}".format
_MODEL: _Columns = {
    "rows": ("Rows", _count),
    "columns": ("Columns", _count),
    "binaries": ("Binaries", _count),
    "nonzeros": ("Non-zeros", _count),
}
_COST: _Columns = {
    "assemble_seconds": ("Assembly s", _seconds),
    "load_seconds": ("Load s", _seconds),
    "root_seconds": ("Root s", _seconds),
    "solve_seconds": ("Solve s", _seconds),
    "peak_memory_mb": ("Peak MB", "{:,.0f}".format),
}
_SEARCH: _Columns = {
    "status": ("Status", lambda status: status.replace("_", " ")),
    "root_bound": ("Root", _percent),
    "bound": ("Bound", _percent),
    "best_bound": ("Best known", _percent),
    "gap": ("Gap", _percent),
    "nodes": ("Nodes", _count),
}
_ROOM_FOR_ONE_TABLE = 180


def print_rows(result: ProfileData) -> None:
    """The rows, split over three tables on a narrow terminal, and then any fitted exponents."""
    console, parts = Console(), [_MODEL, _COST, _SEARCH]
    if console.width >= _ROOM_FOR_ONE_TABLE:
        parts = [_MODEL | _COST | _SEARCH]
    scaled = isinstance(result, ScaleData)
    rows = sorted(result.rows, key=result.name_of) if scaled else result.rows
    for part in parts:
        columns = {"voxels": ("Voxels", _count)} | part if scaled else part
        cells = [
            [
                result.title_of(row),
                *(_cell(getattr(row, k), show) for k, (_, show) in columns.items()),
            ]
            for row in rows
        ]
        Table(["Model", *(title for title, _ in columns.values())], cells, (0,)).print(console)
    if isinstance(result, ScaleData):
        _print_exponents(result, console)
    for note in _notes(result, rows):
        console.print(Text(printable(note)))
    readings = ", ".join(sorted({row.reading for row in rows}))
    taus = ", ".join(f"{tau:g}" for tau in sorted({row.tau for row in rows}))
    where = "below" if rows[0].side == "under" else "at or above"
    console.print(Text(f"Bounds are volumes {where} dose {taus}. Reading: {readings}."))
    if isinstance(result, ScaleData) and result.source != "phantom":
        console.print("A bound is about its own sample, and not about the voxels left out.")


def _notes(result: ProfileData, rows: Sequence[ProfileRow]) -> Iterator[str]:
    """Each run's message, and why it has no root bound."""
    for row in rows:
        size = f", {row.voxels:,} voxels" * isinstance(result, ScaleData)
        no_root = row.root_message if row.root_seconds is not None else None
        if notes := [*filter(None, (no_root and f"no root bound, as {no_root}", row.message))]:
            yield f"{result.title_of(row)}{size}: {'; '.join(notes)}"


def progress_line(row: ProfileRow) -> str:
    """One finished run."""
    spent = (row.root_seconds or 0.0) + (row.solve_seconds or 0.0)
    solved = f" after {spent:.3g} s" if spent else ""
    status = row.status.replace("_", " ")
    return printable(f"{row.label}, {row.voxels:,} voxels, τ {row.tau:g}: {status}{solved}")


def _print_exponents(result: ScaleData, console: Console) -> None:
    shown = ("nonzeros", *PHASES, "peak_memory_mb")
    titles = ["k in voxels^k", *(MEASURES[measure].partition(" (")[0] for measure in shown)]
    fitted = result.exponents.items()
    cells = [[name, *(_cell(own[k], "{:.2f}".format) for k in shown)] for name, own in fitted]
    Table(titles, cells, (0,)).print(console)
    if result.stand_in_reference:
        console.print("The reference is a stand-in for the paper's, in normalised dose.")


def _cell(value: Any, show: Callable[[Any], str]) -> str:
    return "–" if value is None else show(value)
