"""A cohort's audits as one table of patients by criteria."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, Self

from fastdvh._core.text import printable
from fastdvh._io.names import folded
from fastdvh._report.batches.case import NO_PLAN, BatchCase
from fastdvh._report.writers import write_table

MARKS = {"guaranteed": "G", "can_be_violated": "V", "undecided": "?", NO_PLAN: "X", "": "."}
MEANINGS = {answer: answer.replace("_", " ") for answer in MARKS} | {"": "not audited"}


class Answers(NamedTuple):
    """A row of `cells` for each case, with an answer for each criterion or else nothing."""

    cases: Sequence[BatchCase]
    criteria: list[str]
    cells: list[list[str]]

    @classmethod
    def of(cls, cases: Sequence[BatchCase]) -> Self:
        """Patients share a column where they spell a criterion alike, but for case and spaces."""
        titles: dict[str, str] = {}
        rows: list[dict[str, str]] = []
        for case in cases:
            rows.append({})
            for check in case.criteria or ():
                title = f"{check['structure']} {check['criterion']}"
                key = f"{folded(check['structure'])} {folded(check['criterion']).replace(' ', '')}"
                titles.setdefault(key, title)
                rows[-1][key] = check["answer"]
        cells = [[row.get(key, "") for key in titles] for row in rows]
        return cls(cases, list(titles.values()), cells)

    @property
    def labels(self) -> list[str]:
        """Each case's patient, with its limit set if the study has several."""
        several = len({case.limit_set for case in self.cases}) > 1
        return [case.patient + f" / {case.limit_set}" * several for case in self.cases]

    def text(self) -> str:
        """Criteria are numbered, so that the table fits a terminal."""
        if not self.criteria:
            return ""
        labels = ["Patient", *map(printable, self.labels)]
        numbers = [str(number) for number in range(1, len(self.criteria) + 1)]
        rows = [numbers, *([MARKS[answer] for answer in row] for row in self.cells)]
        left, width = max(map(len, labels)), len(numbers[-1]) + 2
        lines = [
            label.ljust(left) + "".join(cell.rjust(width) for cell in row)
            for label, row in zip(labels, rows, strict=True)
        ]
        used = {answer for row in self.cells for answer in row}
        lines += [", ".join(f"{MARKS[one]} {MEANINGS[one]}" for one in MARKS if one in used), ""]
        columns = zip(*self.cells, strict=True)
        for number, title, column in zip(numbers, self.criteria, columns, strict=True):
            count = f"guaranteed for {column.count('guaranteed')} of {sum(map(bool, column))}"
            lines.append(f"{number.rjust(width)}  {printable(title)}: {count}")
        return "\n".join(lines)

    def write(self, path: Path, version: int) -> None:
        """As CSV."""
        titles, pairs = (
            ["patient", "limit_set", "status", *self.criteria],
            zip(self.cases, self.cells, strict=True),
        )
        rows = ([case.patient, case.limit_set, case.status, *row] for case, row in pairs)
        write_table(path, titles, (dict(zip(titles, row, strict=True)) for row in rows), version)
