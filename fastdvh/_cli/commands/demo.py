"""``fastdvh demo``."""

import json
import sys
from typing import Any

from typer import Context, Exit

from fastdvh._cli.options import AsJson, OutFolder, recorded, show
from fastdvh._cli.sweeping import Seed, TimeLimit, Workers

_SWEEP = (
    "A sweep of one organ. The core of the AAPM TG-119 phantom: 220 voxels and 594 photon "
    "beamlets, computed with pyRadPlan (DKFZ, BSD-3-Clause)."
)
_AUDIT = "\nAn audit of a protocol. The whole phantom, on a 10 mm grid, with 147 beamlets."


def command(
    context: Context,
    time_limit: TimeLimit = 25.0,
    workers: Workers = None,
    seed: Seed = 0,
    as_json: AsJson = False,
    out: OutFolder = None,
) -> None:
    """Sweep the core of the bundled TG-119 phantom, then audit a protocol on all of it.

    Example: fastdvh demo --out demo-out
    """
    from fastdvh._api.demo import demo_audit, demo_sweep
    from fastdvh._api.running import SweepNotSavedError
    from fastdvh._report.sweeps.run import SweepInterrupted

    results: list[Any] = []

    def keep(result: Any) -> None:
        results.append(result)
        if not as_json:
            show(result, as_json=False)

    try:
        with recorded(context):
            for heading, run in ((_SWEEP, demo_sweep), (_AUDIT, demo_audit)):
                print(heading, file=sys.stderr)
                keep(run(time_limit, out, workers=workers, seed=seed, progress=True))
    except SweepInterrupted as interrupted:
        keep(interrupted.result)
        raise Exit(130) from None
    except SweepNotSavedError as error:
        keep(error.result)
        raise
    finally:
        if as_json and results:
            audited = results[1].to_dict() if results[1:] else None
            print(json.dumps(results[0].to_dict() | {"audit": audited}, allow_nan=False))
    if out is not None:
        pages = out / "sweep.html", out / "audit" / "audit.html"
        print(f"\nOpen {pages[0]} and {pages[1]} in a browser.", file=sys.stderr)
    raise Exit(int(any(point.status == "failed" for one in results for point in one.points)))
