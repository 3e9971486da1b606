"""``fastdvh export``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from fastdvh._cli.inputs import AnyProtocol, MatrixOptions, ReferenceOptions, Side
from fastdvh._cli.model_options import VariantFlags
from fastdvh._cli.options import AsJson, LimitOptions, print_json
from fastdvh._cli.sweeping import TargetOptions


def command(
    matrix: Annotated[Path, Argument(metavar="MATRIX", help="The organ's dose matrix, or a case.")],
    path: Annotated[Path, Argument(metavar="OUT", help="The .mps or .lp file to write.")],
    source: ReferenceOptions,
    files: MatrixOptions,
    limits: LimitOptions,
    target: TargetOptions,
    model: VariantFlags,
    protocol: AnyProtocol = None,
    side: Side = "over",
    tau: Annotated[
        float | None, Option(metavar="DOSE", help="The threshold. Default: half the maximum dose.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Write a model as MPS or LP, with readable names, for any other solver.

    Example: fastdvh export data/core.npz model.lp --reference data/core_dvh.csv --tau 25
    """
    from fastdvh._api.export import export

    keywords = model.keywords() | limits.keywords() | target.keywords(matrix, files)
    keywords |= files.studied(matrix, source, protocol)
    result = export(path=path, tau=tau, side=side, **keywords)
    if as_json:
        print_json(result.to_dict())
    else:
        print(result.summary())
