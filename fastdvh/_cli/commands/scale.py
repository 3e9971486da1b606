"""``fastdvh scale``."""

from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from fastdvh._cli.comparison import ComparisonFlags, RowOutput, TimeLimit
from fastdvh._cli.inputs import MatrixOptions, ReferenceOptions
from fastdvh._cli.options import LimitOptions, parse_numbers
from fastdvh._cli.sweeping import TargetOptions
from fastdvh._core.errors import InputError


def command(
    source: ReferenceOptions,
    files: MatrixOptions,
    limits: LimitOptions,
    target: TargetOptions,
    models: ComparisonFlags,
    output: RowOutput,
    matrix: Annotated[
        Path | None,
        Argument(metavar="[MATRIX]", help="A dose matrix to sample. Default: a phantom."),
    ] = None,
    voxels: Annotated[
        str | None, Option(metavar="LIST", help="The sizes, as 100,1000,1e4. Default: four sizes.")
    ] = None,
    beamlets: Annotated[
        int | None, Option(metavar="N", help="About how many the phantom has. Default: 500.")
    ] = None,
    seed: Annotated[int, Option(metavar="N", help="Fixes the phantom or the samples.")] = 0,
    time_limit: TimeLimit = 5.0,
) -> None:
    """Measure formulations against voxel count, and fit how each figure grows.

    Example: fastdvh scale --voxels 1e3,1e4,1e5 --time-limit 0 --out scale-out
    """
    from fastdvh._api.scale import scale
    from fastdvh._report.profiles.scale import ScaleResult

    keywords = models.keywords() | limits.keywords()
    if matrix is not None:
        keywords |= target.keywords(matrix, files)
    elif target != TargetOptions():
        raise InputError("a target needs the organ's matrix: the phantom has its own beams")
    measure = partial(
        scale,
        None if matrix is None else files.read(matrix),
        source.read(files.structure) if source.given else None,
        voxels=parse_numbers(voxels, "--voxels"),
        beamlets=beamlets,
        seed=seed,
        time_limit=time_limit,
        **keywords,
    )
    kind = "phantom" if matrix is None else "sample"
    output.run(measure, lambda rows: ScaleResult(rows, kind, seed, not source.given))
