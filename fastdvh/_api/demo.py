"""The bundled real case."""

from pathlib import Path
from typing import Any

from fastdvh._api.audit import audit
from fastdvh._api.inputs import PathLike, as_matrix, as_reference
from fastdvh._api.running import ProgressLike
from fastdvh._api.sweep import sweep
from fastdvh._api.tighten import tighten
from fastdvh._core.bundled import DEMO_CASE, DEMO_GOALS, DEMO_MATRIX, DEMO_PROTOCOL, DEMO_REFERENCE
from fastdvh._core.files import atomic_path
from fastdvh._core.matrix import DoseMatrix
from fastdvh._core.run_options import check_seconds
from fastdvh._report.audits.result import AuditResult
from fastdvh._report.plans.tighten import TightenResult
from fastdvh._report.sweeps.result import SweepResult
from fastdvh._report.sweeps.run import SweepInterrupted

DEMO_SECONDS = 25.0
# The last two end early unless the machine is slow.
_SWEEP_SHARE, _AUDIT_SHARE, _GOALS_SHARE = 0.65, 0.35, 0.5


def demo(
    *,
    time_limit: float = DEMO_SECONDS,
    workers: int | None = None,
    seed: int = 0,
    out: PathLike | None = None,
    progress: ProgressLike = False,
) -> SweepResult:
    """Sweep the core of the AAPM TG-119 phantom against its planned DVH, with a 50 Gy cap.

    With `out`, it also audits a protocol on the whole phantom, in the folder ``audit`` there,
    and in ``goals`` goes from goals to a plan, its guarantee and its cost.
    The matrices and the plan were computed with pyRadPlan (DKFZ, BSD-3-Clause). The other
    arguments are `sweep`'s.

    Args:
        time_limit: Seconds, of which the sweep gets 65% and the audit up to 35%. The goals get up
            to half as many again.
    """
    running = {"workers": workers, "seed": seed, "progress": progress}
    swept = demo_sweep(time_limit, out, **running)
    if out is not None:
        try:
            demo_audit(time_limit, out, **running)
            demo_goals(time_limit, out, **running)
        except SweepInterrupted:
            raise SweepInterrupted(swept) from None
    return swept


def demo_sweep(time_limit: float, out: PathLike | None, **running: Any) -> SweepResult:
    """The demo's sweep, in its share of the time."""
    check_seconds(time_limit)
    return sweep(
        DoseMatrix(as_matrix(DEMO_MATRIX).csr, name="TG-119 core"),
        as_reference(DEMO_REFERENCE),
        max_dose=50.0,
        time_limit=_SWEEP_SHARE * time_limit,
        out=out,
        **running,
    )


def demo_audit(time_limit: float, out: PathLike | None, **running: Any) -> AuditResult:
    """The demo's audit, in its share of the time."""
    case, protocol, out = _files(DEMO_PROTOCOL, out, "audit")
    return audit(case, protocol, time_limit=_AUDIT_SHARE * time_limit, out=out, **running)


def demo_goals(time_limit: float, out: PathLike | None, **running: Any) -> TightenResult:
    """The demo's plan by priority, with the limits that guarantee it."""
    case, goals, out = _files(DEMO_GOALS, out, "goals")
    return tighten(case, goals, time_limit=_GOALS_SHARE * time_limit, out=out, **running)


def _files(protocol: Path, out: PathLike | None, name: str) -> tuple[Path, Path, Path | None]:
    if out is None:
        return DEMO_CASE, protocol, None
    folder = Path(out, name)
    return _copied(DEMO_CASE, folder), _copied(protocol, folder), folder


def _copied(file: Path, folder: Path) -> Path:
    """A copy lets the folder be verified anywhere, and gives other commands a case to try."""
    if not (copy := folder / file.name).exists():
        with atomic_path(copy) as scratch:
            scratch.write_bytes(file.read_bytes())
    return copy
