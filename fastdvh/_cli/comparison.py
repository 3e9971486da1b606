"""What the `profile` and `scale` commands share."""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fastdvh._cli.command import Saving
from fastdvh._cli.flags import flag
from fastdvh._cli.options import ASSIGNMENT, FORMULATION, Bins, ReferenceLimits, model_flag
from fastdvh._cli.parsing import thresholds, words
from fastdvh._core.errors import InputError, SolverError

if TYPE_CHECKING:
    from fastdvh._report.profiles.data import ProfileRow
    from fastdvh._report.profiles.result import ProfileResult

_several = partial(model_flag, "LIST", parse=words)
seconds_flag = partial(flag, "S", "Seconds to solve each model in. With 0, it is only loaded.")


class Comparing(Saving, Bins, ReferenceLimits):
    """The models and solvers to compare, and where their rows go."""

    formulations: list[str] | None = _several(f"{FORMULATION} Repeatable.")
    assignments: list[str] | None = _several(f"{ASSIGNMENT} Repeatable.")
    solvers: list[str] | None = _several("highs (the default) or gurobi. Repeatable.")
    tau: str | None = flag(
        "LIST", "Thresholds, a run each. Default: half the maximum dose.", None, thresholds
    )
    gap: float = flag("G", "Stop at this gap, a volume fraction.", 0.0)
    rows: Path | None = flag("FILE", "Save the rows as .parquet or .csv.")

    def measure(
        self, function: Callable[..., Any], result_of: Callable[..., Any], **instead: Any
    ) -> Any:
        """Call the function. After Ctrl-C, report the `result_of` the rows so far."""
        from fastdvh._report.profiles.result import check_rows_path
        from fastdvh._report.profiles.text import progress_line

        if self.rows is not None:
            check_rows_path(self.rows)
        finished: list[ProfileRow] = []

        def progress(row: "ProfileRow") -> None:
            finished.append(row)
            print(progress_line(row), file=sys.stderr)

        try:
            return self.call(function, progress=progress, **instead)
        except KeyboardInterrupt:
            if finished:
                self.show(so_far := result_of(tuple(finished)))
                self._save(so_far)
            raise

    def text(self, result: "ProfileResult") -> None:
        from fastdvh._report.profiles.text import print_rows

        print_rows(result)

    def finish(self, result: "ProfileResult") -> None:
        self._save(result)
        for row in result.rows:
            if row.status == "failed":
                raise SolverError(f"{row.label}: {row.message}")
        if all(row.status == "refused" for row in result.rows):
            raise InputError(str(result.rows[0].message))

    def _save(self, result: "ProfileResult") -> None:
        if self.rows is not None:
            result.write_rows(self.rows)
        super().finish(result)
