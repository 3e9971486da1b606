"""``fastdvh export``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from fastdvh._cli.inputs import MatrixOptions, ReferenceOptions
from fastdvh._cli.model_options import VariantFlags
from fastdvh._cli.options import AsJson, LimitOptions, print_json
from fastdvh._cli.sweeping import TargetOptions


def command(
    matrix: Annotated[Path, Argument(metavar="MATRIX", help="The organ's dose matrix.")],
    path: Annotated[Path, Argument(metavar="OUT", help="The .mps or .lp file to write.")],
    source: ReferenceOptions,
    files: MatrixOptions,
    limits: LimitOptions,
    target: TargetOptions,
    model: VariantFlags,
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
    result = export(files.read(matrix), source.read(files.structure), path, tau=tau, **keywords)
    if as_json:
        print_json(result.to_dict())
    else:
        print(
            f"Wrote {result.formulation} at dose {result.tau:g} to {path}: {result.rows:,} rows, "
            f"{result.columns:,} columns ({result.binaries:,} binary), "
            f"{result.nonzeros:,} non-zeros."
        )
