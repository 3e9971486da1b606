"""``fastdvh batch``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from fastdvh._cli.options import AsJson, print_json
from fastdvh._cli.sweeping import SchedulerAddress


def command(
    study: Annotated[
        Path, Argument(metavar="STUDY.toml", help="The patients, and what to ask of each.")
    ],
    out: Annotated[
        Path | None,
        Option(metavar="DIR", help="Where to save, and resume from. Default: STUDY-out."),
    ] = None,
    time_limit: Annotated[
        float | None, Option(metavar="S", help="Wall time for each case. Default: the study's.")
    ] = None,
    workers: Annotated[
        int | None,
        Option(
            metavar="K", help="Workers for each case. Default: the usable cores; 1 on a cluster."
        ),
    ] = None,
    scheduler: SchedulerAddress = None,
    as_json: AsJson = False,
) -> None:
    """Audit a cohort, or sweep its structures, into one table and plot. A bad case exits 1.

    Example: fastdvh batch data/study.toml --out study-out
    """
    from fastdvh._api.batch import batch
    from fastdvh._report.batches.result import BatchInterrupted

    try:
        result = batch(
            study,
            out=out,
            time_limit=time_limit,
            workers=workers,
            scheduler=scheduler,
            progress=True,
        )
        status = int(any(case.status == "error" for case in result.cases))
    except BatchInterrupted as interrupted:
        result, status = interrupted.result, 130
    if as_json:
        print_json(result.to_dict())
    else:
        print(result.summary())
    raise Exit(status)
