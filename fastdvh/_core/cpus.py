"""How many cores and how much memory this process may use."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from threading import Lock
from typing import Any

from fastdvh._core.errors import InputError

_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")
_ALWAYS_FREE, _LIBRARIES = 20e6, 0.85e9
_SMALLER = "use fewer beamlets or voxels, or a larger machine"
_CORES: ContextVar[float] = ContextVar("cores", default=math.inf)
_BLAS_LIMITS, _CHANGING = list[Any](), Lock()


def usable_cores() -> int:
    """The cores in this process's affinity mask, or its container's quota if that is fewer."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(math.ceil(min(cores or 1, _quota(), _CORES.get())), 1)


@contextmanager
def using_cores(most: int | None) -> Iterator[None]:
    """Share this thread's work among at most so many cores. BLAS gets one, or it would compete."""
    from threadpoolctl import threadpool_limits

    token = _CORES.set(most or math.inf)
    with _CHANGING:  # BLAS has one setting for all threads, so the last to leave restores it.
        _BLAS_LIMITS.append(threadpool_limits(1, "blas"))
    try:
        yield
    finally:
        _CORES.reset(token)
        with _CHANGING:
            _BLAS_LIMITS.pop().restore_original_limits()


def child_environment() -> dict[str, str]:
    """For a process that imports what this one can, and whose libraries keep to one thread."""
    counts = [f"{name}_NUM_THREADS" for name in ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMBA")]
    paths = {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    return os.environ | dict.fromkeys([*counts, "VECLIB_MAXIMUM_THREADS"], "1") | paths


def usable_memory() -> int:
    """The bytes that are free on the machine, or in this process's container or job if fewer."""
    import psutil

    free = int(psutil.virtual_memory().available)
    if sys.platform != "win32":
        import resource

        if (space := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            free = min(free, space - int(psutil.Process().memory_info().vms))
    for group in _groups("memory"):
        for limit, used in (("max", "current"), ("limit_in_bytes", "usage_in_bytes")):
            with suppress(OSError, ValueError):  # No such file, or "max".
                most, now = (int((group / f"memory.{name}").read_text()) for name in (limit, used))
                free = min(free, most - now + _cached_files(group))
    return max(free, 0)


def require_address_space() -> None:
    """Call it before NumPy loads. Short of room, the libraries hang or abort with no message."""
    if sys.platform == "win32":
        return
    import resource

    if (space := resource.getrlimit(resource.RLIMIT_AS)[0]) == resource.RLIM_INFINITY:
        return
    if space < _LIBRARIES:
        raise InputError(
            f"ulimit -v allows {space / 1e9:.2g} GB of memory, and a run needs at least "
            f"{_LIBRARIES / 1e9:.2g} GB"
        )
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # It reserves room for every core.


def require_memory(needed: float, what: str, advice: str = _SMALLER) -> None:
    """Raise InputError unless so many more bytes are free."""
    if needed > _ALWAYS_FREE and needed > (free := usable_memory()):
        raise InputError(
            f"{what} needs about {needed / 1e9:.2g} GB of memory, but {free / 1e9:.2g} GB is free; "
            f"{advice}"
        )


@cache
def _quota() -> float:
    cores = math.inf
    for group in _groups("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):
                words = " ".join((group / name).read_text() for name in names).split()
                quota, period = map(int, words)
                if quota > 0 and period > 0:
                    cores = min(cores, quota / period)
    return cores


def _cached_files(group: Path) -> int:
    """Cached files count as used, but give way on demand."""
    with suppress(OSError, ValueError):
        counts = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
        kinds = ("active_file", "inactive_file")
        return sum(int(counts.get(f"total_{kind}", counts.get(kind, 0))) for kind in kinds)
    return 0


def _groups(controller: str) -> Iterator[Path]:
    """This process's control groups, of version 1 or 2, and all above them: each may limit it."""
    try:
        lines = _MEMBERSHIP.read_text().splitlines()
    except OSError:
        return
    for line in lines:
        names, _, path = line.partition(":")[2].partition(":")
        if not names or controller in names.split(","):
            root, own = _CGROUPS / controller if names else _CGROUPS, Path(path.lstrip("/"))
            yield from (root / group for group in (own, *own.parents))
