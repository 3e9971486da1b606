"""``fastdvh demo``."""

import sys

from typer import Context

from fastdvh._cli.options import AsJson, OutFolder, recorded
from fastdvh._cli.sweeping import Seed, TimeLimit, Workers, show_run

_CREDIT = (
    "The core of the AAPM TG-119 phantom: 220 voxels and 594 photon beamlets, computed with "
    "pyRadPlan (DKFZ, BSD-3-Clause)."
)


def command(
    context: Context,
    time_limit: TimeLimit = 25.0,
    workers: Workers = None,
    seed: Seed = 0,
    as_json: AsJson = False,
    out: OutFolder = None,
) -> None:
    """Sweep the bundled TG-119 core against its planned DVH, start to finish.

    Example: fastdvh demo --out demo-out
    """
    from fastdvh._api.demo import demo

    print(_CREDIT, file=sys.stderr)
    with recorded(context):
        show_run(
            lambda: demo(time_limit=time_limit, workers=workers, seed=seed, out=out, progress=True),
            as_json=as_json,
        )
