"""``fastdvh sweep``."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from fastdvh._cli.inputs import MatrixOptions, ReferenceOptions
from fastdvh._cli.model_options import ModelFlags
from fastdvh._cli.options import AsJson, LimitOptions, OutFolder, Tau, parse_thresholds
from fastdvh._cli.sweeping import RunOptions, TargetOptions, show_sweep


def command(
    matrix: Annotated[Path, Argument(help="The organ's dose matrix, or a case that holds it.")],
    source: ReferenceOptions,
    matrices: MatrixOptions,
    limits: LimitOptions,
    targets: TargetOptions,
    model: ModelFlags,
    running: RunOptions,
    tau: Tau = None,
    as_json: AsJson = False,
    out: OutFolder = None,
) -> None:
    """Bracket the worst-case DVH for an organ's geometry. The default reading is dominated.

    Example: fastdvh sweep organ.npz --reference dvh.csv --time-limit 10
    """
    from fastdvh._api.sources import as_source
    from fastdvh._api.sweep import sweep

    keywords = limits.keywords() | model.keywords() | running.keywords()
    keywords |= {"tau": parse_thresholds(tau), "out": out, "progress": True}
    reference = source.read(matrices.structure)
    organ = as_source(matrix, matrices.structure, **matrices.file_keywords())
    keywords |= targets.keywords(matrix, matrices)
    show_sweep(lambda: sweep(organ, reference, **keywords), as_json=as_json)
