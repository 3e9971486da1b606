"""What the `profile` and `scale` commands share."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Exit, Option

from fastdvh._cli.model_options import ASSIGNMENT_HELP, FORMULATION_HELP, PANEL, BinFlags
from fastdvh._cli.options import AsJson, OutFolder, parse_thresholds, print_json
from fastdvh._core.errors import InputError, SolverError

if TYPE_CHECKING:
    from fastdvh._report.profiles.data import ProfileRow
    from fastdvh._report.profiles.result import ProfileResult

TimeLimit = Annotated[
    float, Option(metavar="S", help="Seconds for each solve. With 0, models are only loaded.")
]
_INTERRUPTED = 130


def _several(text: str) -> Any:
    return Option(metavar="LIST", help=f"{text} Repeatable.", rich_help_panel=PANEL)


@dataclass(frozen=True)
class ComparisonFlags(BinFlags):
    """The models and solvers to compare."""

    formulation: Annotated[list[str] | None, _several(FORMULATION_HELP)] = None
    assignment: Annotated[list[str] | None, _several(ASSIGNMENT_HELP)] = None
    solver: Annotated[list[str] | None, _several("highs (the default) or gurobi.")] = None
    tau: Annotated[
        str | None,
        Option(metavar="LIST", help="Thresholds, a run each. Default: half the maximum dose."),
    ] = None
    gap: Annotated[float, Option(metavar="G", help="Stop at this gap, a volume fraction.")] = 0.0

    def keywords(self) -> dict[str, Any]:
        """The keyword arguments of `profile` and `scale`."""
        lists = {
            "formulations": self.formulation,
            "assignments": self.assignment,
            "solvers": self.solver,
        }
        named = {
            key: [word.strip() for text in texts for word in text.split(",")]
            for key, texts in lists.items()
            if texts
        }
        return super().keywords() | named | {"tau": parse_thresholds(self.tau), "gap": self.gap}


@dataclass(frozen=True)
class RowOutput:
    """Where the rows go."""

    as_json: AsJson = False
    out: OutFolder = None
    rows: Annotated[
        Path | None, Option(metavar="FILE", help="Save the rows as .parquet or .csv.")
    ] = None

    def run(
        self,
        measure: "Callable[..., ProfileResult]",
        partial_result: "Callable[[tuple[ProfileRow, ...]], ProfileResult]",
    ) -> None:
        """Call `measure` with a `progress`, and report its rows: after Ctrl-C, those so far."""
        from fastdvh._report.profiles.result import check_rows_path
        from fastdvh._report.profiles.text import progress_line

        if self.rows is not None:
            check_rows_path(self.rows)
        finished: list[ProfileRow] = []

        def progress(row: "ProfileRow") -> None:
            finished.append(row)
            print(progress_line(row), file=sys.stderr)

        try:
            result = measure(progress=progress)
        except KeyboardInterrupt:
            if finished:
                self._report(partial_result(tuple(finished)))
            raise Exit(_INTERRUPTED) from None
        self._report(result)
        for row in result.rows:
            if row.status == "failed":
                raise SolverError(f"{row.label}: {row.message}")
        if all(row.status == "refused" for row in result.rows):
            raise InputError(str(result.rows[0].message))

    def _report(self, result: "ProfileResult") -> None:
        if self.as_json:
            print_json(result.to_dict())
        else:
            from rich.console import Console

            from fastdvh._report.profiles.text import print_rows

            print_rows(result, Console())
        if self.rows is not None:
            result.write_rows(self.rows)
        if self.out is not None:
            result.save(self.out)
