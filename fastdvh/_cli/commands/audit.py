"""``fastdvh audit``."""

from typer import Context

from fastdvh._cli.inputs import CaseArgument, MatrixFileOptions, Prescription, ProtocolFile
from fastdvh._cli.model_options import SolverName
from fastdvh._cli.options import AsJson, OutFolder, recorded
from fastdvh._cli.sweeping import RunFlags, WorkLimit, show_run


def command(
    context: Context,
    case: CaseArgument,
    protocol: ProtocolFile,
    matrices: MatrixFileOptions,
    running: RunFlags,
    work_limit: WorkLimit = None,
    prescription: Prescription = None,
    solver: SolverName = "highs",
    as_json: AsJson = False,
    out: OutFolder = None,
) -> None:
    """Say which of a protocol's criteria its limits guarantee, and break the others with a plan.

    Example: fastdvh audit data/tg119_matrad.mat --protocol data/tg119.toml --time-limit 10
    """
    from fastdvh._api.audit import audit

    keywords = running.keywords()
    keywords |= {"work_limit": work_limit, "prescription": prescription, "solver": solver}
    keywords |= {"out": out, "progress": True}
    with recorded(context):
        show_run(lambda: audit(matrices.case(case), protocol, **keywords), as_json=as_json)
