"""The bundled real case."""

from pathlib import Path
from typing import Any

from fastdvh._api.audit import audit
from fastdvh._api.inputs import PathLike, as_matrix, as_reference
from fastdvh._api.running import ProgressLike
from fastdvh._api.sweep import sweep
from fastdvh._core.bundled import DEMO_CASE, DEMO_MATRIX, DEMO_PROTOCOL, DEMO_REFERENCE
from fastdvh._core.files import atomic_path
from fastdvh._core.matrix import DoseMatrix
from fastdvh._core.run_options import check_seconds
from fastdvh._report.audits.result import AuditResult
from fastdvh._report.sweeps.result import SweepResult
from fastdvh._report.sweeps.run import SweepInterrupted

DEMO_SECONDS = 25.0
_SWEEP_SHARE, _AUDIT_SHARE = 0.65, 0.35  # The audit ends early unless the machine is slow.


def demo(
    *,
    time_limit: float = DEMO_SECONDS,
    workers: int | None = None,
    seed: int = 0,
    out: PathLike | None = None,
    progress: ProgressLike = False,
) -> SweepResult:
    """Sweep the core of the AAPM TG-119 phantom against its planned DVH, with a 50 Gy cap.

    With `out`, it also audits a protocol on the whole phantom, in the folder ``audit`` there.
    The matrices and the plan were computed with pyRadPlan (DKFZ, BSD-3-Clause). The other
    arguments are `sweep`'s.

    Args:
        time_limit: Seconds to share out. The sweep gets 65% of them, and the audit the rest.
    """
    running = {"workers": workers, "seed": seed, "progress": progress}
    swept = demo_sweep(time_limit, out, **running)
    if out is not None:
        try:
            demo_audit(time_limit, out, **running)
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
    case, protocol = DEMO_CASE, DEMO_PROTOCOL
    if out is not None:
        out = Path(out) / "audit"
        case, protocol = _copied(case, out), _copied(protocol, out)
    return audit(case, protocol, time_limit=_AUDIT_SHARE * time_limit, out=out, **running)


def _copied(file: Path, folder: Path) -> Path:
    """A copy lets the folder be verified anywhere, and gives other commands a case to try."""
    if not (copy := folder / file.name).exists():
        with atomic_path(copy) as scratch:
            scratch.write_bytes(file.read_bytes())
    return copy
