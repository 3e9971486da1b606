"""How many cores and how much memory this process may use."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")
_one_core = False


def usable_cores() -> int:
    """The cores in this process's affinity mask, or its container's quota if that is fewer."""
    if _one_core:
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(math.ceil(min(cores or 1, _quota())), 1)


def keep_to_one_core() -> None:
    """Say that this process is one worker among several, so that it starts no threads."""
    global _one_core
    _one_core = True


def usable_memory() -> int:
    """The bytes that are free on the machine, or in this process's container or job if fewer."""
    import psutil

    free = int(psutil.virtual_memory().available)
    for group in _groups("memory"):
        for limit, used in (("max", "current"), ("limit_in_bytes", "usage_in_bytes")):
            with suppress(OSError, ValueError):  # No such file, or "max".
                most, now = (int((group / f"memory.{name}").read_text()) for name in (limit, used))
                free = min(free, most - now + _cached_files(group))
    return max(free, 0)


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
