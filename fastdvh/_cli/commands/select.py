"""``fastdvh select``."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Option

from fastdvh._cli.inputs import MatrixOptions, ReferenceOptions
from fastdvh._cli.options import AsJson, MaxDose, OutFolder, parse_numbers, recorded, show
from fastdvh._cli.sweeping import Gap, RunFlags, TargetOptions
from fastdvh._core.errors import InputError
from fastdvh._core.run_options import RunOptions


def command(
    context: Context,
    source: ReferenceOptions,
    budget: Annotated[int, Option(metavar="K", help="How many limits, the mean among them.")],
    matrices: MatrixOptions,
    targets: TargetOptions,
    running: RunFlags,
    organ: Annotated[
        Path | None,
        Argument(metavar="[MATRIX]", help="A dose matrix on which to bracket the chosen limits."),
    ] = None,
    matrix: Annotated[Path | None, Option(metavar="FILE", help="The same as MATRIX.")] = None,
    max_dose: MaxDose = None,
    weight: Annotated[
        list[str] | None,
        Option(metavar="LO:HI:W", help="Count this dose range W times. Repeatable."),
    ] = None,
    reading: Annotated[str, Option(metavar="NAME", help="upper, relaxed or dominated.")] = "upper",
    gap: Gap = RunOptions.gap,
    as_json: AsJson = False,
    out: OutFolder = None,
) -> None:
    """Choose the K limits that keep the worst-case DVH closest to the reference.

    Example: fastdvh select --points "V20Gy<=35%, Dmax<=50Gy" --budget 4
    """
    from fastdvh._api.select import select
    from fastdvh._api.sources import as_source

    if organ is not None and matrix is not None:
        raise InputError("give either MATRIX or --matrix, not both")
    keywords: dict[str, Any] = {"max_dose": max_dose, "reading": reading, "out": out}
    keywords["weights"] = [parse_numbers(text, "--weight", ":") for text in weight or ()]
    reference = source.read(matrices.structure)
    if (file := organ or matrix) is not None:
        keywords["matrix"] = as_source(file, matrices.structure, **matrices.file_keywords())
        keywords |= targets.keywords(file, matrices) | running.keywords() | {"gap": gap}
    elif targets != TargetOptions():
        raise InputError("a target needs the organ's matrix too")
    with recorded(context):
        show(select(reference, budget, progress=True, **keywords), as_json=as_json)
