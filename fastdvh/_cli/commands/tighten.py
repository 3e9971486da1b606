"""``fastdvh tighten``."""

from pathlib import Path
from typing import Annotated

from typer import Context, Option

from fastdvh._cli.inputs import CaseArgument, MatrixFileOptions, Prescription, ProtocolFile
from fastdvh._cli.model_options import SolverName
from fastdvh._cli.options import AsJson, recorded, show
from fastdvh._cli.sweeping import Seed, TimeLimit, Workers


def command(
    context: Context,
    case: CaseArgument,
    protocol: ProtocolFile,
    matrices: MatrixFileOptions,
    prescription: Prescription = None,
    solver: SolverName = "highs",
    time_limit: TimeLimit = 180.0,
    workers: Workers = None,
    seed: Seed = 0,
    as_json: AsJson = False,
    out: Annotated[
        Path | None,
        Option(metavar="DIR", help="Save the new protocol.toml, the plan and the report."),
    ] = None,
) -> None:
    """Add limits that guarantee every criterion on this patient, and that still leave a plan.

    Example: fastdvh tighten data/tg119_matrad.mat --protocol data/tg119.toml --out tighter
    """
    from fastdvh._api.tighten import tighten

    with recorded(context):
        result = tighten(
            matrices.case(case),
            protocol,
            prescription=prescription,
            solver=solver,
            time_limit=time_limit,
            workers=workers,
            seed=seed,
            out=out,
            progress=True,
        )
    show(result, as_json=as_json)
