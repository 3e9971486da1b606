"""The result of a cohort study, as one table."""

import json
import os
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from fastdvh._core.files import atomic_path, write_text
from fastdvh._core.text import for_csv, printable
from fastdvh._report.sweep import SweepResult
from fastdvh._report.writers import write_figure, write_table

if TYPE_CHECKING:
    import pyarrow as pa
    from matplotlib.figure import Figure

FORMAT_VERSION = 1
_NUMBERS = ("tau", "reference", "moment_only", "proven", "attained")
_OF_A_POINT = (*_NUMBERS, "status", "proof")
_COLUMNS = ("patient", "structure", "limit_set", "unit", *_OF_A_POINT, "error", "folder")


@dataclass(frozen=True)
class BatchCase:
    """One patient, structure and limit set. `folder`, inside the study's, has its whole sweep.

    `points` has the bracket at each threshold, without the weights.
    """

    patient: str
    structure: str
    limit_set: str
    folder: str
    status: Literal["done", "error", "interrupted", "pending"] = "pending"
    error: str | None = None
    unit: str | None = None
    points: tuple[dict[str, Any], ...] = field(default=(), repr=False)

    def summary(self) -> str:
        """Its labels and how it ended, on one line."""
        outcome = self.error or self.status
        if self.status == "done" and self.points[0]["proven"] is None:
            outcome = "no plan obeys the limits"
        elif self.status == "done":
            widest = max(point["proven"] - (point["attained"] or 0) for point in self.points)
            outcome = f"done, widest gap {widest:.1%}"
        labels = " / ".join(filter(None, (self.patient, self.structure, self.limit_set)))
        return printable(f"{labels}: {outcome}")


@dataclass(frozen=True, eq=False)
class BatchResult:
    """What `batch` found, and the `folder` that it was saved in."""

    cases: tuple[BatchCase, ...]
    folder: Path

    def to_dict(self) -> dict[str, Any]:
        """The document that ``--json`` writes."""
        cases = [vars(case) | {"points": list(case.points)} for case in self.cases]
        return {"format_version": FORMAT_VERSION, "cases": cases}

    def table(self) -> "pa.Table":
        """One row for each case and threshold, and one for each case that has no result."""
        import pyarrow as pa

        kinds = [(name, pa.float64() if name in _NUMBERS else pa.string()) for name in _COLUMNS]
        schema = pa.schema([*kinds, ("format_version", pa.int64())])
        rows = [row | {"format_version": FORMAT_VERSION} for row in self._rows()]
        return pa.Table.from_pylist(rows, schema=schema)

    def summary(self) -> str:
        """How many cases are done, and what went wrong with each bad one."""
        bad = [case.summary() for case in self.cases if case.status == "error"]
        done = sum(case.status == "done" for case in self.cases)
        head = f"{done} of {len(self.cases)} cases are done. Saved in {printable(str(self.folder))}"
        return "\n".join([head, *([f"{len(bad)} failed:"] if bad else []), *bad])

    def plot(self) -> "Figure":
        """For each structure, every patient's proven worst case under each limit set."""
        from fastdvh._report.batch_plot import plot_cohort

        return plot_cohort(self)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write ``batch.json``, ``batch.csv``, ``batch.parquet`` and ``batch.png``."""
        self.save_tables(Path(folder))
        write_figure(Path(folder) / "batch.png", self.plot())

    def save_tables(self, folder: Path) -> None:
        """`save` without the plot."""
        import pyarrow.parquet

        write_text(folder / "batch.json", json.dumps(self.to_dict(), allow_nan=False) + "\n")
        with atomic_path(folder / "batch.parquet") as scratch:
            pyarrow.parquet.write_table(self.table(), scratch)
        safe = cache(for_csv)
        cells = (
            {name: safe(cell) if isinstance(cell, str) else cell for name, cell in row.items()}
            for row in self._rows()
        )
        write_table(folder / "batch.csv", _COLUMNS, cells)

    def _rows(self) -> list[dict[str, Any]]:
        rows = []
        for case in self.cases:
            shared = {name: getattr(case, name, None) for name in _COLUMNS}
            rows += [shared | point for point in case.points] or [shared]
        return rows


class BatchInterrupted(KeyboardInterrupt):
    """Ctrl-C ended a study. `result` holds the cases so far."""

    def __init__(self, result: BatchResult) -> None:
        super().__init__("the study was interrupted; this exception's .result has its cases")
        self.result = result


def rows_of(result: SweepResult) -> tuple[dict[str, Any], ...]:
    """A sweep's points as they go in the table."""
    return tuple({name: getattr(point, name) for name in _OF_A_POINT} for point in result.points)
