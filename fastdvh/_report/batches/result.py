"""The result of a cohort study, as one table."""

import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fastdvh._core.files import write_text
from fastdvh._core.text import printable
from fastdvh._report.batches.answers import Answers
from fastdvh._report.batches.case import OF_A_CHECK, OF_A_POINT, BatchCase
from fastdvh._report.writers import arrow_table, write_figure, write_parquet, write_table

if TYPE_CHECKING:
    import pyarrow as pa
    from matplotlib.figure import Figure

FORMAT_VERSION = 2  # which added audits
SWEEPS_VERSION = 1  # A study of sweeps needs no more, so earlier releases still read it.
_NUMBERS = ("tau", "reference", "moment_only", "proven", "attained")
_OF_SWEEPS = ("patient", "structure", "limit_set", "unit", *OF_A_POINT, "error", "folder")
_OF_AUDITS = ("patient", "limit_set", *OF_A_CHECK, "status", "error", "folder")


@dataclass(frozen=True, eq=False)
class BatchResult:
    """What `batch` found, and the `folder` that it was saved in."""

    cases: tuple[BatchCase, ...]
    folder: Path

    def to_dict(self) -> dict[str, Any]:
        """The document that ``--json`` writes."""
        return {"format_version": self._version, "cases": [case.to_dict() for case in self.cases]}

    def table(self) -> "pa.Table":
        """A row for each case and threshold or criterion. A case with no result has one."""
        kinds: dict[str, type] = {
            name: float if name in _NUMBERS else str for name in self._columns
        }
        return arrow_table(kinds, self._rows(), self._version)

    def summary(self) -> str:
        """Any table of answers, how many cases are done, and what went wrong with each bad one."""
        bad = [case.summary() for case in self.cases if case.status == "error"]
        done = sum(case.status == "done" for case in self.cases)
        head = f"{done} of {len(self.cases)} cases are done. Saved in {printable(str(self.folder))}"
        answers = Answers.of(self.cases).text()
        failed = [f"{len(bad)} failed:", *bad] * bool(bad)
        return "\n".join([*[answers, ""] * bool(answers), head, *failed])

    def plot(self) -> "Figure":
        """Every patient's answers, or their proven worst cases by structure and limit set."""
        from fastdvh._report.batches.plot import plot_answers, plot_cohort

        return plot_answers(Answers.of(self.cases)) if self._audits else plot_cohort(self.cases)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write ``batch.json``, ``.csv``, ``.parquet``, ``.png`` and any ``answers.csv``."""
        self.save_tables(Path(folder))
        write_figure(Path(folder) / "batch.png", self.plot())

    def save_tables(self, folder: Path) -> None:
        """`save` without the plot."""
        write_text(folder / "batch.json", json.dumps(self.to_dict(), allow_nan=False) + "\n")
        write_parquet(folder / "batch.parquet", self.table())
        write_table(folder / "batch.csv", self._columns, self._rows(), self._version)
        if self._audits:
            Answers.of(self.cases).write(folder / "answers.csv", self._version)

    @property
    def _audits(self) -> bool:
        return any(case.criteria is not None for case in self.cases)

    @property
    def _version(self) -> int:
        return FORMAT_VERSION if self._audits else SWEEPS_VERSION

    @property
    def _columns(self) -> tuple[str, ...]:
        return _OF_AUDITS if self._audits else _OF_SWEEPS

    def _rows(self) -> list[dict[str, Any]]:
        rows, columns = [], self._columns
        for case in self.cases:
            shared = {name: getattr(case, name, None) for name in columns}
            rows += [shared | row for row in case.criteria or case.points] or [shared]
        return rows


class BatchInterrupted(KeyboardInterrupt):
    """Ctrl-C ended a study. `result` holds the cases so far."""

    def __init__(self, result: BatchResult) -> None:
        super().__init__("the study was interrupted; this exception's .result has its cases")
        self.result = result
