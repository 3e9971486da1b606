"""The bundled real case."""

from fastdvh._api.inputs import PathLike, as_matrix, as_reference
from fastdvh._api.running import ProgressLike
from fastdvh._api.sweep import sweep
from fastdvh._core.bundled import DEMO_MATRIX, DEMO_REFERENCE
from fastdvh._core.matrix import DoseMatrix
from fastdvh._report.sweep import SweepResult

DEMO_SECONDS = 25.0


def demo(
    *,
    time_limit: float = DEMO_SECONDS,
    workers: int | None = None,
    seed: int = 0,
    out: PathLike | None = None,
    progress: ProgressLike = False,
) -> SweepResult:
    """Sweep the core of the AAPM TG-119 phantom against its planned DVH, with a 50 Gy cap.

    The matrix and the plan were computed with pyRadPlan (DKFZ, BSD-3-Clause).
    """
    return sweep(
        DoseMatrix(as_matrix(DEMO_MATRIX).csr, name="TG-119 core"),
        as_reference(DEMO_REFERENCE),
        max_dose=50.0,
        time_limit=time_limit,
        workers=workers,
        seed=seed,
        out=out,
        progress=progress,
    )
