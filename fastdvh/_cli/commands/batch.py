"""``fastdvh batch``."""

from pathlib import Path
from typing import Any

import fastdvh
from fastdvh._cli.command import Command
from fastdvh._cli.flags import argument, flag
from fastdvh._cli.options import OnCluster


class Batch(Command, OnCluster):
    """Audit a cohort, or sweep its structures, into one table and plot. A bad case exits 1.

    Example: fastdvh batch data/study.toml --out study-out
    """

    study: Path = argument("STUDY.toml", "The patients, and what to ask of each.")
    out: Path | None = flag("DIR", "Where to save, and resume from. Default: STUDY-out.")
    time_limit: float | None = flag("S", "Wall time for each case. Default: the study's.")
    workers: int | None = flag(
        "K", "Workers for each case. Default: the usable cores; 1 on a cluster."
    )

    def run(self) -> Any:
        return self.call(fastdvh.batch, progress=True)

    def finish(self, result: Any) -> bool:
        return any(case.status == "error" for case in result.cases)

    def line(self, name: str) -> None:
        """Each case's report has a script of its own."""
