"""``fastdvh profile``."""

from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Argument

from fastdvh._cli.comparison import ComparisonFlags, RowOutput, TimeLimit
from fastdvh._cli.inputs import AnyProtocol, MatrixOptions, ReferenceOptions, Side
from fastdvh._cli.options import LimitOptions
from fastdvh._cli.sweeping import TargetOptions


def command(
    matrix: Annotated[Path, Argument(metavar="MATRIX", help="The organ's dose matrix, or a case.")],
    source: ReferenceOptions,
    files: MatrixOptions,
    limits: LimitOptions,
    target: TargetOptions,
    models: ComparisonFlags,
    output: RowOutput,
    protocol: AnyProtocol = None,
    side: Side = "over",
    time_limit: TimeLimit = 30.0,
) -> None:
    """Compare formulations and solvers on one problem: size, time, memory, bounds and nodes.

    Example: fastdvh profile data/core.npz --reference data/core_dvh.csv --time-limit 2
    """
    from fastdvh._api.profile import profile
    from fastdvh._report.profiles.result import ProfileResult

    keywords = models.keywords() | limits.keywords() | target.keywords(matrix, files)
    keywords |= files.studied(matrix, source, protocol)
    output.run(partial(profile, side=side, time_limit=time_limit, **keywords), ProfileResult)
