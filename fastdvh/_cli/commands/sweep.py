"""``fastdvh sweep``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Context

from fastdvh._cli.inputs import MatrixOptions, ReferenceOptions
from fastdvh._cli.model_options import ModelFlags
from fastdvh._cli.options import (
    AsJson,
    Checks,
    LimitOptions,
    OutFolder,
    Tau,
    TypedLimits,
    parse_thresholds,
    recorded,
)
from fastdvh._cli.sweeping import RunOptions, TargetOptions, show_sweep


def command(
    context: Context,
    matrix: Annotated[Path, Argument(help="The organ's dose matrix, or a case that holds it.")],
    source: ReferenceOptions,
    matrices: MatrixOptions,
    limits: LimitOptions,
    targets: TargetOptions,
    model: ModelFlags,
    running: RunOptions,
    limit: TypedLimits = None,
    check: Checks = None,
    tau: Tau = None,
    as_json: AsJson = False,
    out: OutFolder = None,
) -> None:
    """Bracket the worst-case DVH for an organ's geometry. The default reading is dominated.

    Example: fastdvh sweep data/core.npz --reference data/core_dvh.csv --time-limit 10
    """
    from fastdvh._api.sources import as_source
    from fastdvh._api.sweep import sweep

    keywords = limits.keywords() | model.keywords() | running.keywords()
    keywords |= {"tau": parse_thresholds(tau), "out": out, "progress": True}
    keywords |= {"limits": limit or (), "checks": check or (), "prescription": source.prescription}
    reference = source.read(matrices.structure) if source.given or not limit else None
    organ = as_source(matrix, matrices.structure, **matrices.file_keywords())
    keywords |= targets.keywords(matrix, matrices)
    with recorded(context):
        show_sweep(lambda: sweep(organ, reference, **keywords), as_json=as_json)
