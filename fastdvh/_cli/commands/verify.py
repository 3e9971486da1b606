"""``fastdvh verify``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from fastdvh._cli.options import AsJson, print_json


def command(
    folder: Annotated[
        Path, Argument(metavar="DIR", help="A folder that sweep or audit --out wrote.")
    ],
    matrix: Annotated[
        Path | None,
        Option(
            "--matrix", metavar="MATRIX", help="The organ's matrix, or the case, if it has moved."
        ),
    ] = None,
    target: Annotated[
        Path | None, Option(metavar="MATRIX", help="The target's matrix, if it has moved.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Recheck a saved sweep's or audit's plans and proofs, with no solver. A failed check exits 1.

    Example: fastdvh verify demo-out
    """
    from fastdvh._api.verify import verify

    result = verify(folder, matrix=matrix, target=target)
    if as_json:
        print_json(result.to_dict())
    else:
        print(result.summary())
    raise Exit(int(not result.passed))
