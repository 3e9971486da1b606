"""``fastdvh sweep``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Context

from fastdvh._cli.inputs import AnyProtocol, MatrixOptions, ReferenceOptions, Side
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
from fastdvh._cli.sweeping import Gap, RunFlags, TargetOptions, WorkLimit, show_run
from fastdvh._core.run_options import RunOptions


def command(
    context: Context,
    matrix: Annotated[Path, Argument(help="The organ's dose matrix, or a case that holds it.")],
    source: ReferenceOptions,
    matrices: MatrixOptions,
    limits: LimitOptions,
    targets: TargetOptions,
    model: ModelFlags,
    running: RunFlags,
    protocol: AnyProtocol = None,
    side: Side = "over",
    gap: Gap = RunOptions.gap,
    work_limit: WorkLimit = None,
    limit: TypedLimits = None,
    check: Checks = None,
    tau: Tau = None,
    as_json: AsJson = False,
    out: OutFolder = None,
) -> None:
    """Bracket the worst-case DVH of one organ, or of a structure under a whole protocol.

    Example: fastdvh sweep data/core.npz --reference data/core_dvh.csv --time-limit 10
    """
    from fastdvh._api.sweep import sweep

    keywords = limits.keywords() | model.keywords() | running.keywords()
    keywords |= {"tau": parse_thresholds(tau), "side": side, "out": out, "progress": True}
    keywords |= {"limits": limit or (), "checks": check or (), "volume": source.volume}
    keywords |= matrices.studied(matrix, source, protocol, typed=bool(limit))
    keywords |= targets.keywords(matrix, matrices)
    with recorded(context):
        show_run(lambda: sweep(gap=gap, work_limit=work_limit, **keywords), as_json=as_json)
