"""What the commands that run a sweep share: their options, and how they end."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Exit, Option

from fastdvh._cli.inputs import MatrixOptions
from fastdvh._cli.options import parse_range, show
from fastdvh._core.run_options import RunOptions

if TYPE_CHECKING:
    from fastdvh._report.sweeps.run import RunResult

_RUN, _TARGET = "Running", "Target"

TimeLimit = Annotated[
    float, Option(metavar="S", help="Wall time for the whole run.", rich_help_panel=_RUN)
]
Workers = Annotated[
    int | None,
    Option(
        metavar="K",
        help="Workers. Default: the usable cores, or the whole cluster.",
        rich_help_panel=_RUN,
    ),
]
SchedulerAddress = Annotated[
    str | None,
    Option(
        "--scheduler",
        metavar="ADDRESS",
        help="Run on the Dask cluster with this scheduler, as tcp://HOST:8786.",
        rich_help_panel=_RUN,
    ),
]
Seed = Annotated[int, Option(metavar="N", help="The search's seed.", rich_help_panel=_RUN)]


Gap = Annotated[
    float,
    Option(
        metavar="G",
        help="Stop at a threshold once proven − attained ≤ G, as a volume fraction. "
        "0 asks for the optimum.",
        rich_help_panel=_RUN,
    ),
]
WorkLimit = Annotated[
    float | None,
    Option(
        metavar="N",
        help="In place of --time-limit: units of work, each about a second on one core. "
        "The result then repeats exactly, with any number of workers.",
        rich_help_panel=_RUN,
    ),
]


@dataclass(frozen=True)
class RunFlags:
    """How long and how wide to run."""

    time_limit: TimeLimit = RunOptions.time_limit
    workers: Workers = RunOptions.workers
    scheduler: SchedulerAddress = RunOptions.scheduler
    seed: Seed = RunOptions.seed

    def keywords(self) -> dict[str, Any]:
        """The keyword arguments of `sweep`."""
        return dict(vars(self))


@dataclass(frozen=True)
class TargetOptions:
    """The target, and the range that its dose must stay in."""

    target: Annotated[
        Path | None,
        Option(metavar="MATRIX", help="The target's dose matrix.", rich_help_panel=_TARGET),
    ] = None
    target_structure: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="The target's structure: in --target, or else in the organ's own file.",
            rich_help_panel=_TARGET,
        ),
    ] = None
    target_dose: Annotated[
        str | None,
        Option(
            metavar="LO:HI",
            help="Count only plans that keep every target voxel in this range.",
            rich_help_panel=_TARGET,
        ),
    ] = None

    def keywords(self, organ_file: Path, matrices: MatrixOptions) -> dict[str, Any]:
        """The keyword arguments of `sweep`, with the target read."""
        from fastdvh._api.sources import as_source

        keywords: dict[str, Any] = {"target_dose": parse_range(self.target_dose, "--target-dose")}
        if self.target is not None or self.target_structure is not None:
            file, name = self.target or organ_file, self.target_structure
            keywords["target"] = as_source(file, name, **matrices.file_keywords())
        return keywords


def show_run(run: Callable[[], "RunResult"], *, as_json: bool) -> None:
    """Run a sweep, or an audit, and print it, also after Ctrl-C or a failed save.

    Exit 130 after Ctrl-C, and 1 if a threshold failed.
    """
    from fastdvh._api.running import SweepNotSavedError
    from fastdvh._report.sweeps.run import SweepInterrupted

    try:
        result, status = run(), 0
    except SweepInterrupted as interrupted:
        result, status = interrupted.result, 130
    except SweepNotSavedError as error:
        show(error.result, as_json=as_json)
        raise
    show(result, as_json=as_json)
    raise Exit(status or int(any(point.status == "failed" for point in result.points)))
