"""The terminal's tables for `profile` and `scale`."""

from collections.abc import Callable
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from fastdvh._core.text import printable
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
    "solve_seconds": ("Solve s", _seconds),
    "peak_memory_mb": ("Peak MB", "{:,.0f}".format),
}
_SEARCH: _Columns = {
    "status": ("Status", lambda status: status.replace("_", " ")),
    "root_bound": ("Root", _percent),
    "bound": ("Bound", _percent),
    "gap": ("Gap", _percent),
    "nodes": ("Nodes", _count),
}
_ROOM_FOR_ONE_TABLE = 160


def print_rows(result: ProfileData) -> None:
    """The rows, split over three tables on a narrow terminal, and then any fitted exponents."""
    console, parts = Console(), [_MODEL, _COST, _SEARCH]
    if console.width >= _ROOM_FOR_ONE_TABLE:
        parts = [_MODEL | _COST | _SEARCH]
    scaled = isinstance(result, ScaleData)
    rows = sorted(result.rows, key=result.name_of) if scaled else result.rows
    for part in parts:
        columns = {"voxels": ("Voxels", _count)} | part if scaled else part
        table = _table("Model", [title for title, _ in columns.values()])
        for row in rows:
            cells = (_cell(getattr(row, name), show) for name, (_, show) in columns.items())
            table.add_row(Text(printable(result.name_of(row))), *cells)
        console.print(table, "")
    if isinstance(result, ScaleData):
        _print_exponents(result, console)
    for row in rows:
        if row.message:
            console.print(Text(printable(f"{result.name_of(row)}: {row.message}")))
    readings = sorted({row.reading for row in rows})
    taus = ", ".join(f"{tau:g}" for tau in sorted({row.tau for row in rows}))
    console.print(
        Text(f"Bounds are volumes at or above dose {taus}. Reading: {', '.join(readings)}.")
    )


def progress_line(row: ProfileRow) -> str:
    """One finished run."""
    solved = "" if row.solve_seconds is None else f" after {row.solve_seconds:.3g} s"
    status = row.status.replace("_", " ")
    return printable(f"{row.label}, {row.voxels:,} voxels, τ {row.tau:g}: {status}{solved}")


def _print_exponents(result: ScaleData, console: Console) -> None:
    shown = ("nonzeros", *PHASES, "peak_memory_mb")
    table = _table("k in voxels^k", [MEASURES[measure].partition(" (")[0] for measure in shown])
    for name, exponents in result.exponents.items():
        cells = (_cell(exponents[measure], "{:.2f}".format) for measure in shown)
        table.add_row(Text(printable(name)), *cells)
    console.print(table)
    if result.stand_in_reference:
        console.print("The reference is a stand-in for the paper's, in normalised dose.")


def _table(corner: str, titles: list[str]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    table.add_column(corner, overflow="fold")
    for title in titles:
        table.add_column(title, justify="right", no_wrap=True)
    return table


def _cell(value: Any, show: Callable[[Any], str]) -> str:
    return "–" if value is None else show(value)
