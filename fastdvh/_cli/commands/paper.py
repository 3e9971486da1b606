"""``fastdvh paper``."""

from pathlib import Path
from typing import Annotated

from typer import Option

from fastdvh._cli.options import AsJson, OutFolder, parse_thresholds, print_json


def command(
    out: OutFolder = None,
    tau: Annotated[
        str | None,
        Option(metavar="LIST", help="The MIPs' normalised thresholds. Default: 0.05:0.95:0.05."),
    ] = None,
    time_limit: Annotated[
        float, Option(metavar="S", help="Wall time for all the MIPs. Unsolved points are marked.")
    ] = 900.0,
    solver: Annotated[str, Option(metavar="NAME", help="highs or gurobi.")] = "highs",
    as_json: AsJson = False,
) -> None:
    """Redraw the paper's figures on stand-in data, and time its Voxel and Frequency models.

    Those models take minutes; a short --time-limit gives every other figure in full.

    Example: fastdvh paper --out paper-out --time-limit 5
    """
    from rich.console import Console
    from rich.progress import Progress

    from fastdvh._api.paper import paper

    if out is not None:
        _check_writable(out)
    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("The paper's MIPs", total=None)
        result = paper(
            tau=parse_thresholds(tau),
            time_limit=time_limit,
            solver=solver,
            progress=lambda done, total: bar.update(task, completed=done, total=total),
        )
    if as_json:
        print_json(result.to_dict())
    else:
        print(result.summary())
        print("Add --out DIR to draw the figures." if out is None else f"Figures: {out}")
    if out is not None:
        result.save(out)


def _check_writable(folder: Path) -> None:
    """Fail now, not after minutes of solving."""
    from tempfile import TemporaryFile

    from fastdvh._core.errors import InputError

    try:
        folder.mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"cannot write to --out {folder}: {error.strerror}") from None
