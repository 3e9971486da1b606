"""``fastdvh plan``."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Context, Option

from fastdvh._cli.inputs import AnyProtocol, MatrixOptions, ReferenceOptions
from fastdvh._cli.options import (
    AsJson,
    LimitOptions,
    OutFolder,
    TypedLimits,
    parse_numbers,
    recorded,
    show,
)
from fastdvh._cli.sweeping import TargetOptions
from fastdvh._core.errors import InputError
from fastdvh._core.text import quoted

if TYPE_CHECKING:
    from fastdvh._api.plan import Organ


def command(
    context: Context,
    matrix: Annotated[Path, Argument(help="The organ's dose matrix, or a case that holds it.")],
    source: ReferenceOptions,
    matrices: MatrixOptions,
    limits: LimitOptions,
    targets: TargetOptions,
    protocol: AnyProtocol = None,
    meet_criteria: Annotated[
        bool, Option("--meet-criteria", help="Also meet the protocol's criteria.")
    ] = False,
    gap: Annotated[
        float | None,
        Option(
            metavar="GY",
            help="Stop once the mean is proven to be this near the least. Default: 0, and with "
            "--protocol 0.3% of its highest dose.",
        ),
    ] = None,
    limit: TypedLimits = None,
    dose_volume: Annotated[
        str | None,
        Option(
            metavar="LIST",
            help="Hold the DVH to the reference at these doses, by a MIP. Or type such points, as "
            '--limit "V20Gy<=35%".',
            rich_help_panel="Limits",
        ),
    ] = None,
    organ: Annotated[
        list[str] | None,
        Option(
            metavar="WHERE:LIMITS",
            help='Another organ, as "BODY: Dmax<=55Gy, Dmean<=5Gy". WHERE is a structure in MATRIX '
            "or a matrix file. LIMITS may be @FILE, its reference DVH. Repeatable.",
            rich_help_panel="Limits",
        ),
    ] = None,
    target_limit: Annotated[
        list[str] | None,
        Option(
            metavar="TEXT",
            help='A lower limit on the target, as "gEUD(-10)>=48Gy". Repeatable.',
            rich_help_panel="Target",
        ),
    ] = None,
    solver: Annotated[str, Option(metavar="NAME", help="highs or gurobi.")] = "highs",
    time_limit: Annotated[float, Option(metavar="S", help="Wall time for planning.")] = 120.0,
    workers: Annotated[
        int | None, Option(metavar="N", help="The most cores to use. Default: all that are usable.")
    ] = None,
    as_json: AsJson = False,
    out: OutFolder = None,
) -> None:
    """Minimise an organ's mean dose under a protocol, or with a target in range.

    Example: fastdvh plan data/tg119_matrad.mat --structure Core
    --limit "Dmax<=45Gy" --target-structure OuterTarget --target-dose 36:55
    """
    from fastdvh._api.plan import plan

    keywords = limits.keywords()
    if keywords.pop("reading", "upper") != "upper":
        raise InputError("plan enforces 'at most' limits, so its only --reading is upper")
    with recorded(context):
        result = plan(
            **matrices.studied(matrix, source, protocol, typed=True),
            meet_criteria=meet_criteria,
            gap=gap,
            limits=limit or (),
            dose_volume=parse_numbers(dose_volume, "--dose-volume") or (),
            organs=[_organ(text, matrix, matrices, source) for text in organ or ()],
            target_limits=target_limit or (),
            volume=source.volume,
            solver=solver,
            time_limit=time_limit,
            workers=workers,
            **keywords | targets.keywords(matrix, matrices),
        )
    show(result, as_json=as_json)
    if out is not None:
        result.save(out)


def _organ(text: str, case: Path, matrices: MatrixOptions, source: ReferenceOptions) -> "Organ":
    from fastdvh._api.plan import Organ
    from fastdvh._api.sources import as_source
    from fastdvh._io.references import read_reference

    parts = re.fullmatch(r"\s*(.+?)\s*:\s*@(.+)", text) or re.fullmatch(r"\s*(.+):(.*\S.*)", text)
    if parts is None:
        raise InputError(f'--organ {quoted(text)} must be WHERE:LIMITS, as "BODY: Dmax<=55Gy"')
    where = parts[1].strip()
    file, name = (Path(where), None) if Path(where).is_file() else (case, where)
    read = as_source(file, name, **matrices.file_keywords())
    if read.matrix.name is None:
        read.matrix.name = file.stem
    if text[parts.start(2) - 1] == "@":
        return Organ(
            read, read_reference(parts[2].strip(), structure=name, **source.file_keywords())
        )
    return Organ(read, limits=parts[2])
